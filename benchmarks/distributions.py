"""Intervals, exceedances, draws and folds: python benchmarks/distributions.py [section ...]"""

import tempfile
import warnings

import numpy as np
import xarray as xr
from scipy.special import expit

from common import (
    SQUARE,
    alone,
    fan_out,
    matern,
    random_field,
    run,
    square_mesh,
    stations,
    table,
    timed,
    warm_up,
)

N_TRAIN = 400
N_TEST = 500
REPLICATES = 100
# How each family is observed, given the field, and the thresholds whose exceedance is checked.
FAMILIES = {
    "gaussian": (lambda rng, field: rng.normal(field, 0.5), [-1, 0, 1]),
    "gamma": (lambda rng, field: rng.gamma(4, np.exp(field) / 4), [0.4, 1, 2.5]),
    "poisson": (lambda rng, field: rng.poisson(np.exp(1 + field)), [0, 2, 6]),
    "binomial": (lambda rng, field: rng.binomial(1, expit(1.5 * field)), [0]),
}
MEANS = {
    "gamma": np.exp,
    "poisson": lambda field: np.exp(1 + field),
    "binomial": lambda field: expit(1.5 * field),
}


def replicate(family, seed):
    """A Matérn field with the penalty's smoothness, and observations that the fit has not seen."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    observe, thresholds = FAMILIES[family]
    xy = rng.uniform(size=(N_TRAIN + N_TEST, 2))
    z = observe(rng, random_field(xy, matern(0.3, 1, 1), rng))
    ds = xr.Dataset({"z": ("site", z)}, {"x": ("site", xy[:, 0]), "y": ("site", xy[:, 1])})
    train, test = ds.isel(site=slice(N_TRAIN)), ds.isel(site=slice(N_TRAIN, None))
    maps = train.srpde.fit("z", domain=SQUARE, family=family).srpde.predict(
        test, quantiles=[0.025, 0.975], thresholds=thresholds, noise=True
    )
    covered = (test.z >= maps.quantiles[0]) & (test.z <= maps.quantiles[1])
    above = maps.threshold < test.z
    return covered.mean().item(), maps.exceedance.values.ravel(), above.values.ravel()


def calibration():
    rows = []
    for family in FAMILIES:
        found = fan_out(replicate, [(family, seed) for seed in range(REPLICATES)])
        covered, chances, above = (np.hstack(part) for part in zip(*found, strict=True))
        tenth = np.minimum(chances * 10, 9).astype(int)
        errors = np.bincount(tenth, above - chances) / np.bincount(tenth)
        rows.append([family, f"{covered.mean():.3f}", f"{np.abs(errors).max():.3f}"])
    table(["family", "95 % intervals cover", "exceedance: error in the worst tenth"], rows)


def total_covered(family, seed, side=25):
    """By `aggregate`, and by summing draws: whether it covers, and its mean over the truth."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    observe, _ = FAMILIES[family]
    axis = (np.arange(side) + 0.5) / side
    cells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    xy = np.vstack([rng.uniform(size=(N_TRAIN, 2)), cells])
    field = random_field(xy, matern(0.3, 1, 1), rng)
    true = MEANS[family](field[N_TRAIN:]).mean()
    x, y = xy[:N_TRAIN].T
    ds = xr.Dataset(
        {"z": ("site", observe(rng, field[:N_TRAIN]))}, {"x": ("site", x), "y": ("site", y)}
    )
    verbs = ds.srpde.fit("z", domain=square_mesh(900), family=family).srpde
    total = verbs.aggregate(SQUARE, quantiles=[0.025, 0.975], n_draws=300)
    low, high = total.quantiles.values.ravel()
    summed = verbs.simulate(resolution=1 / side, n_draws=300, rng=0).prediction.mean(["x", "y"])
    least, most = summed.quantile([0.025, 0.975]).values
    covered = [low < true < high, least < true < most]
    return [*covered, total.expected.item() / true, summed.mean().item() / true]


def totals():
    rows = []
    for family in MEANS:
        found = fan_out(total_covered, [(family, seed) for seed in range(REPLICATES)])
        rows.append([family, *(f"{value:.3f}" for value in np.mean(found, axis=0))])
    covers = ["`aggregate` covers", "summed draws cover"]
    table(["family", *covers, "`expected` over true", "summed draws over true"], rows)


def fold_costs(n_obs, family, days):
    ds = stations(n_obs, **({"day": days} if days > 1 else {}))
    if family != "gaussian":
        observe, _ = FAMILIES[family]
        ds["z"] = ds.z.copy(data=observe(np.random.default_rng(0), ds.z.values / 3))
    seconds, fit = timed(lambda: ds.srpde.fit("z", "w", domain=SQUARE, family=family), 2)
    folds = timed(lambda: fit.srpde.cross_validate(5, rng=0), 2)[0]
    return [f"{seconds:.2f}", f"{folds:.2f}", f"{folds / seconds:.1f}"]


def folds():
    warm_up()
    designs = [(n, "gaussian", 1) for n in (150, 500, 10_000)]
    designs += [
        (500, "poisson", 1),
        (500, "gamma", 1),
        (10_000, "gamma", 1),
        (300, "gaussian", 100),
    ]
    rows = [[f"{design[0]:,}", *design[1:], *fold_costs(*design)] for design in designs]
    table(["sites", "family", "slices", "fit, s", "5 folds, s", "ratio"], rows)


def draws():
    warm_up()
    ds = stations(100_000, effect=0)
    mesh = square_mesh(100_000)
    seconds, fit = timed(lambda: ds.srpde.fit("z", domain=mesh))
    drawing = timed(lambda: fit.srpde.simulate(resolution=1 / 316, n_draws=100, rng=0), 2)[0]
    table(
        ["fit on 100,000 nodes, s", "100 draws of 100,000 cells, s", "ratio"],
        [[f"{seconds:.2f}", f"{drawing:.2f}", f"{drawing / seconds:.2f}"]],
    )


def stream_seconds():
    fit = stations(10_000, effect=0).srpde.fit("z", domain=SQUARE)
    maps = fit.chunk().srpde.simulate(resolution=0.001, n_draws=1000, rng=0)
    with tempfile.TemporaryDirectory() as folder:
        return timed(lambda: maps.to_zarr(folder, consolidated=False))[0], maps.nbytes / 1e9


def streaming():
    (seconds, size), peak = alone(stream_seconds)
    table(
        ["1,000 draws of 1,000 × 1,000 cells, GB", "to Zarr, s", "peak GB"],
        [[f"{size:.1f}", f"{seconds:.0f}", f"{peak:.2f}"]],
    )


if __name__ == "__main__":
    run([calibration, totals, folds, draws, streaming])
