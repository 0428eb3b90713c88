"""Simulated sightings of two species at sea: their densities, and where they differ. Writes point_patterns.png."""

import matplotlib.pyplot as plt
import numpy as np

import xsrpde

grid, coast = xsrpde.datasets.sea_floor()
cells = grid.stack(event=["lat", "lon"]).dropna("event").reset_index("event")
rng = np.random.default_rng(0)
events = cells.isel(event=rng.choice(cells.sizes["event"], 1200, replace=False))
events["species"] = (
    "event",
    np.where(rng.uniform(size=1200) < np.where(events.depth > 150, 0.85, 0.2), "whale", "seal"),
)

density = events.srpde.density(domain=coast, by="species", resolution=10_000)
comparison = events.srpde.compare("species", domain=coast, resolution=25_000, rng=0)
print(density.srpde.summary(), comparison.srpde.summary(), sep="\n\n")
print(density.srpde.aggregate(coast.clip_by_rect(-126, 48, -124.7, 49)).prediction.to_series().round())

figure, axes = plt.subplots(1, 3, figsize=(15, 3.8), layout="constrained")
density.srpde.plot(ax=axes[:2])
comparison.srpde.plot(ax=axes[2])
figure.savefig("point_patterns.png", dpi=110)
