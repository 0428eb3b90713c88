import tracemalloc

import geopandas as gpd
import numpy as np
import pytest
import rioxarray
import shapely
import xarray as xr

from helpers import (
    SQUARE,
    Dense,
    assert_close,
    dense_matrices,
    raster,
    square_mesh,
    stations,
    unrelated_raster,
)


def plane(x, y):
    return 2 * x - y


@pytest.fixture(scope="module")
def ds():
    return stations(90)


@pytest.fixture(scope="module")
def fit(ds):
    return ds.srpde.fit("z", ["a", "b"], domain=square_mesh(), smoothing=0.003, weights="w")


@pytest.fixture(scope="module")
def dense(ds):
    return Dense(square_mesh(), ds, ["a", "b"], 0.003, "w")


def test_predictions_and_standard_errors_equal_the_dense_formula(fit, dense):
    new = stations(50, seed=5)
    maps = fit.srpde.predict(new, se=True)
    assert_close(maps.prediction, dense.rows(new) @ dense.solution)
    assert_close(maps.se, dense.se(dense.rows(new)))


def test_standard_errors_where_the_factor_has_exact_zeros():
    """Right triangles give the stiffness matrix zeros, which must stay in the factor's pattern."""
    from xsrpde import Mesh

    index = np.arange(64).reshape(8, 8)
    a, b, c, d = (
        part.ravel() for part in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:])
    )
    mesh = Mesh(
        np.column_stack(np.divmod(np.arange(64), 8)) / 7, np.r_[np.c_[a, b, c], np.c_[a, c, d]]
    )
    few = stations(6)
    new = stations(60, seed=1)
    dense = Dense(mesh, few, [], 0.01)
    assert_close(
        few.srpde.fit("z", domain=mesh, smoothing=0.01).srpde.predict(new, se=True).se,
        dense.se(dense.rows(new)),
    )


def test_leave_one_out_equals_refitting(ds, fit):
    result = fit.srpde.leave_one_out()
    for index in (0, 17, 89):
        refit = Dense(square_mesh(), ds.drop_isel(station=index), ["a", "b"], 0.003, "w")
        assert_close(
            result.prediction[index], (refit.rows(ds.isel(station=[index])) @ refit.solution)[0]
        )
    assert_close(result.rmse, np.sqrt((result.residual**2).mean()))


def test_aggregate_equals_the_dense_formula(fit, dense):
    rasters = {"a": raster(plane), "b": raster(lambda x, y: x * 0 + 3)}
    regions = gpd.GeoSeries(
        [shapely.box(-1, -1, 2, 2), shapely.box(0, 0, 0.37, 1), shapely.box(0.37, 0, 1, 1)],
        index=list("pqr"),
    )
    mean, total = (
        fit.srpde.aggregate(regions, how=how, rasters=rasters) for how in ("mean", "sum")
    )
    row = np.r_[0.5, 3, dense_matrices(square_mesh())[0].sum(axis=0)][None]
    assert_close(mean.prediction.sel(region="p"), (row @ dense.solution)[0], 1e-7)
    assert_close(mean.se.sel(region="p"), dense.se(row)[0], 1e-7)
    assert_close(total.prediction[1:].sum(), total.prediction[0])
    assert_close(total.se, mean.se * [1, 0.37, 0.63], 1e-6)


def test_a_region_outside_is_nan_and_named(ds):
    fit = ds.srpde.fit("z", domain=square_mesh())
    with pytest.warns(UserWarning, match="'1' are outside"):
        result = fit.srpde.aggregate(gpd.GeoSeries([SQUARE, shapely.box(5, 5, 6, 6)]))
    assert result.prediction.isnull().values.tolist() == [False, True]


def test_nan_exactly_outside_the_boundary_even_with_a_buffer(ds):
    shore = shapely.Point(0.5, 0.5).buffer(0.75).difference(shapely.Point(0.4, 0.4).buffer(0.02))
    for buffer in (0, 0.2):
        maps = ds.srpde.fit("z", domain=shore, resolution=0.2, buffer=buffer).srpde.predict(
            resolution=0.01
        )
        np.testing.assert_array_equal(
            maps.prediction.notnull(), shapely.intersects_xy(shore, *np.meshgrid(maps.x, maps.y))
        )


