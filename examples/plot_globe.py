"""
The globe
=========

The data is an ocean model's surface temperature on its curvilinear grid, from the package
``iris-sample-data``. We keep 1,000 cells as floats. The mesh has no seam at the date line or at the
pole, and nothing crosses a continent.
"""

import cartopy.crs as ccrs
import iris_sample_data
import matplotlib.pyplot as plt
import xarray as xr

import xsrpde

model = xr.load_dataset(f"{iris_sample_data.path}/orca2_votemper.nc")
sst = model.votemper.squeeze(drop=True).assign_attrs(long_name="surface temperature")
oceans = sst.srpde.fit(resolution=300_000).srpde.mesh  # of the cells that have a value

table = sst.to_dataframe().dropna().sample(1000, random_state=0)
floats = xsrpde.open_stations(table.rename(columns={"nav_lon": "lon", "nav_lat": "lat"}))
floats["votemper"].attrs = {"long_name": "surface temperature", "units": "°C"}
fit = floats.srpde.fit("votemper", domain=oceans)

pacific = {"projection": ccrs.Robinson(central_longitude=200)}
figure, ax = plt.subplots(figsize=(9, 4.4), layout="constrained", subplot_kw=pacific)
fit.srpde.plot("prediction", ax=ax, cmap="RdYlBu_r")
ax.set_global()
plt.show()
