"""Input that would give a wrong map, though it could be fitted."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr

import xsrpde

from helpers import SQUARE, assert_close, grid_stack, long_table, raster, square_mesh, stations

FIXED = {"domain": square_mesh(0.25), "smoothing": 0.01}


def height(x, y):
    return 2 + np.sin(5 * x) * y


@pytest.mark.parametrize(
    "convert", [lambda h: h * 1000, lambda h: h / 1000, lambda h: h + 273.15, lambda h: h * 3.28]
)
def test_a_raster_in_other_units_than_the_data(convert):
    ds = stations().assign(h=lambda ds: height(ds.x, ds.y))
    with pytest.warns(UserWarning, match="raster 'h' disagrees.*units"):
        ds.srpde.fit("z", ["h"], rasters={"h": convert(raster(height))}, **FIXED)


def test_a_covariate_far_beyond_what_was_fitted():
    ds = stations().assign(h=lambda ds: height(ds.x, ds.y))
    fit = ds.srpde.fit("z", ["h"], rasters={"h": raster(height)}, **FIXED)
    wrong = {"h": raster(height) * 1000}
    for verb in (
        lambda: fit.srpde.predict(rasters=wrong),
        lambda: fit.srpde.aggregate(SQUARE, rasters=wrong),
        lambda: fit.srpde.predict(ds.assign(h=ds.h.where(ds.x < 0.9, -9999))),
    ):
        with pytest.warns(UserWarning, match="'h' runs from.*far beyond"):
            verb()


def test_a_coordinate_covariate_is_read_like_a_variable():
    ds = grid_stack()
    ds["k"] = xr.where(ds.a > 1, "water", xr.where(ds.a > 0, "wood", "grass"))
    ds["z"] = ds.z.where(ds.k != "water")
    fit = ds.set_coords(["k", "a"]).srpde.fit("z", ["k", "a"], **FIXED)
    with pytest.warns(UserWarning, match="a category that no observation has"):
        maps = fit.srpde.predict(rasters={"a": ds.a + 1})
    assert_close(maps.prediction, fit.fitted + fit.coef.sel(covariate="a"))


def test_overdispersed_counts_are_named_and_the_cure_works():
    ds = stations(300)
    rng = np.random.default_rng(0)
    ds["count"] = ("station", 8 * rng.poisson(5, 300))
    with pytest.warns(UserWarning, match=r"vary [6-9]\.\d+ times as much"):
        ds.srpde.fit("count", ["a"], family="poisson", domain=FIXED["domain"], smoothing=100)
    fit = ds.srpde.fit("count", ["a"], family="poisson", domain=FIXED["domain"], weights=1 / 8)
    assert fit.coef_se.item() == pytest.approx(1 / np.sqrt(5 * 300), rel=0.15)


def test_a_buffer_in_degrees():
    with pytest.warns(UserWarning, match="buffer=2 is in metres"):
        xsrpde.Mesh.from_boundary(
            gpd.GeoSeries([shapely.box(0, 0, 10, 10)], crs=4326), 200e3, buffer=2
        )


def test_an_observation_that_is_alone_in_its_category():
    ds = stations().assign(k=("station", ["rare", *["usual"] * 79]))
    with pytest.warns(UserWarning, match="1 of the observations cannot be predicted"):
        assert ds.srpde.fit("z", ["k"], **FIXED).srpde.leave_one_out().residual.count() == 79


def test_an_empty_unit_does_not_make_the_mesh_look_coarse():
    ds = long_table()
    ds["u"][:1] = "a"
    with pytest.warns(UserWarning, match="was dropped") as caught:
        ds.srpde.fit("z", ["a"], model=xsrpde.Mixed("u"), **FIXED)
    assert "coarse" not in str(caught[0].message)


def test_few_events_get_cells_that_hold_several():
    rng = np.random.default_rng(0)
    x = np.r_[rng.beta(2, 4, 60), rng.beta(4, 2, 60)]
    events = xr.Dataset(
        {"x": ("e", x), "y": ("e", rng.uniform(size=120)), "kind": ("e", np.repeat(["a", "b"], 60))}
    )
    result = events.srpde.compare("kind", domain=SQUARE, rng=0, n_resamples=999)
    assert result.sizes["mesh_node"] < 60 and result.pvalue < 0.01
