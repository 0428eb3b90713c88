"""The variogram's p-value: false alarms, power and speed. python benchmarks/variogram.py [section]

It runs in one process. Replicates that share their stations go through one call, as a stack.
"""

import warnings
from functools import partial

import dask
import numpy as np
import xarray as xr
from scipy import stats

import xsrpde

from common import matern, random_field, run, square_mesh, stations, table, timed

N_SITES = 150
BATCH = 50
NETWORKS = 4
DAYS = np.arange(BATCH)
MESH = square_mesh(1_500)  # about the default for so many stations
COARSE = square_mesh(200)


def smooth(xy):
    return np.sin(6 * xy[:, 0]) * np.cos(5 * xy[:, 1])


def dataset(xy, z, **others):
    dims = ("replicate", "station", "hour")[: z.ndim]
    variables = {name: ("station", values) for name, values in others.items()}
    coords = {"x": ("station", xy[:, 0]), "y": ("station", xy[:, 1]), "replicate": DAYS}
    return xr.Dataset({"z": (dims, z), **variables}, coords)


def fitted(xy, z, covariates=(), others=None, domain=MESH, **options):
    ds = dataset(xy, z, **(others or {}))
    return ds.srpde.fit("z", covariates, domain=domain, **options)


# Each design takes the stations, and noise of variance 1 as (replicate, station).


def smooth_field(xy, noise, rng):
    return fitted(xy, smooth(xy) + 0.2 * noise)


def matern_field(xy, noise, rng, scale=0.3, domain=MESH):
    """Whatever the scale, the field is about as rough between neighbours."""
    field = random_field(xy, matern(scale, 1, (scale / 0.3) ** 2), rng, BATCH)
    return fitted(xy, field + 0.5 * noise, domain=domain)


def heavy_tails(xy, noise, rng):
    student = noise / np.sqrt(rng.chisquare(3, noise.shape) / 3)
    return smooth_field(xy, student, rng)


def weights(xy, noise, rng):
    w = rng.lognormal(size=len(xy))
    return fitted(xy, smooth(xy) + 0.2 * noise / np.sqrt(w), others={"w": w}, weights="w")


def uneven_noise(xy, noise, rng):
    """No weights tell the fit that the noise is three times as wide in the east as in the west."""
    return smooth_field(xy, (0.5 + xy[:, 0]) * noise, rng)


def with_covariates(xy, noise, rng, **options):
    a = rng.normal(size=len(xy))
    b = random_field(xy, matern(0.2, 1, 1), rng)
    return fitted(xy, smooth(xy) + a + b + 0.2 * noise, ["a", "b"], {"a": a, "b": b}, **options)


def mixed(xy, noise, rng):
    return with_covariates(xy, noise, rng, domain=COARSE, model=xsrpde.Mixed("replicate", ["a"]))


def counts(xy, noise, rng, mean):
    z = stats.poisson.ppf(stats.norm.cdf(noise), mean * np.exp(smooth(xy)))
    return fitted(xy, z, domain=COARSE, family="poisson")


def space_time(xy, noise, rng):
    z = smooth(xy) * np.cos(DAYS / 10)[:, None] + 0.2 * noise
    return fitted(xy, z, domain=COARSE, model=xsrpde.SpaceTime("replicate", knots=6))


def functional(xy, noise, rng):
    """The covariate is a trend. Each curve has a level of its own, and noise at each hour."""
    hours = np.arange(8)
    z = xy[:, :1] * np.sin(hours / 2) + noise[..., None] + rng.normal(size=(*noise.shape, 8))
    ds = dataset(xy, z, a=xy[:, 0]).assign_coords(hour=hours)
    return ds.srpde.fit("z", ["a"], model=xsrpde.Functional("hour"), smoothing=1.0)


DESIGNS = {
    "smooth field": smooth_field,
    "Matérn, range 0.3": matern_field,
    "Matérn, range 1": partial(matern_field, scale=1),
    "Matérn, range 0.3, coarse mesh": partial(matern_field, domain=COARSE),
    "heavy tails": heavy_tails,
    "weights": weights,
    "uneven noise": uneven_noise,
    "covariates": with_covariates,
    "Poisson, mean 5": partial(counts, mean=5),
    "Poisson, mean 0.5": partial(counts, mean=0.5),
    "Mixed": mixed,
    "SpaceTime": space_time,
    "Functional": functional,
}


# Each kind of noise gives the stations too.


def independent(rng):
    return rng.uniform(size=(N_SITES, 2)), rng.normal(size=(BATCH, N_SITES))


def twins(rng):
    """20 stations have a twin within 0.003, whose noise has a correlation of 0.8 with theirs."""
    xy, noise = independent(rng)
    xy[:20] = np.clip(xy[-20:] + rng.uniform(-0.002, 0.002, (20, 2)), 0, 1)
    noise[:, :20] = 0.8 * noise[:, -20:] + 0.6 * noise[:, :20]
    return xy, noise


def short_range(rng):
    """The noise has the correlation exp(-d / 0.03). A nearest neighbour is about 0.04 away."""
    xy = rng.uniform(size=(N_SITES, 2))
    return xy, random_field(xy, matern(0.03, 0.5, 1), rng, BATCH)


def rejections(design, kind, n_networks):
    rng = np.random.default_rng([*map(ord, design + kind.__name__)])
    found = []
    for _ in range(n_networks):
        with warnings.catch_warnings(action="ignore"):  # a few replicates end at a bound of λ
            fit = DESIGNS[design](*kind(rng), rng)
        found.append(fit.srpde.variogram(n_resamples=99, rng=rng).pvalue)
    return np.mean(np.concatenate(found) <= 0.05)


def rates():
    rows = []
    for design in DESIGNS:
        n_networks = NETWORKS // 2 if "Poisson" in design else NETWORKS  # those fits are slow
        alarms = rejections(design, independent, n_networks)
        powers = [rejections(design, kind, 1) for kind in (twins, short_range)]
        rows.append(
            [design, BATCH * n_networks, f"{alarms:.3f}", *(f"{power:.2f}" for power in powers)]
        )
    table(["design", "replicates", "false alarms", "power, twins", "power, short range"], rows)


def speed():
    rows = []
    for n_sites, n_nodes, n_slices in [(200, 20_000, 1), (20_000, 20_000, 1), (100, 2_000, 100)]:
        ds = stations(n_sites, time=n_slices)
        if n_slices > 1:
            ds["z"] = ds.z.where(np.random.default_rng(0).random(ds.z.shape) > 0.1)
        mesh = square_mesh(n_nodes)
        to_fit, fit = timed(lambda ds=ds, mesh=mesh: ds.srpde.fit("z", ["w"], domain=mesh))
        to_check, _ = timed(lambda fit=fit: fit.srpde.variogram(rng=0))
        sizes = [f"{size:,}" for size in (n_sites, len(mesh.nodes), n_slices)]
        rows.append([*sizes, f"{to_fit:.1f}", f"{to_check:.1f}"])
    table(["sites", "nodes", "slices", "fit, s", "variogram, s"], rows)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        run([rates, speed])
