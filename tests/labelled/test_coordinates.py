import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray
import shapely
import xarray as xr
import xvec  # noqa: F401
from hypothesis import given
from hypothesis import strategies as st

from xsrpde import open_stations

from helpers import SQUARE, assert_close, assert_same_fit, raster, square_mesh, stations, surface

SHORE = shapely.Polygon([(-0.1, -0.1), (1.2, 0), (1.1, 1.15), (0.5, 1.05), (-0.05, 1.1)])


def fit(ds, **options):
    return ds.srpde.fit("z", "a", **{"domain": SHORE, "resolution": 0.15, **options})


def in_degrees(ds, names=("lon", "lat"), **options):
    return fit(ds.rename(dict(zip("xy", names, strict=True))), **{"resolution": 15_000, **options})


@pytest.mark.parametrize(
    "names", [("longitude", "latitude"), ("LON", "Lat"), ("Longitude (°E)", "lat_deg")]
)
def test_names_of_degrees(names):
    assert_same_fit(in_degrees(stations(), names), in_degrees(stations()))


@pytest.mark.parametrize(
    ("names", "attrs", "curved"),
    [
        (("Easting", "NORTHING"), ({}, {}), False),
        ("uv", ({"axis": "X"}, {"axis": "Y"}), False),
        (
            "uv",
            (
                {"standard_name": "projection_x_coordinate"},
                {"standard_name": "projection_y_coordinate"},
            ),
            False,
        ),
        ("uv", ({"standard_name": "longitude"}, {"standard_name": "latitude"}), True),
        ("xy", ({"units": "degrees_east"}, {"units": "degree_N"}), True),
    ],
)
def test_cf_attributes(names, attrs, curved):
    ds = stations()
    marked = ds.assign_coords(x=ds.x.assign_attrs(attrs[0]), y=ds.y.assign_attrs(attrs[1])).rename(
        dict(zip("xy", names, strict=True))
    )
    assert_same_fit(
        fit(marked, resolution=15_000 if curved else 0.15), in_degrees(ds) if curved else fit(ds)
    )


def test_projected_axes_win_and_two_of_a_kind_are_listed():
    ds = stations()
    both = ds.assign_coords(lon=ds.y * 0 + 9, lat=ds.x * 0 + 45).rio.write_crs(32632)
    assert_same_fit(fit(both), fit(ds))
    with pytest.raises(ValueError, match="more than one x coordinate: 'x', 'easting'"):
        fit(ds.assign_coords(easting=ds.x))


def grid(nx=14, ny=14):
    rng = np.random.default_rng(0)
    a, noise = (raster(lambda x, y: rng.normal(size=x.shape), nx, ny) for _ in range(2))
    ds = xr.Dataset({"a": a, "z": a + 0.2 * noise})
    return ds.assign(z=(ds.z + surface(ds.x, ds.y)).where(ds.x + ds.y < 1.6))


@given(
    flip_x=st.booleans(),
    flip_y=st.booleans(),
    swap=st.sampled_from(["", "z", "a", "za"]),
    seed=st.integers(0, 99),
)
def test_the_order_of_axes_and_stations_does_not_matter(flip_x, flip_y, swap, seed):
    ds = grid().assign_coords(y=lambda ds: ds.y**1.3)
    other = ds.isel(
        x=slice(None, None, -1 if flip_x else 1), y=slice(None, None, -1 if flip_y else 1)
    )
    first = fit(ds, domain=None)
    second = fit(other.assign({name: other[name].T for name in swap}), domain=None)
    assert_same_fit(second, first, 1e-6)
    xr.testing.assert_allclose(
        second.srpde.predict(ds).prediction, first.srpde.predict().prediction, atol=1e-6
    )
    assert_same_fit(
        fit(stations().isel(station=np.random.default_rng(seed).permutation(80))),
        fit(stations()),
        1e-6,
    )


