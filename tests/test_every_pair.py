"""Every verb with every model, in memory and lazy, fresh and reopened.

It works, or says that it does not apply.
"""

import warnings
from functools import cache
from pathlib import Path

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.container import Container

from xsrpde import PDE, Anomalies, Functional, Mixed, SpaceTime, Spline

from examples_of_results import AREA, MAKERS, as_polygons, make, observations
from helpers import SQUARE, grid_stack, smooth_covariate

pytestmark = smooth_covariate

VERBS = {
    "predict": lambda result: result.srpde.predict(),
    "predict(se=True)": lambda result: result.srpde.predict(se=True),
    "predict(quantiles=, thresholds=)": lambda result: result.srpde.predict(
        quantiles=0.9, thresholds=2, noise=True
    ),
    "aggregate": lambda result: result.srpde.aggregate(SQUARE),
    "aggregate(quantiles=)": lambda result: result.srpde.aggregate(
        SQUARE, quantiles=0.9, n_draws=9, rng=0
    ),
    "simulate": lambda result: result.srpde.simulate(n_draws=3, rng=0),
    "test": lambda result: result.srpde.test(n_resamples=99, rng=0),
    "cross_validate": lambda result: result.srpde.cross_validate(2, rng=0),
    "leave_one_out": lambda result: result.srpde.leave_one_out(),
    "variogram": lambda result: result.srpde.variogram(n_resamples=39, rng=0),
}
MODELS = {
    "no model": None,
    "Anomalies": Anomalies("time"),
    "Mixed": Mixed("time"),
    "SpaceTime": SpaceTime("time", 1.0),
    "Functional": Functional("time"),
}
OPTIONS = {
    "grids": {},
    "polygons": {},
    "weights": {"weights": "w"},
    "Spline": {"covariates": [Spline("b", 2)]},
    "family": {"family": "gamma"},
    "transform": {"transform": "sqrt"},
    'operator="auto"': {"operator": "auto"},
    "operator=PDE(...)": {"operator": PDE(advection=(1, 0))},
    "smoothing": {"smoothing": 0.1},
}
COLUMNS = {
    **dict.fromkeys(("plain", "operator", "poisson", "auto", "tweedie", "polygons"), "no model"),
    **dict.fromkeys(("mixed", "mixed-auto"), "Mixed"),
    "anomalies": "Anomalies",
    "space-time": "SpaceTime",
    "functional": "Functional",
    "density": "a density",
}


