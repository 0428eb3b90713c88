"""Permutation tests on curves: python benchmarks/curves.py [section ...]

The designs are those of Tables 1 and 2 of Římalová, Menafoglio, Pini, Pechanec and Fišerová,
"A permutation approach to the analysis of spatio-temporal geochemical data in the presence of
heteroscedasticity". Our curves are 10 cubic B-splines on [3, 10] whose coefficients have
covariance 0.6^|i - j|, seen at 15 times.
"""

import itertools

import numpy as np
import xarray as xr
from scipy.interpolate import BSpline

from xsrpde import Functional

from common import fan_out, run, table, timed

TIMES = np.linspace(3, 10, 15)
BASIS = BSpline(np.r_[3, 3, 3, np.linspace(3, 10, 8), 10, 10, 10], np.eye(10), 3)(TIMES)
ROOT = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(np.arange(10), np.arange(10))))
NOISY_SHARE = {"I": 0.75, "II": 0.5, "III": 0.25}


def simulate(design, k, n, replicates):
    rng = np.random.default_rng([len(design), k, n])
    noisy = np.arange(n) < NOISY_SHARE[design] * n
    spread = np.where(noisy, np.sqrt(k), 1)
    noise = rng.normal(size=(replicates, n, 10)) @ (BASIS @ ROOT).T * spread[:, None]
    distance = 3.0 * np.r_[np.arange(noisy.sum()), np.arange((~noisy).sum())] + 3
    values = {
        "z": (("replicate", "station", "time"), np.sin(TIMES) + noise),
        "soil": ("station", np.where(noisy, "B", "A")),
    }
    return xr.Dataset({**values, "distance": ("station", distance)}, {"time": TIMES})


def rates(design, k, n, richer):
    """False positives of the unweighted and the weighted test."""
    ds = simulate(design, k, n, 2000)
    terms = ["soil"]
    options = {}
    if richer:
        ds["z"] = ds.z + 0.01 * ds.distance * np.cos(ds.time)
        terms = ["soil", "distance", ("soil", "distance")]
        options = {"terms": ["soil", ("soil", "distance")], "joint": True}
    found = []
    for groups in (None, "soil"):
        fit = ds.srpde.fit("z", terms, model=Functional("time", groups, knots=8), smoothing=1e-6)
        parts = [fit.isel(replicate=slice(start, start + 200)) for start in range(0, 2000, 200)]
        rejected = [
            part.srpde.test(n_resamples=199, rng=seed, **options).pvalue <= 0.05
            for seed, part in enumerate(parts)
        ]
        found.append(np.mean(rejected))
    return " / ".join(f"{rate:.3f}" for rate in found)


def simple():
    sizes = (20, 40, 200, 500)
    cases = list(itertools.product(NOISY_SHARE, (3, 9)))
    jobs = [(*case, n, False) for case in cases for n in sizes]
    found = np.reshape(fan_out(rates, jobs), (len(cases), -1))
    rows = [[f"{design}, k = {k}", *row] for (design, k), row in zip(cases, found, strict=True)]
    table(["unweighted / weighted", *(f"n = {n}" for n in sizes)], rows)


def richer():
    jobs = [(design, k, 200, True) for design in NOISY_SHARE for k in (1, 3, 9)]
    found = np.reshape(fan_out(rates, jobs), (3, 3))
    rows = [[design, *row] for design, row in zip(NOISY_SHARE, found, strict=True)]
    table(["n = 200, unweighted / weighted", "k = 1", "k = 3", "k = 9"], rows)


def speed():
    ds = simulate("III", 9, 500, 1).isel(replicate=0)
    model = Functional("time", "soil", knots=8)
    rng = np.random.default_rng(0)
    fit = ds.srpde.fit("z", "soil", model=model)

    def refit_each_permutation():
        return [
            ds.assign(z=ds.z[rng.permutation(500)]).srpde.fit("z", "soil", model=model)
            for _ in range(1000)
        ]

    ours = timed(lambda: fit.srpde.test(n_resamples=1000, rng=0), 3)[0]
    refits = timed(refit_each_permutation)[0]
    table(
        ["1,000 permutations at n = 500, s", "1,000 calls of `fit`, s", "speed-up"],
        [[f"{ours:.3f}", f"{refits:.1f}", f"{refits / ours:.0f}"]],
    )


if __name__ == "__main__":
    run([simple, richer, speed])
