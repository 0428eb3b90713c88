"""Every verb with every model, in memory and lazy, fresh and reopened.

It works, or says that it does not apply.
"""

from functools import cache

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.container import Container

from examples_of_results import MAKERS, make, observations
from helpers import SQUARE, smooth_covariate

pytestmark = smooth_covariate

VERBS = {
    "predict": lambda result: result.srpde.predict(),
    "se": lambda result: result.srpde.predict(se=True),
    "test": lambda result: result.srpde.test(n_resamples=99, rng=0),
    "aggregate": lambda result: result.srpde.aggregate(SQUARE),
    "levels": lambda result: result.srpde.predict(quantiles=0.9, thresholds=2, noise=True),
    "totals": lambda result: result.srpde.aggregate(SQUARE, quantiles=0.9, n_draws=9, rng=0),
    "simulate": lambda result: result.srpde.simulate(n_draws=3, rng=0),
    "cross_validate": lambda result: result.srpde.cross_validate(2, rng=0),
    "leave_one_out": lambda result: result.srpde.leave_one_out(),
    "variogram": lambda result: result.srpde.variogram(n_resamples=39, rng=0),
}
APPLIES = {
    **dict.fromkeys(("plain", "operator", "mixed", "poisson", "auto", "mixed-auto"), set(VERBS)),
    "space-time": set(VERBS) - {"cross_validate", "leave_one_out"},
    "tweedie": set(VERBS),
    "polygons": set(VERBS),
    "anomalies": set(VERBS) - {"variogram"},
    "functional": {"predict", "se", "test", "variogram"},
    "density": {"predict", "aggregate"},
}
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


@pytest.mark.parametrize("name", MAKERS)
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
        if verb not in APPLIES.get(name, ()):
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
