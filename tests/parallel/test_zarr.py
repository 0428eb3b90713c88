"""Every lazy result goes to Zarr as it is."""

import tempfile
from pathlib import Path
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xsrpde
from xsrpde.parallel.chunks import task_chunks

from helpers import grid_stack, no_compute, raster, square_mesh, stations, surface

VERBS = {
    "fit": lambda fit, ds: fit,
    "predict": lambda fit, ds: fit.srpde.predict(ds.drop_vars("z"), se=True),
    "wald": lambda fit, ds: fit.srpde.test(method="wald", adjust="holm"),
    "resampled": lambda fit, ds: fit.srpde.test(n_resamples=49, rng=0, adjust="max"),
    "aggregate": lambda fit, ds: fit.srpde.aggregate(
        shapely.box(0, 0, 0.5, 1), rasters={"a": raster(surface)}
    ),
    "leave_one_out": lambda fit, ds: fit.srpde.leave_one_out(),
    "variogram": lambda fit, ds: fit.srpde.variogram(n_bins=3, n_resamples=19, rng=0),
}

pytestmark = pytest.mark.filterwarnings("ignore:The raster 'a'|'a' runs from")


@pytest.fixture(autouse=True, scope="module")
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def fitted(ds, covariates=("a",), **options):
    return ds.srpde.fit("z", covariates, domain=square_mesh(0.4), smoothing=0.1, **options)


def through_zarr(result, store, **options):
    assert result.chunks  # xarray refuses this if the variables' chunks differ
    result.to_zarr(store, consolidated=False, **options)
    return xr.open_zarr(store, consolidated=False)


def assert_same_values(found, expected):
    assert set(found.variables) == set(expected.variables)
    for name in expected.data_vars:
        xr.testing.assert_allclose(found.variables[name], expected.variables[name], atol=1e-7)


