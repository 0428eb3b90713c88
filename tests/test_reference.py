"""Agreement with fdaPDE, through the public interface."""

import numpy as np
import pandas as pd
import pytest

from xsrpde import PDE

from helpers import assert_close


def check(fit, expected):
    for ours, theirs in {
        "field": "field",
        "coef": "coef",
        "edf": "edf",
        "gcv": "gcv",
        "residual_std": "sigma",
    }.items():
        assert_close(fit[ours], expected[theirs])


def test_plain(case):
    check(case.fit("plain", []), case.expected["plain"])


def test_covariates(case):
    check(case.fit("covariates"), case.expected["covariates"])


def test_operators(case):
    operators = {
        "anisotropic": PDE([[1.25, 0.75], [0.75, 1.25]]),
        "operator": PDE([[2, 0.5], [0.5, 1]], advection=(1, -0.5), reaction=0.3),
    }
    (name,) = operators.keys() & case.expected.keys()
    check(case.fit(name, operator=operators[name]), case.expected[name])


def test_dirichlet(notch):
    assert_close(
        notch.fit("dirichlet", [], operator=PDE(dirichlet=0)).field,
        notch.expected["dirichlet"]["field"],
    )


@pytest.mark.parametrize("method", ["wald", "speckman"])
def test_normal_tests(case, method):
    result = case.fit("tests").srpde.test(method=method)
    expected = case.expected["tests"]
    assert_close(result.pvalue, expected[f"{method}_pvalue"], 1e-7)
    assert_close(result[["ci_low", "ci_high"]].to_array().T, expected[f"{method}_interval"], 1e-7)


def test_eigen_sign_flip(case):
    result = case.fit("tests").srpde.test(n_resamples=100_000, rng=0)
    assert result.pvalue.values == pytest.approx(
        case.expected["tests"]["eigen_sign_flip_pvalue"], abs=0.015
    )


@pytest.mark.parametrize(("family", "response"), [("poisson", "count"), ("binomial", "present")])
def test_families(notch, family, response):
    fit = notch.fit(family, response=response, family=family)
    for name in ("field", "coef"):
        assert_close(fit[name], notch.expected[family][name], 1e-6)


def test_density(notch):
    events = pd.read_csv(notch.folder / "events.csv").to_xarray()
    expected = notch.expected["density"]
    result = events.srpde.density(domain=notch.mesh, smoothing=expected["smoothing"])
    assert_close(np.log(result.density), expected["log_density"], 1e-5)
