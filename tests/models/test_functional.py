import numpy as np
import pytest
import xarray as xr
from distributed import Client
from scipy.interpolate import make_smoothing_spline
from scipy.spatial.distance import pdist

from xsrpde import Functional, open_stations
from xsrpde.inference.hypothesis import permutations

from helpers import assert_close, no_compute, square_mesh, stations

DAYS = np.linspace(0, 1, 41) ** 1.2 * 10


def curves(n=30, effect=1.0, seed=0, **dims):
    """`a` acts in the second half only. A quarter of the stations are three times as noisy."""
    ds = stations(n, seed)
    rng = np.random.default_rng([seed, 1])
    day = xr.DataArray(DAYS, {"day": DAYS})
    ds["soil"] = ("station", np.resize(["clay", "clay", "clay", "sand"], n))
    shapes = np.array([np.cos(k * DAYS / 3) / (1 + k) for k in range(4)])
    noise = xr.DataArray(
        rng.normal(size=(*dims.values(), n, 4)) @ shapes
        + 0.05 * rng.normal(size=(*dims.values(), n, 41)),
        dims=(*dims, "station", "day"),
    )
    return ds.assign(
        z=noise * xr.where(ds.soil == "sand", 3, 1)
        + np.sin(day)
        + effect * ds.a * (day - 5).clip(0)
    )


def test_curves_are_smoothing_splines_and_coefficients_their_regression():
    ds = curves()
    ds.z[3, 10:20] = np.nan
    fit = (
        ds.isel(day=slice(None, None, -1))
        .srpde.fit("z", ["a", "soil", ("a", "soil")], model=Functional("day"), smoothing=0.1)
        .sortby("day")
    )
    seen = ds.z[3].dropna("day")
    assert_close(fit.curves[2], make_smoothing_spline(DAYS, ds.z[2].values, lam=0.1)(DAYS), 1e-7)
    assert_close(
        fit.curves[3], make_smoothing_spline(seen.day.values, seen.values, lam=0.1)(DAYS), 1e-7
    )
    design = np.column_stack([np.ones(30), ds.a, ds.soil == "sand", ds.a * (ds.soil == "sand")])
    coef, errors = np.linalg.lstsq(design, fit.curves.values)[:2]
    assert list(fit.covariate) == ["intercept", "a", "soil[sand]", "a:soil[sand]"]
    assert_close(fit.coef, coef)
    assert_close(
        fit.coef_se, np.sqrt(np.outer(np.diag(np.linalg.inv(design.T @ design)), errors / 26))
    )
    assert fit.rmse.item() == pytest.approx(np.sqrt(np.trapezoid(errors, DAYS) / 300), rel=0.01)
    assert fit.r_squared.item() == pytest.approx(
        1 - np.trapezoid(errors, DAYS) / np.trapezoid(30 * fit.curves.var("station"), DAYS),
        rel=0.01,
    )


def test_groups_are_weighted_and_a_reopened_fit_predicts(tmp_path):
    ds = curves(200)
    ds.srpde.fit("z", ["a"], model=Functional("day", "soil")).to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    assert (fit.group_variance[3] / fit.group_variance[0]).item() == pytest.approx(9, rel=0.4)
    root = fit.group_variance.values[:, None] ** -0.5
    assert_close(
        fit.coef,
        np.linalg.lstsq(np.column_stack([np.ones(200), ds.a]) * root, fit.curves.values * root)[0],
    )
    assert_close(fit.srpde.predict().prediction, fit.fitted)
    new = fit.srpde.predict({"a": [0, 2]}, se=True)
    assert_close(new.prediction[1], fit.coef[0] + 2 * fit.coef[1])
    assert_close(new.se[0], fit.coef_se[0])
    assert fit.srpde.test(method="equal-variance", n_resamples=999, rng=0).pvalue == 0.001
    assert (
        "R²" in fit.srpde.summary()
        and len(fit.srpde.plot()) == 2
        and len(fit.srpde.plot("curves")) == 200
    )
    with pytest.raises(ValueError, match="outside the range"):
        fit.srpde.predict(time=11)


def test_periodic_curves_join():
    ds = curves().assign_coords(day=np.arange(41))
    for periodic in (True, 41):
        fit = ds.srpde.fit("z", model=Functional("day", periodic=periodic, knots=12))
        assert_close(
            fit.srpde.predict(time=41.3).prediction, fit.srpde.predict(time=0.3).prediction
        )


