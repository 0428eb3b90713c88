"""Units, names, repeats, placeholders and indexes of coordinates, as archives have them."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from xsrpde import Mesh
from xsrpde.labelled.coordinates import find_sites

from helpers import SQUARE, assert_close, assert_same_fit, grid_stack, stations

UTM = pyproj.CRS(32632)
MERCATOR = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 9.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
    "false_northing": 0.0,
}
HEIGHT = 35786023.0
GEOSTATIONARY = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": HEIGHT,
    "longitude_of_projection_origin": -75.0,
    "sweep_angle_axis": "x",
}


def grid():
    return grid_stack(1).isel(time=0, drop=True)[["z"]]


def placed(ds, x, y, units=None, names=("x", "y"), mapping=None):
    """`ds` with other coordinates."""
    units = units if isinstance(units, tuple) else (units, units)
    coords = {
        name: (axis.dims, axis.values, {"units": unit} if unit else {})
        for name, axis, unit in zip("xy", (x, y), units, strict=True)
    }
    if mapping:
        coords["projection"] = ((), 0, mapping)
    return ds.assign_coords(coords).rename(dict(zip("xy", names, strict=True)))


def in_degrees(ds):
    return placed(ds, -20 + 4 * ds.x, -40 + 3 * ds.y, names=("lon", "lat"))


def assert_same_maps(data, clean, folder, **options):
    """At true places and on its own grid, both fresh and from a file."""
    result = data.srpde.fit("z", resolution=options.pop("resolution", 80_000), **options)
    expected = clean.srpde.fit("z", domain=result.srpde.mesh)
    sites = find_sites(clean)
    lon, lat = pyproj.Transformer.from_crs(sites.crs, 4326, always_xy=True).transform(*sites.xy().T)
    result.to_netcdf(folder / "fit.nc")
    for own in (result, xr.load_dataset(folder / "fit.nc")):
        maps = own.srpde.predict()
        at_places = own.srpde.predict({"lon": lon, "lat": lat})
        assert_close(maps.prediction, expected.fitted, 1e-5)
        assert_close(at_places.prediction, expected.fitted.values.ravel(), 1e-5)
        assert_close(own.srpde.predict(maps).prediction, expected.fitted, 1e-5)


@pytest.mark.parametrize(
    ("names", "units", "factors"),
    [
        (("lon", "lat"), "radians", (np.pi / 180, np.pi / 180)),
        (("clon", "clat"), "radian", (np.pi / 180, np.pi / 180)),
        (("lonCell", "latCell"), None, (np.pi / 180, np.pi / 180)),
        (("lon", "lat"), "radians", (1, 1)),
        (("lon", "lat"), ("degrees_west", "degrees_north"), (-1, 1)),
        (("u", "v"), ("degree_W", "degrees_S"), (-1, -1)),
        (("dec_long_va", "dec_lat_va"), None, (1, 1)),
        (("nav_lon", "nav_lat"), "degrees", (1, 1)),
        (("XLONG", "XLAT"), None, (1, 1)),
        (("decimalLongitude", "decimalLatitude"), None, (1, 1)),
    ],
)
def test_angles_in_any_unit_and_under_any_name(names, units, factors, tmp_path):
    ds = grid()
    clean = in_degrees(ds)
    x, y = (
        xr.Variable(dim, factor * clean[name].values)
        for dim, name, factor in zip("xy", ("lon", "lat"), factors, strict=True)
    )
    assert_same_maps(placed(ds, x, y, units, names), clean, tmp_path, x=names[0], y=names[1])


def test_negative_degrees_west_stay_in_the_west():
    ds = in_degrees(grid())
    ds.lon.attrs["units"] = "degrees_west"
    with pytest.warns(UserWarning, match="'lon' has the units 'degrees_west', but is negative"):
        result = ds.srpde.fit()
    assert ds.lon.units == "degrees_west"
    assert_close(result.srpde.predict(in_degrees(grid())).prediction, result.fitted)


def test_names_that_only_resemble_degrees_are_planar():
    ds = stations().rename(x="longitudinal", y="lateral")
    assert ds.srpde.fit("z", x="longitudinal", y="lateral").srpde.mesh.crs is None
    with pytest.raises(ValueError, match="swapped"):
        stations().rename(x="TLONG", y="TLAT").srpde.fit("z", x="TLAT", y="TLONG")


@pytest.mark.parametrize(("units", "radians"), [("rad", 1), ("microradian", 1e-6)])
def test_scan_angles(units, radians, tmp_path):
    ds = grid()
    x = -0.03 + 0.01 * ds.x
    y = 0.08 + 0.01 * ds.y
    image = placed(ds, x / radians, y / radians, units, mapping=GEOSTATIONARY)
    image.coords["x_image"] = ((), -0.025, {"standard_name": "projection_x_coordinate"})
    clean = placed(ds, x * HEIGHT, y * HEIGHT, mapping=GEOSTATIONARY)
    assert_same_maps(image, clean, tmp_path)


@pytest.mark.parametrize(
    ("units", "metres", "mapping"),
    [
        ("ft", 0.3048, UTM.to_cf()),
        ("US_survey_foot", 1200 / 3937, UTM.to_cf()),
        ("100  km", 1e5, UTM.to_cf()),
        ("km", 1e3, {**MERCATOR, "false_easting": 500.0}),
        ("Kilometers", 1e3, {**MERCATOR, "false_easting": 5e5}),
        ("feet", 0.3048, {**MERCATOR, "false_easting": 5e5 / 0.3048}),
    ],
)
def test_lengths_and_false_origins_in_any_unit(units, metres, mapping, tmp_path):
    ds = grid()
    x = 5e5 + 1e3 * ds.x
    y = 5e6 + 1e3 * ds.y
    data = placed(ds, x / metres, y / metres, units, mapping=mapping)
    assert_same_maps(data, placed(ds, x, y, mapping=UTM.to_cf()), tmp_path, resolution=250)


@pytest.mark.parametrize("units", ["ft", "US survey feet", "0.304800609601219 metre"])
def test_feet_in_a_crs_of_feet_are_its_own(units):
    ds = stations()
    assert find_sites(placed(ds, ds.x, ds.y, units), crs=2263).factors == (1, 1)


def test_signs_of_a_missing_crs_are_pointed_out():
    ds = grid()
    lost = ds.z.rio.write_crs(4326).reset_coords(drop=True)
    with pytest.warns(UserWarning, match="grid mapping 'spatial_ref'.*crs="):
        lost.srpde.fit()
    with pytest.warns(UserWarning, match="'degrees' but have no CRS"):
        placed(ds, ds.x, ds.y, "degrees").srpde.fit()
    lost.srpde.fit(crs=4326)
    lost.srpde.fit(domain=Mesh.from_boundary(SQUARE, 0.3, crs=UTM))


def curvilinear(fill=np.nan, land=np.s_[:3, -4:]):
    row, column = np.mgrid[0:1:8j, 0:1:10j]
    lon = 10 + 9 * column + row
    lat = 58 + 3.6 * row + 0.4 * column
    z = np.sin(lon / 2) + np.random.default_rng(0).normal(0, 0.1, lon.shape)
    lon[land] = lat[land] = fill
    z[land] = np.nan
    dims = ("j", "i")
    return xr.Dataset({"z": (dims, z)}, {"lon": (dims, lon), "lat": (dims, lat)})


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_grid_that_is_written_at_every_time(steps, lazy):
    ds = curvilinear()
    stack = xr.concat([ds] * steps, "Time", data_vars="all", coords="all")
    result = (stack.chunk(Time=1) if lazy else stack).srpde.fit("z")
    expected = ds.srpde.fit("z")
    assert_same_fit(result.isel(Time=-1), expected, 1e-6)
    for target in (None, stack):
        assert_close(result.srpde.predict(target).prediction[-1], expected.fitted, 1e-6)


@settings(max_examples=5, derandomize=True)
@given(years=st.integers(1, 4), absent=st.integers(0, 29), transposed=st.booleans())
def test_stations_that_concat_repeats(years, absent, transposed):
    ds = stations(30).assign_coords(station=np.arange(30)).reset_coords()
    tables = [ds] + [ds.drop_isel(station=absent)] * (years - 1)
    joined = xr.concat(tables, "year", data_vars="all", join="outer")
    result = (joined.transpose() if transposed else joined).srpde.fit("z", domain=SQUARE)
    assert_same_fit(result.isel(year=0), ds.srpde.fit("z", domain=SQUARE), 1e-4)
    assert_close(result.isel(year=[0]).srpde.predict(ds).prediction[0], result.fitted.isel(year=0))


@pytest.mark.parametrize("dim", ["year", "survey"])
def test_repeated_stations_of_which_one_moves_are_no_grid(dim):
    joined = xr.concat([stations().reset_coords()] * 3, dim, data_vars="all")
    joined.x[1, 5] += 0.1
    with pytest.raises(ValueError, match=f"'{dim}'.*must stay put"):
        joined.srpde.fit("z")


@pytest.mark.parametrize("fill", [0, -1, -999])
@pytest.mark.parametrize("land", [np.s_[:3, -4:], np.s_[0, 4]])
def test_placeholders_of_land(fill, land):
    result = curvilinear(fill, land).srpde.fit()
    assert_same_fit(result, curvilinear(np.nan, land).srpde.fit())
    assert_close(result.srpde.predict().prediction, result.fitted)


def test_true_cells_with_equal_coordinates_are_kept():
    x, y = np.meshgrid(np.arange(-3.0, 4), np.arange(-3.0, 4))
    ds = xr.Dataset(coords={"lon": (("j", "i"), x), "lat": (("j", "i"), y)})
    assert np.isfinite(find_sites(ds).xy()).all()


@pytest.mark.parametrize(
    ("place", "message"),
    [((0, 0), r"at \(0, 0\)"), ((-1, -1), r"at \(-1, -1\)"), ((-999, -99.9), "missing coord")],
)
def test_placeholders_of_stations(place, message):
    ds = in_degrees(stations())
    ds.lon[17], ds.lat[17] = place
    with pytest.warns(UserWarning, match=f"{message}.*dropped: '17'"):
        result = ds.srpde.fit("z")
    assert_same_fit(result, ds.drop_isel(station=17).srpde.fit("z"))


@pytest.mark.parametrize("names", [("x", "y"), ("lon", "lat")])
def test_a_true_station_at_the_origin_is_kept(names):
    ds = stations()
    ds = placed(ds, 1 + ds.x, 1 + ds.y, names=names)
    ds[names[0]][0] = ds[names[1]][0] = 0
    assert ds.srpde.fit("z").n_obs == 80


def test_indexes_that_are_not_pandas():
    pytest.importorskip("xproj")
    ds = stations(time=2)
    expected = ds.srpde.fit("z", "a", weights=ds.w, crs=UTM)
    nearest = ds.set_xindex(("x", "y"), xr.indexes.NDPointIndex)
    for indexed in (ds.proj.assign_crs(spatial_ref=UTM), nearest.proj.assign_crs(crs=UTM)):
        result = indexed.srpde.fit("z", "a", weights=indexed.w)
        assert result.srpde.mesh.crs == UTM
        assert_same_fit(result, expected)
        assert_close(result.srpde.predict(indexed).prediction, expected.fitted)


def test_a_raster_and_events_with_an_xproj_crs():
    pytest.importorskip("xproj")
    height = grid_stack().a
    ds = stations().drop_vars("a").proj.assign_crs(spatial_ref=UTM)
    indexed, plain = (
        ds.srpde.fit("z", "a", domain=SQUARE, rasters={"a": own})
        for own in (height.proj.assign_crs(spatial_ref=UTM), height)
    )
    assert_same_fit(indexed, plain)
    assert ds.srpde.density(domain=SQUARE, resolution=0.3, smoothing=1).srpde.mesh.crs == UTM


def test_a_dict_of_axes_is_a_grid():
    result = stations().srpde.fit("z", "a", domain=SQUARE, resolution=0.25)
    for n_rows in (6, 4):
        axes = xr.Dataset(coords={"x": np.linspace(0, 1, 6), "y": np.linspace(1, 0, n_rows)})
        expected = result.srpde.predict(axes.assign(a=2)).prediction
        x, y = np.meshgrid(axes.x, axes.y)
        for target in ({"x": axes.x, "y": axes.y}, {"x": x, "y": y}):
            assert_close(result.srpde.predict({**target, "a": 2}).prediction, expected)
    lists = {"x": list(axes.x.values), "y": axes.y.values, "a": 2}
    xr.testing.assert_allclose(result.srpde.predict(lists).prediction, expected)
    with pytest.raises(ValueError, match=r"'x' \(3,\), 'y' \(2,\).*one length.*grid"):
        result.srpde.predict({"x": [0.1, 0.7, 0.3], "y": [0.2, 0.4], "a": 2})


def test_a_dict_of_dataarrays_keeps_their_units():
    ds = stations()
    km = placed(ds, 500 + ds.x, 5000 + ds.y, "km", mapping=UTM.to_cf())
    result = km.srpde.fit("z")
    assert_close(result.srpde.predict({"x": km.x, "y": km.y}).prediction, result.fitted)


@pytest.mark.parametrize(
    "target",
    [
        xr.Dataset(coords={"lon": [16.0, 18, 20], "lat": [-39.0, -38]}),
        xr.Dataset(coords={"x": [4e5, 6e5], "y": [5e6, 6e6]}).rio.write_crs(UTM),
        {"lon": [-39], "lat": [-18]},
    ],
)
def test_a_target_with_no_point_inside_is_pointed_out(target):
    result = in_degrees(stations(time=2)).chunk(time=1).srpde.fit("z")
    with pytest.warns(UserWarning, match="No point of the target is inside"):
        maps = result.srpde.predict(target)
    assert maps.prediction.isnull().all()


def test_large_targets_stay_lazy_and_find_a_small_domain():
    result = stations(time=2).chunk(time=1).srpde.fit("z", domain=SQUARE)
    wide = np.linspace(-1500, 1500, 6001)
    assert result.srpde.predict(resolution=1 / 6000).prediction.shape == (2, 6000, 6000)
    assert result.srpde.predict(xr.Dataset(coords={"x": wide, "y": wide})).prediction.chunks


@pytest.mark.parametrize("covariate", ["lon", "lat"])
def test_a_coordinate_as_a_covariate_keeps_its_sign_when_one_axis_counts_west(covariate):
    ds = stations()
    lon = (10 + ds.x).assign_attrs(units="degrees_west")
    lat = (50 + ds.y).assign_attrs(units="degrees_north")
    ds = xr.Dataset({"z": ds.z.variable}, {"lon": lon.variable, "lat": lat.variable})
    fit = ds.srpde.fit("z", covariate, resolution=20_000)
    maps = fit.srpde.predict({"lon": -lon.values, "lat": lat.values})
    np.testing.assert_allclose(maps.prediction, fit.fitted, atol=1e-6)
