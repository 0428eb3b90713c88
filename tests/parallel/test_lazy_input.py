"""Building the graph of a lazy stack never holds a value for each slice and site."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

from helpers import assert_same_fit, square_mesh, stations

SKY = {"flag_values": [0, 1, 2], "flag_meanings": "clear cloud rain"}
SEASONS = ["winter", "spring", "summer", "autumn"]
WORDS = np.array(["clear", "cloud", "rain"])


def fitted(ds, covariates, **options):
    return ds.srpde.fit("z", covariates, domain=square_mesh(0.4), smoothing=0.1, **options)


@pytest.fixture(scope="module")
def long_stack():
    """Each variable over days and stations would take 32 MB."""
    rng = da.random.default_rng(0)
    dims = ("time", "station")
    classes = rng.integers(0, 3, (4000, 1000), chunks=(50, -1))
    return stations(1000).assign(
        z=(dims, rng.normal(size=classes.shape, chunks=classes.chunks)),
        sky=(dims, classes, SKY),
        words=(dims, classes.map_blocks(WORDS.astype(object).take, dtype=object)),
        season=("time", np.resize(SEASONS, 4000)),
        daily=("time", np.linspace(1, 2, 4000)),
        tries=("time", np.resize([10, 20], 4000)),
    )


@pytest.mark.parametrize(
    ("covariates", "options"),
    [
        (["sky"], {}),
        (["words"], {}),
        ([("season", "w")], {}),
        (["a", ("daily", "w")], {}),
        (["a"], {"weights": "daily"}),
        (["a"], {"trials": "tries", "family": "binomial"}),
    ],
    ids=["flags", "text", "slope by season", "fixed and varying", "weights", "trials"],
)
def test_the_call_takes_little_memory(long_stack, covariates, options):
    with dask.config.set(scheduler="synchronous"):
        fitted(long_stack.isel(time=slice(50)), covariates, **options)  # loads what any call loads
        tracemalloc.start()
        try:
            fit = fitted(long_stack, covariates, **options)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert fit.coef.chunks is not None
    assert peak < 16e6


FORMS = {
    "flags": lambda codes: (codes, SKY),
    "flags with a fill value": lambda codes: (codes.astype("i1"), {**SKY, "_FillValue": 3}),
    "flags with NaN": lambda codes: (np.where(codes == 3, np.nan, codes), SKY),
    "text": lambda codes: (np.array(["rain", "cloud", "clear", ""])[codes], {}),
    "bytes": lambda codes: (np.array([b"rain", b"cloud", b"clear", b""])[codes], {}),
    "objects": lambda codes: (np.array(["rain", 7, "clear", None], object)[codes], {}),
    "numbers as objects": lambda codes: (codes.astype(object), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_lazy_categories_are_read_like_those_in_memory(form):
    ds = stations(60, time=5)
    codes = np.random.default_rng(0).integers(0, 4, ds.z.shape)
    codes[:2] = np.maximum(codes[:2], 1)  # the first chunk lacks a category
    codes[4] = 3  # and the last has none
    ds["sky"] = (ds.z.dims, *FORMS[form](codes))
    lazy = ds.chunk(time=2, station=25)

    fit = fitted(lazy, ["sky"])
    expected = fitted(ds.isel(time=[2, 3]), ["sky"])

    assert fit.covariate_values_0.chunks is not None or form == "numbers as objects"
    assert list(fit.covariate.values) == list(expected.covariate.values)
    assert_same_fit(fit.isel(time=[2, 3]), expected)
    maps = fit.srpde.predict(lazy[["sky"]]).isel(time=[2, 3])
    xr.testing.assert_allclose(maps, expected.srpde.predict(ds[["sky"]].isel(time=[2, 3])))


def test_a_design_that_is_built_in_blocks_gives_the_same_fit():
    ds = stations(60, time=7)
    ds["daily"] = ("time", np.linspace(1, 2, 7))
    lazy = ds.assign(z=ds.z.variable.chunk({"time": (3, 4), "station": 25}))
    covariates = ["a", ("daily", "b")]
    expected = fitted(ds, covariates, weights="daily")
    assert_same_fit(fitted(lazy, covariates, weights="daily"), expected)