@given(
    scale=st.sampled_from([1e-3, 1, 0.3048, 1e5]),
    origin=st.sampled_from([0, -3.7, 5e6]),
    unit=st.sampled_from([1e-6, 1, 1e6]),
)
def test_units_and_origin_do_not_matter(scale, origin, unit):
    ds = stations()
    origin = origin * min(scale, 1)
    moved = ds.assign_coords(x=ds.x * scale + origin, y=ds.y * scale + origin).assign(
        a=(ds.a + 100) * unit, b=ds.b / unit, z=ds.z / unit
    )
    first = ds.srpde.fit("z", ["a", "b"], domain=SHORE, resolution=0.15)
    second = moved.srpde.fit(
        "z",
        ["a", "b"],
        domain=shapely.transform(SHORE, lambda xy: xy * scale + origin),
        resolution=0.15 * scale,
    )
    assert_close(second.fitted * unit, first.fitted, 1e-5)
    assert_close(second.coef_se * [unit**2, 1], first.coef_se, 1e-4)


@pytest.mark.parametrize("fill", [np.nan, 1e20])
@pytest.mark.parametrize("names", [("x", "y"), ("lon", "lat")])
def test_two_dimensional_coordinates(fill, names):
    ds = grid().rename(dict(zip("xy", names, strict=True)))
    land = ds.z.isnull().variable
    curved = xr.Dataset({name: (("j", "i"), ds[name].values) for name in "za"})
    for name in names:
        curved.coords[name] = (
            ("j", "i"),
            xr.where(land, fill, ds[name].variable).transpose(*ds.z.dims).values,
        )
    first, second = (data.srpde.fit("z", "a") for data in (ds, curved))
    assert second.n_obs == first.n_obs
    assert_close(second.fitted, first.fitted, 5e-3)
    assert_close(second.srpde.predict().prediction, second.fitted)


def test_four_crss():
    ds = stations()
    utm = ds.assign_coords(x=5e5 + 1e4 * ds.x, y=5e6 + 1e4 * ds.y).rio.write_crs(32632)
    shore = gpd.GeoSeries([shapely.box(4.99e5, 4.999e6, 5.11e5, 5.011e6)], crs=32632)
    points = gpd.GeoSeries.from_xy(utm.x, utm.y, crs=32632)
    mercator = points.to_crs(3857)
    dem = raster(
        lambda x, y: x - 2 * y, bounds=shore.buffer(500).to_crs(3857).total_bounds
    ).rio.write_crs(3857)
    mixed = utm.drop_vars("a").srpde.fit(
        "z", "a", domain=shore.to_crs(4326), rasters={"a": dem}, resolution=800
    )
    plain = fit(
        utm.assign(a=("station", mercator.x - 2 * mercator.y)), domain=shore, resolution=800
    )
    assert_close(mixed.fitted, plain.fitted, 0.02)
    assert_close(mixed.srpde.predict(points.to_crs(3035)).prediction, mixed.fitted, 1e-6)


def test_one_side_with_no_crs():
    ds = stations()
    shore = gpd.GeoSeries([SHORE], crs=4326)
    assert_same_fit(fit(ds, domain=shore, resolution=15_000), in_degrees(ds))
    with pytest.raises(ValueError, match=r"data has no CRS.*x \d+.* to .*x -0.1 to 1.2"):
        fit(ds.assign_coords(x=5e5 + ds.x, y=5e6 + ds.y), domain=shore)
    with pytest.raises(ValueError, match="boundary has no CRS"):
        in_degrees(ds, domain=shapely.box(5e5, 5e6, 6e5, 6e6))
    with pytest.raises(ValueError, match="target is far from the domain"):
        fit(ds, crs=32632).srpde.predict(ds.assign_coords(x=ds.x + 1e4))


def test_metres_as_degrees_and_swapped_degrees():
    ds = stations()
    with pytest.raises(ValueError, match="look like metres"):
        in_degrees(ds.assign_coords(x=5e5 + ds.x, y=5e6 + ds.y))
    with pytest.raises(ValueError, match="look like metres"):
        fit(ds, domain=gpd.GeoSeries([shapely.box(5e5, 5e6, 6e5, 6e6)], crs=4326))
    for east in (8, 120):
        with pytest.raises(ValueError, match="Latitude and longitude look swapped"):
            in_degrees(
                ds.assign_coords(x=46 + ds.y, y=east + ds.x),
                domain=gpd.GeoSeries([shapely.box(east, 46, east + 1, 47)], crs=4326),
            )


