"""Catches with zeros and clumped counts: python benchmarks/surveys.py [section ...]

The environment variable DATA names the folder that holds pacific_cod and yelloweye. `held_out`
runs mgcv too, if Rscript is on the path.
"""

import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from placebos import RANGES, data_folder, placebos

from xsrpde import Anomalies, Mixed, Spline
from xsrpde.regression.families import FAMILIES

from common import SQUARE, fan_out, matern, random_field, run, square_mesh, table, timed, warm_up

FAMILY = {"cod": "tweedie", "yelloweye": "negative-binomial"}
TRUE_SHAPE = {"tweedie": 1.5, "negative-binomial": 1.0}
BY_YEAR = Anomalies("year")
DEPTH = Spline("depth")
# sdmTMB's published sums of the density over the grid, averaged over the fields' uncertainty.
SDMTMB_TOTALS = 1000 * np.array([259, 386, 428, 117, 189, 334, 337, 401, 191])


def hauls(name):
    if name == "cod":
        frame = pd.read_csv(data_folder() / "pacific_cod" / "hauls.csv")
        frame = frame.assign(z=frame.density, effort=0.0)
    else:
        frame = pd.read_csv(data_folder() / "yelloweye" / "yelloweye.csv")
        frame = frame.assign(z=frame.catch_count, effort=np.log(frame.hook_count))
    frame = frame.rename(columns={"X": "x", "Y": "y"})[["year", "x", "y", "depth", "z", "effort"]]
    return frame.assign(fold=np.random.default_rng(0).permutation(len(frame)) % 5)


def fit_of(name, covariates=(DEPTH,), added=None, **options):
    ds = hauls(name).assign(**added or {}).to_xarray()
    return ds.srpde.fit("z", covariates, family=FAMILY[name], offset="effort", **options)


def simulated(family, seed, n_years=6, n_hauls=120, side=20):
    """A survey of the unit square, and each year's true total."""
    rng = np.random.default_rng(seed)
    axis = (np.arange(side) + 0.5) / side
    cells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    xy = np.vstack([rng.uniform(size=(n_years * n_hauls, 2)), cells])
    linear = random_field(xy, matern(0.2, 1, 1), rng) + rng.normal(1.5, 0.4, (n_years, 1))
    means = np.exp(linear + random_field(xy, matern(0.15, 1, 0.3), rng, n_years))
    year = np.arange(n_years).repeat(n_hauls)
    mean = means[year, np.arange(len(year))]
    if family == "tweedie":  # of dispersion 4
        z = rng.gamma(rng.poisson(np.sqrt(mean) / 2), 2 * np.sqrt(mean))
    else:
        z = rng.poisson(rng.exponential(mean))
    x, y = xy[: len(year)].T
    frame = pd.DataFrame({"x": x, "y": y, "year": year, "z": z})
    return frame.to_xarray(), means[:, len(year) :].mean(axis=1)


def recovered(family, seed):
    warnings.simplefilter("ignore", UserWarning)
    ds, totals = simulated(family, seed)
    found = []
    for model in (BY_YEAR, Mixed("year")):
        operator = "auto" if isinstance(model, Mixed) else None
        fit = ds.srpde.fit(
            "z", domain=square_mesh(400), model=model, family=family, operator=operator
        )
        index = fit.srpde.aggregate(SQUARE, how="sum", quantiles=[0.025, 0.975], n_draws=300)
        low, high = index.quantiles.values[..., 0].T
        covered = np.mean((low < totals) & (totals < high))
        ratio = np.mean(index.expected.values[:, 0] / totals)
        found.append([fit[FAMILIES[family].shape_name].item(), covered, ratio])
    return found


def recovery():
    """On 30 simulated surveys of each family, of six years each."""
    rows = []
    for family, true in TRUE_SHAPE.items():
        found = np.mean(fan_out(recovered, [(family, seed) for seed in range(30)]), axis=0)
        for model, own in zip(("Anomalies", "Mixed"), found, strict=True):
            rows.append([family, model, true, *(f"{value:.3f}" for value in own)])
    header = ["true power or size", "mean estimate", "totals covered", "expected over true"]
    table(["family", "model", *header], rows)


def power():
    rows = []
    for resolution in (None, 15):
        fit = fit_of("cod", operator="auto", resolution=resolution)
        numbers = (
            fit[name].item() for name in ("tweedie_power", "dispersion", "correlation_range")
        )
        rows.append([resolution or "default", fit.sizes["mesh_node"], *np.round([*numbers], 3)])
    table(["resolution, km", "nodes", "power", "dispersion", "range, km"], rows)


