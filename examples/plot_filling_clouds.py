"""
Filling clouds
==============

The data is real: the Met Office's OSTIA analysis of monthly sea temperature round Indonesia, from
the package ``iris-sample-data``. The clouds are simulated.
"""

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xsrpde

ostia = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")
sst = ostia.surface_temperature.sel(longitude=slice(100, 135)).isel(time=slice(24))
centre = xr.DataArray(np.random.default_rng(0).uniform(105, 130, 24), dims="time")
cloudy = sst.where(abs(sst.longitude - centre + sst.latitude) > 4)

# %%
# With no ``domain``, the sea is the cells that ever have a value. ``Anomalies`` learns what lasts
# from month to month, and adds each month's own departure from it.
fit = cloudy.srpde.fit(model=xsrpde.Anomalies("time"))
error = (fit.fitted - sst).where(cloudy.isnull())
print(f"Root mean square error under the clouds: {np.sqrt((error**2).mean()):.2f} K")

# %%
stages = xr.concat([own[3].reset_coords(drop=True) for own in (cloudy, fit.fitted, sst)], "stage")
stages = stages.assign_coords(stage=["cloudy", "filled", "true"]).assign_attrs(
    long_name="temperature"
)
stages.srpde.plot(col_wrap=1, cmap="inferno")

# %%
# The lasting field, and three months' anomalies.
fit.srpde.plot()
plt.show()
