"""The ordinary fit's error, coverage and false positives: python benchmarks/accuracy.py"""

import numpy as np

import xsrpde

from common import fan_out, square_mesh, stations, table


def horseshoe(seed):
    ds, shore = xsrpde.datasets.horseshoe(200, effect=0, rng=seed)
    maps = ds.srpde.fit("z", domain=shore).srpde.predict(resolution=0.03, se=True)
    error = maps.prediction - xsrpde.datasets.horseshoe_field(maps.x, maps.y)
    rmse = np.sqrt((error**2).mean())
    coverage = (abs(error) < 1.96 * maps.se).sum() / error.count()
    return rmse.item(), coverage.item()


def false_positives(seed):
    """100 replicates of the noise, on one draw of the stations and covariates."""
    ds = stations(200, seed, replicate=100)
    ds["idle"] = 0.8 * ds.w + 0.6 * np.random.default_rng([seed, 1]).normal(size=200)
    mesh = square_mesh(400)
    result = ds.srpde.test(
        "z",
        ["w", "idle"],
        terms="idle",
        method="eigen-sign-flip",
        domain=mesh,
        n_resamples=999,
        rng=seed,
    )
    return (result.pvalue <= 0.05).mean().item()


if __name__ == "__main__":
    error, coverage = np.mean(fan_out(horseshoe, [(seed,) for seed in range(20)]), axis=0)
    rate = np.mean(fan_out(false_positives, [(seed,) for seed in range(10)]))
    header = [
        "horseshoe RMSE",
        "coverage of its 95 % intervals",
        "false positives, 1,000 replicates",
    ]
    table(header, [[f"{error:.3f}", f"{coverage:.3f}", f"{rate:.3f}"]])
