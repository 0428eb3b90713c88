"""
A year of fits on a cluster
===========================

The data is simulated: daily values at 150 gauges, with 5 % missing. The covariate ``w`` matters in
one season only.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client

import xsrpde

gauges, shore = xsrpde.datasets.horseshoe(150, rng=0)
rng = np.random.default_rng(1)
days = pd.date_range("2025-01-01", periods=365)
season = xr.DataArray(np.sin(np.arange(365) * 2 * np.pi / 365), {"time": days})
z = season * gauges.truth + 0.3 * (season > 0.5) * gauges.w
ds = gauges.assign(z=(z + rng.normal(0, 0.5, z.shape)).where(rng.uniform(size=z.shape) > 0.05))

# %%
# Chunked input gives a lazy fit, which runs on whatever cluster is current. This one has two
# workers inside this process. For a real one, only the ``Client`` changes.
local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
with Client(n_workers=2, threads_per_worker=1, processes=False, **local):
    lazy = ds.chunk(time=50).srpde.fit("z", ["w"], domain=shore).persist()
    result = lazy.srpde.test(n_resamples=999, rng=0, adjust="fdr").compute()
    fit = lazy.compute()
print(fit.srpde.summary())
fit.isel(time=slice(30, None, 61)).srpde.plot(cmap="RdBu_r")

# %%
# The days on which ``w`` matters, with the false discovery rate held at 5 %.
estimate = result.estimate.squeeze(drop=True)
is_found = result.pvalue_adjusted.squeeze(drop=True) < 0.05
figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
estimate.plot(ax=ax, color="0.7")
estimate.where(is_found).plot(ax=ax, marker=".", linestyle="")
plt.show()