def index():
    warm_up()
    grid = pd.read_csv(data_folder() / "pacific_cod" / "grid.csv")
    area = shapely.union_all(shapely.box(grid.X - 1, grid.Y - 1, grid.X + 1, grid.Y + 1))
    gaussian = timed(partial(hauls("cod").to_xarray().srpde.fit, "z", model=BY_YEAR))[0]
    seconds, fit = timed(partial(fit_of, "cod", (), model=BY_YEAR))
    totals = fit.srpde.aggregate(area, how="sum", quantiles=[0.025, 0.975]).expected[:, 0]
    ratios = totals.values / (4 * SDMTMB_TOTALS)
    table(["year", *totals.year.values], [["over sdmTMB's", *ratios.round(2)]])
    correlation = np.corrcoef(np.log([totals, SDMTMB_TOTALS]))[0, 1]
    row = [f"{correlation:.3f}", f"{gaussian:.0f}", f"{seconds:.0f}", f"{seconds / gaussian:.1f}"]
    table(["correlation of the logs", "Gaussian, s", "Tweedie, s", "ratio"], [row])


def by_mgcv(name, size):
    with tempfile.TemporaryDirectory() as folder:
        hauls(name).to_csv(f"{folder}/hauls.csv")
        arguments = [f"{folder}/hauls.csv", FAMILY[name], str(size), f"{folder}/out.csv"]
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), *arguments], check=True)
        return pd.read_csv(f"{folder}/out.csv").prediction.values


def by_xsrpde(name, **options):
    """Each fold is fitted by hand, so that the time is that of five fits, as mgcv's is."""
    frame = hauls(name)
    prediction = np.zeros(len(frame))
    for fold in range(5):
        held = (frame.fold == fold).values
        fit = fit_of(name, added={"z": frame.z.mask(held)}, **options)
        prediction[held] = fit.fitted[held]
    return prediction


def held_out():
    """The mean deviance, with the shape of the default fit of all the data in every score."""
    warm_up()
    methods = {'`operator="auto"`': partial(by_xsrpde, operator="auto"), "default": by_xsrpde}
    if shutil.which("Rscript"):
        methods["mgcv, its default of 30 basis functions"] = partial(by_mgcv, size=30)
        methods["mgcv, 100 basis functions"] = partial(by_mgcv, size=100)
    rows = [[label] for label in methods]
    for name in FAMILY:
        family = FAMILIES[FAMILY[name]]
        family = family.shaped(fit_of(name)[family.shape_name].item())
        for row, method in zip(rows, methods.values(), strict=True):
            seconds, prediction = timed(partial(method, name))
            deviance = family.deviance(hauls(name).z.values, prediction).mean()
            row += [f"{deviance:.4g}", f"{seconds:.0f}"]
    table(["held-out deviance", "cod", "s", "yelloweye", "s"], rows)


def rejections(name, by_year, seed):
    """Of a placebo of each range. A fit by year is slow, so it takes three of each."""
    warnings.simplefilter("ignore", UserWarning)
    rng = np.random.default_rng(seed)
    xy, site = np.unique(hauls(name)[["x", "y"]], axis=0, return_inverse=True)
    values = np.vstack([placebos(xy, share, 3 if by_year else 1, rng) for share in RANGES])
    added = {f"w{number}": own[site] for number, own in enumerate(values)}
    options = {"model": BY_YEAR} if by_year else {"operator": "auto"}
    fit = fit_of(name, [DEPTH, *added], added, **options)
    return (fit.srpde.test(terms=list(added), n_resamples=199, rng=rng).pvalue <= 0.05).values


def false_positives():
    rows = []
    for name in FAMILY:
        for label, by_year, n_fits in (("one field", False, 40), ("Anomalies", True, 8)):
            jobs = [(name, by_year, seed) for seed in range(n_fits)]
            found = np.array(fan_out(rejections, jobs))
            by_range = found.reshape(n_fits, len(RANGES), -1).mean(axis=(0, 2))
            rates = (f"{rate:.3f}" for rate in (found.mean(), *by_range))
            rows.append([name, label, found.size, *rates])
    table(["survey", "model", "placebos", "all", *(f"range {share}" for share in RANGES)], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # about pooled years, and the largest hauls
    run([recovery, power, index, held_out, false_positives])
