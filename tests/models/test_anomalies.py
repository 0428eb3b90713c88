"""`model=Anomalies`, against one dense Gaussian process."""

from functools import cache

import dask
import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st

import xsrpde
from xsrpde import Anomalies
from xsrpde.models.anomalies import solving, study
from xsrpde.models.anomalies.core.levels import filled_levels

from dense_anomalies import DenseAnomalies, simulated
from helpers import SQUARE, assert_close, assert_draws_follow, raster, square_mesh

MESH = square_mesh(0.125)
PARAMETERS = ["anomaly_std", "correlation_range", "lasting_std", "lasting_range", "site_std"]
empty_slices = pytest.mark.filterwarnings("ignore:Of .* slices")


def fit_of(ds, covariates=("a", "b"), **options):
    options = {"domain": MESH, "weights": "w", "model": Anomalies("day"), **options}
    return ds.srpde.fit("z", covariates, **options)


@cache
def case(survey=False):
    ds = simulated(survey=survey)
    fit = fit_of(ds)
    return ds, fit, DenseAnomalies(fit, ds)


def places(ds, n=4):
    """Some new places and two of the sites, with the covariates on each day."""
    rng = np.random.default_rng(1)
    x, y = (np.r_[rng.uniform(size=n), ds[axis].values[:2]] for axis in "xy")
    days = np.unique(ds.day)
    values = {name: (("day", "place"), rng.normal(size=(len(days), n + 2))) for name in "ab"}
    return xr.Dataset(values, {"x": ("place", x), "y": ("place", y), "day": days})


@pytest.fixture
def by_iteration(monkeypatch):
    """As for a stack with many sites."""
    monkeypatch.setattr(study, "_DENSE_SITES", 0)


@pytest.mark.parametrize("survey", [False, True])
def test_maps_and_errors_equal_the_dense_formula(survey):
    ds, fit, dense = case(survey)
    assert_close(fit.coef, dense.coef, 1e-5)
    assert_close(fit.coef_se, dense.coef_se, 1e-5)
    assert_close(fit.fitted.values.ravel(), dense.predict(ds)[0], 1e-5)
    target = places(ds)
    mean, covariance = dense.predict(target)
    maps = fit.srpde.predict(target, se=True)
    assert_close(maps.prediction.values.ravel(), mean, 1e-5)
    assert_close(maps.se.values.ravel(), np.sqrt(np.diag(covariance)), 1e-5)
    assert ("site_offset" in fit) != survey and (fit.site_std == 0) == survey


@pytest.mark.filterwarnings("ignore:.*(gross outlier|far outside)")
@given(seed=st.integers(0, 999), missing=st.sampled_from([0.0, 0.4]), copies=st.integers(0, 3))
def test_any_small_stack_equals_the_dense_formula(seed, missing, copies):
    ds = simulated(14, 6, seed, missing)
    shared = {axis: ds[axis].copy() for axis in "xy"}
    for axis in shared.values():  # some stations share a place
        axis[:copies] = axis[-1]
    ds = ds.assign_coords(shared)
    fit = fit_of(ds)
    mean, covariance = DenseAnomalies(fit, ds).predict(ds)
    maps = fit.srpde.predict(ds, se=True)
    assert_close(maps.prediction.values.ravel(), mean, 1e-4)
    assert_close(maps.se.values.ravel(), np.sqrt(np.diag(covariance)), 1e-3)


def test_the_parameters_are_at_the_top_of_the_restricted_likelihood():
    ds, fit, dense = case()
    for name in [*PARAMETERS, "residual_std"]:
        for factor in (0.8, 1.25):
            other = DenseAnomalies(fit.assign({name: factor * fit[name]}), ds)
            assert other.reml > dense.reml - 0.05


def test_a_long_stack_gives_back_its_parameters():
    fit = fit_of(simulated(100, 60))
    for name, true in (("anomaly_std", 0.6), ("correlation_range", 0.4), ("residual_std", 0.3)):
        assert fit[name] == pytest.approx(true, rel=0.12)
    assert fit.site_std == pytest.approx(0.4, rel=0.3)


