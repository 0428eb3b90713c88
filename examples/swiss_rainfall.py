"""Rain over Switzerland on 8 May 1986: python examples/swiss_rainfall.py FOLDER

FOLDER holds stations.csv, boundary.gpkg and elevation.tif, from the Spatial Interpolation
Comparison 97. Writes swiss_rainfall.png.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import xsrpde

if len(sys.argv) != 2:
    sys.exit(__doc__)
folder = Path(sys.argv[1])
gauges = pd.read_csv(folder / "stations.csv", index_col="station").to_xarray()
options = {
    "domain": folder / "boundary.gpkg",
    "rasters": {"elevation": folder / "elevation.tif"},
    "operator": xsrpde.PDE(diffusion="estimate"),
}

trained = gauges.sel(station=gauges.training).srpde.fit("rainfall", ["elevation"], **options)
others = gauges.sel(station=~gauges.training)
rmse = ((trained.srpde.predict(others).prediction - others.rainfall) ** 2).mean() ** 0.5
angle = trained.anisotropy_angle
print(f"Trained on {trained.n_obs.item()} gauges: angle {angle:.0f}°, RMSE {rmse:.1f}\n")

fit = gauges.srpde.fit("rainfall", ["elevation"], **options)
print(fit.srpde.summary(), "\n")
for method in ("eigen-sign-flip", "block-sign-flip", "sign-flip", "wald", "sandwich", "speckman"):
    print(f"{method:>16}: p = {fit.srpde.test(method=method, rng=0).pvalue.item():.3f}")

maps = fit.srpde.predict(resolution=1, se=True)
figure, axes = plt.subplots(1, 2, figsize=(12, 3.8), layout="constrained")
for ax, name in zip(axes, ("prediction", "se"), strict=True):
    maps[name].plot(ax=ax, cmap="YlGnBu", vmin=0)
    ax.set_aspect("equal")
figure.savefig("swiss_rainfall.png", dpi=120)
