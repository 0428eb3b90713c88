"""What fits say of outliers and stray maps: python benchmarks/trouble.py [section ...]

`real` reads the map benchmark's sets from the folder that the environment variable SETS names.
"""

import os
import warnings
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr

import xsrpde
from xsrpde.fits.reopened import Fit
from xsrpde.fits.screening import Stack
from xsrpde.fits.storage import read_study
from xsrpde.fits.trouble import trouble_notes

from common import SQUARE, run, square_mesh, stations, table, timed, truth

KINDS = ["outliers", "out of range", "negative"]
SIZES = (15, 30, 100, 1000)
NOISES = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "rounded": lambda rng, shape: rng.normal(size=shape),
    "exponential": lambda rng, shape: rng.exponential(size=shape) - 1,
    "lognormal": lambda rng, shape: (rng.lognormal(size=shape) - 1.65) / 2.16,
    "Student's t, 3": lambda rng, shape: rng.standard_t(3, shape) / 3**0.5,
}
FAMILIES = {
    "poisson, mean 0.5": lambda rng, mean: rng.poisson(0.5 * mean),
    "poisson, mean 50": lambda rng, mean: rng.poisson(50 * mean),
    "binomial, 1 trial": lambda rng, mean: rng.binomial(1, mean / (1 + mean)),
    "binomial, 20 trials": lambda rng, mean: rng.binomial(20, mean / (1 + mean)),
    "gamma, shape 0.5": lambda rng, mean: rng.gamma(0.5, mean),
    "gamma, shape 10": lambda rng, mean: rng.gamma(10, mean),
}


def fitted(ds, *variables, **options):
    """A fit, ready for the checks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fit = ds.srpde.fit(*variables, **options)
    study = read_study(fit, "fit")
    return Stack(Fit(fit, study), study)


def each_alone(stack):
    """The notes of each replicate, as if it had been fitted in a call of its own."""
    screened = stack.screened()
    for index in range(stack.study.n_slices):
        at = {"replicate": index}
        study = stack.study.isel(at)
        own = {name: values.isel(at) for name, values in screened.items()}
        fit = Fit(stack.fit.data, study)
        vars(fit)["space"] = stack.fit.space  # assembled once
        yield trouble_notes([Stack(fit, study)], [own])


def replicates(xy, values):
    x, y = xy
    coords = {"x": ("station", x), "y": ("station", y)}
    return xr.Dataset({"z": (("replicate", "station"), values)}, coords)


def rates(label, stacks):
    """A row of the share of fits that warn: at each size, in all, and of each kind."""
    fits = Counter()
    warned = Counter()
    for n, stack in stacks:
        for notes in each_alone(stack):
            fits[n] += 1
            warned.update([n, *notes] if notes else [])
    by_size = [f"{warned[n] / fits[n]:.1%}" if fits[n] else "" for n in SIZES]
    overall = sum(warned[n] for n in SIZES) / fits.total()
    return [label, fits.total(), *by_size, f"{overall:.2%}", *(warned[kind] for kind in KINDS)]


def clean():
    rng = np.random.default_rng(0)
    mesh = square_mesh(150)

    def with_noise(name):
        for n, level, _ in product(SIZES, (0.02, 0.3, 1.5), range(10)):
            xy = rng.uniform(size=(2, n))
            z = 10 + truth(*xy) + level * NOISES[name](rng, (8, n))
            z = z.round() if name == "rounded" else z
            yield n, fitted(replicates(xy, z), "z", domain=mesh)

    header = ["noise", "fits", *(f"n = {n:,}" for n in SIZES), "all", *KINDS]
    table(header, [rates(name, with_noise(name)) for name in NOISES])


def families():
    rng = np.random.default_rng(1)
    mesh = square_mesh(80)

    def drawn(name):
        options = {"family": name.split(",")[0], "trials": 20 if "20 trials" in name else None}
        for n, _ in product(SIZES, range(5)):
            xy = rng.uniform(size=(2, n))
            z = FAMILIES[name](rng, np.tile(np.exp(truth(*xy)), (5, 1)))
            yield n, fitted(replicates(xy, z), "z", domain=mesh, **options)

    header = ["family", "fits", *(f"n = {n:,}" for n in SIZES), "all", *KINDS]
    table(header, [rates(name, drawn(name)) for name in FAMILIES])


def stacks():
    """The share of calls that warn, each on a clean stack of 365 slices at 100 stations."""
    rng = np.random.default_rng(2)
    mesh = square_mesh(150)
    rows = []
    for name, noise in NOISES.items():
        warned = 0
        for _ in range(20):
            xy = rng.uniform(size=(2, 100))
            z = 10 + truth(*xy) + 0.3 * noise(rng, (365, 100))
            z = z.round() if name == "rounded" else z
            warned += bool(trouble_notes([fitted(replicates(xy, z), "z", domain=mesh)]))
        rows.append([name, warned])
    table(["noise", "calls that warn, of 20"], rows)


def power():
    """The share of wrong values that are named, among temperatures of 12 to 18 with noise 0.3."""
    rng = np.random.default_rng(3)
    mesh = square_mesh(150)
    errors = {
        "times 100": lambda z: 100 * z,
        "times 10": lambda z: 10 * z,
        "in Fahrenheit": lambda z: 1.8 * z + 32,
        "of the wrong sign": lambda z: -z,
        "over 10": lambda z: z / 10,
    }
    rows = []
    for name, error in errors.items():
        row = [name]
        for n in SIZES:
            named = []
            for _ in range(10):
                xy = rng.uniform(size=(2, n))
                z = 15 + 2 * truth(*xy) + 0.3 * rng.normal(size=(3, n))
                z[:, 7] = error(z[:, 7])
                notes = each_alone(fitted(replicates(xy, z), "z", domain=mesh))
                named += ["station '7'" in own.get("outliers", "") for own in notes]
            row.append(f"{np.mean(named):.0%}")
        rows.append(row)
    table(["one value", *(f"n = {n:,}" for n in SIZES)], rows)


def real():
    if "SETS" not in os.environ:
        return
    rows = []
    for path in sorted(Path(os.environ["SETS"]).glob("*.csv")):
        points = pd.read_csv(path)
        side = np.ptp(points[["x", "y"]].values, axis=0).max()
        hull = shapely.multipoints(points[["x", "y"]]).convex_hull.buffer(side / 10)
        notes = trouble_notes([fitted(points.to_xarray(), "z", domain=hull)])
        rows += [[path.stem, note] for note in notes.values()]
    table(["set", "note"], rows)


def cost():
    days = stations(467, time=3650)
    heavy = days.assign(z=days.z + np.random.default_rng(4).standard_t(3, days.z.shape))
    border = xsrpde.Mesh.from_boundary(SQUARE)
    cases = {
        "467 stations": (stations(467), border),
        "3,650 days": (days, border),
        "3,650 days with heavy tails": (heavy, border),
        "a million observations": (stations(1_000_000), square_mesh(10_000)),
    }
    rows = []
    for name, (ds, mesh) in cases.items():
        whole, stack = timed(lambda ds=ds, mesh=mesh: fitted(ds, "z", "w", domain=mesh), 2)
        checks, _ = timed(lambda stack=stack: trouble_notes([stack]), 3)
        rows.append([name, f"{whole:.3f}", f"{checks:.3f}", f"{checks / whole:.0%}"])
    table(["", "fit with its checks, s", "checks, s", "share"], rows)


if __name__ == "__main__":
    run([clean, families, stacks, power, real, cost])
