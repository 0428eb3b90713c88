"""The variogram: the hat matrix behind its simulations, its false alarms and its power."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from xsrpde import Functional, Mesh, Mixed, SpaceTime
from xsrpde.inference.simulated_residuals import SimulatedResiduals
from xsrpde.verbs import variogram

from helpers import (
    SQUARE,
    Dense,
    assert_close,
    long_table,
    no_compute,
    square_mesh,
    stations,
)

QUICK = {"n_resamples": 99, "rng": 0}
FIXED = {"domain": square_mesh(0.2), "smoothing": 0.01}


@pytest.fixture
def simulated(monkeypatch):
    """The residuals and the hat matrix that each slice's simulations start from."""
    found = []

    def recording(residuals, hat):
        found.append((residuals[:, 0], hat))
        return SimulatedResiduals(residuals, hat)

    monkeypatch.setattr(variogram, "SimulatedResiduals", recording)
    return found


def alarms(fit):
    pvalues = fit.srpde.variogram(**QUICK).pvalue
    assert pvalues.notnull().all()
    return int((pvalues <= 0.05).sum())


def with_twins(n, n_twins, n_surveys):
    """The last sites are the first ones again, a few steps away, and share most of their noise."""
    rng = np.random.default_rng(9)
    site = np.r_[:n, :n_twins]
    x, y = rng.uniform(0.02, 0.98, (2, n))[:, site] + rng.uniform(-5e-4, 5e-4, (2, len(site)))
    lasting = rng.normal(0, 0.3, (n_surveys, n))[:, site]
    z = x + y + lasting + rng.normal(0, 0.05, lasting.shape)
    return xr.Dataset({"z": (("time", "station"), z)}, {"x": ("station", x), "y": ("station", y)})


@pytest.mark.parametrize(
    ("n", "n_times", "gaps"),
    [(60, 1, False), (60, 3, True), (150, 3, True), (300, 1, False), (300, 4, False)],
)
def test_the_hat_matrix_is_the_dense_one(simulated, monkeypatch, n, n_times, gaps):
    # So that 300 sites count as many: they are sampled, and have no decomposition of their own.
    monkeypatch.setattr("xsrpde.inference.site_pairs._SAMPLED_SITES", 150)
    monkeypatch.setattr("xsrpde.inference.site_pairs._ADDED_PAIRS", 20)
    monkeypatch.setattr("xsrpde.fits.hats.MOST_SITES", 190)
    ds = stations(n, time=n_times)
    if gaps:
        ds["z"] = ds.z.where(np.random.default_rng(0).random(ds.z.shape) > 0.2)
    fit = ds.srpde.fit("z", ["a", "b"], weights="w", **FIXED)
    fit.srpde.variogram(n_resamples=19, rng=0)
    assert len(simulated) == n_times
    for residuals, hat in simulated:
        errors = []
        for time in ds.time:  # tasks run in any order
            one = ds.sel(time=time).dropna("station")
            dense = Dense(FIXED["domain"], one, ["a", "b"], FIXED["smoothing"], "w")
            sites = np.abs(residuals[:, None] - dense.residual).argmin(axis=1)
            errors.append(np.abs(hat - dense.hat[np.ix_(sites, sites)]).max())
        assert min(errors) < 1e-8


@pytest.mark.parametrize("kind", ["poisson", "gamma", "mixed", "own domains", "long table"])
def test_the_hat_matrices_add_up_to_the_edf(simulated, kind):
    rng = np.random.default_rng(0)
    ds = stations(60, u=2)
    options = {**FIXED, "model": Mixed("u", ["a"])}
    if kind in ("poisson", "gamma"):
        ds["z"] = ds.z.copy(data=1 + rng.poisson(np.exp(ds.z / 2 + 1)))
        options = {**FIXED, "family": kind}
    elif kind == "own domains":
        shores = gpd.GeoDataFrame(geometry=[SQUARE, shapely.box(0, 0, 2, 1)]).rename_axis("u")
        options.update(domain=shores, resolution=0.3)
    elif kind == "long table":
        ds = long_table()
    fit = ds.srpde.fit("z", ["a", "b"], **options)
    result = fit.srpde.variogram(**QUICK)
    assert result.semivariance.dims == ("u", "lag")
    assert_close(sum(np.trace(hat) for _, hat in simulated), fit.edf.sum(), 1e-4)


def test_the_hat_matrix_of_curves_projects_on_their_covariates(simulated):
    ds = stations(30, time=12)
    ds["z"] = ds.z.where(ds.station != 3)
    with pytest.warns(UserWarning, match="too few points"):
        fit = ds.srpde.fit("z", ["a", "b"], model=Functional("time"))
    fit.srpde.variogram(**QUICK)
    ((residuals, hat),) = simulated
    assert_close(np.trace(hat), 3)
    assert np.abs(hat @ residuals).max() < 1e-8


def test_simulated_residuals_have_the_covariance_of_the_model():
    dense = Dense(FIXED["domain"], stations(40), ["a"], 0.001)
    simulation = SimulatedResiduals(dense.residual[:, None], dense.hat)
    draws = simulation.draw(np.random.default_rng(0), 20_000)[..., 0]
    assert_close((draws**2).sum(axis=0), dense.residual @ dense.residual)
    assert_close(np.cov(draws), dense.residual_std**2 * (np.eye(40) - dense.hat), 0.06)


