"""Figures of results that are lazy, or whose slices are stacked."""

import warnings

import dask
import dask.array as da
import numpy as np
import pytest
from matplotlib.colors import Normalize

from xsrpde import Mixed

from helpers import square_mesh, stations

SMALL = {"domain": square_mesh(0.25), "smoothing": 0.01}


def test_lazy_tests_and_variograms_are_drawn():
    fit = stations(time=2).chunk(time=1).srpde.fit("z", "a", **SMALL)
    test = fit.srpde.test(n_resamples=99, rng=0)
    assert test.srpde.plot().size == 2
    assert test.isel(time=0).srpde.plot("intervals").has_xerr
    variogram = fit.isel(time=0).srpde.variogram(n_resamples=39, rng=0)
    np.testing.assert_allclose(variogram.srpde.plot().get_ydata(), variogram.semivariance)


@pytest.mark.parametrize("kind", ["field", "prediction", "se", "residuals"])
def test_a_lazy_fit_is_computed_once_for_all_its_panels(kind):
    ds = stations(time=4)
    reads = []

    def read():
        reads.append(1)
        return ds.z.values

    lazy = da.from_delayed(dask.delayed(read)(), ds.z.shape, float)
    ds.assign(z=(ds.z.dims, lazy)).srpde.fit("z", **SMALL).srpde.plot(kind)
    assert len(reads) == 1


def test_stacked_slices_are_labelled_by_every_level():
    ds = stations(year=2, month=2).assign_coords(year=[2000, 2001], month=["May", "June"])
    ds = ds.stack(period=("year", "month"))
    expected = ["2000, May", "2000, June", "2001, May", "2001, June"]
    fit = ds.srpde.fit("z", "a", **SMALL)
    assert [artist.axes.get_title() for artist in fit.srpde.plot()] == expected
    test = fit.srpde.test(n_resamples=99, rng=0)
    assert "June" in test.srpde.summary()
    assert test.srpde.plot()[1, 0][0].axes.get_title() == "2000, June, a"
    slopes = ds.srpde.fit("z", "a", model=Mixed("period", "a"), **SMALL).srpde.plot()
    assert [label.get_text() for label in slopes[0].axes.get_xticklabels()] == expected


def test_a_norm_overrules_robust_colours():
    artist = stations().srpde.fit("z", **SMALL).srpde.plot(robust=True, norm=Normalize(-7, 7))
    assert artist.get_clim() == (-7, 7)


def dots_on(artist):
    return artist.axes.collections[-1]


def test_stations_have_their_values_on_the_maps_scale():
    ds = stations()
    fit = ds.srpde.fit("z", "a", **SMALL)
    wide = {"vmin": -99, "vmax": 99}
    field = fit.srpde.plot("field", **wide)
    assert dots_on(field).norm is field.norm
    np.testing.assert_allclose(dots_on(field).get_array(), ds.z - fit.coef.item() * ds.a)
    alone = ds.srpde.fit("z", **SMALL)
    np.testing.assert_allclose(dots_on(alone.srpde.plot("prediction", **wide)).get_array(), ds.z)
    assert dots_on(alone.srpde.plot("se")).get_array() is None


@pytest.mark.parametrize("options", [{"family": "gamma"}, {"transform": "log"}])
def test_stations_follow_the_link_and_lose_their_offset(options):
    ds = stations()
    ds["amount"] = np.exp(ds.z / 4 + ds.w)
    fit = ds.srpde.fit("amount", offset="w", **SMALL, **options)
    with warnings.catch_warnings(action="ignore"):  # that the map leaves the offset out
        rates = dots_on(fit.srpde.plot("prediction", vmin=0, vmax=99)).get_array()
    np.testing.assert_allclose(rates, np.exp(ds.z / 4))
    np.testing.assert_allclose(dots_on(fit.srpde.plot(vmin=-9, vmax=9)).get_array(), ds.z / 4)


def test_one_wild_value_does_not_wash_out_the_colours():
    maps = stations().srpde.fit("z", **SMALL).srpde.predict(resolution=0.05)
    whole_range = (maps.prediction.min(), maps.prediction.max())
    assert maps.srpde.plot().get_clim() == whole_range
    maps.prediction[5, 5] = 1e4
    artist = maps.srpde.plot()
    assert artist.get_clim()[1] < 10
    assert artist.colorbar.extend == "max"
    assert maps.srpde.plot(robust=False).get_clim()[1] == 1e4


def test_a_prediction_has_a_map_of_each_variable():
    fit = stations(time=2).srpde.fit("z", **SMALL)
    maps = fit.chunk().srpde.predict(resolution=0.1, se=True, quantiles=[0.1, 0.9], thresholds=0)
    np.testing.assert_array_equal(maps.srpde.plot()[1].get_array(), maps.prediction[1])
    np.testing.assert_array_equal(maps.se[0].transpose().srpde.plot().get_array(), maps.se[0])
    assert maps.srpde.plot("quantiles").size == 4
    assert maps.srpde.plot("exceedance").flat[0].get_clim() == (0, 1)
    assert fit.srpde.simulate(n_draws=3, resolution=0.1).srpde.plot().size == 6
    at_points = fit.isel(time=0).srpde.predict(stations(7))
    np.testing.assert_array_equal(at_points.srpde.plot().get_array(), at_points.prediction)
    assert fit.srpde.leave_one_out().srpde.plot("residual").size == 2
    with pytest.raises(ValueError, match="'se'"):
        at_points.srpde.plot("se")
    with pytest.raises(ValueError, match="Fit first"):
        stations().srpde.plot()


@pytest.mark.parametrize(
    ("side", "label", "tick"), [(1e5, "y [km]", "5000"), (90, "y [metre]", "5000000")]
)
def test_ticks_in_projected_metres_can_be_read(side, label, tick):
    ds = stations()
    ds = ds.assign_coords(x=ds.x * side + 5e5, y=ds.y * side + 5e6)
    ax = ds.srpde.fit("z", crs=32632, resolution=side / 4).srpde.plot().axes
    ax.figure.canvas.draw()
    assert ax.get_ylabel() == label
    assert tick in [text.get_text() for text in ax.get_yticklabels()]
    assert not ax.yaxis.get_offset_text().get_text()


def test_effects_have_their_covariates_units():
    ds = stations()
    ds["a"].attrs["units"] = "m"
    lines = ds.srpde.fit("z", ["a", "b"], **SMALL).srpde.plot("effects")
    assert [line.axes.get_xlabel() for line in lines] == ["a [m]", "b"]


def test_residuals_are_weighted_and_a_repeated_site_shows_its_mean():
    ds = stations(30, time=3)
    fit = ds.srpde.fit("z", weights="w", **SMALL)
    against_fitted, _, on_map = fit.srpde.plot("residuals")
    weighted = fit.residual * np.sqrt(ds.w / ds.w.mean())
    np.testing.assert_allclose(against_fitted.get_offsets()[:, 1], weighted.values.ravel())
    np.testing.assert_allclose(np.sort(on_map.get_array()), np.sort(weighted.mean("time")))
