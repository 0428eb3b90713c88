"""A new observation's distribution, against SciPy's distributions and a fine sum."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from xsrpde.regression.draws import uniforms
from xsrpde.regression.families import FAMILIES
from xsrpde.regression.mixtures import least_count
from xsrpde.regression.outcomes import Belief, outcome_of

SCORES = np.linspace(-8, 8, 40_001)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()
CASES = {
    "name": st.sampled_from(["poisson", "binomial", "gamma"]),
    "centre": st.floats(-4, 8),
    "spread": st.sampled_from([0, 0.01, 0.3, 1, 3]),
    "deviation": st.sampled_from([0.03, 0.5, 1.5]),
    "trials": st.sampled_from([1, 7, 500]),
}


def both(name, centre, spread, deviation, trials):
    """Our outcome and belief, and SciPy's distribution at each of many linear predictors."""
    trials = trials if name == "binomial" else 1
    outcome = outcome_of(FAMILIES[name], np.array([deviation]), trials=float(trials))
    mean = FAMILIES[name].mean(centre + spread * SCORES)
    given_mean = {
        "poisson": stats.poisson(mean),
        "binomial": stats.binom(trials, mean),
        "gamma": stats.gamma(deviation**-2, scale=mean * deviation**2),
    }
    return outcome, Belief(np.array([[centre]]), np.array([[spread]], float)), given_mean[name]


@given(level=st.sampled_from([0.005, 0.025, 0.3, 0.5, 0.975]), **CASES)
def test_quantiles_and_exceedances_are_the_mixtures(level, **case):
    outcome, belief, given_mean = both(**case)
    value = outcome.quantile(level, belief, True).item()
    below = given_mean.cdf(value) @ WEIGHTS
    assert 1 - outcome.exceedance(value, belief, True).item() == pytest.approx(below, abs=1e-3)
    if case["name"] == "gamma":
        assert below == pytest.approx(level, abs=1e-3)
    else:
        assert value == round(value)
        assert given_mean.cdf(value - 1) @ WEIGHTS - 1e-3 < level <= below + 1e-3


@given(**{**CASES, "spread": st.sampled_from([0, 0.3, 1])})
def test_the_deviation_is_the_mixtures(**case):
    outcome, belief, given_mean = both(**case)
    means = given_mean.mean()
    variance = (given_mean.var() + (means - means @ WEIGHTS) ** 2) @ WEIGHTS
    assert outcome.se(belief, True).item() == pytest.approx(np.sqrt(variance), rel=1e-5)


@given(**{**CASES, "spread": st.just(0)})
def test_a_draw_inverts_the_distribution(**case):
    outcome, belief, given_mean = both(**case)
    levels = np.random.default_rng(0).random((1, len(SCORES)))[:, ::400]
    expected = given_mean.ppf(np.resize(levels, len(SCORES)))[: levels.size]
    np.testing.assert_allclose(outcome.observed(belief.centre, levels)[0], expected, rtol=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_crps_is_the_integral_of_the_squared_error_of_the_distribution(name):
    outcome = outcome_of(
        FAMILIES[name], np.array([0.5]), trials=10.0 if name == "binomial" else 1.0
    )
    belief = Belief(np.array([[1.0]]), np.array([[0.4]]))
    values = np.arange(-10, 60, 0.01)[None] + 0.005
    for observed in (1.0, 3.0, 7.0):
        squared = (outcome.exceedance(values, belief, True) - (values < observed)) ** 2
        crps = outcome.crps(np.array([[observed]]), belief).item()
        assert crps == pytest.approx(squared.sum() * 0.01, rel=0.01)


@given(answer=st.integers(0, 10**9), guess=st.floats(-5, 1e11))
def test_the_least_count_is_found_from_any_guess(answer, guess):
    assert least_count(lambda count, _: count >= answer, np.array([guess])) == answer


def test_counted_uniforms_are_uniform_and_independent():
    values = uniforms(7, np.arange(200)[:, None], np.arange(1000))
    assert stats.kstest(values.ravel(), "uniform").pvalue > 0.01
    assert np.abs(np.corrcoef(values) - np.eye(200)).max() < 5 / np.sqrt(1000)
    assert abs(np.corrcoef(values.ravel()[1:], values.ravel()[:-1])[0, 1]) < 0.01
