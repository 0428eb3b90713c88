import numpy as np
import pytest
import shapely
import xarray as xr

import xsrpde.labelled.domain

from helpers import SQUARE, assert_same_fit, raster, square_mesh, stations


@pytest.fixture
def ds():
    return (
        stations()
        .rename(z="rainfall", a="elevation")
        .assign_coords(station=[f"s{i}" for i in range(80)])
    )


def fit(ds, covariates=("elevation",), response="rainfall", **options):
    return ds.srpde.fit(response, covariates, **{"domain": square_mesh(), **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"response": "rainfal"}, "Did you mean 'rainfall'"),
        ({"covariates": ["elevaton"]}, "Did you mean 'elevation'"),
        ({"rasters": {"elevaton": raster(np.add)}}, "Did you mean 'elevation'"),
        ({"smoothing": "relm"}, "Did you mean 'reml'"),
        ({"outside": "rase"}, "Did you mean 'raise'"),
        ({"smoothing": -1}, "positive"),
        ({"smoothing": []}, "list of numbers"),
        ({"response": None}, "Name the response"),
        ({"covariates": ["rainfall"]}, "both the response and a covariate"),
        ({"covariates": ["b", "b"]}, "twice"),
        ({"resolution": 0.1}, "do not apply to a Mesh"),
        ({"domain": SQUARE, "resolution": 1e-5}, "nodes, and the limit"),
        ({"domain": shapely.box(5, 5, 6, 6)}, r"does not overlap.*x 0\.\d+ to 0\.\d+.*x 5 to 6"),
        (
            {"rasters": {"elevation": raster(np.add, bounds=(5, 5, 6, 6))}},
            "'elevation' does not overlap",
        ),
        ({"x": "x"}, "both x= and y="),
        ({"crs": "nonsense"}, "not understood"),
    ],
)
def test_bad_arguments(ds, options, message):
    with pytest.raises(ValueError, match=message):
        fit(ds, **options)


def test_a_misspelt_option_of_test(ds):
    with pytest.raises(TypeError, match="Did you mean 'n_resamples'"):
        ds.srpde.test("rainfall", "elevation", n_resample=99)


def test_no_coordinates(ds):
    renamed = ds.rename(x="u", y="v")
    with pytest.raises(ValueError, match="No coordinates.*x= and y="):
        fit(renamed)
    named = fit(renamed, x="u", y="v")
    assert_same_fit(named, fit(ds))
    xr.testing.assert_allclose(named.srpde.predict(renamed).prediction, named.fitted)


def test_all_or_nearly_all_values_missing(ds):
    with pytest.raises(ValueError, match="All values of 'rainfall' are missing"):
        fit(ds.assign(rainfall=ds.rainfall * np.nan))
    with pytest.raises(ValueError, match="too few observations of 'rainfall': 3"):
        fit(ds.isel(station=slice(3)))


def test_constant_and_collinear_covariates(ds):
    with pytest.raises(ValueError, match="'height' is constant"):
        fit(ds.assign(height=ds.b * 0 + 0.1), ["elevation", "height"])
    with pytest.raises(ValueError, match="covariates 'elevation', 'feet' are collinear"):
        fit(ds.assign(feet=3.28 * ds.elevation + 10), ["elevation", "b", "feet"])
    with pytest.raises(ValueError, match="'soil' is constant"):
        fit(ds.assign(soil=("station", ["clay"] * 80)), ["soil"])


def test_stations_outside(ds):
    ds["x"][:2] = [1.05, 3.0]
    with pytest.warns(UserWarning, match="1 of 80 stations are outside.*'s1'") as caught:
        result = fit(ds)
    assert caught[0].filename == __file__
    snapped = ds.drop_sel(station="s1")
    snapped["x"][0] = 1.0
    assert_same_fit(result, fit(snapped))
    assert_same_fit(fit(ds, outside="drop"), result)
    with pytest.raises(ValueError, match="outside the boundary.*'s1'"):
        fit(ds, outside="raise")


def test_too_many_observations(ds, monkeypatch):
    monkeypatch.setattr(xsrpde.labelled.domain, "MAX_OBSERVATIONS", 50)
    with pytest.raises(ValueError, match="80 locations.*limit is 50"):
        fit(ds)


def test_the_users_data_is_neither_changed_nor_shared(ds):
    before = ds.copy(deep=True)
    result = fit(ds, weights="w", crs=32632)
    result.srpde.predict(ds, se=True), result.srpde.test()
    for name in ("observed", "covariate_values_0", "observation_weights", "x"):
        result[name].values[0] = -1
    xr.testing.assert_identical(ds, before)
