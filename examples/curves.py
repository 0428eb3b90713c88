"""Simulated annual cycles at 40 stations: does the coast change them, and when? Writes curves.png."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xsrpde

ds, _ = xsrpde.datasets.horseshoe(40, rng=0)
rng, day = np.random.default_rng(1), xr.DataArray(np.arange(365), {"day": np.arange(365)})
winter = np.cos(2 * np.pi * day / 365)
ds["region"] = xr.where(ds.y > 0, "inland", "coast")
local = xr.DataArray(rng.normal(size=(2, 40)), dims=("shape", "station")) * xr.where(ds.region == "inland", 2, 1)
ds["temperature"] = (
    10 - 8 * winter - 6 * (ds.region == "inland") * winter.clip(0) ** 2 + local[0] + local[1] * winter / 2
)
ds["temperature"] += rng.normal(size=ds.temperature.shape)

fit = ds.srpde.fit("temperature", ["region"], model=xsrpde.Functional("day", groups="region", periodic=True))
result = fit.srpde.test(rng=0)
print(
    fit.srpde.summary(),
    result.srpde.summary(),
    fit.srpde.test(method="equal-variance", rng=0).srpde.summary(),
    sep="\n\n",
)

figure, axes = plt.subplots(2, 2, figsize=(10, 6.5), layout="constrained")
fit.srpde.plot(ax=axes[0])
result.srpde.plot("pointwise", ax=axes[1, 0])
fit.srpde.variogram(rng=0).srpde.plot(ax=axes[1, 1])
figure.savefig("curves.png", dpi=120)
