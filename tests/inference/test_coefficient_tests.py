import numpy as np
import pytest
from scipy import stats

import xsrpde.fits.hypotheses as workflow
from xsrpde import BlockSignFlip

from helpers import Dense, assert_close, square_mesh, stations

METHODS = ["eigen-sign-flip", "sign-flip", "block-sign-flip", "wald", "sandwich", "speckman"]


@pytest.fixture(scope="module")
def ds():
    data = stations(150, noise=0.5)
    return data.assign(soil=("station", np.resize(["sand", "clay", "loam"], 150)))


@pytest.fixture(scope="module")
def fit(ds):
    return ds.srpde.fit("z", ["a", "b", "soil"], domain=square_mesh(), weights="w")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_an_interval_holds_the_values_that_are_not_rejected(fit, method, alternative):
    options = {
        "terms": "b",
        "method": method,
        "alternative": alternative,
        "rng": 3,
        "n_resamples": 999,
        "confidence_level": 0.9,
    }
    result = fit.srpde.test(**options)
    for end, outwards in ((result.ci_low.item(), -1), (result.ci_high.item(), 1)):
        if alternative == {-1: "less", 1: "greater"}[outwards]:
            assert end == outwards * np.inf
        else:
            assert fit.srpde.test(null=end + 1e-6 * outwards, **options).pvalue <= 0.1 + 1e-12
            assert fit.srpde.test(null=end - 1e-6 * outwards, **options).pvalue > 0.1


@pytest.mark.parametrize("method", METHODS)
def test_terms_and_joint_tests(fit, method):
    result = fit.srpde.test(method=method, rng=0, n_resamples=999)
    assert list(result.term) == ["a", "b", "soil"] and result.sizes["covariate"] == 4
    assert (result.pvalue[:2] < 0.01).all() and result.pvalue[2] > 0.05
    joint = {"terms": ["a", "b"], "joint": True, "method": method, "rng": 0, "n_resamples": 999}
    assert fit.srpde.test(**joint).pvalue < 0.01
    assert fit.srpde.test(null={"a": 1, "b": -0.5}, **joint).pvalue > 0.05


@pytest.mark.parametrize("method", METHODS)
def test_the_order_of_stations_and_the_baseline_do_not_matter(ds, fit, method):
    shuffled = ds.isel(station=np.random.default_rng(0).permutation(150))
    shuffled["soil"] = shuffled.soil.str.replace("clay", "zclay")
    other = shuffled.srpde.test(
        "z",
        ["a", "b", "soil"],
        domain=square_mesh(),
        weights="w",
        method=method,
        rng=1,
        n_resamples=999,
    )
    assert_close(other.pvalue, fit.srpde.test(method=method, rng=1, n_resamples=999).pvalue, 1e-6)


def test_joint_wald_equals_the_dense_formula():
    ds = stations()
    dense = Dense(square_mesh(), ds, ["a", "b"], 0.01)
    estimator = (dense.inverse @ dense.columns.T)[:2]
    off = dense.coef - [1, -0.45]
    expected = off @ np.linalg.solve(dense.residual_std**2 * estimator @ estimator.T, off)
    result = ds.srpde.test(
        "z",
        ["a", "b"],
        domain=square_mesh(),
        smoothing=0.01,
        method="wald",
        joint=True,
        null=[1, -0.45],
    )
    assert_close(result.pvalue, [stats.chi2.sf(expected, 2)])


@pytest.mark.parametrize("n", [100, 600])
def test_false_positives_with_correlated_covariates(n):
    ds = stations(n, replicate=400)
    ds["c"] = 0.8 * ds.a + 0.6 * np.random.default_rng(9).normal(size=n)
    result = ds.srpde.test(
        "z", ["a", "b", "c"], terms="c", domain=square_mesh(), n_resamples=199, rng=0
    )
    assert 0.02 < (result.pvalue <= 0.05).mean() < 0.08


