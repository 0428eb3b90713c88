from types import SimpleNamespace

import dask
import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import pdist

from xsrpde import Mesh, RandomShift
from xsrpde.geometry.shifts import Shifter
from xsrpde.inference.random_shift import RandomShifts
from xsrpde.inference.shifted_maps import GridMap, dependence

from helpers import SQUARE, Dense, assert_close, raster, square_mesh, stations, unrelated_raster

MESH = square_mesh()
STATISTICS = ["covariance", "distance-covariance", "kendall"]


def oracle(statistic, a, b):
    if statistic == "distance-covariance":
        import dcor  # it compiles on import, which two test workers must not do at once

        means = [2 * pdist(values[:, None]).sum() / len(a) ** 2 for values in (a, b)]
        return len(a) * dcor.distance_covariance_sqr(a, b, method="naive") / np.prod(means)
    return stats.kendalltau(a, b).statistic if statistic == "kendall" else np.cov(a, b)[0, 1]


@pytest.mark.parametrize("statistic", STATISTICS)
@given(seed=st.integers(0, 1000), n=st.integers(12, 200), digits=st.sampled_from([0, 1, 9]))
def test_statistics_agree_with_dcor_and_scipy(statistic, seed, n, digits):
    a, b = np.random.default_rng(seed).normal(size=(2, n)).round(digits) * 2
    a = np.sort(a)
    b[::7] = np.nan
    kept = ~np.isnan(b)
    assert dependence(statistic, a, b[None])[0] == pytest.approx(
        [oracle(statistic, a[kept], b[kept]), kept.sum()], abs=1e-9
    )


@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize("torus", [False, True])
def test_a_grid_shift_pairs_the_right_cells(statistic, torus):
    residual, covariate = np.random.default_rng(0).normal(size=(2, 10, 20))
    residual[2, 3] = covariate[5, 5] = np.nan
    shifted = GridMap(
        statistic, Shifter(MESH._region, torus, None), np.array([0.05, -0.1]), residual, covariate
    )
    # Three cells east and two north, where rows run south.
    moved = np.roll(covariate, (-2, 3), axis=(0, 1))
    if not torus:
        moved[-2:] = np.nan
        moved[:, :3] = np.nan
    kept = ~np.isnan(moved + residual)
    assert_close(
        shifted.statistics(np.array([[0.15, 0.2]]))[0],
        [oracle(statistic, residual[kept], moved[kept]), kept.sum()],
    )


def test_shifts_on_the_globe_keep_distances_and_the_mask_is_exact():
    shore = shapely.Point(175, 60).buffer(12).difference(shapely.Point(172, 61).buffer(3))
    region = Mesh.from_boundary(gpd.GeoSeries([shore], crs=4326), 2e5)._region
    xy = np.random.default_rng(0).uniform([163, 48], [187, 72], (5000, 2))
    xy[0] = 175, 60
    moved, inside = Shifter(region, False, None, 10**9).sources(xy, np.array([[3e5, -4e5]]))
    np.testing.assert_array_equal(inside, shapely.intersects_xy(shore, *moved.T))
    geod = pyproj.Geod(a=region.surface.radius, f=0)
    assert_close(geod.inv(*moved[:-1].T, *moved[1:].T)[2], geod.inv(*xy[:-1].T, *xy[1:].T)[2])
    assert geod.inv(*xy[0], *moved[0])[::2] == pytest.approx((np.degrees(np.arctan2(-3, 4)), 5e5))


def test_the_residual_keeps_the_field(monkeypatch):
    monkeypatch.setattr(RandomShifts, "_comparable", lambda self, values, counts: values)
    ds = stations()
    result = ds.srpde.test(
        "z",
        ["a", "b"],
        terms="a",
        domain=MESH,
        smoothing=0.01,
        method="random-shift",
        n_resamples=99,
    )
    residual = ds.z - Dense(MESH, ds, ["b"], 0.01).coef * ds.b
    assert_close(result.statistic, [np.cov(residual, ds.a)[0, 1]])
    assert result.srpde.plot() is not None and "random-shift" in result.srpde.summary()


