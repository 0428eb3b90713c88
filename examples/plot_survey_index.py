"""
A survey's yearly index
=======================

The data is simulated: six years of trawls, each at new places. Many hauls are empty, the fish
prefer middling depths, and the stock falls and then recovers.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xsrpde

hauls, shore = xsrpde.datasets.horseshoe(600, effect=0, rng=0)
grid = xr.Dataset(coords={"x": np.linspace(-1, 3.5, 180), "y": np.linspace(-1, 1, 80)})
depth = (150 + 100 * np.sin(7 * grid.y) * np.cos(6 * grid.x)).assign_attrs(units="m")
hauls["depth"] = depth.interp(x=hauls.x, y=hauls.y)
hauls["year"] = ("station", np.repeat(np.arange(2019, 2025), 100))

stock = np.repeat([1.0, 0.8, 0.4, 0.3, 0.6, 0.9], 100)
mean = stock * np.exp(2 + hauls.truth / 4 - ((hauls.depth - 140) / 50) ** 2)
rng = np.random.default_rng(1)
shoals = rng.poisson(np.sqrt(mean) / 2)
hauls["catch"] = ("station", rng.gamma(shoals, 2 * np.sqrt(mean)))

# %%
# Tweedie's family allows for the zeros, and the spline for the curved effect of depth.
fit = hauls.srpde.fit(
    "catch",
    [xsrpde.Spline("depth")],
    domain=shore,
    resolution=0.15,
    rasters={"depth": depth},
    family="tweedie",
    model=xsrpde.Anomalies("year"),
)
print(fit.srpde.summary())

# %%
# The index is each year's total over the area.
index = fit.srpde.aggregate(shore, how="sum", quantiles=[0.025, 0.975], n_draws=300)
figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
index.srpde.plot(ax=axes[0])
fit.srpde.plot("effects", ax=axes[1])

# %%
# If the family is right, its quantile residuals are standard normal.
fit.srpde.plot("residuals")
plt.show()