@pytest.mark.parametrize("survey", [False, True])
def test_iteration_gives_the_same_maps_and_draws_their_errors(survey, by_iteration, monkeypatch):
    monkeypatch.setattr(solving, "N_DRAWS", 1500)
    ds = simulated(survey=survey)
    fit = fit_of(ds)
    assert fit.sizes["lasting_mode"] == 1500
    dense = DenseAnomalies(fit, ds)
    assert_close(fit.coef, dense.coef, 1e-5)
    assert_close(fit.coef_se, dense.coef_se, 1e-5)
    target = places(ds)
    mean, covariance = dense.predict(target)
    maps = fit.srpde.predict(target, se=True)
    assert_close(maps.prediction.values.ravel(), mean, 1e-5)
    np.testing.assert_allclose(maps.se.values.ravel(), np.sqrt(np.diag(covariance)), rtol=0.04)


def test_draws_are_joint_over_the_slices():
    ds, fit, dense = case()
    target = places(ds).isel(day=[2, 7])
    draws = fit.isel(day=[2, 7]).srpde.simulate(target, n_draws=3000, rng=0).prediction
    flat = draws.transpose("draw", "day", "place").values.reshape(3000, -1)
    assert_draws_follow(flat, *dense.predict(target))


def test_a_regions_error_is_that_of_its_draws():
    ds, _, _ = case()
    fit = fit_of(ds.assign(z=ds.z - ds.a + ds.b / 2), ()).isel(day=3)
    west = shapely.box(0, 0, 0.5, 1)
    mean = fit.srpde.aggregate(west)
    draws = fit.srpde.simulate(resolution=1 / 40, n_draws=2000, rng=0).prediction
    means = draws.where(draws.x < 0.5).mean(["x", "y"])
    assert means.std() == pytest.approx(mean.se.item(), rel=0.06)
    assert means.mean() == pytest.approx(mean.prediction.item(), abs=0.02)


def test_leaving_one_out_equals_the_dense_formula():
    ds, fit, dense = case()
    through_fixed = dense.precision @ dense.design
    precision = dense.precision - through_fixed @ dense.fixed_covariance @ through_fixed.T
    expected = precision @ dense.rows.z.values / np.diag(precision)
    found = fit.srpde.leave_one_out().residual.values
    assert_close(found[~np.isnan(found)], expected, 1e-5)


@pytest.mark.parametrize("survey", [False, True])
def test_cross_validation_equals_fitting_each_fold(survey):
    ds, fit, _ = case(survey)
    scores = fit.srpde.cross_validate(2, rng=0)
    held = (scores.fold == 1).variable
    by_hand = fit_of(ds.assign(z=ds.z.where(~held))).fitted
    kept = (held & ds.z.notnull()).values
    assert_close(scores.prediction.values[kept], by_hand.values[kept], 1e-6)
    assert 0.85 < scores.coverage <= 1


def test_whole_slices_can_be_held_out():
    ds, fit, _ = case()
    scores = fit.srpde.cross_validate(ds.day % 3)
    assert 0.88 < scores.coverage <= 1 and scores.rmse < 1


def test_an_empty_slice_takes_the_pattern_and_its_neighbours_level():
    ds = simulated(30, 30)
    with pytest.warns(UserWarning, match="1 are empty, and have the lasting pattern"):
        fit = fit_of(ds.assign(z=ds.z.where(ds.day != 9)))
    assert fit.status[9] == 1 and fit.slice_level_std[9] > 0 and fit.slice_level_std[8] == 0
    assert fit.slice_level[9] == pytest.approx(fit.slice_level[[8, 10]].mean().item())
    assert_close(fit.field[9], fit.lasting_field + fit.slice_level[9])
    maps = fit.srpde.predict(ds, se=True, noise=True)
    assert maps.se[9].min() > max(maps.se[8].max(), fit.anomaly_std / 2)
    assert (abs(maps.prediction - ds.z) / maps.se)[9].max() < 3.5