@pytest.mark.parametrize("nuisance", ["linear", "additive", "kernel"])
def test_nuisance_models_and_theta(nuisance):
    """`c` is b² and noise. It has no effect of its own, which only a curved model of b can see."""
    ds = stations(300, noise=0.1)
    ds = ds.assign(z=ds.z - ds.a + 2 * ds.b**2, c=ds.b**2 + ds.a, d=ds.b + 0.3 * ds.a)

    def statistic(covariate, theta=1.0):
        method = RandomShift(nuisance=nuisance, theta=theta)
        return abs(
            ds.srpde.test(
                "z", ["b", covariate], terms=covariate, domain=MESH, method=method, n_resamples=19
            ).statistic.item()
        )

    assert (statistic("c") > 30) == (nuisance == "linear")
    ds["z"] = ds.z - 2 * ds.b**2 + 3 * ds.b
    assert statistic("d", 0.0) > 4 * statistic("d")


def test_distance_covariance_finds_a_quadratic_effect():
    rough = raster(lambda x, y: np.random.default_rng(0).normal(size=x.shape), 30, 30)
    ds = stations(200)
    ds["a"] = rough.sel(x=ds.x, y=ds.y, method="nearest").variable
    options = {"domain": MESH, "rasters": {"a": rough}, "n_resamples": 499, "rng": 0}
    for correction in ("variance", "torus"):
        result = ds.assign(z=ds.a**2 + ds.b / 2).srpde.test(
            "z", "a", method=RandomShift("distance-covariance", correction), **options
        )
        assert result.pvalue < 0.01


@pytest.mark.parametrize("statistic", STATISTICS)
def test_false_positives_between_two_smooth_fields(statistic):
    ds = stations(60)
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(
        np.exp(-np.hypot(*(np.subtract.outer(v.values, v.values) for v in (ds.x, ds.y))) / 0.2)
    )
    ds = ds.assign(
        {name: (("replicate", "station"), rng.normal(size=(200, 60)) @ root.T) for name in "za"}
    )
    result = ds.srpde.test(
        "z", "a", domain=MESH, method=RandomShift(statistic), n_resamples=99, rng=0
    )
    assert (result.pvalue <= 0.1).mean() == pytest.approx(0.1, abs=0.06)


def test_a_trend_that_the_covariate_shares_with_the_field_is_no_effect():
    rng = np.random.default_rng(5)
    valley = Mesh.from_boundary(shapely.box(0, 0, 8, 1), 0.3)
    options = {"domain": valley, "method": "random-shift", "n_resamples": 199, "rng": 0}

    def rejects(effect):
        x = rng.uniform(0, 8, 100)
        y = rng.uniform(0, 1, 100)
        w = x + rng.normal(size=100)
        values = {"w": w, "z": x + effect * w + rng.normal(size=100), "x": x, "y": y}
        ds = xr.Dataset({name: ("station", own) for name, own in values.items()})
        return ds.srpde.test("z", "w", **options).pvalue.item() <= 0.05

    assert sum(rejects(0) for _ in range(60)) <= 10
    assert sum(rejects(3) for _ in range(10)) >= 5


@pytest.mark.parametrize("statistic", ["covariance", "kendall"])
@pytest.mark.parametrize("alternative", ["two-sided", "less"])
@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 100), common=st.floats(-10, 10))
def test_what_all_the_shifts_have_in_common_does_not_count(statistic, alternative, seed, common):
    rng = np.random.default_rng(seed)
    counts = np.r_[100, rng.integers(20, 100, 49)]
    found = np.column_stack([rng.normal(size=50), counts])

    def result(rows):
        unshifted = SimpleNamespace(statistics=lambda shifts: rows[:1])
        return RandomShifts([unshifted], None, statistic, alternative).finish(rows[1:, None])

    moved = result(found + np.array([common, 0]))
    assert moved["pvalue"] == result(found)["pvalue"]
    assert_close(moved["statistic"], (found[0, 0] - found[:, 0].mean()) * 10)


