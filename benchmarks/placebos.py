"""How often a covariate that is only noise is called significant, on real responses.

python benchmarks/placebos.py [section ...]

The environment variable DATA names the folder that holds map_benchmark/sets and german_pm10. A
placebo is a Gaussian field with a Matérn correlation of smoothness 1, which has fallen to 0.14 at
its range. Ranges are shares of the longer side of the stations' bounding box.
"""

import itertools
import os
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import xsrpde

from common import fan_out, matern, random_field, run, table

RANGES = (0, 0.05, 0.2, 0.5)
# None is the default. Each has its number of placebos for a set and a range.
METHODS = {
    None: 200,
    "eigen-sign-flip": 100,
    "multiscale-sign-flip": 100,
    "robust-sign-flip": 50,
    "sign-flip": 25,
    "block-sign-flip": 25,
    "random-shift": 10,
    "wald": 50,
    "sandwich": 50,
    "speckman": 50,
}


def data_folder():
    if "DATA" not in os.environ:
        raise SystemExit("Set DATA to the folder of the real data sets.")
    return Path(os.environ["DATA"])


def placebos(xy, share, count, rng):
    if not share:
        return rng.normal(size=(count, len(xy)))
    reach = share * np.ptp(xy, axis=0).max()
    return random_field(xy, matern(reach / 2, 1, 1), rng, count)


def rejected(fit, method, seed, **options):
    return fit.srpde.test(method=method, n_resamples=199, rng=seed, **options).pvalue <= 0.05


def set_rates(number, path, methods, options):
    """(range, method), on the training rows of the set's first split."""
    warnings.simplefilter("ignore", UserWarning)  # about real outliers, and smooth placebos
    rows = pd.read_csv(path)
    hull = shapely.MultiPoint(rows[["x", "y"]].values).convex_hull
    domain = hull.buffer(np.ptp(rows[["x", "y"]].values, axis=0).max() / 10)
    train = rows.query("split_0 == 'train'")
    ds = train[["x", "y", "z"]].to_xarray()
    rng = np.random.default_rng(number)
    count = max(methods.values())
    values = [placebos(train[["x", "y"]].values, share, count, rng) for share in RANGES]
    ds["w"] = (("range", "replicate", "index"), values)
    ds["z"] = ds.z.broadcast_like(ds.w)
    fit = ds.srpde.fit("z", "w", domain=domain, **options)
    rates = [
        rejected(fit.isel(replicate=slice(own)), method, number).mean(["replicate", "term"])
        for method, own in methods.items()
    ]
    return np.transpose(rates)


def real_sets(methods=METHODS, **options):
    paths = sorted((data_folder() / "map_benchmark" / "sets").glob("*.csv"))
    found = np.array(fan_out(set_rates, [(*job, methods, options) for job in enumerate(paths)]))
    rows = []
    for (method, count), rates in zip(methods.items(), found.T, strict=True):
        by_set = rates.mean(axis=0)
        worst = f"{by_set.max():.2f} ({paths[by_set.argmax()].stem})"
        means = [f"{rate:.3f}" for rate in rates.mean(axis=1)]
        rows.append([method or "default", count, *means, worst])
    ranges = [f"range {share}" if share else "white" for share in RANGES]
    table(["method", "placebos", *ranges, "worst set, over all ranges"], rows)


def auto_fits():
    """Each placebo has a fit of its own, which chooses its operator and its transform."""
    real_sets({None: 12}, operator="auto", transform="auto")


DAYS = 30
MEMORIES = {"constant": 1.0, "autocorrelated": 0.9, "independent": 0.0}
EFFECT = 1.5  # µg/m³ for each standard deviation of the covariate
SPATIAL_RANGES = (0, 0, 0.3, 0.3)  # of the placebos of each memory that share one fit
FITS_PER_MONTH = 24


def series(xy, share, memory, rng):
    """(time, station). `memory` is the correlation from one day to the next."""
    values = placebos(xy, share, DAYS, rng)
    for day in range(1, DAYS):
        values[day] = memory * values[day - 1] + np.sqrt(1 - memory**2) * values[day]
    return values


def network_fits(ds, covariates, mesh, chosen):
    """The three ways to pool the days. `chosen` has their smoothing, or is empty."""
    table = ds.stack(row=("time", "station")).reset_index("row").dropna("row")
    over_time = xsrpde.SpaceTime("time", chosen.get("time_smoothing"))
    data = {"Mixed": ds, "SpaceTime": ds, "long table": table}
    models = {"Mixed": xsrpde.Mixed("time"), "SpaceTime": over_time, "long table": None}
    return {
        name: data[name].srpde.fit(
            "pm10", covariates, domain=mesh, model=model, smoothing=chosen.get(name, "auto")
        )
        for name, model in models.items()
    }


def month_rates(month):
    """(memory, test and model, false positives and power), on 30 days."""
    warnings.simplefilter("ignore", UserWarning)  # about pooled dates, and Wald's test
    folder = data_folder() / "german_pm10"
    ds = xr.load_dataset(folder / "daily.nc").isel(time=slice(DAYS * month, DAYS * (month + 1)))
    ds = ds.dropna("station", how="all").transpose("time", "station")
    mesh = xsrpde.Mesh.from_boundary(gpd.read_file(folder / "boundary.gpkg").buffer(2e4), 7e4)
    xy = np.column_stack([ds.x, ds.y])
    rng = np.random.default_rng(month)

    # A placebo hardly moves the smoothing, so each month chooses it once.
    pilots = network_fits(ds, [], mesh, {})
    chosen = {name: fit.smoothing.item() for name, fit in pilots.items()}
    chosen["time_smoothing"] = pilots["SpaceTime"].time_smoothing.item()

    found = []
    for _ in range(FITS_PER_MONTH):
        kinds = itertools.product(MEMORIES.values(), SPATIAL_RANGES)
        values = [series(xy, share, memory, rng) for memory, share in kinds]
        names = [f"w{number}" for number in range(len(values))]
        stacked = xr.DataArray(values, {"placebo": names}, ("placebo", "time", "station"))
        fits = network_fits(ds.merge(stacked.to_dataset("placebo")), names, mesh, chosen)
        means = ds.assign(w=stacked.where(ds.pm10.notnull())).mean("time")
        means["pm10"] = means.pm10.broadcast_like(means.w)
        fits["means"] = means.srpde.fit("pm10", "w", domain=mesh)
        found.append([outcomes(fit, rng) for fit in fits.values()])
    return np.mean(found, axis=0).transpose(2, 0, 1)


def outcomes(fit, rng):
    """(false positives and power, memory)."""
    result = fit.srpde.test(n_resamples=199, rng=rng)
    # Adding an effect to the response is the same as testing minus that effect, at one λ.
    is_found = (result.ci_low > -EFFECT) | (result.ci_high < -EFFECT)
    both = [np.ravel(result.pvalue <= 0.05), np.ravel(is_found)]
    return np.reshape(both, (2, len(MEMORIES), -1)).mean(axis=2)


def network():
    found = np.mean(fan_out(month_rates, [(month,) for month in range(12)]), axis=0)
    models = ["Mixed", "SpaceTime", "long table", "stations' means"]
    for column, title in enumerate(["false positives", f"power at {EFFECT} µg/m³"]):
        rows = [
            [name, *(f"{rate:.3f}" for rate in rates[:, column])]
            for name, rates in zip(MEMORIES, found, strict=True)
        ]
        table([title, *models], rows)


if __name__ == "__main__":
    run([real_sets, auto_fits, network])