def manuals_tables():
    """For each table, whether each row works with each column."""
    page = (Path(__file__).parents[1] / "docs" / "combinations.md").read_text().replace("`", "")
    for table in (part for part in page.split("\n\n") if part.startswith("|")):
        header, _, *rows = (
            [cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()
        )
        yield pd.DataFrame(rows, columns=header).set_index("") == "yes"


TAKES, GIVES = manuals_tables()
FIGURES = {
    "plain": ["field", "prediction", "se", "residuals", "criterion"],
    "poisson": ["prediction", "criterion"],
    "tweedie": ["effects", "residuals", "criterion"],
    "operator": ["criterion"],
    "polygons": ["regions", "prediction", "se", "residuals", "criterion"],
    "auto": ["field", "prediction", "se", "residuals", "criterion"],
    "mixed": ["slopes", "field", "se", "residuals"],
    "space-time": ["field", "prediction", "se", "residuals"],
    "anomalies": ["lasting", "field", "prediction", "se", "residuals"],
    "functional": ["coefficients", "curves", "residuals"],
    "density": ["intensity", "density", "criterion"],
    "compare": ["difference", "null"],
    "test": ["null", "intervals"],
    "select": ["steps"],
    "variogram": ["variogram"],
    "cross_validate": ["validation"],
}
fresh = cache(make)


def test_the_manual_lists_what_is_tried_here():
    assert (list(TAKES.index), list(TAKES.columns)) == (list(OPTIONS), list(MODELS))
    assert (list(GIVES.index), set(GIVES.columns)) == (list(VERBS), set(COLUMNS.values()))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("option", OPTIONS)
def test_a_model_takes_what_the_manual_says(option, model):
    ds = grid_stack(5) if option == "grids" else observations()
    ds = as_polygons(ds) if option == "polygons" else ds
    ds["z"] = np.exp(ds.z / 8)
    options = {"model": MODELS[model], **OPTIONS[option], **({} if model == "Functional" else AREA)}
    if TAKES.loc[option, model]:
        with warnings.catch_warnings(action="ignore"):  # about the smoothing of so few data
            assert ds.srpde.fit("z", **options).fitted.notnull().all()
    else:
        with pytest.raises(ValueError, match="not apply"):
            ds.srpde.fit("z", **options)


SEARCHING = ("operator", "auto", "tweedie", "mixed-auto", "anomalies")


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] if name in SEARCHING else []) for name in MAKERS],
)
def test_every_verb_on_every_form(name, tmp_path):
    result = fresh(name)
    result.to_zarr(tmp_path / "result.zarr", consolidated=False)
    forms = [
        make(name, observations().chunk(time=2)),
        xr.open_zarr(tmp_path / "result.zarr", consolidated=False),
    ]
    for form in forms:
        assert form.srpde.summary().splitlines()[0] == result.srpde.summary().splitlines()[0]
    for verb, call in VERBS.items():
        if name not in COLUMNS or not GIVES.loc[verb, COLUMNS[name]]:
            with pytest.raises(ValueError, match="not apply"):
                call(result)
            continue
        expected = call(result)
        assert all(values.notnull().any() for values in expected.data_vars.values())
        for form in forms:
            xr.testing.assert_allclose(call(form).compute(), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "kind"), [(name, kind) for name, kinds in FIGURES.items() for kind in kinds]
)
def test_every_figure_draws_labelled_axes(name, kind):
    result = fresh(name)
    if name not in ("mixed", "space-time", "functional") and kind not in ("field", "intensity"):
        result = result.isel(time=0, missing_dims="ignore").isel(soil=0, missing_dims="ignore")
    drawn = result.srpde.plot(kind)
    figure = plt.gcf()
    figure.canvas.draw()
    assert any(ax.get_xlabel() and ax.has_data() for ax in figure.axes)
    per_panel = np.ravel(drawn) if isinstance(drawn, np.ndarray | list) else [drawn]
    # Error bars and histograms come in matplotlib's containers of artists.
    artists = [
        item.get_children()[0] if isinstance(item, Container) else item for item in per_panel
    ]
    assert all(isinstance(artist, Artist) for artist in artists)
    panels = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
    artist_panels = [artist.axes for artist in artists]
    if kind in ("curves", "steps"):  # a line for each station or covariate
        assert set(artist_panels) == set(panels)
    else:
        assert artist_panels == panels


@pytest.mark.parametrize("name", ["plain", "mixed", "space-time"])
def test_the_map_of_a_field_holds_its_values(name):
    fit = fresh(name)
    artists = fit.srpde.plot("field")
    assert artists.shape == (fit.sizes["time"],)
    for artist, field in zip(artists, fit.field, strict=True):
        np.testing.assert_array_equal(artist.get_array(), field)


def test_the_criterion_is_least_at_the_chosen_smoothing():
    for name in ("plain", "poisson", "operator"):
        fit = fresh(name).isel(time=1)
        values, scores = fit.srpde.plot("criterion").get_data()
        assert values[scores.argmin()] == pytest.approx(fit.smoothing.item())


@pytest.mark.parametrize("kind", ["field", "se"])
def test_maps_go_on_cartopy_axes(kind):
    ax = plt.axes(projection=ccrs.PlateCarree())
    fit = fresh("plain").isel(time=0)
    fit.srpde.plot(kind, ax=ax), fit.srpde.mesh.plot(ax)
    ax.figure.canvas.draw()
    assert np.nanmean(ax.lines[0].get_xdata()) == pytest.approx(4.511, abs=0.001)  # UTM 32's origin


def test_what_cannot_be_drawn_is_explained():
    with pytest.raises(ValueError, match="Did you mean 'residuals'"):
        fresh("plain").srpde.plot("residual")
    with pytest.raises(ValueError, match="5 panels"):
        fresh("plain").srpde.plot(ax=plt.gca())
    with pytest.raises(ValueError, match=r"isel\(time=0\)"):
        fresh("plain").srpde.plot("criterion")
