"""A space-time fit's standard errors and draws, against one dense Gaussian formula."""

from pathlib import Path

import dask
import numpy as np
import pytest
import scipy.linalg
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import BSpline

from xsrpde import PDE, SpaceTime
from xsrpde.models.space_time import uncertainty
from xsrpde.models.space_time.core import banded, problem

from helpers import (
    SQUARE,
    assert_close,
    assert_draws_follow,
    dense_basis,
    dense_matrices,
    smooth_covariate,
    square_mesh,
    stations,
)

MESH = square_mesh(0.25)
TIMES = np.array([0.0, 4, 1, 2.5, 6, 7])
BETWEEN = np.array([0.0, 0.4, 2.5, 3.3, 7])
PLACES = stations(7, seed=1).drop_vars("z")
HELD = {"a": 0.5, "b": -1.0}


def series(seed=0):
    ds = stations(40, seed, time=6).assign_coords(time=TIMES)
    is_seen = np.random.default_rng(seed).uniform(size=(6, 40)) > 0.3
    z = (ds.z + np.sin(ds.time / 2) * ds.x).where(is_seen).where(ds.time != 2.5)
    return ds.assign(z=z, b=ds.b * (1 + ds.time / 10))


def fit_series(ds, smoothing=0.01, time_smoothing=3.0, knots=None, covariates="ab", **options):
    model = SpaceTime("time", time_smoothing, knots=knots)
    options = {"domain": MESH, "weights": "w", **options}
    return ds.srpde.fit("z", list(covariates), model=model, smoothing=smoothing, **options)


class Dense:
    """The slopes and the splines' fields as one normal vector."""

    def __init__(self, ds, smoothing=0.01, time_smoothing=3.0, knots=TIMES, mesh=MESH, free=True):
        self.mesh = mesh
        self.splines = BSpline(np.pad(np.sort(knots), 3, "edge"), np.eye(len(knots) + 2), 3)
        fine = (np.arange(14_000) + 0.5) / 2_000
        values, bends = (self.splines(fine, order) for order in (0, 2))
        mass, stiffness = dense_matrices(mesh)
        free = np.broadcast_to(free, len(mass))
        among = np.ix_(free, free)
        in_space = stiffness[among] @ np.linalg.solve(mass[among], stiffness[among])
        penalty = smoothing * np.kron(values.T @ values, in_space) / 2_000
        penalty += time_smoothing * np.kron(bends.T @ bends, mass[among]) / 2_000
        self.free = free

        seen = ds.z.notnull().values.ravel()
        root = np.tile(np.sqrt(ds.w), len(TIMES))[seen]
        columns = self.rows(ds, TIMES)[seen] * root[:, None]
        system = columns.T @ columns + scipy.linalg.block_diag(np.zeros((2, 2)), penalty)
        self.inverse = np.linalg.inv(system)
        self.solution = self.inverse @ columns.T @ (ds.z.values.ravel()[seen] * root)

    def rows(self, ds, times):
        shape = (len(times), ds.sizes["station"])
        design = [np.broadcast_to(ds[name].T, shape).ravel() for name in "ab"]
        basis = dense_basis(self.mesh, ds.x, ds.y)[:, self.free]
        return np.column_stack([*design, np.kron(self.splines(times), basis)])

    def covariance(self, rows, fit):
        return fit.residual_std.item() ** 2 * rows @ self.inverse @ rows.T

    def se(self, rows, fit):
        return np.sqrt(np.diag(self.covariance(rows, fit)))


@pytest.fixture(scope="module")
def fit():
    return fit_series(series())


@pytest.fixture(scope="module")
def dense():
    return Dense(series())


@pytest.fixture(params=["factored", "too large", "spoilt by rounding"])
def tolerance(request, monkeypatch):
    """Each way to the variances, and how near it should come."""
    if request.param == "factored":
        return 1e-5
    if request.param == "too large":
        monkeypatch.setattr(problem, "_PATTERN_VALUES", 4 * 8 * 10**2)  # room for ten patterns
    else:
        monkeypatch.setattr(banded, "_LOST", 2.0)
    return 4 / np.sqrt(2 * uncertainty.MAP_DRAWS)


