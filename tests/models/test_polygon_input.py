"""Observations that are means over polygons: what users bring, and what is refused."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
import xvec  # noqa: F401

from xsrpde import Anomalies, Mixed, SpaceTime, Spline, open_regions

from helpers import SQUARE, assert_close, assert_same_fit, raster, square_mesh
from polygon_data import assorted, cells, frame_of, observed

MESH = square_mesh(0.15)


@pytest.fixture
def frame():
    return frame_of(cells(5), crs=32632).assign(name=[f"c{number}" for number in range(25)])


def fit_of(frame, **options):
    return open_regions(frame, region="name").srpde.fit("z", "a", domain=MESH, **options)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
def test_a_file_gives_the_fit_of_its_table(frame, suffix, tmp_path):
    frame.to_file(tmp_path / f"regions.{suffix}")
    fit = fit_of(tmp_path / f"regions.{suffix}")
    assert_same_fit(fit, fit_of(frame))
    assert list(fit.region.values) == list(frame.name)
    assert fit.rio.crs.to_epsg() == 32632


def test_an_xvec_geometry_is_the_same(frame):
    values = {name: ("county", frame[name].values) for name in ("z", "a")}
    cube = xr.Dataset(values, {"county": frame.geometry.values.to_numpy()})
    fit = cube.xvec.set_geom_indexes("county", crs=32632).srpde.fit("z", "a", domain=MESH)
    assert_same_fit(fit, fit_of(frame))
    assert fit.fitted.xvec.to_geodataframe().geometry.geom_equals(frame.geometry).all()


@pytest.mark.parametrize("region", ["name", None])
def test_a_long_table_gives_regions_by_time(frame, region):
    years = [frame.assign(year=year, z=frame.z + year - 2020) for year in (2021, 2020)]
    table = pd.concat(years, ignore_index=True).drop(index=3)
    ds = open_regions(table, region=region, time="year")
    assert dict(ds.z.sizes) == {"region": 25, "year": 2}
    assert ds.z.count() == 49
    fit = ds.srpde.fit("z", "a", domain=MESH)
    assert_same_fit(fit.sel(year=2020), fit_of(frame), 1e-3)


def test_a_region_with_several_rows_is_refused(frame):
    with pytest.raises(ValueError, match="'c0'.* several rows.*time="):
        open_regions(pd.concat([frame, frame[:1]]), region="name")
    moved = frame.assign(year=2021, geometry=frame.translate(0.1))
    with pytest.raises(ValueError, match="region 'c0'"):
        open_regions(pd.concat([frame.assign(year=2020), moved]), region="name", time="year")


def test_what_is_no_table_of_regions_is_refused(frame):
    with pytest.raises(TypeError, match="open_stations"):
        open_regions(pd.DataFrame({"z": [1]}))
    with pytest.raises(ValueError, match="Did you mean 'name'"):
        open_regions(frame, region="nam")
    with pytest.raises(ValueError, match="no rows"):
        open_regions(frame[:0])


@pytest.mark.parametrize("nothing", [None, shapely.Polygon()])
def test_a_missing_geometry_is_dropped_and_named(frame, nothing):
    without = fit_of(frame.drop(index=7))
    frame.loc[7, "geometry"] = nothing
    with pytest.warns(UserWarning, match="no geometry.*'c7'"):
        fit = fit_of(frame)
    assert_same_fit(fit, without)
    assert fit.fitted.sel(region="c7").isnull()


def test_an_invalid_polygon_is_repaired(frame):
    bow_tie = shapely.Polygon([(0, 0), (0.2, 0.2), (0.2, 0), (0, 0.2)])
    frame.loc[0, "geometry"] = shapely.make_valid(bow_tie)
    expected = fit_of(frame)
    frame.loc[0, "geometry"] = bow_tie
    with pytest.warns(UserWarning, match="repaired: 'c0'"):
        assert_same_fit(fit_of(frame), expected)


def test_only_the_part_inside_the_domain_counts(frame):
    expected = fit_of(frame)
    frame.loc[0, "geometry"] = shapely.box(-0.1, 0, 0.2, 0.2)
    assert_same_fit(fit_of(frame), expected)
    frame.loc[0, "geometry"] = shapely.box(-0.5, 0, 0.2, 0.2)
    with pytest.warns(UserWarning, match="more than half outside.*'c0'"):
        assert_same_fit(fit_of(frame), expected)
    frame.loc[0, "geometry"] = shapely.box(5, 5, 6, 6)
    with pytest.warns(UserWarning, match="outside.*'c0'"):
        assert fit_of(frame).n_obs == 24
    with pytest.raises(ValueError, match="outside"):
        fit_of(frame, outside="raise")


def test_the_default_domain_is_the_union_and_is_padded_for_points(frame):
    notched = frame.drop(index=12)
    fit = open_regions(notched).srpde.fit("z")
    assert fit.srpde.aggregate(SQUARE).area.item() == pytest.approx(24 / 25)
    notched.loc[0, "geometry"] = shapely.Point(-0.2, 0.5)
    fit = open_regions(notched).srpde.fit("z")
    assert fit.srpde.predict({"x": [-0.25, 0.5], "y": [0.5, 0.5]}).prediction.notnull().all()


def test_a_mesh_in_another_crs_gives_the_same_map(frame):
    frame = frame.set_geometry(frame.affine_transform([1e4, 0, 0, 1e4, 5e5, 5e6]))
    fit = open_regions(frame).srpde.fit("z", "a")
    again = open_regions(frame.to_crs(4326)).srpde.fit("z", "a", domain=fit.srpde.mesh)
    assert_same_fit(again, fit, 1e-3)


def test_polygons_may_cross_the_date_line(frame):
    frame = frame.set_crs(4326, allow_override=True)
    across = frame.set_geometry(frame.translate(179.5))
    across.geometry = shapely.transform(
        across.geometry, lambda xy: (xy + [180, 0]) % [360, 90] - [180, 0]
    )
    fits = [open_regions(own).srpde.fit("z", "a") for own in (across, frame)]
    assert_close(fits[0].fitted, fits[1].fitted, 1e-2)
    means = [
        fit.srpde.aggregate(own, rasters={"a": 0})
        for fit, own in zip(fits, (across, frame), strict=True)
    ]
    assert_close(means[0].area, means[1].area, 1e-4)
    assert_close(means[0].prediction, means[1].prediction, 1e-2)


@pytest.mark.parametrize("model", [Anomalies("time"), SpaceTime("time")])
def test_models_that_need_points_say_so(frame, model):
    ds = open_regions(frame)
    ds["z"] = ds.z + xr.DataArray(np.arange(6.0), {"time": np.arange(6)})
    with pytest.raises(ValueError, match="[Pp]olygon"):
        ds.srpde.fit("z", model=model)


def test_what_has_no_meaning_for_polygons_is_refused(frame):
    ds = open_regions(frame)
    with pytest.raises(ValueError, match="not apply to polygons"):
        ds.srpde.test("z", "a", domain=MESH, method="random-shift")
    soil = raster(lambda x, y: np.where(x > y, "sand", "clay"))
    with pytest.raises(ValueError, match="0 and 1"):
        ds.srpde.fit("z", "soil", rasters={"soil": soil}, domain=MESH)
    with pytest.raises(ValueError, match="not linear"):
        ds.srpde.fit("z", [Spline("depth")], rasters={"depth": raster(np.hypot)}, domain=MESH)
    with pytest.raises(ValueError, match="[Pp]olygon"):
        ds.srpde.density(domain=MESH)


def test_a_mixed_model_takes_a_long_table_of_polygons(frame):
    years = [frame_of(cells(5), seed).assign(year=seed) for seed in range(3)]
    table = pd.concat(years, ignore_index=True)
    fits = [
        ds.srpde.fit("z", "a", domain=MESH, model=Mixed("year"))
        for ds in (open_regions(table), open_regions(table, time="year"))
    ]
    assert_same_fit(*fits, 1e-6)
    assert fits[0].coef.item() == pytest.approx(1, abs=0.05)


def test_the_figure_has_each_polygon_in_its_observed_colour():
    ds = observed(assorted(0))
    polygons, _ = ds.srpde.fit("z", domain=MESH).srpde.plot()
    plt.gcf().canvas.draw()
    is_polygon = shapely.area(ds.geometry.values) > 0
    assert sorted(polygons.get_array()) == sorted(ds.z.values[is_polygon])


def test_a_variable_of_polygons_has_a_map(frame):
    ds = open_regions(frame)
    assert sorted(ds.z.srpde.plot().get_array()) == sorted(frame.z)
    residual = ds.srpde.fit("z", domain=MESH).residual
    with pytest.raises(ValueError, match=r"assign_coords\(geometry"):
        residual.srpde.plot()
    artist = residual.assign_coords(geometry=ds.geometry).srpde.plot()
    assert sorted(artist.get_array()) == sorted(residual.values)
    assert artist.axes.get_xlim()[1] >= 1
