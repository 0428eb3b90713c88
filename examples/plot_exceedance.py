"""
The chance of exceeding a limit
===============================

The data is real: 400 soundings round Vancouver Island, from matplotlib's samples. Where is the sea
deeper than 200 m, and over how much of its area?
"""

import matplotlib.pyplot as plt
import numpy as np

import xsrpde

grid, coast = xsrpde.datasets.sea_floor()
soundings = xsrpde.open_stations(grid.to_dataframe().dropna().sample(400, random_state=0))
fit = soundings.srpde.fit("depth", domain=coast, operator="auto", transform="auto")

# %%
# The line is the true contour, from all the cells.
chance = fit.srpde.predict(resolution=1500, thresholds=200, noise=True).exceedance.squeeze()
figure, ax = plt.subplots(figsize=(7, 4.6), layout="constrained")
chance.srpde.plot(ax=ax, cmap="Blues")
ax.contour(grid.lon, grid.lat, grid.depth, levels=[200], colors="darkorange", linewidths=1)
coast.boundary.plot(ax=ax, color="0.2", linewidth=0.5)
plt.show()

# %%
# A share of the area involves all the places at once, so it needs draws of the whole map. They take
# the floor to be as rough on the flat shelf as in the fjords, so here they put the share a little
# too high.
draws = fit.srpde.simulate(grid, n_draws=200, noise=True, rng=0).prediction
in_sea = grid.depth.notnull()
share = (draws > 200).where(in_sea).mean(["lon", "lat"])
low, high = np.quantile(share, [0.025, 0.975])
print(f"From {low:.1%} to {high:.1%}. The truth is {(grid.depth > 200).where(in_sea).mean():.1%}.")
