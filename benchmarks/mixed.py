"""Mixed effects: time, memory and error rates. python benchmarks/mixed.py [section ...]"""

import warnings

import numpy as np
import xarray as xr
from distributed import Client

from xsrpde import Mixed

from common import (
    alone,
    fan_out,
    local_cluster,
    peak_gigabytes,
    random_field,
    run,
    square_mesh,
    table,
    timed,
    truth,
)


def by_unit(**arrays):
    return xr.Dataset({name: (("unit", "station"), values) for name, values in arrays.items()})


def units(count, n, seed=0):
    """Each unit has its own locations, field and slope of `v`."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(size=(2, count, n))
    v, w = rng.normal(size=(2, count, n))
    level = rng.normal(size=(count, 1))
    z = level * truth(x, y) + (1 + 0.2 * level) * v + w + 0.3 * rng.normal(size=(count, n))
    return by_unit(x=x, y=y, v=v, w=w, z=z)


def fit(ds, mesh, solver="direct", **options):
    return ds.srpde.fit("z", ["v", "w"], domain=mesh, model=Mixed("unit", ["v"], solver), **options)


def cost(count, solver):
    mesh = square_mesh(500)
    ds = units(count, 300)
    fit(units(100, 20), mesh, smoothing=1.0)  # imports
    before = peak_gigabytes()
    return timed(lambda: fit(ds, mesh, solver))[0], before


def growth():
    rows = []
    for solver in ("direct", "iterative"):
        (few, _), low = alone(cost, 100, solver)
        (many, _), high = alone(cost, 1000, solver)
        times = [f"{few:.1f}", f"{many:.1f}", f"{many / few:.1f}"]
        rows.append([solver, *times, f"{low:.2f}", f"{high:.2f}"])
    header = [
        "REML, 300 observations a unit",
        "100 units, s",
        "1,000 units, s",
        "ratio",
        "peak GB, 100",
        "peak GB, 1,000",
    ]
    table(header, rows)


def single_fits():
    mesh = square_mesh(1050)
    ds = units(30, 1000)

    def fit_each_unit():
        return [
            ds.isel(unit=i).srpde.fit("z", ["v", "w"], domain=mesh, smoothing=1e-3)
            for i in range(30)
        ]

    singles = timed(fit_each_unit, 2)[0]
    times = {
        solver: timed(lambda solver=solver: fit(ds, mesh, solver, smoothing=1e-3), 2)[0]
        for solver in ("direct", "iterative")
    }
    table(
        ["30 units at one λ", "s", "30 single fits, s", "ratio"],
        [[name, f"{s:.2f}", f"{singles:.2f}", f"{s / singles:.2f}"] for name, s in times.items()],
    )


def workers():
    warnings.filterwarnings("ignore", "Sending large graph")
    mesh = square_mesh(5000)
    ds = units(80, 2000)
    rows = []
    for solver in ("direct", "iterative"):
        seconds = []
        for count in (1, 2):
            with local_cluster(count) as cluster, Client(cluster):
                fit(units(20, 50), mesh, smoothing=1.0)  # the workers import the package
                seconds.append(timed(lambda solver=solver: fit(ds, mesh, solver))[0])
        one, two = seconds
        rows.append([solver, f"{one:.0f}", f"{two:.0f}", f"{one / two:.2f}"])
    table(["solver", "one worker, s", "two workers, s", "speed-up"], rows)


def rejections(smooth, seed, replicates):
    """Four units of 80 stations, all drawn anew each time.

    `w` has no effect, and `v` the same in every unit.
    """
    warnings.simplefilter("ignore", UserWarning)  # these stations keep no offsets
    rng = np.random.default_rng([smooth, seed])
    mesh = square_mesh(120)
    covariate_range = 0.2 if smooth else 1e-9
    found = []
    for _ in range(replicates):
        xy = rng.uniform(size=(80, 2))
        v = random_field(xy, lambda d: np.exp(-d / covariate_range), rng, 4)
        w = random_field(xy, lambda d: np.exp(-d / covariate_range), rng, 4)
        field = random_field(xy, lambda d: np.exp(-((d / 0.3) ** 2)), rng, 4)
        z = field + v + 0.3 * rng.normal(size=(4, 80))
        ds = by_unit(z=z, v=v, w=w).assign_coords(x=("station", xy[:, 0]), y=("station", xy[:, 1]))
        verbs = fit(ds, mesh).srpde
        questions = ({"terms": ["w", "v"], "null": [0, 1]}, {"varying": "v"})
        pvalues = [
            verbs.test(method=method, n_resamples=399, rng=rng, **question).pvalue
            for method in ("eigen-sign-flip", "wald")
            for question in questions
        ]
        found.append(np.concatenate(pvalues))
    return (np.array(found) <= 0.05).mean(axis=0)


def false_positives():
    rows = []
    for smooth, name in enumerate(("white covariates", "covariates of range 0.2")):
        rates = np.mean(fan_out(rejections, [(smooth, seed, 250) for seed in range(8)]), axis=0)
        rows += [
            [name, method, *(f"{rate:.3f}" for rate in own)]
            for method, own in zip(("eigen sign-flip", "Wald"), rates.reshape(2, 3), strict=True)
        ]
    table(
        ["2,000 replicates", "method", "shared slope", "mean of a random slope", "varying slope"],
        rows,
    )


if __name__ == "__main__":
    run([growth, single_fits, workers, false_positives])
