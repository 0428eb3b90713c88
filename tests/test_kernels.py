"""The compiled loops, run as plain Python.

numba checks no index, so a read past an array's end shows only here.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from xsrpde.inference import dependence

SAMPLES = {
    "seed": st.integers(0, 1000),
    "n": st.integers(8, 40),
    "digits": st.sampled_from([0, 1, 9]),
}


def sorted_pairs(seed, n, digits):
    first, second = (3 * np.random.default_rng(seed).normal(size=(2, n))).round(digits)
    return np.sort(first), second, np.argsort(second)


@given(**SAMPLES)
def test_kendall_is_tau_b(seed, n, digits):
    first, second, order = sorted_pairs(seed, n, digits)
    assert dependence.kendall.py_func(first, second, order) == pytest.approx(
        stats.kendalltau(first, second).statistic
    )


@given(**SAMPLES)
def test_distance_covariance_is_that_of_the_centred_distances(seed, n, digits):
    first, second, order = sorted_pairs(seed, n, digits)
    a, b = (np.abs(values - values[:, None]) for values in (first, second))
    centred = a - a.mean(axis=0) - a.mean(axis=1)[:, None] + a.mean()
    expected = n * (centred * b).mean() / (a.mean() * b.mean())
    assert dependence.distance_covariance.py_func(first, second, order) == pytest.approx(expected)
