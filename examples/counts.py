"""Simulated catches in hauls of unequal length, as a map of the catch for each hour. Writes counts.png."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xsrpde

hauls, shore = xsrpde.datasets.horseshoe(300, rng=0)
rng = np.random.default_rng(1)
hauls["log_hours"] = ("station", np.log(rng.uniform(0.5, 3, 300)))
hauls["catch"] = ("station", rng.poisson(np.exp(hauls.log_hours + 1 + hauls.truth / 3 + 0.2 * hauls.w)))

fit = hauls.srpde.fit("catch", ["w"], domain=shore, family="poisson", offset="log_hours")
print(fit.srpde.summary(), fit.srpde.test(rng=0).srpde.summary(), sep="\n\n")

typical = xr.DataArray(
    np.zeros((90, 220)), {"y": np.linspace(-0.9, 0.9, 90), "x": np.linspace(-0.9, 3.4, 220)}, name="w"
)
maps = fit.srpde.predict(typical, se=True)
figure, axes = plt.subplots(2, figsize=(7, 5.5), layout="constrained", subplot_kw={"aspect": "equal"})
maps.prediction.plot(ax=axes[0])
maps.se.plot(ax=axes[1])
plt.savefig("counts.png", dpi=110)
