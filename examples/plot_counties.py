"""
From counties to a map
======================

The data is real: sudden infant deaths in North Carolina's 100 counties, from Cressie's *Statistics
for Spatial Data*, through the package ``libpysal``. A small county's own rate is mostly chance.
"""

from importlib.metadata import distribution

import matplotlib.pyplot as plt
import numpy as np
import shapely

import xsrpde

path = distribution("libpysal").locate_file("libpysal/examples/sids2/sids2.shp")
counties = xsrpde.open_regions(path, region="NAME", crs=4267)
counties["deaths"] = counties.SID74 + counties.SID79
counties["deaths"].attrs["long_name"] = "deaths in 1,000 births"
counties["exposure"] = np.log((counties.BIR74 + counties.BIR79) / 1000)

fit = counties.srpde.fit("deaths", family="poisson", offset="exposure")
fit.srpde.plot(cmap="YlOrRd")
plt.show()

# %%
# The map carries the rate over to any other region, with an interval.
north_east = shapely.box(-78.5, 35.8, -76.5, 36.6)
print(fit.srpde.aggregate(north_east, quantiles=[0.025, 0.975]).srpde.summary())
