"""Tests on stations that are measured again and again, and that keep offsets of their own."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr

from xsrpde import Mixed, SpaceTime

from helpers import SQUARE, Dense, assert_close, square_mesh, stations

SITE = "site-sign-flip"
FEW = {"n_resamples": 199, "rng": 0}
MESH = square_mesh(0.15)

pytestmark = pytest.mark.filterwarnings("ignore:.*(pooled into one map|nearly all the freedom)")


def network(rng, *, n=40, days=12, memory=1.0, effect=0.0, gaps=0.0):
    """`memory` is the correlation of the covariate w from day to day."""
    x, y = rng.uniform(size=(2, n))
    w = rng.normal(size=(days, n))
    for day in range(1, days):
        w[day] = memory * w[day - 1] + np.sqrt(1 - memory**2) * w[day]
    field = np.sin(3 * x) + y + 0.3 * x * np.cos(np.arange(days)[:, None] / 2)
    z = field + effect * w + rng.normal(0, 0.5, n) + rng.normal(0, 0.3, (days, n))
    z[rng.uniform(size=z.shape) < gaps] = np.nan
    both = ("time", "station")
    coords = {"time": np.arange(days), "x": ("station", x), "y": ("station", y)}
    return xr.Dataset({"z": (both, z), "w": (both, w)}, coords)


def as_table(ds):
    return ds.to_dataframe().reset_index().to_xarray()


def over_time(ds, covariates, **options):
    model = SpaceTime("time", time_smoothing=1.0, knots=4)
    return ds.srpde.fit("z", covariates, domain=MESH, model=model, smoothing=0.01, **options)


FITS = {
    "mixed": lambda ds, w: ds.srpde.fit("z", w, domain=MESH, model=Mixed("time"), smoothing=0.01),
    "space-time": over_time,
    "long table": lambda ds, w: as_table(ds).srpde.fit("z", w, domain=square_mesh(0.25)),
    "no dates": lambda ds, w: FITS["long table"](ds.rename(time="visit"), w),
}


@pytest.mark.parametrize("options", [{}, {"memory": 0.98, "gaps": 0.3}], ids=["trait", "slow"])
@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_an_idle_covariate_is_seldom_significant_and_a_real_one_is_found(name, options):
    rng = np.random.default_rng(1)

    def result(effect):
        return FITS[name](network(rng, effect=effect, **options), "w").srpde.test(**FEW)

    assert sum(result(0).pvalue.item() <= 0.05 for _ in range(20)) <= 5
    real = result(1)
    assert real.attrs["method"] == SITE
    assert real.pvalue <= 0.05
    assert 0 < real.ci_low < real.estimate < real.ci_high


@pytest.mark.parametrize("name", ["space-time", "long table"])
def test_a_covariate_that_varies_in_time_alone_is_judged_by_the_days(name):
    rng = np.random.default_rng(2)

    def pvalue(effect):
        ds = network(rng, n=20, days=30, gaps=0.1)
        weather, idle = rng.normal(size=(2, 30)).cumsum(axis=1) / 3 + rng.normal(size=(2, 30))
        ds["w"] = ("time", idle)
        ds["z"] = ds.z + xr.DataArray(weather + effect * idle, dims="time")
        return FITS[name](ds, "w").srpde.test(**FEW).pvalue.item()

    assert sum(pvalue(0) <= 0.05 for _ in range(20)) <= 5
    assert pvalue(3) <= 0.05


def test_the_statistic_is_the_dense_one():
    ds = network(np.random.default_rng(0), n=25, memory=0.7, effect=0.05)
    rough = np.eye(25) - Dense(MESH, ds.isel(time=0), [], 0.01).hat
    modes = np.linalg.eigh(rough)[1]
    terms = ((ds.w.values @ modes) * (ds.z.values @ rough @ modes)).sum(axis=0)
    result = FITS["mixed"](ds, "w").srpde.test(**FEW)
    assert_close(result.statistic, [terms.sum() / np.linalg.norm(terms)], 1e-6)


@pytest.mark.parametrize("name", FITS)
def test_the_estimate_is_the_fits_and_the_order_of_the_stations_does_not_matter(name):
    ds = network(np.random.default_rng(0), memory=0.5, gaps=0.2)
    ds["v"] = ds.w.roll(station=1) + ds.w / 2
    fit = FITS[name](ds, ["w", "v"])
    result = fit.srpde.test(**FEW)
    assert_close(result.estimate, fit.coef, 1e-4)
    turned = FITS[name](ds.isel(station=slice(None, None, -1)), ["w", "v"])
    xr.testing.assert_allclose(turned.srpde.test(**FEW), result, rtol=1e-3)
    assert fit.srpde.test(joint=True, adjust="holm", **FEW).pvalue_adjusted.size == 1


def test_units_as_rows_or_on_domains_of_their_own_share_their_sites_too():
    ds = network(np.random.default_rng(0), days=4, memory=0.9).assign(k=lambda ds: 1 + ds.x)
    options = {"model": Mixed("time", "w"), "smoothing": 0.01, "weights": "k"}
    expected = ds.srpde.test("z", "w", domain=SQUARE, resolution=0.2, **options, **FEW)
    domains = gpd.GeoDataFrame({"time": range(4)}, geometry=[shapely.box(0, 0, 1, 1)] * 4)
    for data, domain in ((as_table(ds), SQUARE), (ds, domains), (as_table(ds), domains)):
        result = data.srpde.test("z", "w", domain=domain, resolution=0.2, **options, **FEW)
        assert result.attrs["method"] == SITE
        assert_close(result.statistic, expected.statistic, 1e-5)


def test_further_dimensions_are_independent_and_may_be_lazy():
    runs = [network(np.random.default_rng(0), effect=effect) for effect in (0, 1)]
    stack = runs[0].assign(z=xr.concat([run.z for run in runs], "run"))
    for name in ("mixed", "space-time"):
        alone = [FITS[name](run, "w").srpde.test(**FEW).statistic for run in runs]
        assert_close(FITS[name](stack, "w").chunk(run=1).srpde.test(**FEW).statistic, alone, 1e-5)


def test_many_sites_take_the_multiscale_basis(monkeypatch):
    fit = FITS["mixed"](network(np.random.default_rng(0), n=200, days=4, effect=0.2), "w")
    eigen = fit.srpde.test(**FEW)
    monkeypatch.setattr("xsrpde.inference.repeats._MOST_EIGEN_SITES", 10)
    found = fit.srpde.test(**FEW)
    assert found.statistic != eigen.statistic
    assert_close(found.statistic, eigen.statistic, 0.2)


@pytest.mark.parametrize("name", FITS)
def test_wald_warns(name):
    fit = FITS[name](network(np.random.default_rng(0)), "w")
    with pytest.warns(UserWarning, match=f"same sites.*'wald'.*'{SITE}'"):
        fit.srpde.test(method="wald")


def test_a_few_stations_at_one_place_change_nothing():
    ds = stations(100)
    twins = np.r_[:95, :5]
    ds = ds.assign_coords(x=ds.x.variable[twins], y=ds.y.variable[twins])
    fit = ds.srpde.fit("z", "a", domain=MESH)
    assert fit.srpde.test(**FEW).attrs["method"] == "eigen-sign-flip"
    assert fit.srpde.test(method="wald").pvalue < 0.05


def test_what_the_site_test_cannot_do_is_refused():
    ds = network(np.random.default_rng(0), memory=0.5)
    with pytest.raises(ValueError, match="cut along 'time'"):
        over_time(ds, "w").isel(time=slice(6)).srpde.test()
    with pytest.raises(ValueError, match="varying= does not apply"):
        ds.srpde.test("z", "w", domain=MESH, model=Mixed("time", "w"), varying="w", method=SITE)
