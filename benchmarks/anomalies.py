"""Filling the gaps of a stack from its own climate: python benchmarks/anomalies.py [section ...]

The environment variable DATA names the folder that holds german_pm10, lake_victoria and
canadian_weather.
"""

import tempfile
import warnings
from functools import partial

import dask.array as da
import geopandas as gpd
import numpy as np
import xarray as xr
from distributed import Client
from placebos import MEMORIES, SPATIAL_RANGES, data_folder, series
from scipy.sparse.linalg import svds
from space_time import hold_out

import xsrpde
from xsrpde import Anomalies, Mixed, SpaceTime

from common import (
    fan_out,
    local_cluster,
    matern,
    peak_gigabytes,
    random_field,
    run,
    square_mesh,
    table,
    timed,
    warm_up,
)

IN_TIME = Anomalies("time")
BAND = [0.025, 0.975]


def network(folder, name):
    """The values, those that are given, those that are scored, and the options of a fit."""
    folder = data_folder() / folder
    values = xr.load_dataset(folder / "daily.nc")[name]
    values = values.rename({dim: "time" for dim in values.dims if dim != "station"})
    values = values.transpose("time", "station")
    hidden = values.copy(data=np.random.default_rng(0).random(values.shape) < 0.15)
    boundary = folder / "boundary.gpkg"
    return values, values.where(~hidden), hidden, {"domain": boundary} if boundary.exists() else {}


def lake():
    folder = data_folder() / "lake_victoria"
    values = xr.load_dataset(folder / "temperature.nc").temperature
    clouds, months = hold_out(values, np.random.default_rng(0))
    return values, values.where(~clouds & ~months), clouds, {"domain": folder / "boundary.geojson"}


CASES = {
    "PM10": partial(network, "german_pm10", "pm10"),
    "Lake Victoria": lake,
    "Canadian temperature": partial(network, "canadian_weather", "temperature"),
    "Canadian precipitation": partial(network, "canadian_weather", "precipitation"),
}


def eof_fillings(matrix, most):
    """With one more mode each time, from the last filling, as in Beckers and Rixen's method."""
    gaps = np.isnan(matrix)
    mean = np.nanmean(matrix)
    filled = np.where(gaps, 0.0, matrix - mean)
    for n_modes in range(1, most + 1):
        for _ in range(300):
            left, sizes, right = svds(filled, n_modes, rng=0)
            change = ((left * sizes) @ right - filled)[gaps]
            filled[gaps] += change
            if np.sqrt(np.mean(change**2)) < 1e-3 * np.nanstd(matrix):
                break
        yield filled + mean


def eof_filled(given):
    """The number of modes is cross-validated on gaps like the stack's own."""
    matrix = given.values.reshape(len(given), -1).astype(float)
    seen = ~np.isnan(matrix)
    used = np.ix_(seen.any(axis=1), seen.any(axis=0))
    own = matrix[used]
    rng = np.random.default_rng(1)
    held = np.isnan(rng.permutation(own)) & ~np.isnan(own) & (rng.random((len(own), 1)) < 0.25)
    errors = []
    for filling in eof_fillings(np.where(held, np.nan, own), 20):
        errors.append(np.mean((filling - own)[held] ** 2))
        if len(errors) > np.argmin(errors) + 3:
            break
    *_, matrix[used] = eof_fillings(own, np.argmin(errors) + 1)
    return given.copy(data=matrix.reshape(given.shape))


def gaps():
    """RMSE on the hidden values that every method fills."""
    models = {
        "Anomalies": IN_TIME,
        "slice by slice": None,
        "Mixed": Mixed("time"),
        "SpaceTime": SpaceTime("time"),
    }
    rows = []
    for name, case in CASES.items():
        values, given, hidden, options = case()
        filled = [given.srpde.fit(model=model, **options).fitted for model in models.values()]
        errors = np.array([values - own for own in (*filled, eof_filled(given))])
        scored = hidden.transpose(*values.dims).values & np.isfinite(errors).all(axis=0)
        rmse = np.sqrt(np.mean(errors[:, scored] ** 2, axis=1))
        rows.append([name, *(f"{own:.4g}" for own in rmse), f"{rmse[0] / rmse[1]:.3f}"])
    table(["RMSE", *models, "EOF", "over slice by slice"], rows)


def covered(fit, values, where, target=None):
    band = fit.srpde.predict(target, quantiles=BAND, noise=True).quantiles
    low, high = band.transpose("quantile", *values.dims).values
    scored = where.values & np.isfinite(values.values + low)
    return f"{np.mean(((low <= values.values) & (values.values <= high))[scored]):.3f}"


def coverage():
    """Of 95 % intervals for a new observation."""
    rows = []
    for name, case in CASES.items():
        values, given, hidden, options = case()
        fit = given.srpde.fit(model=IN_TIME, **options)
        target = values.to_dataset() if "station" in values.dims else None
        in_gaps = covered(fit, values, hidden, target)
        left_out = values.srpde.fit(model=IN_TIME, **options).srpde.cross_validate(5, rng=0)
        whole = values.time.copy(data=np.arange(values.sizes["time"]) % 20 == 10)
        without = values.where(~whole).srpde.fit(model=IN_TIME, **options)
        in_empty = covered(without, values, whole.broadcast_like(values), target)
        rows.append([name, in_gaps, f"{left_out.coverage.item():.3f}", in_empty])
    table(["coverage", "in the gaps", "at sites left out", "in empty slices"], rows)


def cost():
    warm_up()
    rows = []
    for name in ("PM10", "Lake Victoria"):
        _, given, _, options = CASES[name]()
        plain, own = (
            timed(partial(given.srpde.fit, model=model, **options), 2)[0]
            for model in (None, IN_TIME)
        )
        rows.append([name, f"{plain:.1f}", f"{own:.1f}", f"{own / plain:.1f}"])
    table(["", "slice by slice, s", "Anomalies, s", "ratio"], rows)


