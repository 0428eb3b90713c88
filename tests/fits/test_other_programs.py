"""Results as other libraries and formats hand them back."""

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
import xugrid
import xvec  # noqa: F401  (registers `.xvec`)

from xsrpde import PDE, Mixed

from examples_of_results import MAKERS, OTHER_LAYOUTS, make
from helpers import SQUARE, assert_close, smooth_covariate, square_mesh, stations

UTM = 32632
SMALL = {"domain": square_mesh(0.25), "smoothing": 0.01}
CLASSIC = [{"engine": "scipy"}, {"format": "NETCDF4_CLASSIC"}]
NORDIC = shapely.box(0, 55, 20, 70)


def assert_same_maps(found, expected):
    maps, wanted = (fit.srpde.predict(resolution=0.2, se=True) for fit in (found, expected))
    assert_close(maps.prediction, wanted.prediction)
    assert_close(maps.se, wanted.se)
    assert found.srpde.mesh.crs == expected.srpde.mesh.crs


def nordic_fit():
    ds = stations().rename(x="lon", y="lat")
    ds = ds.assign_coords(lon=20 * ds.lon, lat=55 + 15 * ds.lat)
    return ds.srpde.fit("z", domain=NORDIC, resolution=400_000)


@pytest.mark.parametrize("covariates", [[], ["a"]])
@pytest.mark.parametrize("model", [None, Mixed("time")])
def test_a_fit_on_xvec_geometries_survives_their_encoding(tmp_path, covariates, model):
    ds = stations(time=2).rio.write_crs(UTM)
    points = ds.drop_vars(["x", "y", "spatial_ref"])
    points = points.assign_coords(station=shapely.points(ds.x, ds.y))
    points = points.xvec.set_geom_indexes("station", crs=UTM)
    fit = points.srpde.fit("z", covariates, model=model, **SMALL)
    fit.xvec.encode_cf().to_netcdf(tmp_path / "fit.nc")
    opened = xr.load_dataset(tmp_path / "fit.nc").xvec.decode_cf()
    assert_close(opened.srpde.predict(ds, se=True).se, fit.srpde.predict(ds, se=True).se)
    assert opened.srpde.mesh.crs == pyproj.CRS(UTM)
    assert opened.srpde.summary() == fit.srpde.summary()
    if covariates:
        assert_close(opened.srpde.test(rng=0).pvalue, fit.srpde.test(rng=0).pvalue)


@pytest.mark.parametrize("crs", [UTM, None])
def test_xugrid_writes_back_a_fit_that_it_opened(tmp_path, crs):
    fit = stations().srpde.fit("z", "x", crs=crs, **SMALL)
    fit.to_netcdf(tmp_path / "fit.nc")
    xugrid.load_dataset(tmp_path / "fit.nc").ugrid.to_netcdf(tmp_path / "copy.nc")
    copy = xugrid.load_dataset(tmp_path / "copy.nc")
    np.testing.assert_array_equal(copy.ugrid.grid.face_node_connectivity, fit.srpde.mesh.triangles)
    assert_close(copy["field"].values, fit.field)
    assert_same_maps(xr.load_dataset(tmp_path / "copy.nc"), fit)


def test_an_opened_fit_may_be_scaled_or_joined(tmp_path):
    fit = stations().srpde.fit("z", **SMALL)
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = xr.load_dataset(tmp_path / "fit.nc")
    expected = fit.srpde.predict(resolution=0.2).prediction
    assert_close((opened * 2).srpde.predict(resolution=0.2).prediction, 2 * expected)
    joined = xr.concat([opened, opened], "run", data_vars="all")
    assert_close(joined.srpde.predict(resolution=0.2).prediction, [expected, expected])


@pytest.mark.parametrize("how", CLASSIC, ids=["v3", "v4"])
@pytest.mark.parametrize("name", ["plain", "mixed", "own-domains", "density", "compare"])
def test_classic_netcdf_holds_a_result(tmp_path, how, name):
    result = make(name)
    result.to_netcdf(tmp_path / "result.nc", **how)
    opened = xr.load_dataset(tmp_path / "result.nc")
    assert opened.srpde.summary() == result.srpde.summary()
    if name == "plain":
        assert_same_maps(opened, result)