def test_levels_are_interpolated_in_time_with_the_error_that_this_makes():
    times = np.arange(40.0)
    levels = np.where(times % 2, 1.0, -1.0)
    levels[[0, 20]] = np.nan
    shuffle = np.random.default_rng(0).permutation(40)
    filled, variance = filled_levels(times[shuffle], levels[shuffle])
    back = np.argsort(shuffle)
    assert filled[back][[0, 20, 21]].tolist() == [1, 1, 1]
    assert variance[back][[0, 20, 21]].tolist() == [4, 4, 0]


@empty_slices
@pytest.mark.parametrize("transform", [None, "sqrt"])
def test_a_dry_day_stays_dry_and_leaves_the_others_alone(transform):
    ds = simulated()
    ds["z"] = abs(ds.z)
    dry = fit_of(ds.assign(z=ds.z * (ds.day != 4)), transform=transform)
    assert dry.status[4] == 3 and abs(dry.fitted[4]).max() < 1e-9
    maps = dry.srpde.predict(ds, se=True).isel(day=4)
    assert abs(maps.prediction).max() < 1e-9 and maps.se.max() < 1e-9
    if transform is None:
        assert_close(dry.coef, fit_of(ds.drop_sel(day=4)).coef, 1e-6)


def test_a_transform_gives_the_mean_of_the_fit_on_its_scale():
    ds, fit, _ = case()
    skewed = fit_of(ds.assign(z=np.exp(ds.z / 4)), transform="log")
    assert skewed.transform_shift == 0
    normal = fit.srpde.predict(ds, se=True, noise=True)
    expected = np.exp(normal.prediction / 4 + normal.se**2 / 32)
    assert_close(skewed.fitted, expected, 1e-3)
    assert_close(skewed.srpde.predict(ds).prediction, skewed.fitted, 1e-6)


def test_a_table_gives_the_fit_of_its_cube():
    ds, fit, _ = case()
    table = ds.stack(row=["station", "day"]).reset_index("row")
    found = fit_of(table.drop_vars("station"))
    assert_close(found.field, fit.field, 1e-4)
    assert_close(found.site_offset[::12], fit.site_offset, 1e-3)


@pytest.mark.parametrize("survey", [False, True])
@pytest.mark.parametrize("days", [3, [7, 2]])
def test_selected_slices_keep_their_errors(survey, days):
    ds, fit, _ = case(survey)
    target = places(ds)
    whole = fit.srpde.predict(target, se=True).isel(day=days)
    part = fit.isel(day=days)
    xr.testing.assert_allclose(part.srpde.predict(target.isel(day=days), se=True), whole)
    assert part.srpde.summary() and part.srpde.plot()
    for verb in (part.srpde.test, part.srpde.cross_validate):
        with pytest.raises(ValueError, match="cut along 'day'"):
            verb()


