"""The pictures of how_it_works.md. Each function draws one, and returns its description."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.stats import linregress

import xsrpde

_N_TRIALS = 400


def _row(count: int, height: float) -> np.ndarray:
    return plt.subplots(1, count, figsize=(10, height), layout="constrained")[1]


def _wavy() -> tuple[xr.Dataset, object]:
    gauges, shore = xsrpde.datasets.horseshoe(200, effect=0, noise=0.4, rng=0)
    gauges["z"] = gauges.z - gauges.truth + np.sin(3 * gauges.truth)
    return gauges, shore


def mesh() -> str:
    gauges, shore = _wavy()
    fit = gauges.srpde.fit("z", domain=shore, resolution=0.2)
    left, right = _row(2, 2.5)
    fit.srpde.mesh.plot(left)
    fit.srpde.plot(ax=right)
    left.set_title("the mesh")
    right.set_title("a field on it, and the gauges")
    return "A mesh of triangles inside a shore, and a field on it"


def smoothing() -> str:
    gauges, shore = _wavy()
    chosen = gauges.srpde.fit("z", domain=shore).smoothing.item()
    _, axes = plt.subplots(2, 3, figsize=(10, 4), layout="constrained", sharey="row")
    along = np.linspace(0, 3.3, 200)
    near = gauges.where((abs(gauges.y - 0.5) < 0.2) & (gauges.x > 0), drop=True)
    factors = {"λ too small": 1e-3, "λ as chosen": 1, "λ too large": 1e3}
    for (top, bottom), (title, factor) in zip(axes.T, factors.items(), strict=True):
        with warnings.catch_warnings(action="ignore"):  # the first is meant to be wild
            fit = gauges.srpde.fit("z", domain=shore, smoothing=factor * chosen)
        fit.srpde.plot(ax=top, vmin=-1.5, vmax=1.5, add_colorbar=False)
        top.plot(along[[0, -1]], [0.5, 0.5], color="red", linewidth=1)
        top.set_title(f"{title}: {fit.edf.item():.0f} degrees of freedom", fontsize="medium")
        profile = fit.srpde.predict({"x": along, "y": np.full(200, 0.5)}).prediction
        bottom.plot(near.x, near.z, ".", color="0.4")
        bottom.plot(along, profile, color="red")
        bottom.set(xlabel="x, along the red line", ylabel="z")
    for ax in axes[:, 1:].flat:
        ax.set_ylabel("")
    return "Three fits of the same gauges, from too rough to too smooth"


def coast() -> str:
    gauges, shore = xsrpde.datasets.horseshoe(40, rng=1)
    is_first = xr.DataArray(np.arange(40) == 0, dims="station")  # which is put by the shore
    gauges = gauges.assign_coords(x=gauges.x.where(~is_first, 2), y=gauges.y.where(~is_first, 0.15))
    gauges["weight"] = 1.0 * is_first
    domains = {"with no shore, as in kriging": shore.convex_hull, "with the shore": shore}
    for ax, (title, domain) in zip(_row(2, 2.5), domains.items(), strict=True):
        with warnings.catch_warnings(action="ignore"):  # that the one gauge is an outlier
            fit = gauges.srpde.fit("weight", domain=domain, smoothing=0.02)
        fit.srpde.plot("prediction", ax=ax, cmap="RdBu_r", vmin=-0.5, vmax=0.5)
        shore.boundary.plot(ax=ax, color="0.2", linewidth=0.5)
        ax.set_title(title)
    return "The weight of one gauge in the map, without and with a shore"


def p_values() -> str:
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=(2, 150))
    parts = rng.normal(size=(3, 2, _N_TRIALS, 30, 1))
    fields = np.cos(5 * (parts[0] * x + parts[1] * y) + 9 * parts[2]).sum(axis=2) / 4
    fields += rng.normal(0, 0.3, fields.shape)
    dims = ("trial", "station")
    coords = {"x": ("station", x), "y": ("station", y)}
    ds = xr.Dataset({"response": (dims, fields[0]), "covariate": (dims, fields[1])}, coords)
    with warnings.catch_warnings(action="ignore"):  # that such a covariate is like the field
        ours = ds.srpde.test("response", ["covariate"], n_resamples=199, rng=0).pvalue
    ordinary = linregress(ds.covariate, ds.response, axis=1).pvalue

    first, second, third = _row(3, 3.2)
    for ax, name in ((first, "response"), (second, "covariate")):
        ds[name][0].srpde.plot(ax=ax, cmap="RdBu_r", s=40, add_colorbar=False)
        ax.set_title(f"a {name}")
    for name, found in (("least squares", ordinary), ("xsrpde", ours.values)):
        label = f"{name}: {np.mean(found <= 0.05):.0%} significant"
        third.hist(found, np.linspace(0, 1, 21), histtype="step", linewidth=1.5, label=label)
    third.set(xlabel="p-value", ylabel="pairs", title=f"{_N_TRIALS} unrelated pairs")
    third.legend(fontsize="small")
    return "Two unrelated fields, and the p-values of many such pairs"
