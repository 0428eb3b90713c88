"""Tweedie's family and the negative binomial, whose shapes are estimated."""

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from scipy.optimize import minimize

from xsrpde.regression import tweedie
from xsrpde.regression.families import FAMILIES
from xsrpde.regression.outcomes import Belief, outcome_of

from helpers import assert_close, dense_basis, dense_penalty, square_mesh, stations, survey_values

SHAPES = {"tweedie": "tweedie_power", "negative-binomial": "nb_size"}
MESH = square_mesh(0.2)
tweedies = given(
    mean=st.floats(0.05, 200), dispersion=st.floats(0.05, 20), power=st.floats(1.05, 1.95)
)
both = pytest.mark.parametrize("family", SHAPES)


def terms_of(mean, dispersion, power):
    """The chance of each number of terms from 1, and the distribution of their sum."""
    counts = np.arange(1, 20_000)
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    scale = dispersion * (power - 1) * mean ** (power - 1)
    total = stats.gamma(counts * (2 - power) / (power - 1), scale=scale)
    return np.exp(-rate), stats.poisson.logpmf(counts, rate), total


@tweedies
def test_the_density_and_the_distribution_equal_a_direct_sum(mean, dispersion, power):
    at_zero, log_chances, total = terms_of(mean, dispersion, power)
    values = mean * np.array([0.01, 0.5, 1, 3])
    direct = special.logsumexp(log_chances + total.logpdf(values[:, None]), axis=1)
    found = tweedie.log_density(np.r_[0, values], mean, dispersion, power)
    np.testing.assert_allclose(found[1:], direct, rtol=1e-9, atol=1e-8)
    assert np.exp(found[0]) == pytest.approx(at_zero)
    below = at_zero + total.cdf(values[:, None]) @ np.exp(log_chances)
    np.testing.assert_allclose(tweedie.below(values, mean, dispersion, power), below, atol=1e-8)


@pytest.mark.parametrize("parameters", [(30, 12, 1.58), (2, 0.5, 1.2), (0.3, 1, 1.8)])
def test_the_density_integrates_to_one_with_its_mass_at_zero(parameters):
    logs = np.linspace(-90, 10, 20_001)
    density = np.exp(tweedie.log_density(np.exp(logs), *parameters) + logs)
    at_zero = np.exp(tweedie.log_density(np.zeros(1), *parameters)).item()
    assert at_zero + integrate.simpson(density, x=logs) == pytest.approx(1, abs=1e-7)


@both
def test_a_new_observation_has_the_distribution_of_a_simulation(family):
    rng = np.random.default_rng(0)
    linear = rng.normal(1.0, 0.8, 400_000)
    simulated = survey_values(family, np.exp(linear), rng)
    shape, deviation = (1.5, np.sqrt(2)) if family == "tweedie" else (1.5, 1.0)
    outcome = outcome_of(FAMILIES[family], np.array([deviation]), family_shape=np.array([shape]))
    belief = Belief(np.array([[1.0]]), np.array([[0.8]]))
    for limit in (0, 1, 10):
        chance = outcome.exceedance(limit, belief, True).item()
        assert chance == pytest.approx(np.mean(simulated > limit), abs=0.003)
    for level in (0.05, 0.5, 0.95):
        found = outcome.quantile(level, belief, True).item()
        assert found == pytest.approx(
            np.quantile(simulated, level), rel=0.02, abs=family != "tweedie"
        )
    assert outcome.se(belief, True).item() == pytest.approx(simulated.std(), rel=0.02)
    drawn = outcome.observed(linear[None, :50_000], rng.uniform(size=(1, 50_000)))
    assert stats.ks_2samp(drawn[0], simulated).pvalue > 0.01


def survey(family, n=300, seed=0, **dims):
    ds = stations(n, seed, noise=0, **dims)
    ds["o"] = ds.b / 4
    mean = np.exp(1 + (ds.z + ds.b / 2) / 2 + ds.o)
    return ds.assign(z=mean.copy(data=survey_values(family, mean.values, np.random.default_rng(1))))


def fit_of(ds, family, **options):
    return ds.srpde.fit("z", "a", family=family, offset="o", **{"domain": MESH, **options})


@both
def test_with_no_field_the_fit_is_a_generalized_linear_model(family):
    ds = survey(family)
    fit = fit_of(ds, family, smoothing=1e9, weights="w")
    shape = fit[SHAPES[family]].item()
    if family == "tweedie":
        peer = sm.families.Tweedie(var_power=shape)
    else:
        peer = sm.families.NegativeBinomial(alpha=1 / shape)
    model = sm.GLM(ds.z.values, sm.add_constant(ds.a.values), peer, ds.o.values, var_weights=ds.w)
    expected = model.fit(scale=fit.residual_std.item() ** 2, tol=1e-12)
    assert_close(fit.coef, expected.params[1:], 1e-6)
    assert_close(fit.coef_se, expected.bse[1:], 1e-6)
    assert_close(fit.deviance, expected.deviance, 1e-6)


