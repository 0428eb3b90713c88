import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from helpers import (
    SQUARE,
    Dense,
    assert_close,
    assert_same_fit,
    no_compute,
    raster,
    smooth_covariate,
    square_mesh,
    stations,
    unrelated_raster,
)

pytestmark = unrelated_raster

MESH = square_mesh()
RASTERS = {"a": raster(np.hypot)}


def gappy(ds, share, seed=0):
    return ds.assign(z=ds.z.where(np.random.default_rng(seed).uniform(size=ds.z.shape) >= share))


@given(
    seed=st.integers(0, 1000),
    n=st.sampled_from([50, 400]),
    share=st.sampled_from([0, 0.05, 0.6]),
    smoothing=st.sampled_from([0.01, "auto", "gcv", [1e-4, 1e-2, 1]]),
    varying=st.sampled_from([None, "a", "w"]),
)
def test_a_slice_equals_its_single_fit(seed, n, share, smoothing, varying):
    ds = gappy(stations(n, seed, time=4, depth=2), share, seed)
    if varying:
        ds[varying] = ds[varying] * (1 + ds.time * ds.x)
    options = {"domain": MESH, "smoothing": smoothing, "weights": "w"}
    stack = (
        ds.transpose("time", "station", "depth")
        .srpde.fit("z", ["a", "b"], **options)
        .isel(time=2, depth=1)
    )
    single = ds.isel(time=2, depth=1).dropna("station").srpde.fit("z", ["a", "b"], **options)
    assert_same_fit(stack, single, 1e-4 if isinstance(smoothing, str) else 1e-8)
    assert stack.n_obs == single.n_obs


@pytest.mark.parametrize("share", [0, 0.1])
def test_every_verb_works_slice_by_slice(share):
    fit = gappy(stations(60, time=5), share).srpde.fit("z", "a", domain=MESH, rasters=RASTERS)
    for verb in (
        lambda fit: fit.srpde.predict(resolution=0.2, se=True),
        lambda fit: fit.srpde.aggregate(SQUARE),
        lambda fit: fit.srpde.leave_one_out(),
        lambda fit: fit.srpde.test(rng=0, null=0.9),
        lambda fit: fit.srpde.test(method="wald"),
    ):
        xr.testing.assert_allclose(verb(fit).sel(time=3), verb(fit.sel(time=3)), rtol=1e-7)


@smooth_covariate
def test_bad_slices_get_a_status_and_one_warning():
    ds = stations(50, time=6).assign(a=lambda ds: np.hypot(ds.x, ds.y) + ds.a / 8)
    good = ds.srpde.fit("z", "a", domain=MESH, rasters=RASTERS)
    ds.z[1] = np.nan
    ds.z[2] = 7.0
    ds.z[3, 2:] = np.nan
    with pytest.warns(
        UserWarning, match="6 slices, 1 are empty, 1 have too few observations, 1 are constant"
    ) as caught:
        fit = ds.srpde.fit("z", "a", domain=MESH, rasters=RASTERS)
    assert len(caught) == 1
    assert fit.status.values.tolist() == [0, 1, 3, 2, 0, 0] and fit.n_obs.values.tolist() == [
        50,
        0,
        50,
        2,
        50,
        50,
    ]
    assert_same_fit(fit.isel(time=[0, 4, 5]), good.isel(time=[0, 4, 5]))
    maps = fit.srpde.predict(resolution=0.2, se=True)
    assert maps.isel(time=[1, 3]).prediction.isnull().all() and (maps.se[2] == 0).all()
    assert_close(maps.prediction[2], np.full((5, 5), 7))
    assert fit.srpde.test(adjust="max").pvalue_adjusted.isnull().values.ravel().tolist() == [
        0,
        1,
        1,
        1,
        0,
        0,
    ]
    ds.z[4, 0] = np.inf
    assert ds.chunk(time=2).srpde.fit("z", "a", domain=MESH).status.values.tolist() == [
        0,
        1,
        3,
        2,
        7,
        0,
    ]


