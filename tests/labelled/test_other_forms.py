"""An argument in any of its documented forms gives the same answer."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

from xsrpde import PDE, Functional, Mesh, Mixed, SpaceTime, open_stations

from examples_of_results import observations
from helpers import SQUARE, assert_close, assert_same_fit, long_table, raster, square_mesh, stations

MESH = square_mesh(0.25)


def fit(data, covariates=(), **options):
    return data.srpde.fit("z", covariates, **{"domain": MESH, "smoothing": 0.01, **options})


def test_a_raster_as_a_dataset_or_a_file(tmp_path):
    height = raster(np.hypot)
    ds = stations()
    height.rio.to_raster(tmp_path / "height.tif")
    expected = fit(ds, "height", rasters={"height": height})
    several = xr.Dataset({"depth": -height, "height": height})
    for rasters in (several, {"height": several}, {"height": height.to_dataset(name="band_data")}):
        assert_same_fit(fit(ds, "height", rasters=rasters), expected)
    assert_same_fit(fit(ds, "height", rasters={"height": tmp_path / "height.tif"}), expected)


def test_a_smoothing_from_another_fit_or_an_array():
    ds = stations()
    chosen = fit(ds, "a", smoothing="auto")
    assert_same_fit(fit(ds, "a", smoothing=chosen.smoothing), chosen, 1e-6)
    assert_same_fit(
        fit(ds, "a", smoothing=np.logspace(-4, 0, 3)), fit(ds, "a", smoothing=[1e-4, 1e-2, 1])
    )


def test_the_covariates_of_a_dataarray_may_come_first():
    ds = stations()
    assert_same_fit(
        ds.set_coords("a").z.srpde.fit(["a"], domain=MESH, smoothing=0.01), fit(ds, "a")
    )
    assert_same_fit(fit(ds, None), fit(ds), names=["field"])


def test_knots_as_a_count_or_as_dates():
    ds = observations().assign_coords(time=pd.date_range("2020-01-01", periods=5))
    counted, dated = (fit(ds, model=SpaceTime("time", 1.0, knots)) for knots in (3, ["2020-01-03"]))
    assert_close(dated.fitted, counted.fitted)


def test_a_coefficient_with_its_components_first():
    ds = stations()
    stacked = fit(ds, operator=PDE(advection=lambda x, y: np.array([x, -y])))
    assert_same_fit(stacked, fit(ds, operator=PDE(advection=lambda x, y: (x, -y))), names=["field"])


def test_a_current_is_turned_from_a_projection_to_east_and_north():
    """On the meridian 90° E, a polar map's x axis points south and its y axis east."""
    ds = stations()
    ds = ds.assign_coords(x=89.95 + ds.x / 10, y=80 + ds.y / 50)
    area = {
        "domain": shapely.box(89.95, 80, 90.05, 80.02),
        "resolution": 400,
        "crs": 4326,
        "smoothing": 1e4,
    }
    flat = raster(lambda x, y: x * 0 + 1e-3, bounds=(1.0e6, -1e5, 1.2e6, 1e5)).rio.write_crs(3995)
    turned = fit(ds, operator=PDE(advection=(flat, 2 * flat)), **area)
    assert_close(turned.field, fit(ds, operator=PDE(advection=(2e-3, -1e-3)), **area).field, 1e-3)
    assert (
        abs(turned.field - fit(ds, operator=PDE(advection=(1e-3, 2e-3)), **area).field).max() > 0.05
    )


def test_points_that_grade_a_mesh_as_an_array_or_a_table():
    ds = stations()
    meshes = [
        Mesh.from_boundary(SQUARE, points=points) for points in (ds, np.column_stack([ds.x, ds.y]))
    ]
    np.testing.assert_array_equal(meshes[0].nodes, meshes[1].nodes)


def test_one_place_as_scalars():
    ds = stations()
    assert fit(ds).srpde.predict(ds.isel(station=3)).prediction.item() == pytest.approx(
        fit(ds).fitted[3].item()
    )


def test_a_crs_with_heights_is_its_horizontal_part():
    assert fit(stations(), crs="EPSG:32632+5773").srpde.mesh.crs.to_epsg() == 32632


def test_a_covariate_that_repeats_along_a_curve_is_one_value():
    ds = observations()
    repeated = ds.assign(a=ds.a.broadcast_like(ds.z).where(ds.time != 0))
    fits = [data.srpde.fit("z", ["a"], model=Functional("time")) for data in (repeated, ds)]
    assert_close(fits[0].coef, fits[1].coef)


def test_units_domains_by_a_column_or_by_the_index():
    frame = gpd.GeoDataFrame(
        {"u": list("rqp")}, geometry=[SQUARE.buffer(width) for width in (0.3, 0.1, 0)]
    )
    fits = [
        fit(long_table(), "a", model=Mixed("u", "a"), domain=domain, resolution=0.3)
        for domain in (frame, frame.set_index("u").sort_index())
    ]
    assert_close(fits[0].unit_coef, fits[1].unit_coef)


def test_rows_with_no_label_are_dropped():
    ds = long_table()
    holed = ds.assign(u=ds.u.astype(object).where(ds.station >= 4))
    kept = ds.isel(station=slice(4, None))
    with pytest.warns(UserWarning, match="4 of 120 observations have no 'u'"):
        assert_close(fit(holed, "a", model=Mixed("u")).coef, fit(kept, "a", model=Mixed("u")).coef)
    options = {"domain": MESH, "by": "u", "smoothing": 0.1}
    with pytest.warns(UserWarning, match="4 events have no 'u'"):
        assert_close(
            holed.srpde.density(**options).intensity, kept.srpde.density(**options).intensity
        )


def table(tmp_path, text, **options):
    (tmp_path / "table.csv").write_text(text)
    return open_stations(tmp_path / "table.csv", **options)


def test_a_date_and_a_time_of_day_in_two_columns(tmp_path):
    ds = table(
        tmp_path, "station,x,y,date,time,z\na,0,0,2020-01-02,06:30,1\na,0,0,2020-01-02,18:00,2\n"
    )
    assert ds.date.dt.strftime("%d %H:%M").values.tolist() == ["02 06:30", "02 18:00"]


def test_years_stay_numbers(tmp_path):
    ds = table(tmp_path, "station,x,y,year,z\na,0,0,1999,1\na,0,0,2000,2\n", time="year")
    assert ds.year.values.tolist() == [1999, 2000]


def test_truth_values_and_a_header_in_a_comment(tmp_path):
    ds = table(tmp_path, "# x y wet\n0 0 TRUE\n1 1 FALSE\n")
    assert ds.wet.values.tolist() == [True, False]
    assert ds.y.values.tolist() == [0, 1]


@pytest.mark.parametrize(("decimal", "value"), [(".", 1.54), (",", 1540)])
def test_decimal_settles_an_ambiguous_number(tmp_path, decimal, value):
    assert table(tmp_path, "x;y;z\n0,5;1;1.540\n", decimal=decimal).z.item() == value