def test_when_an_effect_is_present():
    result = curves(60).srpde.test(
        "z", ["a", "b"], model=Functional("day", "soil"), n_resamples=999, rng=0
    )
    assert result.pvalue[0] == 0.001 and result.pvalue[1] > 0.05
    during = result.pointwise_pvalue.sel(term="a")
    assert (during.sel(day=slice(4.5)) > 0.05).all() and (
        during.sel(day=slice(6.5, None)) < 0.01
    ).all()
    assert len(result.srpde.plot("pointwise")) == 2


def test_weights_restore_the_level_and_every_scheduler_agrees(cluster):
    ds = curves(20, effect=0, replicate=300)
    options = {"n_resamples": 199, "rng": 0}
    plain, weighted = (
        ds.srpde.test("z", "soil", model=Functional("day", groups, knots=8), **options)
        for groups in (None, "soil")
    )
    assert (plain.pvalue <= 0.05).mean() > 0.15 and 0.02 < (weighted.pvalue <= 0.05).mean() < 0.08
    with no_compute():
        lazy = ds.assign(z=ds.z.chunk(replicate=100)).srpde.test(
            "z", "soil", model=Functional("day", "soil", knots=8), **options
        )
    with Client(cluster):
        np.testing.assert_array_equal(lazy.pvalue, weighted.pvalue)


@pytest.mark.parametrize("count", [3, 2000])
def test_permutations_are_uniform(count):
    drawn = permutations(np.random.default_rng(0), count, 3000)
    assert (np.sort(drawn, axis=1) == np.arange(count)).all()
    assert np.mean(drawn[:, 0] < drawn[:, 2]) == pytest.approx(0.5, abs=0.03)


def test_variograms():
    ds = curves(60, effect=0)
    fit = ds.assign(z=ds.z + 10 * ds.x).srpde.fit("z", model=Functional("day"))
    result = fit.srpde.variogram(n_bins=2, max_distance=0.6, rng=0)
    near = pdist(np.column_stack([ds.x, ds.y])) < 0.3
    expected = np.trapezoid(
        [pdist(fit.curves.values[:, [day]], "sqeuclidean")[near].mean() / 2 for day in range(41)],
        DAYS,
    )
    assert (
        result.semivariance[0].item() == pytest.approx(expected, rel=0.01)
        and result.n_pairs[0] == near.sum()
    )
    assert result.pvalue < 0.01 and result.semivariance[0] < result.envelope_low[0]
    ordinary = stations(60, time=2).srpde.fit("z", ["a", "b"], domain=square_mesh())
    result = ordinary.srpde.variogram(n_bins=2, max_distance=0.6, rng=0)
    assert_close(
        result.semivariance[1, 0],
        pdist(ordinary.residual.values[1, :, None], "sqeuclidean")[near].mean() / 2,
    )
    assert len(result.srpde.plot()) == 2 and "Lags" in result.srpde.summary()


def test_bad_input():
    ds = curves().assign_coords(station=[f"s{i}" for i in range(30)])
    model = Functional("day", "soil")
    with pytest.raises(ValueError, match="group 'peat' has one curve"):
        ds.assign(soil=ds.soil.where(ds.station != "s1", "peat")).srpde.fit("z", model=model)
    with pytest.raises(ValueError, match="'a' varies along 'day'"):
        ds.assign(a=ds.a * ds.day).srpde.fit("z", "a", model=model)
    with pytest.raises(ValueError, match="'a', 'c' are constant or collinear"):
        ds.assign(c=2 * ds.a + 1).srpde.fit("z", ["a", "c"], model=model)
    with pytest.raises(ValueError, match="domain= does not apply"):
        ds.srpde.fit("z", model=model, domain=square_mesh())
    with pytest.raises(ValueError, match="'wald' does not apply to a functional fit"):
        ds.srpde.test("z", "a", model=model, method="wald")
    with pytest.raises(ValueError, match="two or more groups"):
        ds.srpde.test("z", "a", model=Functional("day"), method="equal-variance")
    with pytest.raises(ValueError, match="needs the stations' coordinates"):
        ds.drop_vars(["x", "y"]).srpde.fit("z", "a", model=model).srpde.variogram()
    ds.z[4, 3:] = np.nan
    with pytest.warns(UserWarning, match="too few points.*'s4'"):
        assert_close(
            ds.srpde.fit("z", "a", model=model).coef,
            ds.drop_sel(station="s4").srpde.fit("z", "a", model=model).coef,
        )