@pytest.mark.parametrize("lazy", [False, True])
def test_pooled_smoothing_minimises_the_summed_criterion(lazy):
    ds = gappy(stations(60, time=3), 0.1)
    fit = (
        (ds.chunk(time=1) if lazy else ds)
        .srpde.fit("z", ["a", "b"], domain=MESH, pool_smoothing=True)
        .compute()
    )
    slices = [ds.isel(time=time).dropna("station") for time in range(3)]
    best = minimize_scalar(
        lambda at: sum(Dense(MESH, one, ["a", "b"], np.exp(at)).reml for one in slices),
        bounds=(-12, 0),
    )
    assert_close(fit.smoothing, [np.exp(best.x)] * 3, 1e-4)
    listed = ds.srpde.fit(
        "z", ["a", "b"], domain=MESH, pool_smoothing=True, smoothing=[1e-8, 1e-3, 100]
    )
    assert (listed.smoothing == 1e-3).all()


def test_a_raster_that_varies_in_time_is_matched_by_label():
    ds = stations(60, time=3).drop_vars("a")
    times = xr.DataArray([5, 2, 1, 0], {"time": [5, 2, 1, 0]})
    moving = raster(lambda x, y: x) * times + raster(lambda x, y: y)
    fit = ds.srpde.fit("z", "a", domain=MESH, rasters={"a": moving}, smoothing=0.01)
    assert_same_fit(
        fit.sel(time=2), Dense(MESH, ds.sel(time=2).assign(a=2 * ds.x + ds.y), ["a"], 0.01)
    )
    assert_close(fit.srpde.predict(ds).prediction, fit.fitted)
    assert_close(
        fit.sel(time=1).srpde.predict(ds, rasters={"a": moving}).prediction, fit.fitted.sel(time=1)
    )
    with pytest.raises(ValueError, match="each 'time' of the fit once, but lacks 0"):
        ds.srpde.fit("z", "a", domain=MESH, rasters={"a": moving[..., :3]})


def test_lazy_input_builds_graphs_without_computing():
    ds = gappy(stations(50, time=6), 0.05)

    def everything(ds):
        fit = ds.srpde.fit("z", "a", domain=MESH, rasters=RASTERS, weights="w", pool_smoothing=True)
        verbs = fit.srpde
        return (
            fit,
            verbs.predict(se=True),
            verbs.test(rng=0, adjust="max"),
            verbs.aggregate(SQUARE),
            verbs.leave_one_out(),
        )

    with no_compute():
        lazy = everything(
            ds.assign(z=ds.z.chunk(time=4, station=20), a=ds.a.chunk(station=7), w=ds.w.chunk())
        )
    for ours, expected in zip(lazy, everything(ds), strict=True):
        assert any(variable.chunks for variable in ours.data_vars.values())
        xr.testing.assert_allclose(ours.compute(), expected, rtol=1e-6)


def test_a_lazy_target_gives_a_lazy_map():
    fit = stations().srpde.fit("z", "a", domain=MESH, rasters=RASTERS)
    target = raster(np.add, 30, 20)
    with no_compute():
        maps = fit.srpde.predict(target.chunk(x=8, y=11), se=True)
    assert maps.prediction.chunks == ((11, 9), (8, 8, 8, 6))
    xr.testing.assert_allclose(maps.compute(), fit.srpde.predict(target, se=True))


def test_mistakes_are_raised_at_the_call():
    ds = stations(time=4)
    lazy = ds.assign(z=ds.z.chunk(time=1), c=2 * ds.a)
    with no_compute():
        with pytest.raises(ValueError, match="collinear"):
            lazy.srpde.fit("z", ["a", "c"], domain=MESH)
        with pytest.raises(ValueError, match="not in the model"):
            lazy.srpde.test("z", "a", terms="b", domain=MESH)
        with pytest.raises(ValueError, match="varies along 'time'"):
            lazy.srpde.fit("a", "z", domain=MESH)
