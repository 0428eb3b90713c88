"""Six simulated years, each with its own stations, field and slope. Writes mixed_effects.png."""

import matplotlib.pyplot as plt
import xarray as xr

import xsrpde

slopes = {2020: 0.8, 2021: 1.0, 2022: 1.4, 2023: 0.9, 2024: 0.6, 2025: 1.3}
years = [xsrpde.datasets.horseshoe(150, effect=slope, rng=year)[0].assign(year=year) for year, slope in slopes.items()]
table, shore = xr.concat(years, "station", data_vars="all"), xsrpde.datasets.horseshoe()[1]

fit = table.srpde.fit("z", ["w"], domain=shore, model=xsrpde.Mixed("year", random=["w"]))
print(fit.srpde.summary(), end="\n\n")
print(fit.srpde.test(varying="w", rng=0).srpde.summary())

fit.srpde.plot()
plt.savefig("mixed_effects.png", dpi=120)
