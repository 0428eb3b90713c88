"""
Does this covariate matter?
===========================

The data is real: 211 house sales in Baltimore in 1978, from Dubin's study, through the package
``libpysal``. Near houses have like prices, so an ordinary regression finds effects that are none.
"""

import warnings
from importlib.metadata import distribution

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.stats import linregress

import xsrpde

path = distribution("libpysal").locate_file("libpysal/examples/baltim/baltim.shp")
houses = xsrpde.open_stations(path).rename(NBATH="bathrooms", FIREPL="fireplace", PATIO="patio")
houses["log_price"] = np.log(houses.PRICE)

# %%
# The field takes up what is due to the neighbourhood, and the test allows for that.
fit = houses.srpde.fit("log_price", ["bathrooms", "fireplace", "patio"])
result = fit.srpde.test(rng=0)
print(result.srpde.summary())

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
fit.srpde.plot("field", ax=axes[0])
result.srpde.plot("intervals", ax=axes[1])
plt.show()

# %%
# Can the test be trusted here? Make up 200 covariates that are smooth in space and have no effect.
# A valid test calls about 5 % of them significant.
random = xr.DataArray(
    np.random.default_rng(0).normal(size=(3, 200, 20)), dims=("part", "trial", "wave")
)
waves = np.cos((random[0] * houses.x + random[1] * houses.y) / 10 + 9 * random[2])
houses["made_up"] = waves.sum("wave")
houses["log_price"] = houses.log_price.expand_dims(trial=200)

with warnings.catch_warnings(action="ignore"):  # a few are so like the field that `test` warns
    ours = houses.srpde.test("log_price", ["made_up"], n_resamples=199, rng=0).pvalue
ordinary = linregress(houses.made_up, houses.log_price, axis=1).pvalue
print(f"Significant here: {(ours <= 0.05).mean():.0%}")
print(f"By least squares: {(ordinary <= 0.05).mean():.0%}")
