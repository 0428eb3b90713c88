"""
Point patterns
==============

The coast is real, and the sightings are simulated: whales keep to deep water. Where does each
species live, and where do the two differ?
"""

import matplotlib.pyplot as plt
import numpy as np

import xsrpde

grid, coast = xsrpde.datasets.sea_floor()
cells = grid.stack(event=["lat", "lon"]).dropna("event").reset_index("event")
rng = np.random.default_rng(0)
events = cells.isel(event=rng.choice(cells.sizes["event"], 1200, replace=False))
whale_share = np.where(events.depth > 150, 0.85, 0.2)
events["species"] = ("event", np.where(rng.uniform(size=1200) < whale_share, "whale", "seal"))

density = events.srpde.density(domain=coast, by="species", resolution=10_000)
density.srpde.plot(cmap="YlGnBu")

# %%
comparison = events.srpde.compare("species", domain=coast, resolution=25_000, rng=0)
print(comparison.srpde.summary())
comparison.srpde.plot()
plt.show()
