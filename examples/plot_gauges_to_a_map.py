"""
From gauges to a map
====================

The data is real: the sea floor round Vancouver Island, from matplotlib's samples. We keep 400 of
its cells as soundings.
"""

import matplotlib.pyplot as plt

import xsrpde

grid, coast = xsrpde.datasets.sea_floor()
soundings = xsrpde.open_stations(grid.to_dataframe().dropna().sample(400, random_state=0))
soundings["depth"].attrs["units"] = "m"

fit = soundings.srpde.fit("depth", domain=coast, operator="auto", transform="auto")
print(fit.srpde.summary())

# %%
# The map, and its standard error. That grows away from the soundings, and most up the inlets.
figure, axes = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
fit.srpde.plot("prediction", ax=axes[0], cmap="YlGnBu")
fit.srpde.plot("se", ax=axes[1], cmap="magma_r")

# %%
# Does it predict soundings that it has not seen, and are its intervals honest? The S in the second
# panel says that the errors have heavy tails: the shelf is flatter than the fit expects, and the
# fjords are steeper.
scores = fit.srpde.cross_validate(rng=0)
print(scores.srpde.summary())
scores.srpde.plot()
plt.show()