def test_adjustments(ds):
    fit = stations(60, noise=4, time=12).srpde.fit("z", ["a", "b"], domain=square_mesh())
    result = fit.srpde.test(method="wald", adjust="fdr")
    assert_close(
        result.pvalue_adjusted.values.ravel(),
        stats.false_discovery_control(result.pvalue.values.ravel()),
    )
    p = result.pvalue.values.ravel()
    holm = [min(1, max(q * (p >= q).sum() for q in p[p <= own])) for own in p]
    assert_close(fit.srpde.test(method="wald", adjust="holm").pvalue_adjusted.values.ravel(), holm)
    result = fit.srpde.test(adjust="max", n_resamples=1999, rng=0)
    largest = abs(result.null_distribution).max(["time", "term"])
    assert_close(
        result.pvalue_adjusted, (1 + (abs(result.statistic) <= largest).sum("resample")) / 2000
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "soli"}, "not in the model. Did you mean 'soil'"),
        ({"method": "wold"}, "Did you mean 'wald'"),
        ({"n_resamples": 9}, "too few ever to reject"),
        ({"alternative": "greater"}, "no one side"),
        ({"method": "wald", "adjust": "max"}, "needs a method that resamples"),
        ({"confidence_level": 95}, "between 0 and 1"),
        ({"null": [1, 2]}, "one for each"),
        ({"null": {"q": 1}}, "not tested"),
        ({"response": "z"}, "already a fit"),
        ({"smoothing": 1}, "already a fit"),
        ({"rng": "one"}, "rng must be"),
    ],
)
def test_bad_arguments(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.srpde.test(**options)


def test_too_large_an_eigen_test_is_refused_before_fitting(ds, monkeypatch):
    monkeypatch.setattr(workflow, "MAX_EIGEN_SIZE", 50)
    monkeypatch.setattr("xsrpde.models.field.model.fit_results", None)
    with pytest.raises(ValueError, match=r"'wald'.*resolution=0\.2"):
        ds.srpde.test("z", "a", domain=square_mesh(), method="eigen-sign-flip")


@pytest.mark.parametrize("n", [150, 170, 500])
def test_rounding_does_not_choose_the_eigenbasis(n):
    """Crowded stations and empty corners make the eigenvalue 1 of Λ a repeated one."""
    ds = stations(n)
    ds = ds.assign_coords(x=ds.x**3, y=ds.y**2)
    options = {"domain": square_mesh(), "null": [1, -0.5], "rng": 0}
    first, second = (
        ds.assign(w=ds.w * unit).srpde.test("z", ["a", "b"], weights="w", **options)
        for unit in (1, 0.37)
    )
    np.testing.assert_array_equal(first.pvalue, second.pvalue)


def test_sandwich_equals_the_dense_formula():
    ds = stations()
    dense = Dense(square_mesh(), ds, ["a"], 0.01)
    spread = np.linalg.norm(
        (dense.inverse @ dense.columns.T)[0] * dense.residual / (1 - np.diag(dense.hat))
    )
    result = ds.srpde.test("z", "a", domain=square_mesh(), smoothing=0.01, method="sandwich")
    assert_close(result.statistic, dense.coef / spread)


@pytest.mark.parametrize("method", METHODS)
def test_a_lazy_stack_gives_each_slice_its_own_test(method):
    fit = stations(60, time=4).srpde.fit("z", ["a", "b"], domain=square_mesh())
    options = {"method": method, "null": [1, -0.5], "rng": 0, "n_resamples": 1999}
    stack = fit.chunk(time=3).srpde.test(**options).isel(time=3)
    single = fit.isel(time=3).srpde.test(**options)
    for name in ("pvalue", "ci_low", "ci_high"):
        assert_close(stack[name], single[name], 1e-7)


def test_blocks(fit):
    assert fit.srpde.test(method=BlockSignFlip(12), n_resamples=99).n_blocks == 12
    with pytest.raises(ValueError, match="too few blocks"):
        BlockSignFlip(4)
    with pytest.raises(ValueError, match="too few for the blocks"):
        fit.srpde.test(method=BlockSignFlip(500))