@pytest.mark.parametrize("how", CLASSIC, ids=["v3", "v4"])
@pytest.mark.parametrize("model", [None, Mixed("time")])
def test_classic_netcdf_holds_a_fit_without_its_empty_dimensions(tmp_path, how, model):
    fit = stations(time=2).srpde.fit("z", model=model, **SMALL)
    empty = [dim for dim, size in fit.sizes.items() if size == 0]
    fit.drop_dims(empty).to_netcdf(tmp_path / "fit.nc", **how)
    assert_same_maps(xr.load_dataset(tmp_path / "fit.nc"), fit)


def test_a_fit_that_lost_its_crs_stays_on_the_globe():
    fit = nordic_fit()
    lost = fit.drop_vars("spatial_ref")
    xr.testing.assert_allclose(lost.srpde.aggregate(NORDIC), fit.srpde.aggregate(NORDIC))
    with pytest.raises(ValueError, match="lost its variable 'spatial_ref'"):
        lost.drop_vars("observation_model").srpde.aggregate(NORDIC)
    projected = stations().srpde.fit("z", crs=UTM, **SMALL)
    with pytest.warns(UserWarning, match="lost 'spatial_ref'"):
        projected.drop_vars(["spatial_ref", "observation_model"]).srpde.predict()


@pytest.mark.parametrize(
    ("name", "operator"),
    [
        ("pde_dirichlet", PDE(dirichlet=lambda x, y: np.where(x < 0.01, 1.0, np.nan))),
        ("pde_diffusion", PDE(3.0)),
        ("pde_forcing", PDE(reaction=1.0, forcing=2.0)),
    ],
)
def test_a_fit_that_lost_part_of_its_operator_is_not_solved_without_it(name, operator):
    lost = stations().srpde.fit("z", "x", operator=operator, **SMALL).drop_vars(name)
    for verb in (lambda: lost.srpde.predict(se=True), lost.srpde.test, lost.srpde.leave_one_out):
        with pytest.raises(ValueError, match=f"lost its variable '{name}'"):
            verb()


def test_a_fit_on_own_domains_needs_its_nodes_units():
    with pytest.raises(ValueError, match="lost its variable 'node_unit'"):
        make("own-domains").drop_vars("node_unit").srpde.leave_one_out()


@pytest.mark.parametrize(("crs", "metres"), [(UTM, 1), (2263, 1200 / 3937)])
def test_projected_nodes_have_units(crs, metres):
    fit = stations().srpde.fit("z", crs=crs, **SMALL)
    for axis in (fit.mesh_node_x, fit.mesh_node_y):
        *factor, unit = axis.units.split()
        assert unit == "m"
        assert float(*factor or [1]) == pytest.approx(metres)


def test_nodes_on_a_rotated_pole_are_not_called_longitudes():
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_longitude": -162.0,
        "grid_north_pole_latitude": 39.25,
    }
    fit = stations().srpde.fit("z", crs=pyproj.CRS.from_cf(pole), resolution=30_000)
    assert fit.mesh_node_x.standard_name == "grid_longitude"
    assert fit.mesh_node_y.units == "degrees"
    assert nordic_fit().mesh_node_y.units == "degrees_north"


@pytest.mark.parametrize("name", [*MAKERS, *OTHER_LAYOUTS])
@smooth_covariate
def test_a_result_names_its_conventions_and_its_variables(name):
    result = make(name)
    results = [result]
    if name in ("plain", "density"):
        regions = gpd.GeoSeries([SQUARE])
        results += [result.srpde.predict(resolution=0.5), result.srpde.aggregate(regions)]
    # What holds the user's own values keeps the user's description, or has none.
    inputs = ("observ", "raster_", "pde_", "covariate_values", "fitted", "residual", "curves")
    for own in results:
        assert own.Conventions.startswith("CF-")
        ours = [own[key] for key in own.data_vars if not key.startswith(inputs)]
        assert [variable.name for variable in ours if "long_name" not in variable.attrs] == []
