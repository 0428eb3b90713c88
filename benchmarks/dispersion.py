"""Whether `dispersion` is near 1 when it should be, and whether its weights cure it when it is not.

Usage: python benchmarks/dispersion.py [clean] [clumped] [yelloweye]
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

import xsrpde
from xsrpde.fits.dispersion import dispersion_notes
from xsrpde.fits.storage import read_study

from common import SQUARE, run

REPLICATES = 20
N_SITES = 150
YELLOWEYE = Path(__file__).parents[2] / "shared" / "data" / "yelloweye" / "yelloweye.csv"
#: The family, the linear predictor's mean and amplitude, and the trials.
CLEAN = {
    "Poisson, mean 0.05": ("poisson", -3, 1, None),
    "Poisson, patchy and sparse": ("poisson", -3, 6, None),
    "Poisson, mean 5": ("poisson", 1.5, 1, None),
    "Poisson, mean 1,000": ("poisson", 7, 1, None),
    "0/1": ("binomial", 0, 2, 1),
    "0/1, rare": ("binomial", -3, 2, 1),
    "0/1, sharp": ("binomial", 0, 10, 1),
    "binomial, 20 trials": ("binomial", 0, 3, 20),
}
#: The same, and the size of the gamma or beta distribution that the mean is drawn from.
CLUMPED = {
    "negative binomial, mean 1, size 0.3": ("poisson", 0, 1.5, None, 0.3),
    "negative binomial, mean 20, size 1": ("poisson", 3, 1.5, None, 1),
    "negative binomial, mean 400, size 10": ("poisson", 6, 1, None, 10),
    "beta-binomial, 30 trials, size 4": ("binomial", 0, 2, 30, 4),
}


def simulated(
    family: str, level: float, amplitude: float, trials: int | None, size: float | None = None
) -> tuple[xr.Dataset, dict[str, Any]]:
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=(2, N_SITES))
    truth = level + amplitude * np.sin(5 * x) * np.cos(4 * y)
    linear = np.tile(truth, (REPLICATES, 1))
    if trials is None:
        mean = np.exp(linear)
        z = rng.poisson(mean if size is None else rng.gamma(size, mean / size))
    else:
        mean = special.expit(linear)
        z = rng.binomial(trials, mean if size is None else rng.beta(size * mean, size * (1 - mean)))
    ds = xr.Dataset({"z": (("sample", "station"), z)}, {"x": ("station", x), "y": ("station", y)})
    mesh = xsrpde.Mesh.from_boundary(SQUARE, 0.08)
    return ds, {"response": "z", "domain": mesh, "family": family, "trials": trials}


def spread(values: xr.DataArray) -> str:
    return f"{values.median():.3g} ({values.min():.3g} to {values.max():.3g})"


def warned(fit: xr.Dataset) -> int:
    """How many slices would warn, each fitted alone."""
    slices = (fit.isel(sample=index) for index in range(REPLICATES))
    return sum(bool(dispersion_notes(one, read_study(one, "test"))) for one in slices)


def clean() -> None:
    for name, design in CLEAN.items():
        ds, options = simulated(*design)
        fit = ds.srpde.fit(**options)
        print(f"{name}: dispersion {spread(fit.dispersion)}, {warned(fit)} warn")


def clumped() -> None:
    for name, design in CLUMPED.items():
        ds, options = simulated(*design)
        fit = ds.srpde.fit(**options)
        again = ds.srpde.fit(**options, weights=1 / fit.dispersion)
        print(
            f"{name}: dispersion {spread(fit.dispersion)}, {warned(fit)} warn; "
            f"then {spread(again.dispersion)}, {warned(again)} warn; "
            f"edf {spread(fit.edf)}, then {spread(again.edf)}"
        )


def yelloweye() -> None:
    options = {"x": "X", "y": "Y", "family": "poisson", "offset": "log_hooks", "resolution": 15}
    for year, sets in pd.read_csv(YELLOWEYE).groupby("year"):
        ds = sets.assign(log_hooks=np.log(sets.hook_count)).to_xarray()
        fit = ds.srpde.fit("catch_count", **options)
        again = ds.srpde.fit("catch_count", **options, weights=1 / fit.dispersion)
        print(
            f"{year}: dispersion {fit.dispersion:.3g}, then {again.dispersion:.3g}; "
            f"edf {fit.edf:.3g}, then {again.edf:.3g}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run([clean, clumped, yelloweye])
