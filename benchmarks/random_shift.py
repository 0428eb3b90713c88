"""The random-shift test: error rates and speed. python benchmarks/random_shift.py [section ...]

The designs follow section 5 of Wi, Kim, Mrkvička, Mateu and Park, "Robust Nonparametric Testing
Approaches for Spatial Regression". Where we chose a parameter, a comment says so.
"""

import numpy as np
import shapely
import xarray as xr
from scipy import fft
from scipy.special import kv

import xsrpde
from xsrpde import RandomShift
from xsrpde.geometry.shifts import Shifter
from xsrpde.inference.random_shift import RandomShifts
from xsrpde.inference.shifted_maps import GridMap

from common import SQUARE, fan_out, random_field, run, square_mesh, stations, table, timed

FIELDS = ("SE1", "SE4", "E1", "N", "LN", "NS")
CELL = 1 / 64
BATCH = 20  # replicates that share their stations and shifts, and go through one call as a stack


def exponential(distance):
    return np.exp(-distance / 0.2)


def squared_exponential(distance):
    return np.exp(-((distance / 0.2) ** 2))


def raster_field(covariance, bounds, rng):
    """BATCH Gaussian rasters, by circulant embedding."""
    x, y = (np.arange(bounds[k] + CELL / 2, bounds[k + 2] + CELL / 2, CELL) for k in (0, 1))
    lags = [np.minimum(np.arange(n), n - np.arange(n)) * CELL for n in (2 * len(y), 2 * len(x))]
    distance = np.hypot(lags[0][:, None], lags[1])
    spectrum = np.sqrt(np.maximum(fft.rfft2(covariance(distance)).real, 0))
    white = rng.normal(size=(BATCH, *distance.shape))
    periodic = fft.irfft2(spectrum * fft.rfft2(white))
    values = periodic[:, : len(y), : len(x)]
    return xr.DataArray(values, {"y": y, "x": x}, ("replicate", "y", "x"))


def error_field(name, xy, rng):
    if name == "NS":
        # Our choice: exponential, with a range that grows from 0.05 in the west
        # to 0.35 in the east.
        ranges = (0.05 + 0.3 * xy[:, 0]) ** 2
        mean = np.add.outer(ranges, ranges) / 2
        factor = np.sqrt(np.outer(ranges, ranges)) / mean
        return random_field(xy, lambda d: factor * np.exp(-d / np.sqrt(mean)), rng, BATCH)
    field = random_field(xy, exponential if name == "E1" else squared_exponential, rng, BATCH)
    checkerboard = np.floor(4 * xy).sum(axis=1) % 2 - 0.5
    return {"SE4": 2 * field, "N": field + checkerboard, "LN": np.exp(field)}.get(name, field)


def simulate(field, covariances, rng):
    """100 stations with covariates x1, x2, ..., their rasters, and a mesh.

    `z` is the error and the noise alone.
    """
    if field == "horseshoe":
        ds, shore = xsrpde.datasets.horseshoe(100, rng=rng)
        xy = np.column_stack([ds.x, ds.y])
        shore = shore.geometry[0]
        mesh = xsrpde.Mesh.from_boundary(shore, 0.25)
    else:
        xy = rng.uniform(size=(100, 2))
        shore = SQUARE
        mesh = square_mesh(120)
    error = error_field("SE1" if field == "horseshoe" else field, xy, rng)
    z = -0.5 + error + rng.normal(size=(BATCH, 100))
    ds = xr.Dataset(
        {"z": (("replicate", "station"), z)},
        {"x": ("station", xy[:, 0]), "y": ("station", xy[:, 1])},
    )
    rasters = {
        f"x{k + 1}": raster_field(covariance, shore.bounds, rng)
        for k, covariance in enumerate(covariances)
    }
    covariates = {
        name: grid.sel(x=ds.x, y=ds.y, method="nearest").variable for name, grid in rasters.items()
    }
    return ds.assign(covariates), rasters, mesh


def permutation_pvalues(ds, rng):
    """The naive test: permute the residuals of an ordinary regression on x1."""
    found = []
    for z, x1, x2 in zip(ds.z.values, ds.x1.values, ds.x2.values, strict=True):
        residual = z - np.polyval(np.polyfit(x1, z, 1), x1)
        permuted = rng.permuted(np.tile(residual, (499, 1)), axis=1)
        as_extreme = np.abs(permuted @ x2) >= abs(residual @ x2)
        found.append((1 + as_extreme.sum()) / 500)
    return np.array(found)