def test_errors_between_times_after_reopening(fit, dense, tolerance, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    maps = xr.load_dataset(tmp_path / "fit.nc").srpde.predict(PLACES, time=BETWEEN, se=True)
    expected = dense.se(dense.rows(PLACES, BETWEEN), fit)
    np.testing.assert_allclose(maps.se.values.ravel(), expected, rtol=tolerance)


def test_many_draws_of_what_the_patterns_leave_reach_the_exact_errors(fit, dense, monkeypatch):
    monkeypatch.setattr(problem, "_PATTERN_VALUES", 4 * 8 * 5**2)
    monkeypatch.setattr("xsrpde.models.space_time.model.MAP_DRAWS", 5_000)
    maps = fit.srpde.predict(PLACES, time=BETWEEN, se=True)
    expected = dense.se(dense.rows(PLACES, BETWEEN), fit)
    np.testing.assert_allclose(maps.se.values.ravel(), expected, rtol=4 / np.sqrt(10_000))


def test_the_seed_matters_only_where_there_are_draws(fit, tolerance):
    default, same, other = (
        fit.srpde.predict(PLACES, time=1, se=True, rng=rng).se for rng in (None, 0, 1)
    )
    xr.testing.assert_identical(default, same)
    assert default.equals(other) == (tolerance < 1e-4)


def test_quantiles_and_exceedances_along_a_track(fit, dense):
    times = np.array([3.3, 0, 7, 3.3, 1, 6.9, 2.5])
    track = PLACES.assign_coords(time=("station", times))
    maps = fit.srpde.predict(track, se=True, quantiles=0.9, thresholds=1, noise=True)
    rows = dense.rows(PLACES, times)[:: len(times) + 1]
    new = stats.norm(rows @ dense.solution, np.hypot(dense.se(rows, fit), fit.residual_std.item()))
    assert_close(maps.se, new.std(), 1e-5)
    assert_close(maps.quantiles.squeeze(), new.ppf(0.9), 1e-5)
    assert_close(maps.exceedance.squeeze(), new.sf(1), 1e-4)
    assert fit.srpde.simulate(track, n_draws=2).prediction.dims == ("draw", "station")


def test_a_regional_mean(fit, dense, tolerance):
    means = fit.srpde.aggregate(SQUARE, rasters=HELD, quantiles=0.9, thresholds=0, n_draws=200)
    in_space = dense_matrices(MESH)[0].sum(axis=0)
    rows = np.hstack([np.tile([0.5, -1], (6, 1)), np.kron(dense.splines(TIMES), in_space)])
    np.testing.assert_allclose(means.se.squeeze(), dense.se(rows, fit), rtol=tolerance)
    normal = stats.norm(rows @ dense.solution, means.se.squeeze())
    assert_close(means.quantiles.squeeze(), normal.ppf(0.9), 1e-5)
    assert_close(means.exceedance.squeeze(), normal.sf(0), 1e-4)


@pytest.mark.parametrize("noise", [False, True])
def test_draws_are_joint_over_the_times(fit, dense, tolerance, noise):
    target = PLACES.assign_coords(time=BETWEEN)
    draws = fit.srpde.simulate(target, n_draws=1500, noise=noise, rng=0).prediction
    rows = dense.rows(PLACES, BETWEEN)
    of_noise = noise * fit.residual_std.item() ** 2 * np.eye(len(rows))
    assert_draws_follow(
        draws.transpose("draw", "time", "station").values.reshape(1500, -1),
        rows @ dense.solution,
        dense.covariance(rows, fit) + of_noise,
    )


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.floats(-4, 2), st.floats(-3, 4), st.sampled_from([2, 3, 6, 9]))
@pytest.mark.filterwarnings("ignore::UserWarning")  # about maps that are smoothed too little
def test_any_smoothing_and_knots(seed, log_smoothing, log_time_smoothing, n_knots):
    choices = (series(seed), 10**log_smoothing, 10**log_time_smoothing, np.linspace(0, 7, n_knots))
    fit = fit_series(*choices)
    dense = Dense(*choices)
    maps = fit.srpde.predict(PLACES, time=BETWEEN, se=True)
    assert_close(maps.se.values.ravel(), dense.se(dense.rows(PLACES, BETWEEN), fit), 1e-4)


@pytest.mark.parametrize("smoothing", [1e-5, 1e-2, 1e3])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_mesh_with_more_nodes_than_patterns(smoothing):
    mesh = square_mesh(0.09)
    assert len(mesh.nodes) > 128
    fit = fit_series(series(), smoothing, domain=mesh)
    dense = Dense(series(), smoothing, mesh=mesh)
    maps = fit.srpde.predict(PLACES, time=BETWEEN, se=True)
    rows = dense.rows(PLACES, BETWEEN)
    assert_close(maps.prediction.values.ravel(), rows @ dense.solution, 1e-4)
    assert_close(maps.se.values.ravel(), dense.se(rows, fit), 1e-4)


def test_a_pinned_shore(tolerance):
    fit = fit_series(series(), operator=PDE(dirichlet=0.0))
    dense = Dense(series(), free=(np.abs(MESH.nodes - 0.5) < 0.499).all(axis=1))
    maps = fit.srpde.predict(PLACES, time=BETWEEN, se=True)
    expected = dense.se(dense.rows(PLACES, BETWEEN), fit)
    np.testing.assert_allclose(maps.se.values.ravel(), expected, rtol=tolerance)