def test_canadian_weather(shared):
    ds = xr.load_dataset(shared / "data" / "canadian_weather" / "daily.nc")
    assert (
        ds.srpde.test(
            "temperature", "region", model=Functional("day", "region", periodic=True), rng=0
        ).pvalue
        < 0.01
    )


def test_too_many_groups_are_refused():
    ds = stations(1200, time=5).assign(basin=("station", np.arange(1200) // 2))
    with pytest.raises(ValueError, match="'basin' makes 600 groups, and the limit is 500"):
        ds.srpde.fit("z", model=Functional("time", groups="basin"))


def transect():
    """Curves whose only position is the distance from a shore."""
    ds = curves(20).drop_vars(["x", "y"])
    return ds.assign_coords(station=np.arange(20), distance=("station", np.linspace(0, 475, 20)))


def variogram_of(ds, **location):
    fit = ds.srpde.fit("z", "a", model=Functional("day"), **location)
    return fit.srpde.variogram(n_resamples=99, rng=0).compute()


@pytest.mark.parametrize("role", ["x", "y"])
def test_a_transect_needs_no_second_coordinate(role, tmp_path):
    ds = transect()
    padded = ds.assign_coords(zero=0 * ds.distance)
    model = Functional("day")
    expected = padded.srpde.fit("z", "distance", model=model, x="distance", y="zero")
    ds.srpde.fit("z", "distance", model=model, **{role: "distance"}).to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    assert_close(fit.coef, expected.coef)
    assert_close(fit[f"site_{role}"], ds.distance)
    variogram = fit.srpde.variogram(rng=0)
    assert_close(variogram.semivariance, expected.srpde.variogram(rng=0).semivariance)
    fit.srpde.plot()
    variogram.srpde.plot()
    assert "Functional" in fit.srpde.summary()


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds.swap_dims(station="distance"),
        lambda ds: ds.reset_coords("distance"),
        lambda ds: ds.assign_coords(distance=ds.distance + 0 * ds.day),
        lambda ds: ds.assign_coords(distance=1000 - ds.distance),
        lambda ds: ds.chunk(station=7),
        lambda ds: ds.rio.write_crs(4326),
        lambda ds: xr.concat([ds.reset_coords()] * 2, "year", data_vars="all"),
    ],
    ids=["dimension", "variable", "repeated", "reversed", "lazy", "beside a CRS", "concatenated"],
)
def test_the_layout_of_a_transect_does_not_matter(change):
    expected = variogram_of(transect(), x="distance", y=None).semivariance
    found = variogram_of(change(transect()), x="distance").semivariance
    assert_close(found, expected.broadcast_like(found))


@pytest.mark.parametrize("role", ["x", "y"])
def test_latitudes_alone_lie_on_a_meridian(role):
    ds = transect()
    ds = ds.assign_coords(lat=40 + ds.distance / 100)
    expected = variogram_of(ds.assign_coords(lon=0 * ds.lat + 12))
    found = variogram_of(ds, **{role: "lat"})
    assert_close(found.lag, expected.lag)
    assert_close(found.semivariance, expected.semivariance)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("lon", "no distance without a latitude"),
        ("shore", "'shore' must have one dimension"),
        ("blank", "'blank' is all missing"),
        ("distanse", "Did you mean 'distance'"),
    ],
)
def test_a_coordinate_that_makes_no_transect(name, message):
    ds = transect()
    ds = ds.assign_coords(lon=ds.distance / 100, shore=0.0, blank=ds.distance * np.nan)
    with pytest.raises(ValueError, match=message):
        variogram_of(ds, x=name)


def test_a_long_table_of_curves_needs_no_coordinates(tmp_path):
    ds = transect()
    model = Functional("day")
    table = ds[["z"]].to_dataframe().reset_index()
    table.to_csv(tmp_path / "transect.csv", index=False)
    with pytest.raises(ValueError, match=r"long table, `xsrpde\.open_stations"):
        table.to_xarray().srpde.fit("z", "distance", model=model)
    opened = open_stations(tmp_path / "transect.csv", station="station", time="day")
    fit = opened.srpde.fit("z", "distance", model=model, x="distance")
    assert_close(fit.coef, ds.srpde.fit("z", "distance", model=model).coef, 1e-6)
