"""Maps of real data, beside four peers' stored scores: python benchmarks/maps.py [section ...]

The environment variable DATA names the folder that holds map_benchmark and swiss_rainfall.

Each set has three splits.
A split's training rows are fitted on the padded hull of all the set's rows, and a new observation
is predicted at its test rows. The three splits are scored together.
"""

import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import xsrpde

from common import SQUARE, fan_out, run, square_mesh, stations, table, timed, warm_up

LEVELS = np.linspace(0.025, 0.975, 20)
AUTO = {"operator": "auto", "transform": "auto"}
SPLITS = ("split_0", "split_1", "split_2")


def folder():
    return Path(os.environ["DATA"]) / "map_benchmark"


def scores(path, options):
    warnings.simplefilter("ignore")  # of outliers and stray maps, which the scores show
    frame = pd.read_csv(path)
    xy = frame[["x", "y"]].to_numpy()
    domain = shapely.multipoints(xy).convex_hull.buffer(np.ptp(xy, axis=0).max() / 10)
    errors = []
    beyond = []
    for split in SPLITS:
        train, test = (frame[frame[split] == part].to_xarray() for part in ("train", "test"))
        fit = train.srpde.fit("z", domain=domain, **options)
        maps = fit.srpde.predict(test.set_coords(["x", "y"]), quantiles=LEVELS, noise=True)
        errors.append(test.z.values - maps.prediction.values)
        beyond.append(test.z.values - maps.quantiles.values)
    beyond = np.hstack(beyond)
    pinball = beyond * (LEVELS[:, None] - (beyond < 0))
    return {
        "rmse": np.sqrt(np.mean(np.concatenate(errors) ** 2)),
        "crps": 2 * pinball.mean(),
        "coverage": np.mean((beyond[0] >= 0) & (beyond[-1] <= 0)),
    }


def compare(options):
    paths = sorted((folder() / "sets").glob("*.csv"))
    found = fan_out(scores, [(path, options) for path in paths])
    ours = pd.DataFrame(found, index=[path.stem for path in paths])
    rows = []
    for peer, theirs in pd.read_csv(folder() / "peers.csv", index_col="set").groupby("peer"):
        ratios = ours / theirs.drop(columns="peer")
        means = np.exp(np.log(ratios).mean())
        worst = f"{ratios.rmse.max():.2f} ({ratios.rmse.idxmax()})"
        covers = f"{theirs.coverage.mean():.3f}"
        rows.append([peer, f"{means.rmse:.3f}", worst, f"{means.crps:.3f}", covers])
    table(["peer", "our RMSE over its", "at worst", "our CRPS over its", "its coverage"], rows)
    print(f"Our 95 % intervals cover {ours.coverage.mean():.3f}.\n")


def default():
    compare({})


def auto_operator():
    compare({"operator": "auto"})


def auto():
    compare(AUTO)


def horseshoe_errors(seed):
    ds, shore = xsrpde.datasets.horseshoe(200, effect=0, rng=seed)
    others, _ = xsrpde.datasets.horseshoe(2000, rng=1000)
    fits = (ds.srpde.fit("z", domain=shore, **options) for options in ({}, AUTO))
    return [rmse(fit.srpde.predict(others).prediction - others.truth) for fit in fits]


def rmse(errors):
    return float(np.sqrt((errors**2).mean()))


def barriers():
    """The horseshoe over 20 replicates, and a basin with no station behind a strait."""
    warnings.simplefilter("ignore")
    errors = np.mean(fan_out(horseshoe_errors, [(seed,) for seed in range(20)]), axis=0)
    rng = np.random.default_rng(11)
    strait = (
        shapely.box(0, 0, 10, 10) | shapely.box(10, 4.95, 14, 5.05) | shapely.box(14, 0, 24, 10)
    )
    x, y = rng.uniform(0, 10, (2, 80))
    z = 14 + 1.2 * x + np.sin(y) + rng.normal(0, 0.3, 80)
    ds = pd.DataFrame({"x": x, "y": y, "z": z}).to_xarray()

    swiss = Path(os.environ["DATA"]) / "swiss_rainfall"
    frame = pd.read_csv(swiss / "stations.csv")
    train, test = (frame[frame.training == own].to_xarray() for own in (True, False))
    rows = []
    for name, options, error in zip(("default", "auto"), ({}, AUTO), errors, strict=True):
        basins = ds.srpde.fit("z", domain=strait, **options).srpde.predict().prediction
        rain = train.srpde.fit("rainfall", domain=swiss / "boundary.gpkg", **options)
        swiss_error = rmse(rain.srpde.predict(test).prediction - test.rainfall)
        reach = f"{basins.min().item():.0f} to {basins.max().item():.0f}"
        rows.append([name, f"{error:.4f}", reach, f"{swiss_error:.1f}"])
    table(["fit", "horseshoe RMSE", "strait's map, of data from 13 to 27", "Swiss RMSE"], rows)


def cost():
    warnings.simplefilter("ignore")
    warm_up()
    days = np.exp(stations(467, effect=0, day=3650).z / 2)
    gaps = np.random.default_rng(0).random(days.shape) < 0.05
    pooled = {"domain": SQUARE, "pool_smoothing": True}
    jobs = {
        "260 stations": (np.exp(stations(260, effect=0).z), {"domain": SQUARE}, 3),
        "100,000 observations and nodes": (
            np.exp(stations(100_000, effect=0).z),
            {"domain": square_mesh(100_000)},
            2,
        ),
        "3,650 days at 467 gauges, pooled": (days, pooled, 2),
        "the same with 5 % missing": (days.where(~gaps), pooled, 1),
    }
    rows = []
    for name, (z, options, repeats) in jobs.items():
        plain = timed(partial(z.srpde.fit, domain=options["domain"]), repeats)[0]
        both = timed(partial(z.srpde.fit, **options, **AUTO), repeats)[0]
        rows.append([name, f"{plain:.2f}", f"{both:.2f}", f"{both / plain:.1f}"])
    table(["job", "default, s", "both auto, s", "ratio"], rows)


if __name__ == "__main__":
    run([default, auto_operator, auto, barriers, cost])