def test_an_island_with_no_data_changes_nothing(fit, tolerance):
    nodes = np.vstack([MESH.nodes, MESH.nodes + np.array([2, 0])])
    mesh = type(MESH)(nodes, np.vstack([MESH.triangles, MESH.triangles + len(MESH.nodes)]))
    with pytest.warns(UserWarning, match="islands"):
        both = fit_series(series(), domain=mesh)
    found, expected = (one.srpde.predict(PLACES, time=3, se=True).se for one in (both, fit))
    np.testing.assert_allclose(found, expected, rtol=2 * tolerance)
    offshore = PLACES.assign_coords(x=PLACES.x + 2, time=3)
    assert both.srpde.predict(offshore, se=True).se.isnull().all()
    assert both.srpde.simulate(offshore, n_draws=2).prediction.isnull().all()
    assert both.srpde.aggregate(shapely.box(0, 0, 1.5, 1), rasters=HELD).se.notnull().all()


@pytest.mark.filterwarnings("ignore:1 slices could not be fitted")
def test_a_stack_on_any_scheduler(monkeypatch):
    ds = series()
    layers = [ds.z, 2 * ds.z, ds.z * np.nan, ds.z * 0 + 5]
    stack = fit_series(ds.assign(z=xr.concat(layers, "depth")), covariates="")
    errors = stack.srpde.predict(PLACES, se=True).se
    alone = fit_series(ds, covariates="").srpde.predict(PLACES, se=True).se
    assert_close(errors, [alone, 2 * alone, alone * np.nan, 0 * alone])
    assert_close(stack.isel(depth=1).srpde.predict(PLACES, se=True).se, 2 * alone)

    draws = stack.srpde.simulate(PLACES, n_draws=5, rng=3).prediction
    assert not np.allclose(draws[1], 2 * draws[0]) and draws[2].isnull().all()
    assert_close(draws[3], np.full(draws[3].shape, 5))
    monkeypatch.setattr(uncertainty, "_GROUP_VALUES", 16 * len(MESH.nodes))
    chunked = stack.chunk(depth=1, time=2)
    lazy = chunked.srpde.simulate(PLACES, n_draws=5, rng=3).prediction
    lazy_errors = chunked.srpde.predict(PLACES, se=True).se
    assert lazy.chunks and lazy_errors.chunks
    assert_close(lazy_errors, errors)
    for scheduler in ("synchronous", "threads"):
        with dask.config.set(scheduler=scheduler):
            assert_close(lazy, draws)


@pytest.mark.parametrize(
    "cut",
    [
        lambda fit: fit.isel(time=slice(4)),
        lambda fit: fit.isel(time=0),
        lambda fit: fit.isel(time=[0, 0, 1, 2, 3, 4, 5]),
        lambda fit: xr.concat([fit.isel(time=[0, 1]), fit.isel(time=[2, 3, 4, 5])], "time", "all"),
    ],
)
def test_a_fit_that_was_cut_is_refused(fit, cut):
    for part in (cut(fit), cut(fit).chunk()):
        with pytest.raises(ValueError, match="cut, joined or changed.*Use the whole fit"):
            part.srpde.predict(PLACES, se=True).compute()
        with pytest.raises(ValueError, match="cut, joined or changed"):
            part.srpde.simulate(PLACES, n_draws=2).compute()
        with pytest.raises(ValueError, match="cut, joined or changed"):
            part.srpde.aggregate(SQUARE, rasters=HELD, quantiles=0.5).compute()


def test_a_cut_fit_still_has_its_means(fit):
    with pytest.warns(UserWarning, match="no `se`"):
        means = fit.isel(time=slice(2)).srpde.aggregate(SQUARE, rasters=HELD)
    assert "se" not in means
    assert_close(means.prediction, fit.srpde.aggregate(SQUARE, rasters=HELD).prediction[:2])


def test_sorting_or_dropping_an_empty_time_loses_nothing(fit):
    changed = fit.sortby("time").drop_sel(time=2.5)
    found, expected = (one.srpde.predict(PLACES, time=2.5, se=True).se for one in (changed, fit))
    assert_close(found, expected)


@smooth_covariate
def test_a_fit_of_an_earlier_release():
    path = Path(__file__).parents[1] / "data" / "format_1" / "space-time.nc"
    old = xr.load_dataset(path, group="result")
    maps = old.srpde.predict(resolution=0.3, se=True)
    draws = old.srpde.simulate(resolution=0.3, n_draws=1000, rng=0).prediction
    assert maps.se.notnull().any()
    np.testing.assert_allclose(draws.std("draw"), maps.se, rtol=5 / np.sqrt(2000))