def test_where_a_covariate_comes_from(ds):
    fit = ds.drop_vars("a").srpde.fit(
        "z", "a", domain=square_mesh(), rasters={"a": raster(plane)}, smoothing=0.01
    )
    assert_close(fit.coef, Dense(square_mesh(), ds.assign(a=plane(ds.x, ds.y)), ["a"], 0.01).coef)

    def used(maps):
        return (maps.prediction - maps.field) / fit.coef.item()

    points = ds.drop_vars("a")
    other = {"a": raster(lambda x, y: y)}
    assert_close(used(fit.srpde.predict(points)), plane(ds.x, ds.y))
    assert_close(used(fit.srpde.predict(points, rasters=other)), ds.y)
    assert_close(used(fit.srpde.predict(ds, rasters=other)), ds.a)


def test_a_covariate_with_no_source_is_named(fit):
    with pytest.raises(ValueError, match=r"'a' is needed.*rasters=\{'a'"):
        fit.srpde.predict(resolution=0.1)


@unrelated_raster
def test_a_raster_with_holes_is_reported(ds):
    fit = ds.srpde.fit(
        "z", "a", domain=square_mesh(), rasters={"a": raster(plane, bounds=(0, 0, 0.5, 1))}
    )
    with pytest.warns(UserWarning, match="raster 'a' has no value"):
        maps = fit.srpde.predict(resolution=0.1)
    assert (
        maps.prediction.sel(x=0.95, method="nearest").isnull().all() and maps.field.notnull().all()
    )


@unrelated_raster
def test_blocks_change_nothing(ds, monkeypatch):
    fit = ds.srpde.fit("z", "a", domain=square_mesh(), rasters={"a": raster(plane)})
    whole = fit.srpde.predict(resolution=0.02, se=True)
    for module in ("fits.maps", "studies.covariates"):
        monkeypatch.setattr(f"xsrpde.{module}.POINT_BLOCK", 333)
    blocked = fit.srpde.predict(resolution=0.02, se=True)
    assert not blocked.chunks
    xr.testing.assert_allclose(blocked, whole)


def test_points_in_another_crs_and_a_geotiff(ds, tmp_path):
    utm = ds.assign_coords(x=5e5 + 1e4 * ds.x, y=5e6 + 1e4 * ds.y)
    fit = utm.srpde.fit("z", crs=32632, resolution=1000)
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy(utm.x, utm.y), crs=32632).to_crs(4326)
    assert_close(fit.srpde.predict(points).prediction, fit.fitted, 1e-7)
    maps = fit.srpde.predict(resolution=500)
    maps.prediction.rio.to_raster(tmp_path / "map.tif")
    with rioxarray.open_rasterio(tmp_path / "map.tif") as written:
        assert written.rio.crs.to_epsg() == 32632 and np.isnan(written.rio.nodata)
        assert written.rio.resolution() == pytest.approx((500, -500))
        assert_close(fit.srpde.predict(written).prediction, written[0])


@unrelated_raster
def test_longitude_and_latitude_agree_with_a_local_projection(ds):
    crs = "+proj=laea +lat_0=60 +lon_0=10"
    metres = ds.assign_coords(x=1e5 * ds.x, y=1e5 * ds.y)
    shore = gpd.GeoSeries([shapely.box(0, 0, 1e5, 1e5)], crs=crs)
    points = gpd.GeoSeries.from_xy(metres.x, metres.y, crs=crs).to_crs(4326)
    degrees = ds.drop_vars(["x", "y"]).assign_coords(
        lon=("station", points.x), lat=("station", points.y)
    )
    first, second = (
        data.srpde.fit("z", ["a", "b"], domain=shore, resolution=2000) for data in (metres, degrees)
    )
    assert second.smoothing.item() == pytest.approx(first.smoothing.item(), rel=0.02)
    assert_close(second.fitted, first.fitted, 2e-3)
    area = second.srpde.aggregate(
        shore, rasters={name: raster(plane, bounds=(9, 59, 13, 62)) for name in "ab"}
    ).area
    assert area.item() == pytest.approx(1e10, rel=1e-4)


