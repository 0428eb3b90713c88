"""Where a map has its offset, and what a wrong offset gets."""

import numpy as np
import pytest
import xarray as xr

from xsrpde import SpaceTime

from helpers import SQUARE, assert_close, grid_stack, square_mesh, stations

FIXED = {"domain": square_mesh(0.25), "smoothing": 0.01}


@pytest.mark.parametrize("form", ["variable", "coordinate", "array"])
def test_the_fitted_grid_has_its_offset_and_other_places_say_that_they_lack_it(form):
    ds = grid_stack().assign(o=lambda ds: 10 + ds.a)
    ds = ds.set_coords("o") if form == "coordinate" else ds
    fit = ds.srpde.fit("z", ["t"], offset=ds.o if form == "array" else "o", **FIXED)
    assert_close(fit.srpde.predict().prediction, fit.fitted)
    for verb in (lambda: fit.srpde.predict(resolution=0.2), lambda: fit.srpde.aggregate(SQUARE)):
        with pytest.warns(UserWarning, match="offset is not known"):
            verb()


def test_an_offset_that_is_the_same_everywhere_is_always_added():
    ds = grid_stack()
    plain, shifted = (
        ds.srpde.fit("z", offset=offset, **FIXED) for offset in (None, 10.0 * ds.time)
    )
    for verb in (
        lambda fit: fit.srpde.predict(resolution=0.2),
        lambda fit: fit.srpde.aggregate(SQUARE),
    ):
        assert_close(verb(shifted).prediction, verb(plain).prediction)


def test_an_offset_is_not_known_between_times():
    ds = grid_stack(5)
    fit = ds.srpde.fit("z", offset="t", model=SpaceTime("time", 1.0), **FIXED)
    assert_close(fit.srpde.predict(time=3).prediction, fit.fitted[3])
    with pytest.warns(UserWarning, match="offset is not known"):
        maps = fit.srpde.predict(time=2.5)
    assert_close(maps.prediction, maps.field)


def test_a_targets_offset_may_have_scenarios():
    ds = stations()
    fit = ds.srpde.fit("z", ["a"], offset="w", **FIXED)
    effort = xr.DataArray([1, 2], {"year": [2030, 2040]})
    maps = fit.srpde.predict(ds.assign(w=ds.w * effort))
    assert_close(maps.prediction.sel(year=2040), fit.fitted + ds.w)


def test_an_exposure_that_was_not_logged_is_named():
    rng = np.random.default_rng(0)
    ds = stations()
    ds = ds.assign(area=("station", rng.uniform(10, 100, 80)))
    ds["count"] = ("station", rng.poisson(ds.area))
    options = {"family": "poisson", **FIXED}
    with pytest.raises(ValueError, match="Pass the log of an exposure"):
        ds.srpde.fit("count", offset="area", **options)
    assert (
        ds.chunk()
        .srpde.fit("count", offset="area", domain=FIXED["domain"], family="poisson")
        .status
        == 7
    )
    with pytest.warns(UserWarning) as caught:
        ds.srpde.fit("count", offset=100, **options)
    assert "Pass the log of an exposure" in str(caught[0].message)
    rate = ds.srpde.fit("count", offset=np.log(ds.area), **options).srpde.predict(ds).prediction
    assert rate.long_name == "count, at an offset of 0" and abs(rate.mean() - 1) < 0.05
