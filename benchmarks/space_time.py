"""Filling the clouds over Lake Victoria, and how often a space-time fit's intervals cover.

python benchmarks/space_time.py FOLDER
python benchmarks/space_time.py coverage

FOLDER holds temperature.nc and boundary.geojson, from ARC-Lake. The first writes lake_victoria.png.
"""

import sys
import time
import warnings
from pathlib import Path

import dask
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
import shapely
import xarray as xr
from threadpoolctl import threadpool_limits

from xsrpde import SpaceTime
from xsrpde.fem.splines import Splines
from xsrpde.geometry.locate import basis_matrix, locate
from xsrpde.labelled.mesh import triangulation_of
from xsrpde.regression.space import FieldSpace

from common import peak_gigabytes, square_mesh, table, warm_up

NOISE = 0.3
#: Nodes, times, stations, λ, λ_t and data sets. The last is too large to be factored.
CASES = {
    "short and sparse": (150, 12, 50, 1e-3, 10.0, 100),
    "rough in time": (150, 24, 100, 1e-2, 1.0, 40),
    "smooth in time": (150, 24, 100, 1e-3, 300.0, 40),
    "large": (600, 36, 400, 1e-3, 30.0, 20),
}


def timed(work):
    """Seconds of the processor, and the result."""
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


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


def lake(folder):
    warm_up()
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
        "month by month, s",
        "automatic over that",
        "peak GB",
    ]
    times = [f"{automatic:.0f}", f"{fixed:.1f}", f"{monthly_seconds:.1f}"]
    ratio = f"{automatic / monthly_seconds:.1f}"
    table(header, [[sizes, *times, ratio, f"{peak:.1f}"]])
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


class Prior:
    """Fields whose precision is the penalty over the noise's variance, with no level or trend."""

    def __init__(self, mesh, splines, smoothing, time_smoothing):
        space = FieldSpace(triangulation_of(mesh))
        mass = space.penalty.mass.toarray()
        roots, maps = scipy.linalg.eigh(space.penalty.operator.toarray(), mass)
        bends, self.waves = scipy.linalg.eigh(splines.gram(2), splines.gram(0))
        self.maps = space.nodal(maps.T)
        precision = time_smoothing * bends[:, None] + smoothing * roots**2
        precision[:2, 0] = np.inf
        self.deviations = NOISE / np.sqrt(precision)

    def draw(self, rng):
        """(spline, node)."""
        return self.waves @ rng.normal(0, self.deviations) @ self.maps


def covered(mesh, splines, prior, n_stations, rng):
    """For one data set: the shares inside the intervals, of the surface, new values and a mean."""
    field = prior.draw(rng)

    def sampled(xy, times):
        basis = basis_matrix(triangulation_of(mesh), locate(triangulation_of(mesh), xy, np.inf))
        w = rng.normal(size=len(xy))
        truth = splines.at(times) @ field @ basis.T + w
        z = truth + rng.normal(0, NOISE, truth.shape)
        values = {"truth": (("time", "site"), truth), "z": (("time", "site"), z), "w": ("site", w)}
        return xr.Dataset(values, {"time": times, "x": ("site", xy[:, 0]), "y": ("site", xy[:, 1])})

    times = splines.breaks
    ds = sampled(rng.uniform(size=(n_stations, 2)), times)
    cloud_x, cloud_y = (xr.DataArray(rng.uniform(size=len(times)), dims="time") for _ in "xy")
    is_clear = np.hypot(ds.x - cloud_x, ds.y - cloud_y) > 0.35
    ds["z"] = ds.z.where(is_clear & (ds.time != times[len(times) // 2]))
    fit = ds.srpde.fit("z", ["w"], domain=mesh, model=SpaceTime("time"))

    new = sampled(rng.uniform(size=(200, 2)), np.arange(0, times[-1] + 0.1, 0.5))
    maps = fit.srpde.predict(new, se=True)
    west = shapely.box(0, 0, 0.5, 1)
    means = fit.srpde.aggregate(west, rasters={"w": 0}).squeeze("region")
    x, y = np.meshgrid((np.arange(50) + 0.5) / 100, (np.arange(100) + 0.5) / 100)
    fine = sampled(np.column_stack([x.ravel(), y.ravel()]), times)
    scores = (
        (maps.prediction - new.truth) / maps.se,
        (maps.prediction - new.z) / np.hypot(maps.se, fit.residual_std),
        (means.prediction - (fine.truth - fine.w).mean("site")) / means.se,
    )
    return [float((abs(score) < 1.96).mean()) for score in scores]


def coverage():
    """Data from the model itself, with a cloud at each time, and an empty time."""
    warnings.simplefilter("ignore")
    rows = []
    for number, (name, case) in enumerate(CASES.items()):
        n_nodes, n_times, n_stations, smoothing, time_smoothing, n_sets = case
        mesh = square_mesh(n_nodes)
        splines = Splines(np.arange(n_times, dtype=float))
        prior = Prior(mesh, splines, smoothing, time_smoothing)
        generators = np.random.default_rng(number).spawn(n_sets)
        shares = np.array([covered(mesh, splines, prior, n_stations, rng) for rng in generators])
        errors = shares.std(axis=0, ddof=1) / np.sqrt(n_sets)
        cells = [
            f"{mean:.3f} ± {error:.3f}"
            for mean, error in zip(shares.mean(axis=0), errors, strict=True)
        ]
        rows.append([name, f"{len(mesh.nodes)} × {splines.size}", n_stations, n_sets, *cells])
    header = ["case", "nodes × splines", "stations", "data sets"]
    table([*header, "true surface", "new observation", "regional mean"], rows)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        coverage() if sys.argv[1] == "coverage" else lake(Path(sys.argv[1]))