def test_other_dimensions_are_independent_models():
    ds, fit, _ = case()
    factors = xr.DataArray([1.0, np.nan, -2.0], {"layer": list("pqr")})
    with pytest.warns(UserWarning, match="1 of the models along 'layer' have too few"):
        layers = fit_of(ds.assign(z=ds.z * factors))
    maps = layers.srpde.predict(places(ds), se=True)
    assert_close(maps.se.sel(layer="r"), 2 * fit.srpde.predict(places(ds), se=True).se, 1e-4)
    assert_close(layers.field.sel(layer="r"), -2 * fit.field, 1e-4)
    assert maps.prediction.sel(layer="q").isnull().all()
    untested = layers.srpde.test(n_resamples=99, rng=0).pvalue.isnull().any("term")
    assert untested.values.tolist() == [False, True, False]


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.slow
def test_a_lazy_stack_is_read_in_batches_and_streams(dense, cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(study, "_DENSE_SITES", 100 * dense)
    ds = simulated()
    expected = fit_of(ds)
    with Client(cluster):
        fit = fit_of(ds.chunk(day=5))
    assert fit.field.chunks[0] == (5, 5, 2) and fit.fitted.chunks and not fit.coef.chunks
    with dask.config.set(scheduler="threads"):
        fit.to_zarr(tmp_path / "fit.zarr", consolidated=False)
    reopened = xr.open_zarr(tmp_path / "fit.zarr", consolidated=False)
    assert_close(reopened.field, expected.field, 1e-5)
    errors = reopened.srpde.predict(ds, se=True).se
    assert errors.chunks
    assert_close(errors, expected.srpde.predict(ds, se=True).se, 1e-4)


def test_nothing_crosses_water_and_an_islet_has_a_bounded_error():
    ds = simulated()
    ds["x"][0] = 1.205
    ds["y"][0] = 0.505
    ds["z"][3, 0] = np.nan
    islets = [shapely.box(1.2, low, 1.21, low + 0.01) for low in (0.5, 0.8)]
    with pytest.warns(UserWarning, match="1 pieces of the domain"):
        fit = fit_of(ds, domain=shapely.union_all([SQUARE, *islets]), resolution=0.125)
    on_islet = (fit.mesh_node_x > 1.1) & (fit.mesh_node_y < 0.6)
    anomaly = fit.field - fit.lasting_field - fit.slice_level
    assert abs(anomaly[3].where(on_islet)).max() < 1e-9
    assert fit.srpde.predict(ds, se=True).se[3, 0] < 4 * fit.anomaly_std


def test_a_raster_in_degrees_fills_its_clouds_as_it_predicts():
    rng = np.random.default_rng(0)
    pattern = raster(np.hypot, 9, 8, (10, 50, 11, 51)).rename(x="lon", y="lat")
    pattern = pattern + rng.normal(size=pattern.shape)
    truth = pattern + xr.DataArray(rng.normal(size=10), dims="day")
    cloudy = (truth + rng.normal(0, 0.05, truth.shape)).where(rng.uniform(size=truth.shape) > 0.3)
    shore = gpd.GeoSeries([shapely.box(9.9, 49.9, 11.1, 51.1)], crs=4326)
    fit = cloudy.rename("z").srpde.fit(domain=shore, resolution=15e3, model=Anomalies("day"))
    assert abs(fit.fitted - truth).max() < 0.15
    assert_close(fit.srpde.predict().prediction.transpose(*truth.dims), fit.fitted)


def test_the_tests_find_an_effect_and_agree_on_its_size():
    ds, fit, dense = case()
    for method in (None, "wald"):
        result = fit.srpde.test(method=method, rng=0)
        assert (result.pvalue < 0.01).all()
        assert_close(result.estimate, dense.coef, 1e-5)
        assert (result.ci_low < [1, -0.5]).all() and (result.ci_high > [1, -0.5]).all()
    idle = ds.assign(idle=ds.w[0].drop_vars("day"))
    chosen = idle.srpde.select("z", ["a", "b", "idle"], domain=MESH, model=Anomalies("day"), rng=0)
    assert chosen.selected.values.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda ds: ds, {"smoothing": 1.0}, "smoothing= does not apply"),
        (lambda ds: ds, {"operator": xsrpde.PDE(2.0)}, "operator= does not apply"),
        (lambda ds: ds, {"model": Anomalies("days")}, "Did you mean 'day'"),
        (lambda ds: ds.isel(day=0), {"model": Anomalies("station")}, "sites lie along 'station'"),
        (lambda ds: ds.isel(day=[0]), {}, "needs two or more"),
        (lambda ds: ds.isel(day=[0, 1], station=range(5)), {}, "too few observations"),
        (lambda ds: ds.assign(b=ds.day * 2.0), {}, "'b' is constant.*within every day"),
    ],
)
def test_what_cannot_be_fitted_is_explained(change, options, message):
    with pytest.raises(ValueError, match=message):
        fit_of(change(simulated()), **options)


def test_joined_or_averaged_fits_are_refused():
    ds, fit, _ = case()
    with pytest.raises(ValueError, match="lasting pattern of their own"):
        xr.concat([fit, fit], "day", data_vars="all").srpde.predict(ds.isel(day=0, drop=True))
    with pytest.raises(ValueError, match="changed after fitting"):
        fit.mean("day", keep_attrs=True).srpde.predict(ds.isel(day=0, drop=True), se=True)