def rejections(field, method, source, replicates, effect=0.0, power=1):
    rng = np.random.default_rng([*map(ord, field), power])
    found = []
    for _ in range(replicates // BATCH):
        ds, rasters, mesh = simulate(field, [exponential] * 2, rng)
        ds["z"] = ds.z + ds.x1**power + effect * ds.x2**2
        if method is None:
            found.append(permutation_pvalues(ds, rng))
            continue
        given = {"x2": rasters["x2"]} if source == "raster" else None
        options = {"domain": mesh, "rasters": given, "method": method, "n_resamples": 499}
        result = ds.srpde.test("z", ["x1", "x2"], terms="x2", rng=rng, **options)
        found.append(result.pvalue)
    return np.mean(np.concatenate(found) <= 0.05)


def rates(entries):
    fields = (*FIELDS, "horseshoe")
    jobs = [
        (field, *job)
        for _, *job in entries
        for field in fields
        if field != "horseshoe" or getattr(job[0], "correction", "") != "torus"
    ]
    found = dict(zip(jobs, fan_out(rejections, jobs), strict=True))
    rows = []
    for name, method, source, replicates in entries:
        row_jobs = [(field, method, source, replicates) for field in fields]
        cells = [f"{found[job]:.3f}" if job in found else "" for job in row_jobs]
        rows.append([name, source, replicates, *cells])
    table(["test", "covariate", "replicates", *fields], rows)


def default():
    entries = [
        ("default", RandomShift(), "raster", 400),
        ("default", RandomShift(), "stations", 400),
        ("naive permutation", None, "stations", 2000),
    ]
    rates(entries)


def variants():
    methods = {
        "distance covariance": (RandomShift("distance-covariance"), 500),
        "Kendall": (RandomShift("kendall"), 500),
        "additive": (RandomShift(nuisance="additive"), 200),
        "kernel": (RandomShift(nuisance="kernel"), 200),
    }
    entries = [
        (name, method, source, replicates)
        for name, (method, replicates) in methods.items()
        for source in ("raster", "stations")
    ]
    rates([*entries, ("torus", RandomShift(correction="torus"), "raster", 200)])


def quadratic():
    names = ("covariance", "kendall", "distance-covariance")
    found = fan_out(rejections, [("SE1", RandomShift(name), "raster", 300, 0.7) for name in names])
    table(["power against 0.7 x₂²", *names], [["SE1, raster", *(f"{rate:.2f}" for rate in found)]])


# Our choice: range 0.2 for the first and the last, Cauchy exponents of 2 and 5,
# and unit coefficients.
FOUR = [
    exponential,
    lambda d: np.exp(-np.sqrt(d / 0.1)),
    lambda d: (20 * d + 1e-9) ** 2 * kv(2, 20 * d + 1e-9) / 2,
    lambda d: (1 + (d / 0.2) ** 2) ** -2.5,
]


def kept(seed):
    rng = np.random.default_rng([52, seed])
    found = []
    for _ in range(100 // BATCH):
        ds, rasters, mesh = simulate("SE1", FOUR, rng)
        ds["z"] = ds.z + ds.x1 + ds.x2 + ds.x3
        options = {"domain": mesh, "rasters": rasters, "method": "random-shift", "n_resamples": 499}
        result = ds.srpde.select("z", list(rasters), rng=rng, **options)
        found.append(result.selected)
    return np.concatenate(found).mean(axis=0)


def selection():
    shares = np.mean(fan_out(kept, [(seed,) for seed in range(3)]), axis=0)
    table(
        ["kept, of 300", "x1", "x2", "x3", "x4 (idle)"],
        [["default", *(f"{share:.3f}" for share in shares)]],
    )


def dcor_loop(ds, grid, method):
    import dcor

    rng = np.random.default_rng(0)
    xy = np.column_stack([ds.x, ds.y])
    found = []

    def mean_distance(values):
        n = len(values)
        return 2 * np.sort(values) @ (2 * np.arange(n) - n + 1) / n**2

    for _ in range(999):
        angle = rng.uniform(0, 2 * np.pi)
        moved = xy - 0.5 * np.sqrt(rng.uniform()) * np.array([np.cos(angle), np.sin(angle)])
        inside = shapely.contains_xy(SQUARE, *moved.T)
        a = ds.z.values[inside]
        b = grid.values[tuple((moved[inside, ::-1] / CELL).astype(int).T)]
        covariance = dcor.distance_covariance_sqr(a, b, method=method)
        found.append(len(a) * covariance / mean_distance(a) / mean_distance(b))
    return found


def speed():
    import dask

    grid = raster_field(exponential, SQUARE.bounds, np.random.default_rng(0))[0]
    mesh = square_mesh(120)
    options = {
        "domain": mesh,
        "rasters": {"v": grid},
        "method": RandomShift("distance-covariance"),
        "n_resamples": 999,
    }
    shapely.prepare(SQUARE)
    with dask.config.set(scheduler="synchronous"):  # one core, as the loop has
        small, large = (
            timed(lambda ds=ds: ds.srpde.test("z", "v", **options), 3)[0]
            for ds in map(stations, (5000, 50_000))
        )
    dcor_loop(stations(50), grid, "avl")
    dcor_loop(stations(50), grid, "mergesort")
    loop = min(
        timed(lambda method=method: dcor_loop(stations(5000), grid, method))[0]
        for method in ("avl", "mergesort")
    )
    header = ["999 shifts at 5,000, s", "dcor loop, s", "speed-up", "at 50,000, s", "growth"]
    speed_up = loop / small
    growth = large / small
    row = [f"{small:.2f}", f"{loop:.2f}", f"{speed_up:.1f}", f"{large:.2f}", f"{growth:.1f}"]
    table(header, [row])


def ffts():
    rng = np.random.default_rng(0)
    axis = (np.arange(1000) + 0.5) / 1000
    z, v = rng.normal(size=(2, 1000, 1000))
    shifter = Shifter(square_mesh(120)._region, False, None)

    def shifts():
        grid_map = GridMap("covariance", shifter, np.array([1e-3, 1e-3]), z, v)
        test = RandomShifts([grid_map], shifter, "covariance", "two-sided")
        return test.finish(test.draw(rng, 9999))

    def direct():
        return [
            np.cov(z[i:, j:].ravel(), v[: 1000 - i, : 1000 - j].ravel())
            for i, j in np.abs(shifter.draw(rng, 200) * 1000).astype(int)
        ]

    ds = xr.Dataset({"z": (("y", "x"), z), "v": (("y", "x"), v)}, {"y": axis, "x": axis})

    def whole_call():
        return ds.srpde.test("z", "v", method="random-shift")

    seconds = [timed(work, 2)[0] for work in (shifts, direct, whole_call)]
    table(
        ["9,999 shifts by FFT, s", "200 directly, s", "the whole call, with its mesh, s"],
        [[f"{value:.2f}" for value in seconds]],
    )


if __name__ == "__main__":
    run([default, variants, quadratic, selection, speed, ffts])
