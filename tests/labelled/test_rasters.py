"""Raster files as covariates and as targets, and constants in their place."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio import Affine
from rasterio.enums import ColorInterp

import xsrpde
from xsrpde.labelled.rasters import read_raster

from helpers import (
    SQUARE,
    assert_close,
    assert_same_fit,
    no_compute,
    raster,
    square_mesh,
    stations,
)

SMALL = {"domain": square_mesh(0.25), "smoothing": 1e-2}
NORTH_UP = Affine(0.05, 0, 0, 0, -0.05, 1)  # 20 x 20 cells cover the square
# 40 x 40 cells of each cover it.
SLANTED = {
    "rotated": Affine(0.04, 0.03, -0.9, 0.03, -0.04, 0.7),
    "sheared": Affine(0.05, 0.015, -0.8, 0, -0.05, 1.5),
    "quarter turn": Affine(0, 0.05, -0.5, -0.05, 0, 1.5),
}
HEIGHTS = np.random.default_rng(1).integers(100, 200, (20, 20))
KNOWN = np.broadcast_to(np.arange(20) >= 6, (20, 20))
OPENERS = {
    "path": lambda path: path,
    "rioxarray": rioxarray.open_rasterio,
    "masked": lambda path: rioxarray.open_rasterio(path, masked=True),
    "lazy": lambda path: rioxarray.open_rasterio(path, chunks=8),
    "xarray": lambda path: xr.open_dataset(path, engine="rasterio"),
    "no coordinates": lambda path: rioxarray.open_rasterio(path, parse_coordinates=False),
}

each_opener = pytest.mark.parametrize("opener", OPENERS.values(), ids=OPENERS)


def new_geotiff(path, shape, transform, dtype="float64", count=1, **options):
    size = {"height": shape[0], "width": shape[1], "count": count}
    return rasterio.open(path, "w", "GTiff", transform=transform, dtype=dtype, **size, **options)


def cells_of(source, mesh=SMALL["domain"]):
    return read_raster(source, "height", mesh).column.values


def centres(transform, size=40):
    column, row = np.meshgrid(np.arange(size) + 0.5, np.arange(size) + 0.5)
    x = transform.a * column + transform.b * row + transform.c
    y = transform.d * column + transform.e * row + transform.f
    return x, y


@cache
def plain_fit():
    return stations().srpde.fit("z", ["a"], **SMALL)


def sampled(source):
    """The raster at the stations, as `predict` reads it."""
    fit = plain_fit()
    maps = fit.srpde.predict(stations().drop_vars("a"), rasters={"a": source})
    return (maps.prediction - maps.field) / fit.coef.item()


# Gaps


def with_mask_band(path, dtype="float32", **options):
    with new_geotiff(path, (20, 20), NORTH_UP, dtype, **options) as file:
        file.write(np.where(KNOWN, HEIGHTS, 0).astype(dtype), 1)
        file.write_mask(KNOWN)
    return path


def with_alpha_band(path, dtype="uint8"):
    with new_geotiff(path, (20, 20), NORTH_UP, dtype, count=2) as file:
        file.colorinterp = [ColorInterp.gray, ColorInterp.alpha]
        file.write(np.stack([np.where(KNOWN, HEIGHTS, 0), 255 * KNOWN]).astype(dtype))
    return path


@each_opener
@pytest.mark.parametrize("write", [with_mask_band, with_alpha_band])
@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_mask_and_alpha_bands_mark_gaps(tmp_path, opener, write, dtype):
    source = opener(write(tmp_path / "dem.tif", dtype))
    assert_close(cells_of(source), np.where(KNOWN, HEIGHTS, np.nan))


def test_stations_in_a_masked_gap_are_left_out(tmp_path):
    x, y = centres(NORTH_UP, 20)
    with_nan = xr.DataArray(np.where(KNOWN, HEIGHTS, np.nan), {"y": y[:, 0], "x": x[0]})
    fits = []
    for source in (with_mask_band(tmp_path / "dem.tif"), with_nan):
        with pytest.warns(UserWarning, match="'height' has no value at"):
            fits.append(stations().srpde.fit("z", ["height"], rasters={"height": source}, **SMALL))
    assert_same_fit(*fits)


@each_opener
def test_nodata_applies_beside_a_mask_band(tmp_path, opener):
    nodata = HEIGHTS[0, -1]
    source = opener(with_mask_band(tmp_path / "dem.tif", "int16", nodata=nodata))
    assert_close(cells_of(source), np.where(KNOWN & (nodata != HEIGHTS), HEIGHTS, np.nan))


@pytest.mark.parametrize("write", [with_mask_band, with_alpha_band])
def test_packing_applies_beside_a_mask(tmp_path, write):
    path = write(tmp_path / "dem.tif", "int16")
    with rasterio.open(path, "r+") as file:
        file.scales = [0.1] * file.count
        file.offsets = [5] * file.count
    unpacked = rioxarray.open_rasterio(path, mask_and_scale=True)
    for source in (path, unpacked, unpacked.sel(band=1)):
        assert_close(cells_of(source), np.where(KNOWN, 5 + HEIGHTS / 10, np.nan), 1e-6)


@pytest.mark.parametrize("write", [with_mask_band, with_alpha_band])
def test_gaps_follow_a_selection_and_stay_lazy(tmp_path, write):
    whole = rioxarray.open_rasterio(write(tmp_path / "dem.tif"), chunks=8)
    part = whole.isel(band=0, x=slice(None, 2, -2)).transpose()
    with no_compute():
        cells = cells_of(part)
    assert_close(cells, np.where(KNOWN, HEIGHTS, np.nan)[:, :2:-2])


def test_gaps_that_were_filled_stay_filled(tmp_path):
    filled = rioxarray.open_rasterio(with_mask_band(tmp_path / "dem.tif")).load()
    filled.values[0, ~KNOWN] = 150
    assert_close(cells_of(filled), np.where(KNOWN, HEIGHTS, 150))


def test_a_mask_that_was_lost_in_regridding_is_pointed_out(tmp_path):
    dem = rioxarray.open_rasterio(with_mask_band(tmp_path / "dem.tif", crs=32632))
    with pytest.warns(UserWarning, match="'height'.*masked=True"):
        cells_of(dem.rio.reproject(32632, resolution=0.07, nodata=np.nan))
    cells_of(dem.isel(x=slice(6, None)).rio.reproject(32632, resolution=0.07, nodata=np.nan))


def test_a_target_that_holds_the_covariate_has_its_gaps(tmp_path):
    target = rioxarray.open_rasterio(with_mask_band(tmp_path / "dem.tif"), default_name="a")
    fit = stations().assign(a=lambda ds: 150 + 20 * ds.a).srpde.fit("z", ["a"], **SMALL)
    np.testing.assert_array_equal(fit.srpde.predict(target).prediction.notnull(), KNOWN)


@pytest.mark.parametrize("code", [-9999, 1e20])
def test_an_undeclared_fill_value_is_pointed_out(code):
    height = raster(lambda x, y: x + y**2)
    height[:2, :2] = code  # where no station is
    ds = stations()
    ds = ds.isel(station=(ds.x > 0.15) | (ds.y < 0.85))
    with pytest.warns(UserWarning, match="'height' has 4 "):
        ds.srpde.fit("z", ["height"], rasters={"height": height}, **SMALL)
    with pytest.warns(UserWarning, match="'a' has 4 "):
        plain_fit().srpde.predict({"x": 0.5, "y": 0.5}, rasters={"a": height})


def test_cells_that_no_map_uses_may_hold_anything():
    far = raster(lambda x, y: np.where(x > 2, -9999, y), 61, bounds=(0, 0, 3, 1))
    beside = far.where(far.x < 1.04, -np.inf)
    for source in (far, beside):
        assert_close(sampled(source), stations().y)


# Files


@pytest.mark.parametrize("transform", [NORTH_UP, SLANTED["rotated"]], ids=["north up", "rotated"])
def test_only_the_needed_window_of_a_file_is_read(tmp_path, transform):
    values = np.random.default_rng(1).normal(size=(60, 60)).astype("float32")
    for name, size in {"small.tif": 60, "big.tif": 6000}.items():
        layout = {"tiled": True, "sparse_ok": True}
        with new_geotiff(tmp_path / name, (size, size), transform, "float32", **layout) as file:
            file.write(values, 1, window=((0, 60), (0, 60)))
    expected = sampled(tmp_path / "small.tif")

    tracemalloc.start()
    try:
        found = sampled(tmp_path / "big.tif")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert_close(found, expected)
    assert peak < 10e6


def slanted_geotiff(path, transform, **options):
    """Each cell holds its own x."""
    with new_geotiff(path, (40, 40), transform, **options) as file:
        file.write(centres(transform)[0], 1)
    return path


@each_opener
@pytest.mark.parametrize("transform", SLANTED.values(), ids=SLANTED)
def test_a_slanted_geotiff_serves_as_a_covariate(tmp_path, opener, transform):
    source = opener(slanted_geotiff(tmp_path / "survey.tif", transform))
    np.testing.assert_allclose(sampled(source), stations().x, atol=0.015)


@pytest.mark.parametrize("rows", [slice(3, None), slice(None, None, -1), np.r_[0, 2:40]])
def test_a_selection_from_a_slanted_geotiff_keeps_its_place(tmp_path, rows):
    whole = rioxarray.open_rasterio(slanted_geotiff(tmp_path / "survey.tif", SLANTED["rotated"]))
    np.testing.assert_allclose(sampled(whole.isel(y=rows)), stations().x, atol=0.015)


def test_a_selection_with_no_coordinates_is_refused(tmp_path):
    whole = OPENERS["no coordinates"](slanted_geotiff(tmp_path / "survey.tif", SLANTED["rotated"]))
    with pytest.raises(ValueError, match=r"raster 'a'.*was since cut"):
        sampled(whole.isel(x=slice(3, None)))


def test_a_slanted_geotiff_may_cross_the_date_line(tmp_path):
    transform = Affine(0.04, 0.03, 178.8, 0.03, -0.04, 0.7)
    path = slanted_geotiff(tmp_path / "survey.tif", transform, crs=4326)
    ds = stations().rename(x="lon", y="lat")
    ds["lon"] = ds.lon / 2 - 179.9
    fit = ds.srpde.fit("z", ["h"], rasters={"h": path}, resolution=20_000, smoothing=1e8)
    np.testing.assert_allclose(fit.covariate_values_0, ds.lon + 360, atol=0.015)


def test_a_slanted_geotiff_elsewhere_is_refused(tmp_path):
    path = slanted_geotiff(tmp_path / "survey.tif", Affine(0.04, 0.03, 50, 0.03, -0.04, 0.7))
    with pytest.raises(ValueError, match="'a' does not overlap"):
        sampled(path)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(0, 2 * np.pi), st.floats(-0.3, 0.3))
def test_no_angle_or_shear_moves_a_raster(angle, shear):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    steps = 0.05 * turn @ [[1, shear], [0, -1]]
    corner = 0.5 - steps @ [20, 20]
    transform = Affine(*np.column_stack([steps, corner]).ravel())
    source = xr.DataArray(centres(transform)[1], dims=("y", "x")).rio.write_transform(transform)
    np.testing.assert_allclose(sampled(source), stations().y, atol=0.02)


@each_opener
@pytest.mark.parametrize("transform", SLANTED.values(), ids=SLANTED)
def test_a_slanted_geotiff_serves_as_a_target(tmp_path, opener, transform):
    fit = stations().srpde.fit("z", **SMALL)
    x, y = centres(transform)
    expected = fit.srpde.predict({"x": x.ravel(), "y": y.ravel()}).prediction
    found = fit.srpde.predict(
        opener(slanted_geotiff(tmp_path / "survey.tif", transform))
    ).prediction
    assert found.dims == ("y", "x")
    inside = (abs(x - 0.5) < 0.499) & (abs(y - 0.5) < 0.499)  # rounding decides on the edge
    assert_close(found.values[inside], expected[inside.ravel()])


# rioxarray cannot write a grid that is turned by a right angle.
@pytest.mark.parametrize("transform", [SLANTED["rotated"], SLANTED["sheared"]])
def test_a_slanted_geotiff_is_fitted_and_its_map_is_written_in_place(tmp_path, transform):
    path = slanted_geotiff(tmp_path / "survey.tif", transform, crs=32632)
    maps = rioxarray.open_rasterio(path).srpde.fit(**SMALL).srpde.predict().prediction
    inside = maps.notnull().values
    np.testing.assert_allclose(maps.values[inside], centres(transform)[0][inside], atol=0.1)
    maps.rio.to_raster(tmp_path / "map.tif", recalc_transform=False)
    with rasterio.open(tmp_path / "map.tif") as written:
        assert written.transform.almost_equals(transform)


# Constants


@pytest.mark.parametrize("value", [2, 2.0, np.float32(2), xr.DataArray(2.0)], ids=repr)
def test_a_number_holds_a_covariate_constant(value):
    assert_close(sampled(value), np.full(80, 2))


def test_a_constant_outranks_the_targets_variable_and_the_stored_raster():
    fit = stations().srpde.fit("z", ["h"], rasters={"h": raster(np.hypot)}, **SMALL)
    for target in (None, stations().assign(h=stations().w)):
        maps = fit.srpde.predict(target, rasters={"h": 0})
        assert_close(maps.prediction, maps.field)


@pytest.mark.filterwarnings("ignore:The map of .z. is negative")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_constant_gives_the_means_and_errors_of_a_flat_raster(family):
    ds = stations().assign(z=lambda ds: np.round(np.exp(ds.z / 2)))
    fit = ds.srpde.fit("z", ["a"], family=family, **SMALL)
    constant = {"a": 1.5}
    flat = {"a": raster(lambda x, y: 0 * x + 1.5)}
    xr.testing.assert_allclose(
        fit.srpde.aggregate(SQUARE, rasters=constant), fit.srpde.aggregate(SQUARE, rasters=flat)
    )
    xr.testing.assert_allclose(
        fit.srpde.predict(se=True, rasters=constant), fit.srpde.predict(se=True, rasters=flat)
    )


@cache
def soil_fit():
    soil = np.resize(["clay", "sand", "silt/loam"], 80)
    return stations().assign(soil=("station", soil)).srpde.fit("z", ["soil"], **SMALL)


@pytest.mark.parametrize("label", ["clay", "sand", "silt/loam"])
def test_a_label_holds_a_category_constant(label):
    fit = soil_fit()
    point = {"x": 0.3, "y": 0.6}
    expected = fit.srpde.predict({**point, "soil": label}).prediction
    found = fit.srpde.predict(point, rasters={"soil": label})
    assert_close(found.prediction, expected)

    mean, baseline = (fit.srpde.aggregate(SQUARE, rasters={"soil": one}) for one in (label, "clay"))
    assert_close(mean.prediction - baseline.prediction, (found.prediction - found.field).values)


def test_constants_that_cannot_apply_are_refused():
    with pytest.raises(ValueError, match=r"'soil' constant at 'snad'.*Did you mean 'sand'"):
        soil_fit().srpde.predict(rasters={"soil": "snad"})
    with pytest.raises(ValueError, match="'a' constant at nan"):
        sampled(np.nan)
    with pytest.raises(TypeError, match="constant in `predict`"):
        stations().srpde.fit("z", ["a"], rasters={"a": 1}, **SMALL)


def test_a_constant_far_from_the_data_is_pointed_out():
    with pytest.warns(UserWarning, match="'a' is 100 where the map is made"):
        sampled(100)


@pytest.mark.parametrize(
    "parts", [{"advection": []}, {"diffusion": [[], []]}, {"forcing": lambda x, y: ()}]
)
def test_an_empty_coefficient_is_refused_by_name(parts):
    (name,) = parts
    with pytest.raises(ValueError, match=f"{name} is empty"):
        stations().srpde.fit("z", operator=xsrpde.PDE(**parts), **SMALL)
