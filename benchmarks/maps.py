"""Maps of real data, beside four peers' stored scores: python benchmarks/maps.py [section ...]

The environment variable DATA names the folder that holds map_benchmark. Each set has three splits.
A split's training rows are fitted on the padded hull of all the set's rows, and a new observation
is predicted at its test rows. The three splits are scored together.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import xsrpde  # noqa: F401  (registers the accessor)

from common import fan_out, run, table

LEVELS = np.linspace(0.025, 0.975, 20)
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


if __name__ == "__main__":
    run([default])
