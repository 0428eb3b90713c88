"""Which of three simulated ocean rasters explain chlorophyll? One effect is curved. Writes random_shift.png."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import xsrpde

ds, coast = xsrpde.datasets.sea_floor()
rng = np.random.default_rng(0)
for name in ("nitrate", "sst", "ph", "unknown"):
    field = gaussian_filter(rng.normal(size=ds.depth.shape), 2)
    ds[name] = ds.depth * 0 + field / field.std()
ds["chl"] = 0.7 * ds.nitrate - 0.7 * ds.sst**2 + ds.unknown + rng.normal(0, 0.5, ds.depth.shape)

options = {"domain": coast, "resolution": 8000, "n_resamples": 499, "rng": 0}
options["method"] = xsrpde.RandomShift("distance-covariance", nuisance="additive")
print(ds.srpde.select("chl", ["nitrate", "sst", "ph"], **options).srpde.summary())

ds.srpde.test("chl", ["nitrate", "sst", "ph"], **options).srpde.plot()
plt.savefig("random_shift.png", dpi=120)
