"""Filling clouds and missing months over Lake Victoria: python benchmarks/space_time.py FOLDER

FOLDER holds temperature.nc and boundary.geojson, from ARC-Lake. Writes lake_victoria.png.
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from xsrpde import SpaceTime

from common import peak_gigabytes, table, timed


def hold_out(temperature, rng):
    """The cells to hide, as clouds and as whole months.

    In a third of the months, the cells that are clouded in another month. And eight whole months.
    """
    seen = temperature.notnull()
    lake = temperature.notnull().any("time")
    cover = (seen.sum(["lat", "lon"]) / lake.sum()).values
    clouds = xr.zeros_like(seen)
    months = xr.zeros_like(seen)
    clear = rng.permutation(np.flatnonzero(cover > 0.5))
    months[clear[:8]] = True
    for month in clear[8 : 8 + len(cover) // 3]:
        clouds[month] = ~seen[rng.choice(np.flatnonzero((cover > 0.5) & (cover < 0.85)))].variable
    return clouds & seen, months & seen


def main(folder):
    warnings.filterwarnings("ignore", "Of .* slices")
    temperature = xr.load_dataset(folder / "temperature.nc").temperature
    shore = folder / "boundary.geojson"
    clouds, months = hold_out(temperature, np.random.default_rng(0))
    train = temperature.where(~clouds & ~months)
    automatic, fit = timed(lambda: train.srpde.fit(domain=shore, model=SpaceTime("time")))
    chosen = {
        "smoothing": fit.smoothing.item(),
        "model": SpaceTime("time", fit.time_smoothing.item()),
    }
    fixed = timed(lambda: train.srpde.fit(domain=shore, **chosen))[0]
    peak = peak_gigabytes()
    monthly_seconds, monthly = timed(lambda: train.srpde.fit(domain=shore))
    filled = {
        "space-time": fit.fitted,
        "month by month": monthly.fitted,
        "each cell in time": train.interpolate_na("time"),
    }
    common = np.logical_and.reduce([values.notnull() for values in filled.values()])

    def rmse(values, where):
        errors = (values - temperature).values[where.values & values.notnull().values]
        return f"{np.sqrt(np.mean(errors**2)):.3f}" if len(errors) else "no value"

    rows = [
        [name, rmse(values, clouds & common), rmse(values, months)]
        for name, values in filled.items()
    ]
    table(["RMSE, K", "clouds", "whole months"], rows)
    sizes = f"{fit.sizes['mesh_node']:,} × {fit.sizes['spline']}"
    header = [
        "nodes × splines",
        "automatic, s",
        "fixed, s",
        "ratio",
        "peak GB",
        "month by month, s",
    ]
    times = [f"{automatic:.0f}", f"{fixed:.1f}", f"{automatic / fixed:.1f}"]
    table(header, [[sizes, *times, f"{peak:.1f}", f"{monthly_seconds:.0f}"]])
    print(fit.srpde.summary())

    cloudiest = np.argsort(-clouds.sum(["lat", "lon"]).values)
    first_hidden_month = int(months.any(["lat", "lon"]).argmax("time"))
    shown = [*cloudiest[[0, 10, 20]], first_hidden_month]
    maps = {
        "observed": temperature,
        "given": train,
        "month by month": monthly.fitted,
        "space-time": fit.fitted,
    }
    panels = xr.Dataset(maps).isel(time=shown).to_array()
    panels.plot(row="time", col="variable", robust=True, size=2.3)
    plt.savefig("lake_victoria.png", dpi=90)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__))