def laplace(ds, family, shape, dispersion, smoothing):
    """-2 log restricted likelihood, by dense algebra and differences of the density."""
    columns = np.column_stack([ds.a, dense_basis(MESH, ds.x, ds.y)])
    precision = np.pad(dense_penalty(MESH), (1, 0)) * smoothing / dispersion

    def log_density(linear):
        mean = np.exp(linear + ds.o.values)
        if family == "tweedie":
            return tweedie.log_density(ds.z.values, mean, dispersion, shape)
        return stats.nbinom.logpmf(ds.z, shape, shape / (shape + mean))

    estimate = np.r_[0, np.full(len(MESH.nodes), np.log(ds.z.mean().item()))]
    for _ in range(7):
        low, middle, high = log_density(columns @ estimate + np.c_[[-1e-3, 0, 1e-3]])
        curvature = (columns.T * (2 * middle - low - high) / 1e-6) @ columns + precision
        estimate += np.linalg.solve(
            curvature, columns.T @ (high - low) / 2e-3 - precision @ estimate
        )
    of_prior = (len(MESH.nodes) - 1) * np.log(smoothing / dispersion)
    misfit = estimate @ precision @ estimate - 2 * middle.sum()
    return misfit + np.linalg.slogdet(curvature)[1] - of_prior


@both
def test_the_shape_is_near_the_top_of_laplaces_likelihood(family):
    ds = survey(family)
    fit = fit_of(ds, family)
    found = np.log([fit[SHAPES[family]], fit.residual_std**2, fit.smoothing])
    is_free = np.array([1, family == "tweedie", 1])
    best = minimize(
        lambda step: laplace(ds, family, *np.exp(found + is_free * step / 10)),
        np.zeros(3),
        method="COBYQA",
        options={"final_tr_radius": 0.02},
    )
    assert laplace(ds, family, *np.exp(found)) < best.fun + 0.05


@both
def test_the_shape_is_recovered(family):
    fit = fit_of(survey(family, 4000), family)
    assert fit[SHAPES[family]] == pytest.approx(1.5, abs=0.03 if family == "tweedie" else 0.15)
    assert fit.dispersion == pytest.approx(2 if family == "tweedie" else 1, rel=0.08)


@given(unit=st.sampled_from([1e-6, 0.1, 1e3, 1e8]))
def test_a_tweedie_fit_does_not_depend_on_the_unit(unit):
    ds = survey("tweedie", 150)
    fit, scaled = (fit_of(ds.assign(z=ds.z * factor), "tweedie") for factor in (1, unit))
    assert scaled.tweedie_power == pytest.approx(fit.tweedie_power.item(), abs=0.003)
    assert_close(scaled.fitted / unit, fit.fitted, 0.01)


@both
@pytest.mark.parametrize("pool", [False, True])
def test_each_slice_has_its_own_shape_and_a_dry_one_stays_dry(family, pool):
    ds = survey(family, 150, time=3)
    ds["z"][1] = 0
    with pytest.warns(UserWarning, match="1 are constant"):
        fit = fit_of(ds, family, pool_smoothing=pool)
    alone = fit_of(ds.isel(time=2), family, smoothing=fit.smoothing[2].item())
    assert_close(fit[SHAPES[family]][2], alone[SHAPES[family]], 0.01)
    maps = fit.srpde.predict(ds, quantiles=0.9, thresholds=0, noise=True)
    assert (maps.quantiles[1] == 0).all() and maps.exceedance[1].max() < 1e-9
    assert (maps.quantiles[0] > 0).any()


@both
def test_quantile_residuals_are_normal_under_the_right_family(family):
    ds = survey(family, 1500)
    dots = fit_of(ds, family).srpde.plot("residuals")[1]
    assert stats.kstest(dots.get_offsets()[:, 1], "norm").pvalue > 0.05
    assert dots.axes.get_ylabel() == "randomised quantile residual"


def test_the_other_families_name_these_as_the_cure():
    with pytest.raises(ValueError, match="family='tweedie'"):
        fit_of(survey("tweedie"), "gamma")
    with pytest.warns(UserWarning, match="family='negative-binomial'"):
        fit = fit_of(survey("negative-binomial"), "poisson")
    residuals = fit.srpde.plot("residuals")[1].get_offsets()[:, 1]
    assert residuals.std() > 1.3
    with pytest.raises(ValueError, match="Tweedie response cannot be below 0"):
        fit_of(stations().assign(o=xr.DataArray(0.0)), "tweedie")
