"""Map the sea floor round Vancouver Island from scattered soundings, inside the coast.

The data is real: matplotlib's sample of sea-floor heights.
Writes quickstart.png and quickstart.tif.
"""

import matplotlib.pyplot as plt
import numpy as np

import xsrpde

grid, coast = xsrpde.datasets.sea_floor()

# Keep one cell in six as a sounding.
chosen = np.random.default_rng(0).uniform(size=grid.depth.shape) < 1 / 6
cells = grid.where(chosen).stack(sounding=["lat", "lon"])
soundings = cells.dropna("sounding").reset_index("sounding")

fit = soundings.srpde.fit("depth", domain=coast, operator="auto", transform="auto")
print(fit.srpde.summary())

left_out = grid.depth.where(~chosen)
error = fit.srpde.predict(grid).prediction - left_out
rmse = np.sqrt((error**2).mean())
print(f"\nRMSE on the {error.count().item():,} cells left out: {rmse:.1f} m", end=" ")
print(f"(their depths have a standard deviation of {left_out.std():.1f} m)")

maps = fit.srpde.predict(resolution=1000)
maps.prediction.rio.to_raster("quickstart.tif")

figure, ax = plt.subplots(figsize=(7.5, 5), layout="constrained")
fit.srpde.plot("prediction", ax=ax, cmap="YlGnBu", vmin=0)
ax.set_title(f"The sea floor round Vancouver Island, from {fit.n_obs.item()} soundings")
figure.savefig("quickstart.png", dpi=120)
print("Wrote quickstart.png and quickstart.tif")