def test_semivariances_are_the_means_over_each_lag():
    ds = stations(50)
    fit = ds.srpde.fit("z", ["a", "b"], weights="w", **FIXED)
    result = fit.srpde.variogram(n_bins=3, max_distance=0.6, **QUICK)
    lags = pdist(np.column_stack([ds.x, ds.y])) // 0.2
    halves = pdist((fit.residual * ds.w**0.5).values[:, None], "sqeuclidean") / 2
    assert_close(result.semivariance, [halves[lags == lag].mean() for lag in range(3)])
    assert result.n_pairs.values.tolist() == [(lags == lag).sum() for lag in range(3)]


@pytest.mark.parametrize(
    ("n", "n_twins", "n_surveys"), [(150, 50, 20), (150, 15, 10), (6000, 60, 1)]
)
def test_correlation_between_close_neighbours_is_seen(n, n_twins, n_surveys):
    fit = with_twins(n, n_twins, n_surveys).srpde.fit("z", domain=square_mesh())
    assert alarms(fit) >= 0.8 * n_surveys


@pytest.mark.parametrize("model", [Mixed("time"), SpaceTime("time", 1.0, 3)])
def test_other_models_see_close_neighbours_too(model):
    assert alarms(with_twins(100, 30, 10).srpde.fit("z", model=model, **FIXED)) >= 8


@pytest.mark.parametrize("noise", ["normal", "heavy tails", "uneven"])
def test_a_correct_model_raises_no_alarm(noise):
    rng = np.random.default_rng(10)
    x, y = rng.uniform(size=(2, 200))
    errors = rng.standard_t(3, (40, 200)) if noise == "heavy tails" else rng.normal(size=(40, 200))
    spread = 0.1 + 0.2 * x if noise == "uneven" else 0.2
    z = np.sin(6 * x) * np.cos(5 * y) + spread * errors
    ds = xr.Dataset({"z": (("time", "station"), z)}, {"x": ("station", x), "y": ("station", y)})
    assert alarms(ds.srpde.fit("z", domain=square_mesh())) <= 8


def test_the_envelope_follows_the_field_that_pushes_near_residuals_apart():
    fit = stations(100).srpde.fit("z", ["a", "b"], domain=square_mesh(), smoothing=1e-4)
    result = fit.srpde.variogram(rng=0)
    middle = (result.envelope_low + result.envelope_high) / 2
    assert middle[0] > 1.3 * middle[-1]


@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=st.integers(0, 100), scale=st.sampled_from([-1e-6, 3.0, 1e8]))
def test_neither_the_order_of_the_sites_nor_the_units_matter(seed, scale):
    ds = stations(40, seed)
    other = ds.assign(z=scale * ds.z).isel(station=np.random.default_rng(seed).permutation(40))
    first, second = (
        data.srpde.fit("z", ["a"], **FIXED).srpde.variogram(**QUICK) for data in (ds, other)
    )
    assert first.pvalue == second.pvalue
    assert_close(second.envelope_low / scale**2, first.envelope_low, 1e-6)


def test_a_lazy_stack_with_odd_slices_is_its_slices_one_by_one(cluster):
    ds = stations(40, time=5)
    ds.z[1] = np.nan
    ds.z[2] = 7.0
    ds.z[3, :10] = np.nan
    fit = ds.assign(z=ds.z.chunk(time=2)).srpde.fit("z", ["a"], **FIXED)
    with no_compute():
        lazy = fit.srpde.variogram(max_distance=0.6, **QUICK)
    with Client(cluster):
        result = lazy.compute()
    assert result.pvalue[1].isnull() and result.pvalue[2] == 1
    for time in (0, 3):
        alone = fit.compute().isel(time=time).srpde.variogram(max_distance=0.6, **QUICK)
        assert alone.pvalue == result.pvalue[time]
        assert_close(alone.envelope_high, result.envelope_high[time], 1e-6)


def test_an_island_may_have_one_station_or_none(simulated):
    mesh = Mesh.from_boundary(SQUARE | shapely.box(2, 0, 3, 1), 0.3)
    ds = stations(40, time=2)
    ds = ds.assign_coords(x=ds.x + 2 * (ds.station == 0))
    ds.z[1, 0] = np.nan
    with pytest.warns(UserWarning, match="no observations|without"):
        fit = ds.srpde.fit("z", ["a"], domain=mesh, smoothing=0.01)
    assert fit.srpde.variogram(**QUICK).pvalue.notnull().all()
    assert_close(sorted(np.trace(hat) for _, hat in simulated), np.sort(fit.edf), 1e-6)


def test_with_no_pair_in_range_nothing_is_found():
    fit = stations(20).srpde.fit("z", **FIXED)
    result = fit.srpde.variogram(max_distance=1e-6, **QUICK)
    assert result.semivariance.isnull().all() and result.pvalue == 1


@pytest.mark.parametrize(
    "name", ["plain", "operator", "poisson", "mixed", "space-time", "functional"]
)
def test_a_stored_fit_has_a_variogram(name):
    fit = xr.load_dataset(
        Path(__file__).parents[1] / "data" / "format_1" / f"{name}.nc", group="result"
    )
    assert fit.srpde.variogram(**QUICK).pvalue.notnull().all()
