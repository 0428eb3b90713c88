"""Quantiles and exceedances, of maps and of regions."""

import geopandas as gpd
import numpy as np
import pytest
import rioxarray
import shapely
import xarray as xr
from scipy import stats

from xsrpde.regression.families import Poisson

from helpers import SQUARE, Dense, assert_close, no_compute, square_mesh, stations

FIXED = {"domain": square_mesh(0.2), "smoothing": 0.003}
HALVES = gpd.GeoSeries([shapely.box(0, 0, 0.5, 1), shapely.box(0.5, 0, 1, 1)])


def of_family(family, n=150):
    ds = stations(n, noise=0)
    rng = np.random.default_rng(1)
    linear = (ds.z - ds.a + ds.b / 2).values
    values = {
        "gaussian": linear + 0.3 * rng.normal(size=n),
        "poisson": rng.poisson(np.exp(linear + 1)),
        "binomial": rng.binomial(1, 1 / (1 + np.exp(-linear))),
        "gamma": rng.gamma(4, np.exp(linear) / 4),
    }
    return ds.assign(z=("station", values[family])).srpde.fit("z", family=family, **FIXED)


@pytest.mark.parametrize("noise", [False, True])
def test_a_gaussian_map_has_the_dense_normal_distribution(noise):
    ds = stations()
    others = stations(9, seed=1)
    dense = Dense(FIXED["domain"], ds, ["a"], 0.003, "w")
    rows = dense.rows(others)
    deviation = np.hypot(dense.se(rows), noise * dense.residual_std)
    normal = stats.norm(rows @ dense.solution, deviation)
    found = ds.srpde.fit("z", "a", weights="w", **FIXED).srpde.predict(
        others, se=True, quantiles=[0.9, 0.1], thresholds=1, noise=noise
    )
    assert found.quantiles.dims == ("quantile", "station")
    assert_close(found.se, deviation)
    assert_close(found.quantiles.sel(quantile=0.1), normal.ppf(0.1))
    assert_close(found.exceedance.sel(threshold=1), normal.sf(1))


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "gamma"])
def test_the_maps_agree_with_the_draws(family, noise):
    verbs = of_family(family).srpde
    points = stations(6, seed=2)
    maps = verbs.predict(
        points, se=True, quantiles=[0.1, 0.9], thresholds=[-1, 0, 0.6, 2], noise=noise
    )
    draws = verbs.simulate(points, n_draws=4000, noise=noise, rng=0).prediction
    assert abs((draws > maps.threshold).mean("draw") - maps.exceedance).max() < 0.03
    assert ((draws <= maps.quantiles).mean("draw") > maps["quantile"] - 0.02).all()
    assert ((draws < maps.quantiles).mean("draw") < maps["quantile"] + 0.02).all()
    np.testing.assert_allclose(draws.std("draw"), maps.se, rtol=0.1 if noise else 0.25)
    xr.testing.assert_equal(maps.prediction, verbs.predict(points).prediction)
    if noise and family in ("poisson", "binomial"):
        assert (draws % 1 == 0).all() and (maps.quantiles % 1 == 0).all()
    if family == "binomial":
        assert draws.min() >= 0 and draws.max() <= 1


@pytest.mark.filterwarnings("ignore:Of 3 slices")
@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize(("family", "value"), [("gaussian", 0), ("poisson", 0), ("gamma", 2)])
def test_a_constant_slice_is_certain_and_an_empty_one_unknown(family, value, noise):
    z = np.exp(stations(day=3).z).round() + (family == "gamma")
    z[0] = value
    z[1] = np.nan
    verbs = z.srpde.fit(family=family, **FIXED).srpde
    levels = {"quantiles": [0.1, 0.9], "thresholds": [value - 0.1, value + 0.1]}
    maps = verbs.predict(resolution=0.3, noise=noise, **levels)
    draws = verbs.simulate(resolution=0.3, n_draws=3, noise=noise).prediction
    for result in (maps, verbs.aggregate(SQUARE, n_draws=5, **levels)):
        for known in (result.quantiles[0], draws[0]):
            assert abs(known - value).max() < 1e-4
        assert result.exceedance[0, 0].min() == 1 and result.exceedance[0, 1].max() == 0
        for values in (result.quantiles, result.exceedance, draws):
            assert values[1].isnull().all() and values[2].notnull().any()


@pytest.mark.filterwarnings("ignore:The map of")
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_an_area_of_zeros_is_said_to_be_beyond_the_approximation(family):
    ds = stations()
    verbs = (
        ((ds.x > 0.9) * (5 if family == "poisson" else 1))
        .rename("z")
        .srpde.fit(domain=FIXED["domain"], family=family)
        .srpde
    )
    calls = [
        lambda: verbs.predict(thresholds=0.5),
        lambda: verbs.aggregate(SQUARE, quantiles=0.5, n_draws=5),
        lambda: verbs.simulate(n_draws=2),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match="'z' is always 0.*approximation fails"):
            call()


