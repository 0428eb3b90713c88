"""Densities and two-sample tests: python benchmarks/point_patterns.py [section ...]

The densities are a mixture of four Gaussians on the square [-6, 6]², and the horseshoe's field
plus 5. The kernel estimate is Gaussian, with the bandwidth that minimises its leave-one-out loss.
"""

import numpy as np
import shapely
import xarray as xr
from scipy.spatial.distance import cdist, pdist
from scipy.stats import multivariate_normal

import xsrpde
from xsrpde.inference.two_sample import STATISTICS, TwoSample

from common import fan_out, run, square_mesh, stations, table, timed

MIXTURE = [
    ([-2, -1.5], [[0.8, -0.2], [-0.2, 0.8]]),
    ([2, -2], 1.5),
    ([-2, 1.5], 0.8),
    ([2, 2], [[1, 0.9], [0.9, 1]]),
]


def mixture_density(xy):
    return sum(multivariate_normal(*part).pdf(xy) for part in MIXTURE)


def horseshoe_density(xy):
    return xsrpde.datasets.horseshoe_field(*xy.T) + 5


def problem(name):
    """The domain, a resolution for about 700 nodes, and the density up to a factor."""
    if name == "square":
        return shapely.box(-6, -6, 6, 6), 0.5, mixture_density
    return xsrpde.datasets.horseshoe()[1].geometry[0], 0.115, horseshoe_density


def kernel_estimate(xy, at):
    def kernel(squares, variance):
        return np.exp(-squares / (2 * variance)) / (2 * np.pi * variance)

    n = len(xy)
    squares = pdist(xy, "sqeuclidean")
    variances = np.geomspace(0.03, 3, 40) ** 2

    def loss(variance):
        overlaps = 2 * kernel(squares, 2 * variance).sum() + n * kernel(0, 2 * variance)
        return overlaps / n**2 - 2 * kernel(squares, variance).mean()

    losses = [loss(variance) for variance in variances]
    return kernel(cdist(at, xy, "sqeuclidean"), variances[np.argmin(losses)]).mean(axis=1)


def squared_errors(name, seed):
    shore, resolution, shape = problem(name)
    rng = np.random.default_rng([len(name), seed])
    found = []
    mesh = xsrpde.Mesh.from_boundary(shore, resolution)
    cells = xsrpde.Mesh.from_boundary(shore, resolution / 3).to_geodataframe()
    at = shapely.get_coordinates(cells.centroid)
    areas = cells.area.values
    truth = shape(at) / (shape(at) @ areas)
    target = xr.Dataset(coords={"x": ("p", at[:, 0]), "y": ("p", at[:, 1])})
    for _ in range(25):
        xy = rng.uniform(shore.bounds[:2], shore.bounds[2:], (10_000, 2))
        inside = shapely.contains_xy(shore, *xy.T)
        accepted = rng.uniform(0, 1.05 * shape(at).max(), len(xy)) < shape(xy)
        xy = xy[inside & accepted][:200]
        events = xr.Dataset({"x": ("event", xy[:, 0]), "y": ("event", xy[:, 1])})
        ours = [
            events.srpde.density(domain=mesh, method=method).srpde.predict(target).density.values
            for method in ("penalized", "heat")
        ]
        errors = np.array([*ours, kernel_estimate(xy, at)]) - truth
        # Every estimator is scored on the same points, and the others are counted.
        scored = ~np.isnan(errors).any(axis=0)
        found.append([*(errors[:, scored] ** 2 @ areas[scored]), np.count_nonzero(~scored)])
    return np.mean(found, axis=0)


def accuracy():
    rows = []
    for name in ("square", "horseshoe"):
        jobs = [(name, seed) for seed in range(4)]
        *errors, missing = np.mean(fan_out(squared_errors, jobs), axis=0)
        ratio = errors[0] / errors[2]
        rows.append([name, *(f"{error:.5f}" for error in errors), f"{ratio:.2f}", f"{missing:g}"])
    estimators = ["penalized", "heat", "kernel", "penalized / kernel"]
    table(["MISE, n = 200, 100 replicates", *estimators, "points with no prediction"], rows)