def test_one_seed_on_every_scheduler_and_on_a_fit(cluster):
    ds = stations(50, noise=3, time=3)
    options = {"method": "random-shift", "n_resamples": 999, "rng": 5, "adjust": "max"}
    with dask.config.set(scheduler="synchronous"):
        expected = ds.srpde.fit("z", ["a", "b"], domain=MESH).srpde.test(**options)
    with Client(cluster):
        lazy = ds.chunk(time=2).srpde.test("z", ["a", "b"], domain=MESH, **options)
        assert lazy.pvalue.chunks
        xr.testing.assert_equal(
            lazy[["pvalue", "pvalue_adjusted"]].compute(), expected[["pvalue", "pvalue_adjusted"]]
        )


def test_a_grid_in_degrees_shifts_its_own_variable():
    rng = np.random.default_rng(0)
    a, b, noise = (
        raster(lambda x, y: rng.normal(size=x.shape), 30, 25, (10, 50, 16, 53)).rename(
            x="lon", y="lat"
        )
        for _ in range(3)
    )
    ds = xr.Dataset({"z": (a + noise).where(noise < 2), "a": a, "b": b})
    result = ds.srpde.select("z", ["b", "a"], method="random-shift", n_resamples=999, rng=0)
    assert result.selected.values.tolist() == [False, True]


@unrelated_raster
def test_bad_input():
    ds = stations().assign(soil=("station", np.resize(["sand", "clay"], 80)))

    def test(covariates="a", method="random-shift", data=ds, **options):
        return data.srpde.test(
            "z",
            covariates,
            method=method,
            n_resamples=99,
            **{"domain": SQUARE, "resolution": 0.1, **options},
        )

    with pytest.raises(ValueError, match="needs a rectangle.*correction='variance'"):
        test(method=RandomShift(correction="torus"), domain=SQUARE.buffer(0.1))
    with pytest.raises(ValueError, match=r"'soil' is categorical.*terms=\['a'\]"):
        test(["a", "soil"])
    with pytest.raises(ValueError, match="does not cover the domain.*Extend"):
        test(rasters={"a": raster(np.add, bounds=(0, 0, 0.7, 1))})
    with pytest.raises(ValueError, match="collinear"):
        test(["a", "c"], data=ds.assign(c=2 * ds.a))
    with pytest.warns(UserWarning, match="thin.*weak"):
        result = test(
            data=ds.assign_coords(y=ds.x + 0.05 * ds.y),
            domain=shapely.LineString([(0, 0), (1, 1)]).buffer(0.05),
        )
    assert result.null_distribution.notnull().all()


@pytest.mark.parametrize("method", [None, "wald"])
def test_selection_goes_slice_by_slice(method):
    ds = stations(100, time=3)
    ds = ds.assign(c=ds.a.roll(station=1), z=ds.z + ds.b / 2 * (ds.time == 1))
    options = {"domain": MESH, "method": method, "rng": 0, "n_resamples": 999}
    result = ds.srpde.select("z", ["a", "b", "c", ("a", "c")], alpha=0.002, **options)
    assert result.selected.sel(covariate=["a", "b"]).values.tolist() == [
        [True, True],
        [True, False],
        [True, True],
    ]
    one = result.isel(time=1)
    terms = {"a": "a", "b": "b", "c": "c", "a:c": ("a", "c")}
    for step in one.pvalue.dropna("selection_step", how="all"):
        pvalues = ds.isel(time=1).srpde.test("z", list(terms.values()), **options).pvalue
        assert_close(step.sel(covariate=list(terms)), pvalues, 1e-4)
        free = pvalues.drop_sel(term=["a", "c"] if "a:c" in terms else [])
        if free.max() > 0.002:
            del terms[free.idxmax().item()]
    assert list(one.covariate[one.selected]) == list(terms)
    assert "step 1" in one.srpde.summary() and len(one.srpde.plot()) == 4


def test_a_square_grid_is_not_taken_for_a_thin_domain():
    z, a = (
        raster(lambda x, y, seed=seed: np.random.default_rng(seed).normal(size=x.shape), 200, 200)
        for seed in (0, 1)
    )
    assert (
        xr.Dataset({"z": z + a, "a": a})
        .srpde.test("z", "a", domain=MESH, method="random-shift", n_resamples=99, rng=0)
        .pvalue
        < 0.05
    )