def workers():
    _, given, _, options = lake()
    seconds = []
    for count in (1, 2):
        with local_cluster(count) as cluster, Client(cluster):
            given.isel(time=slice(24)).srpde.fit(model=IN_TIME, **options)  # the workers import
            seconds.append(timed(partial(given.srpde.fit, model=IN_TIME, **options))[0])
    one, two = seconds
    row = [f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"]
    table(["one worker, s", "two workers, s", "speed-up"], [row])


def write_stack(path, n_slices, side=150):
    axis = (np.arange(side) + 0.5) / side
    rng = da.random.default_rng(0)
    shape = (n_slices, side, side)
    phase = rng.uniform(0, 7, (n_slices, 1, 1), chunks=20)
    values = np.hypot(axis, axis[:, None]) + np.sin(9 * axis + phase) * np.cos(7 * axis[:, None])
    values = values + 0.3 * rng.standard_normal(shape, chunks=(20, -1, -1))
    values = da.where(np.sin(5 * (axis + axis[:, None]) + 9 * phase) > 0.5, np.nan, values)
    ds = xr.Dataset({"z": (("time", "y", "x"), values)}, {"y": axis, "x": axis})
    ds.to_zarr(path, consolidated=False)


def streamed(folder):
    stack = xr.open_zarr(f"{folder}/in.zarr", consolidated=False)
    fit = stack.z.srpde.fit(domain=square_mesh(600), model=IN_TIME)
    fit.to_zarr(f"{folder}/out.zarr", consolidated=False, mode="w")


def scaling():
    """A cloudy raster of 22,500 cells, from Zarr to Zarr."""
    rows = []
    for n_slices in (100, 1000):
        with tempfile.TemporaryDirectory() as folder:
            write_stack(f"{folder}/in.zarr", n_slices)
            with local_cluster(2) as cluster, Client(cluster) as client:
                client.run(warm_up)
                seconds = timed(partial(streamed, folder))[0]
                peak = max(client.run(peak_gigabytes).values())
        rows.append([f"{n_slices:,}", f"{seconds:.0f}", f"{peak:.2f}"])
    table(["slices", "s", "worker's peak, GB"], rows)


TRUE = {
    "anomaly_std": 0.6,
    "correlation_range": 0.2,
    "lasting_std": 1.0,
    "lasting_range": 0.3,
    "site_std": 0.4,
    "residual_std": 0.3,
}


def recovered(seed, n_stations=200, n_slices=60):
    """The fields are Matérn's in the open plane, so the mesh has a wide buffer."""
    warnings.simplefilter("ignore", UserWarning)
    rng = np.random.default_rng(seed)
    xy = rng.uniform(size=(n_stations, 2))
    lasting = matern(TRUE["lasting_range"] / 2, 1, TRUE["lasting_std"] ** 2)
    anomaly = matern(TRUE["correlation_range"] / 2, 1, TRUE["anomaly_std"] ** 2)
    z = random_field(xy, lasting, rng) + rng.normal(0, TRUE["site_std"], n_stations)
    z = z + random_field(xy, anomaly, rng, n_slices) + rng.normal(size=(n_slices, 1))
    z += rng.normal(0, TRUE["residual_std"], z.shape)
    z[rng.random(z.shape) < 0.2] = np.nan
    coords = {"x": ("station", xy[:, 0]), "y": ("station", xy[:, 1])}
    stack = xr.DataArray(z, coords, ("time", "station"), "z")
    fit = stack.srpde.fit(model=IN_TIME, buffer=0.2, resolution=0.015)
    return [fit[name].item() for name in TRUE]


def recovery():
    found = np.quantile(
        fan_out(recovered, [(seed,) for seed in range(20)]), [0.5, 0.1, 0.9], axis=0
    )
    rows = [
        [name, true, *(f"{value:.2f}" for value in own)]
        for (name, true), own in zip(TRUE.items(), found.T, strict=True)
    ]
    table(["20 stacks", "true", "median", "10 %", "90 %"], rows)


def month_placebos(month, days=30, n_fits=24):
    """(memory, method): the share of false positives."""
    warnings.simplefilter("ignore", UserWarning)
    folder = data_folder() / "german_pm10"
    ds = xr.load_dataset(folder / "daily.nc").isel(time=slice(days * month, days * (month + 1)))
    ds = ds.dropna("station", how="all")
    mesh = xsrpde.Mesh.from_boundary(gpd.read_file(folder / "boundary.gpkg").buffer(2e4), 7e4)
    xy = np.column_stack([ds.x, ds.y])
    rng = np.random.default_rng(month)
    found = []
    for _ in range(n_fits):
        values = [
            series(xy, share, own, rng) for own in MEMORIES.values() for share in SPATIAL_RANGES
        ]
        placebos = {f"w{number}": (("time", "station"), own) for number, own in enumerate(values)}
        fit = ds.assign(placebos).srpde.fit("pm10", list(placebos), domain=mesh, model=IN_TIME)
        tests = [fit.srpde.test(method=own, n_resamples=199, rng=rng) for own in (None, "wald")]
        found.append([(own.pvalue.values <= 0.05).reshape(len(MEMORIES), -1) for own in tests])
    return np.mean(found, axis=(0, 3)).T


def false_positives():
    rates = np.mean(fan_out(month_placebos, [(month,) for month in range(12)]), axis=0)
    rows = [[name, *np.round(own, 3)] for name, own in zip(MEMORIES, rates, strict=True)]
    table(["placebo", "default", "Wald"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # about empty slices, islands and outliers
    run([gaps, coverage, cost, workers, scaling, recovery, false_positives])