SETTINGS = ((1000, 1000), (100, 100), (4000, 400))


def sample(scenario, n, strength, rng):
    """Our parameters. A `strength` of 0 gives the first sample's distribution."""
    if scenario == "shift":
        return rng.normal(0.5 + 0.3 * strength * np.array([1, 0]), 0.15, (n, 2))
    if scenario == "shrink":
        return rng.normal(0.5, 0.15 * (1 - strength), (n, 2))
    if scenario == "smaller support":
        return 0.5 + (1 - strength / 2) * rng.uniform(-0.5, 0.5, (n, 2))
    in_spike = rng.uniform(size=(n, 1)) < strength / 2
    spike = rng.uniform(0.45, 0.55, (n, 2))
    background = rng.uniform(size=(n, 2))
    return np.where(in_spike, spike, background)


def cell_counts(xy):
    return np.histogram2d(*xy.T, 20, [[0, 1]] * 2)[0].astype(int).ravel()


def rejections(scenario, sizes, strength, replicates):
    """On 20 x 20 cells. All the statistics are read from the same permutations."""
    rng = np.random.default_rng([len(scenario), *sizes])
    found = []
    for _ in range(replicates):
        first = cell_counts(sample(scenario, sizes[0], 0, rng))
        second = cell_counts(sample(scenario, sizes[1], strength, rng))
        tests = [TwoSample(first, second, np.ones(400), name) for name in (*STATISTICS, "combined")]
        draws = tests[0].draw(rng, 199)
        pvalues = [test.finish(draws)["pvalue"] for test in tests]
        any_cell = tests[0].finish(draws)["cell_pvalue"].min()
        found.append([*pvalues, any_cell])
    return [f"{rate:.3f}" for rate in (np.array(found) <= 0.05).mean(axis=0)]


def two_samples():
    jobs = [("shift", sizes, 0.0, 2000) for sizes in SETTINGS]
    jobs += [
        (name, sizes, 0.4 if sizes[0] == 100 else 0.15, 200)
        for name in ("shift", "shrink", "smaller support", "spike")
        for sizes in SETTINGS
    ]
    rows = []
    for (name, sizes, strength, _), rates in zip(jobs, fan_out(rejections, jobs), strict=True):
        label = f"{name}, {strength}" if strength else "false positives"
        rows.append([label, f"{sizes[0]} and {sizes[1]}", *rates])
    table(["scenario, strength", "events", *STATISTICS, "combined", "any cell"], rows)


def speed():
    mesh = square_mesh(1050)
    few = stations(2000)

    def events(n):
        return stations(n).assign_coords(x=lambda ds: ds.x**1.5)

    fit = timed(lambda: few.srpde.fit("z", domain=mesh, smoothing=1e-3), 3)[0]
    one = timed(lambda ds=events(2000): ds.srpde.density(domain=mesh, smoothing=1e-2), 3)[0]  # noqa: B008
    small, large = (
        timed(lambda ds=ds: ds.srpde.density(domain=mesh), 2)[0]
        for ds in map(events, (10_000, 1_000_000))
    )
    rng = np.random.default_rng(0)
    tests = [
        TwoSample(*rng.multinomial(n // 2, np.full(400, 1 / 400), 2), np.ones(400), "chi2")
        for n in (1000, 1_000_000)
    ]
    sparse, dense = (timed(lambda test=test: test.draw(rng, 9999), 2)[0] for test in tests)
    pairs = {
        "2,000 events at one λ, against one Gaussian fit": (one, fit),
        "cross-validation: a million events, against 10,000": (large, small),
        "9,999 permutations on 400 cells: a million events, against 1,000": (dense, sparse),
    }
    table(
        ["job", "s", "against, s", "ratio"],
        [[name, f"{a:.3f}", f"{b:.3f}", f"{a / b:.1f}"] for name, (a, b) in pairs.items()],
    )


if __name__ == "__main__":
    run([accuracy, two_samples, speed])