def test_a_coordinate_as_a_covariate_follows_the_place_in_any_crs(ds):
    degrees = ds.assign_coords(lon=300 + ds.x, lat=50 + ds.y).drop_vars(["x", "y"])
    fit = degrees.srpde.fit("z", ["lon", "lat"], resolution=20_000)
    points = gpd.GeoSeries.from_xy(degrees.lon - 360, degrees.lat, crs=4326)
    for target in (points, points.to_crs(3857), degrees.assign_coords(lon=degrees.lon - 360)):
        assert_close(fit.srpde.predict(target).prediction, fit.fitted, 1e-6)
    assert fit.srpde.aggregate(shapely.box(-59.8, 50.2, -59.2, 50.8)).se.notnull().all()


def test_a_dimension_called_region_is_kept():
    with pytest.warns(UserWarning, match="'region'.*'_input'"):
        result = stations(40, region=2).srpde.fit("z", domain=square_mesh()).srpde.aggregate(SQUARE)
    assert result.prediction.sizes == {"region_input": 2, "region": 1}


def test_a_target_may_be_a_path_a_point_or_a_dict(tmp_path):
    fit = stations().srpde.fit("z", domain=square_mesh(0.25), smoothing=0.01)
    template = raster(np.add, 4, 3)
    expected = fit.srpde.predict(template).prediction
    template.rio.to_raster(tmp_path / "template.tif")
    assert_close(
        fit.srpde.predict(tmp_path / "template.tif").prediction[1:-1, 1:-1], expected[1:-1, 1:-1]
    )
    (tmp_path / "points.csv").write_text("x,y\n1.0,0.5\n1.0,0.5\n")
    for target in (tmp_path / "points.csv", shapely.Point(1, 0.5), {"x": 1, "y": 0.5}):
        assert_close(fit.srpde.predict(target).prediction, expected[1, -1])
    with pytest.raises(ValueError, match="use `predict`"):
        fit.srpde.aggregate(shapely.Point(1, 0.5))


@pytest.mark.parametrize("verb", ["predict", "simulate"])
def test_too_large_a_map_is_refused_before_its_covariates_are_copied(ds, monkeypatch, verb):
    monkeypatch.setattr("xsrpde.fits.maps.MAX_MAP_VALUES", 1000)
    fit = ds.srpde.fit("z", "a", offset="b", domain=square_mesh(0.25))
    axis = np.linspace(0, 1, 3000)
    zeros = np.broadcast_to(np.float32(0), (len(axis), len(axis)))
    grid = xr.Dataset(dict.fromkeys("ab", (("y", "x"), zeros)), {"y": axis, "x": axis})
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="the limit in memory"):
            getattr(fit.srpde, verb)(grid)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < zeros.size  # under a byte for each cell


@pytest.mark.parametrize("through", ["a", "b"], ids=["covariate", "offset"])
def test_scenarios_count_towards_the_limit_on_maps(ds, monkeypatch, through):
    monkeypatch.setattr("xsrpde.fits.maps.MAX_MAP_VALUES", 1000)
    fit = ds.srpde.fit("z", "a", offset="b", domain=square_mesh(0.25))
    grid = raster(plane, 10, 10).to_dataset(name="a").assign(b=0.0)
    assert fit.srpde.predict(grid).prediction.size == 100
    scenarios = grid.assign({through: ("scenario", np.linspace(0, 1, 11))})
    with pytest.raises(ValueError, match="1,100 values, and the limit"):
        fit.srpde.predict(scenarios)
    assert fit.chunk().srpde.predict(scenarios).prediction.chunks
