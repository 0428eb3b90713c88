"""
Curves as responses
===================

The data is real: the Met Office's OSTIA analysis of monthly sea temperature, from the package
``iris-sample-data``. Each of 24 places on the equator gives one curve. When does the Atlantic
differ from the Indian Ocean?
"""

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xsrpde

ostia = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")
cycle = ostia.surface_temperature.groupby("time.month").mean(keep_attrs=True)
longitudes = xr.DataArray(np.r_[np.linspace(318, 357, 12), np.linspace(50, 94, 12)], dims="place")
places = cycle.sel(latitude=0, longitude=longitudes, method="nearest").to_dataset(name="sst")
places["ocean"] = xr.where(places.longitude > 180, "Atlantic", "Indian")

fit = places.srpde.fit("sst", ["ocean"], model=xsrpde.Functional("month", groups="ocean"))
figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
fit.srpde.plot("curves", ax=axes[0])
fit.srpde.plot("coefficients", ax=axes[1:])
plt.show()

# %%
# ``fit.srpde.test()`` takes the curves as independent. Near places on one ocean are not, so its
# p-value would be too small here, and the bands are too narrow. The variogram says so.
print(fit.srpde.variogram(rng=0).pvalue.item())