def test_projection_coordinates_in_km(tmp_path):
    ds = grid()
    km = ds.assign_coords(
        x=(500 + ds.x).assign_attrs(units="km"), y=(5000 + ds.y).assign_attrs(units="km")
    ).rio.write_crs(32632)
    metres = ds.assign_coords(x=1e3 * (500 + ds.x), y=1e3 * (5000 + ds.y))
    options = {
        "domain": gpd.GeoSeries([shapely.box(4.999e5, 4.9999e6, 5.011e5, 5.0011e6)], crs=32632),
        "resolution": 150,
    }
    result = fit(km, **options)
    assert_same_fit(result, fit(metres, **options), 1e-6)
    result.srpde.predict().prediction.rio.to_raster(tmp_path / "map.tif")
    with rioxarray.open_rasterio(tmp_path / "map.tif") as written:
        place = pyproj.Transformer.from_crs(written.rio.crs, 32632).transform(
            written.x[0].item(), written.y[0].item()
        )
    assert place == pytest.approx((5e5, 5.001e6))


def test_missing_and_repeated_places():
    ds = stations()
    ds.x[3] = np.nan
    ds.x[5], ds.y[5] = ds.x[6], ds.y[6]
    with pytest.warns(UserWarning, match="missing coordinates and were dropped: '3'"):
        result = fit(ds)
    assert result.n_obs == 79
    assert_same_fit(result, fit(ds.drop_isel(station=3)))


def test_sites_that_move_in_time_are_refused():
    ds = stations(time=3)
    with pytest.raises(ValueError, match="sites must stay put"):
        fit(ds.assign_coords(x=ds.x + 1e-3 * ds.time))


def test_xvec_and_geodataframes():
    ds = stations(time=2)
    points = shapely.points(ds.x, ds.y)
    cube = (
        ds.drop_vars(["x", "y"])
        .assign_coords(station=points)
        .xvec.set_geom_indexes("station", crs=4326)
    )
    result = fit(cube, resolution=15_000)
    expected = in_degrees(ds)
    assert_same_fit(result, expected)
    for output in (result, result.srpde.predict(cube), result.srpde.leave_one_out()):
        assert output.xindexes["station"].crs.to_epsg() == 4326
    frame = gpd.GeoDataFrame({"z": ds.z[0], "a": ds.a}, geometry=points, crs=4326)
    assert_same_fit(fit(open_stations(frame), resolution=15_000), expected.isel(time=0), 1e-5)
    assert open_stations(frame).srpde.density(domain=SHORE, smoothing=1e9).n_obs == 80


@pytest.mark.parametrize("layout", ["contiguous", "indexed", "padded"])
def test_cf_discrete_sampling(layout):
    ds = stations(30, time=3).assign_coords(time=pd.date_range("2020", periods=3))
    ds["z"] = ds.z.where(np.random.default_rng(0).uniform(size=ds.z.shape) > 0.2)
    station, step = np.nonzero(ds.z.notnull().values.T)
    file = (
        ds[["a"]]
        .assign(z=("obs", ds.z.values[step, station]), time=("obs", ds.time.values[step]))
        .assign_attrs(featureType="timeSeries")
    )
    if layout == "contiguous":
        file["row_size"] = (
            "station",
            np.bincount(station, minlength=30),
            {"sample_dimension": "obs"},
        )
    elif layout == "indexed":
        file["index"] = ("obs", station, {"instance_dimension": "station"})
    else:
        slots = pd.DataFrame(
            {"z": file.z, "time": file.time},
            [station, pd.Series(station).groupby(station).cumcount()],
        ).rename_axis(["station", "obs"])
        file = file.drop_dims("obs").merge(
            slots.to_xarray().reindex(station=range(30)).drop_vars(["station", "obs"])
        )
    assert_same_fit(fit(file), fit(ds), 1e-6)


def test_a_geotiff_with_its_band(tmp_path):
    grid().z.rio.write_crs(32632).rio.write_nodata(np.nan).rio.to_raster(tmp_path / "z.tif")
    with rioxarray.open_rasterio(tmp_path / "z.tif") as opened:
        result = opened.srpde.fit(domain=square_mesh())
    assert result.field.dims == ("mesh_node",)
    assert_same_fit(result, grid().z.srpde.fit(domain=SQUARE, resolution=0.1), 1e-6)
