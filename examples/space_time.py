"""Simulated gauges with a missing month, filled from its neighbours in space and time. Writes space_time.png."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xsrpde

gauges, shore = xsrpde.datasets.horseshoe(120, rng=0)
season = xr.DataArray(np.cos(np.arange(12) * np.pi / 6), {"time": pd.date_range("2025-01-01", periods=12, freq="MS")})
truth = season * gauges.truth
gauges["z"] = (truth + np.random.default_rng(1).normal(0, 0.5, truth.shape)).where(season.time.dt.month != 6)

fit = gauges.srpde.fit("z", domain=shore, resolution=0.15, model=xsrpde.SpaceTime("time"))
print(fit.srpde.summary())
print(f"\nRMSE in the missing month: {np.sqrt(((fit.fitted - truth)[5] ** 2).mean()):.2f}")

maps = fit.srpde.predict(resolution=0.03, time=["2025-01-15", "2025-04-01", "2025-06-01"])
maps.prediction.plot(col="time", size=2.2, aspect=2)
plt.savefig("space_time.png", dpi=120)