@st.composite
def chunkings(draw, size):
    """Even chunks, or cuts anywhere."""
    cuts = st.sets(st.integers(0, size), max_size=3)
    uneven = cuts.map(lambda inner: tuple(np.diff(sorted({0, *inner, size})).tolist()))
    return draw(st.integers(max(1, size // 4), size) | uneven)


@pytest.mark.parametrize("verb", VERBS)
@settings(max_examples=5)
@given(data=st.data())
@pytest.mark.slow
def test_any_lazy_result_is_written_and_read_back(verb, data):
    days = data.draw(st.sampled_from([11, 7, 14, 2, 1]), "days")
    ds = stations(24, time=days)
    ds["shift"] = 0.1 * ds.z.roll(station=1)
    lazy = ds.copy()
    for name in ("z", "a", "shift"):
        chunks = {dim: data.draw(chunkings(size), dim) for dim, size in ds[name].sizes.items()}
        lazy[name] = ds[name].variable.chunk(chunks)
    options = {} if verb == "aggregate" else {"offset": "shift"}
    task_values = data.draw(st.sampled_from([1000, 700, 150, 10**6]), "values in a task")

    expected = VERBS[verb](fitted(ds, **options), ds)
    with mock.patch("xsrpde.parallel.slices._TASK_VALUES", task_values):
        result = VERBS[verb](fitted(lazy, **options), lazy)

    with tempfile.TemporaryDirectory() as folder:
        assert_same_values(through_zarr(result, Path(folder) / "result.zarr"), expected)


@pytest.mark.parametrize("verb", ["fit", "predict", "wald"])
@pytest.mark.parametrize(
    "chunks",
    [(1000, 1000, 1000, 650), (3653,), (2500, 2500, 1), (366, 365, 365, 365) * 3],
    ids=["thousands", "whole", "one over", "years"],
)
def test_years_of_days_go_to_zarr(tmp_path, verb, chunks):
    ds = stations(time=sum(chunks)).chunk(time=chunks)
    fit = ds.srpde.fit("z", ["a"], domain=square_mesh(0.2))
    stored = through_zarr(VERBS[verb](fit, ds), tmp_path / "result.zarr", compute=False)
    assert stored.sizes["time"] == sum(chunks)


@pytest.mark.parametrize("cells", [300, 700])
def test_maps_of_a_year_go_to_zarr(tmp_path, cells):
    maps = fitted(stations(time=365).chunk(time=100), ()).srpde.predict(resolution=1 / cells)
    stored = through_zarr(maps, tmp_path / "maps.zarr", compute=False)
    assert stored.prediction.shape == (365, cells, cells)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_selection_from_a_store_goes_to_another(tmp_path, zarr_format):
    ds = stations(24, time=14).assign_coords(time=pd.date_range("2001-01-01", periods=14))
    ds = ds.assign_coords(issued=ds.time - np.timedelta64(6, "h"))
    later = {"time": slice(3, None)}
    opened = through_zarr(ds.chunk(time=4, station=10), tmp_path / "in", zarr_format=zarr_format)

    fit = through_zarr(fitted(opened.isel(later)), tmp_path / "fit")
    expected = fitted(ds.isel(later))
    assert_same_values(fit, expected)
    np.testing.assert_array_equal(fit.issued, ds.issued[3:])

    for verb in ("predict", "wald", "leave_one_out"):
        result = VERBS[verb](fit.isel(later), opened[["z", "a"]].isel(time=slice(6, None)))
        in_memory = VERBS[verb](expected.isel(later), ds.isel(time=slice(6, None)))
        assert_same_values(through_zarr(result, tmp_path / verb), in_memory)


def test_a_fit_with_no_covariates_and_two_stacked_dimensions(tmp_path):
    ds = stations(24, run=3, time=5)
    fit = fitted(ds.chunk(run=(1, 2), time=(2, 3)), ())
    assert_same_values(through_zarr(fit, tmp_path / "fit.zarr"), fitted(ds, ()))


def test_a_grid_in_uneven_tiles_keeps_its_rasters(tmp_path):
    ds = grid_stack(5)
    fit = fitted(ds.chunk(time=(2, 3), y=(3, 4), x=(2, 7)), ["a", "t"])
    expected = fitted(ds, ["a", "t"])
    assert_same_values(through_zarr(fit, tmp_path / "fit.zarr"), expected)
    maps = through_zarr(fit.srpde.predict(), tmp_path / "maps.zarr")
    assert_same_values(maps, expected.srpde.predict())


def test_a_functional_fit_in_uneven_chunks(tmp_path):
    ds = stations(24, run=3, time=12)
    lazy = ds.chunk(run=(1, 2), time=(5, 7), station=(4, 20))
    fit = lazy.srpde.fit("z", ["a"], model=xsrpde.Functional("time"))
    expected = ds.srpde.fit("z", ["a"], model=xsrpde.Functional("time"))
    assert_same_values(through_zarr(fit, tmp_path / "fit.zarr"), expected)


def test_a_daily_raster_gets_small_tiles_beside_long_chunks():
    grid = raster(surface, 1500, 1500)
    daily = da.ones((200, *grid.shape), chunks=(1, -1, -1))
    rasters = {"r": xr.DataArray(daily, {"time": np.arange(200), **grid.coords})}
    fit = fitted(stations(24, time=200).chunk(time=100), ["r"], rasters=rasters)
    assert fit.chunks["time"] == (100, 100)
    assert 8 * np.prod(fit.raster_0.data.chunksize) <= 2**27


def test_regular_chunks_are_kept_and_nothing_is_computed():
    ds = stations(24, time=10)
    lazy = ds.assign(z=ds.z.variable.chunk({"time": 4}))
    with no_compute():
        assert fitted(lazy).chunks["time"] == (4, 4, 2)


def test_tasks_divide_the_chunks_of_the_input_where_they_can():
    response = xr.Variable("time", da.empty(2100, chunks=1000))
    assert task_chunks([response], response.sizes, 400) == {"time": (250,) * 8 + (100,)}
