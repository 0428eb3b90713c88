"""
A coast that kriging leaks through
==================================

The data is simulated. The two arms of this horseshoe are close as the crow flies, but far apart by
water. Kriging measures the first distance, and so mixes them.
"""

import matplotlib.pyplot as plt
import numpy as np
from pykrige import OrdinaryKriging

import xsrpde

gauges, shore = xsrpde.datasets.horseshoe(200, effect=0, rng=0)
ours = gauges.srpde.fit("z", domain=shore).srpde.predict(resolution=0.025).prediction

kriging = OrdinaryKriging(gauges.x, gauges.y, gauges.z, variogram_model="spherical")
kriged, _ = kriging.execute("grid", ours.x.values, ours.y.values)
maps = {"kriging": ours.copy(data=kriged).where(ours.notnull()), "xsrpde": ours}
truth = xsrpde.datasets.horseshoe_field(ours.x, ours.y)

# %%
# The maps, and below them their errors.
figure, axes = plt.subplots(2, 2, figsize=(11, 4.6), sharex=True, sharey=True, layout="constrained")
for column, (name, values) in zip(axes.T, maps.items(), strict=True):
    error = (values - truth).assign_attrs(long_name="error")
    is_last = name == "xsrpde"
    values.srpde.plot(ax=column[0], vmin=-4, vmax=4, add_colorbar=is_last)
    error.srpde.plot(ax=column[1], vmin=-2, vmax=2, cmap="RdBu_r", add_colorbar=is_last)
    column[0].set_title(f"{name}: root mean square error {np.sqrt((error**2).mean()):.2f}")
for ax in axes.flat:
    ax.label_outer()
plt.show()