def test_a_gaussian_total_is_normal():
    fit = of_family("gaussian")
    totals = fit.srpde.aggregate(HALVES, how="sum", quantiles=0.9, thresholds=0.3)
    normal = stats.norm(totals.prediction, totals.se)
    assert_close(totals.quantiles[0], normal.ppf(0.9))
    assert_close(totals.exceedance[0], normal.sf(0.3))
    assert_close(totals.expected, totals.prediction)


def test_a_familys_total_is_that_of_the_drawn_maps_but_for_its_skew(monkeypatch):
    monkeypatch.setattr(Poisson, "skew", lambda _, mean: 0 * mean)
    verbs = of_family("poisson").srpde
    plain = verbs.aggregate(HALVES, how="sum")
    limit = plain.prediction[0].item()
    totals = verbs.aggregate(HALVES, how="sum", quantiles=0.9, thresholds=limit, n_draws=300, rng=4)
    maps = verbs.simulate(resolution=0.01, n_draws=300, rng=4).prediction
    west = maps.where(maps.x < 0.5).mean(["x", "y"]) / 2
    assert totals.expected[0].item() == pytest.approx(west.mean().item(), rel=1e-3)
    assert totals.quantiles[0, 0].item() == pytest.approx(west.quantile(0.9).item(), rel=1e-3)
    assert totals.exceedance[0, 0].item() == pytest.approx((west > limit).mean().item(), abs=0.01)
    xr.testing.assert_identical(totals[list(plain)], plain)


def test_levels_are_the_bands_of_a_geotiff(tmp_path):
    fit = stations().srpde.fit("z", crs=32632, **FIXED)
    maps = fit.srpde.predict(resolution=0.1, quantiles=[0.1, 0.5, 0.9], thresholds=[0, 1])
    for name in ("quantiles", "exceedance"):
        maps[name].rio.to_raster(tmp_path / f"{name}.tif")
        with rioxarray.open_rasterio(tmp_path / f"{name}.tif") as bands:
            assert bands.rio.crs == 32632
            np.testing.assert_array_equal(bands, maps[name])


def test_a_lazy_fit_gives_lazy_levels():
    counts = np.exp(stations(day=4).z / 4 + 1).round()
    levels = {"quantiles": [0.2], "thresholds": [3], "rng": 0}

    def both(fit):
        verbs = fit.srpde
        maps = verbs.predict(resolution=0.2, noise=True, **levels)
        return maps, verbs.aggregate(HALVES, n_draws=20, **levels)

    fit = counts.srpde.fit(family="poisson", **FIXED)
    with no_compute():
        lazy = both(fit.assign(fit[["field", "status", "coef"]].chunk(day=3).data_vars))
    for found, expected in zip(lazy, both(fit), strict=True):
        assert found.quantiles.chunks
        xr.testing.assert_allclose(found.compute(), expected)


def test_a_users_dimension_keeps_its_name_until_a_result_needs_it():
    fit = stations(quantile=2).srpde.fit("z", **FIXED)
    assert fit.srpde.predict(thresholds=0).exceedance.dims[:2] == ("quantile", "threshold")
    with pytest.warns(UserWarning, match="uses the names 'quantile'"):
        assert fit.srpde.predict(quantiles=0.5).quantiles.dims[:2] == ("quantile_input", "quantile")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantiles": [2.5, 97.5]}, r"between 0 and 1.*\[0.025, 0.975\]"),
        ({"quantiles": 0}, "between 0 and 1"),
        ({"quantiles": True}, "finite number"),
        ({"quantiles": []}, "finite number"),
        ({"thresholds": [1, np.nan]}, "finite number"),
        ({"thresholds": "50"}, "finite number"),
        ({"thresholds": np.ones((9, 9))}, r"array of shape \(9, 9\)"),
        ({"thresholds": [1, 1]}, "twice"),
        ({"rng": -1}, "rng must be"),
    ],
)
def test_bad_levels_are_refused(options, message):
    verbs = of_family("gaussian").srpde
    for call in (verbs.predict, lambda **given: verbs.aggregate(SQUARE, **given)):
        with pytest.raises(ValueError, match=message):
            call(**options)


def test_noise_of_a_weight_that_no_observation_has_is_warned_of():
    ds = stations()
    fit = ds.srpde.fit("z", weights=1e4 * ds.w, domain=square_mesh())
    fit.srpde.predict(se=True)
    with pytest.warns(UserWarning, match="weight 1.*Divide them"):
        fit.srpde.predict(se=True, noise=True)
    with pytest.warns(UserWarning, match="weight 1.*Divide them"):
        fit.srpde.simulate(n_draws=2, noise=True)


def test_a_region_that_an_empty_island_blanks_is_named():
    both = SQUARE | shapely.box(1.2, 0, 1.4, 0.2)
    with pytest.warns(UserWarning, match="no observation"):
        fit = stations().srpde.fit("z", domain=both, resolution=0.1)
    with pytest.warns(UserWarning, match="region 'all' has no value.*island"):
        means = fit.srpde.aggregate(gpd.GeoSeries([SQUARE, both], index=["main", "all"]))
    assert means.prediction.isnull().values.tolist() == [False, True]
