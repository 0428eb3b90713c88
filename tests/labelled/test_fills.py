"""Codes for missing data that nobody declared, and values outside a declared range."""

import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from xsrpde.labelled.values import as_numbers, check_values, decoded

from helpers import assert_same_fit, no_compute, raster, square_mesh, stations

MESH = square_mesh(0.2)
CLEAN = {
    "skewed": lambda rng, n: rng.lognormal(0, 2, n),
    "clumped counts": lambda rng, n: rng.negative_binomial(0.1, 0.005, n),
    "rain": lambda rng, n: (rng.gamma(0.5, 20, n) * (rng.random(n) < 0.3)).round(1),
    "nothing or much": lambda rng, n: rng.normal(100, 8, n) * (rng.random(n) < 0.6),
    "mask": lambda rng, n: 255 * (rng.random(n) < 0.3),
    "log with a floor": lambda rng, n: np.log(
        rng.lognormal(4, 1, n) * rng.integers(0, 2, n) + 1e-6
    ),
    "depths": lambda rng, n: np.r_[-999, -999, rng.integers(-999, 0, n)],
    "molecules": lambda rng, n: rng.lognormal(36, 1.5, n),
    "one summit, often": lambda rng, n: np.repeat(np.r_[2962, rng.integers(0, 300, n)], 12),
}


def temperatures(n=80, seed=0):
    return np.random.default_rng(seed).normal(12, 2, n)


def kept_by_the_advice(values):
    """What remains, when each of the warning's two cures is run."""
    with pytest.warns(UserWarning, match="'z' has .* far from the rest") as caught:
        check_values(values, "z")
    (warning,) = caught
    cures = re.search(r"mask it: (.*), or for a raster, (.*)\.$", str(warning.message))
    names = {"ds": xr.Dataset({"z": ("n", values)}), "raster": xr.DataArray(values, dims="n")}
    exec(cures[1], names)
    np.testing.assert_array_equal(eval(cures[2], names), names["ds"].z)
    return names["ds"].z.dropna("n").values


@pytest.mark.parametrize("code", [-99, -99.9, 999.9, 9999, -32767, -8888, -75, 1234.5])
def test_a_value_that_recurs_far_from_the_rest_is_shown(code):
    ds = stations()
    ds.z[[5, 23, 41, 60]] = code
    with pytest.warns(UserWarning, match=f"'z' has 4 values of {code:g}, far from the rest"):
        ds.srpde.fit("z", domain=MESH, smoothing=1)


@pytest.mark.parametrize(
    ("true", "codes"),
    [
        (temperatures(), [-9999, -8888, -8888, 1e20]),
        (temperatures(), [-9999] * 500),
        (temperatures(), np.float32([999.9])),
        (temperatures(), [np.finfo(float).min]),
        (temperatures() + 273, [0, 0, 0]),
        (temperatures(500_000), [-50, -50, -50]),
        (np.zeros(30), [-99.9]),
        (np.arange(101.0), [255, 255]),
        (np.arange(4000.0), [-99, -99]),
        (np.zeros(0), [-9999, -9999]),
        (temperatures(), np.linspace(-10040, -9950, 14)),
        (temperatures(), np.r_[[-9999] * 42, np.linspace(-10040, -9950, 14)]),
        (temperatures(), np.r_[[-9999] * 42, np.linspace(-9900, -40, 20)]),
        (temperatures(), np.linspace(-9900, -40, 20)),
    ],
)
def test_the_advice_masks_the_codes_and_nothing_else(true, codes):
    np.testing.assert_array_equal(kept_by_the_advice(np.r_[codes, true]), true)


@given(st.integers(0, 1000), st.floats(-1e6, -200) | st.floats(200, 1e30), st.integers(2, 200))
def test_any_code_is_found_in_any_order(seed, code, count):
    true = temperatures(seed=seed)
    values = np.random.default_rng(seed).permutation(np.r_[true, [code] * count])
    np.testing.assert_array_equal(np.sort(kept_by_the_advice(values)), np.sort(true))


@pytest.mark.parametrize("kind", CLEAN)
@given(seed=st.integers(0, 1000), n=st.sampled_from([40, 200, 2000]))
def test_clean_values_have_no_codes(kind, seed, n):
    check_values(CLEAN[kind](np.random.default_rng(seed), n), "z")


@pytest.mark.parametrize(
    ("attrs", "bad"),
    [
        ({"valid_range": [-9.0, 9.0]}, [-10, 11, 12]),
        ({"valid_min": -9}, [-10, -11, -12]),
        ({"valid_max": 9.0}, [10, 11, 12]),
        ({"valid_range": "-9, 9"}, [-10, 11, 12]),
    ],
)
def test_values_outside_the_valid_range_are_missing(attrs, bad):
    ds = stations()
    ds.z[:3] = bad
    expected = ds.isel(station=slice(3, None)).srpde.fit("z", domain=MESH)
    ds.z.attrs.update(attrs)
    assert_same_fit(ds.srpde.fit("z", domain=MESH), expected, 1e-5)
    with no_compute():
        lazy = decoded(ds.z.variable.chunk())
    assert lazy.isnull().sum() == 3


def test_a_raster_has_gaps_outside_its_valid_range():
    heights = raster(lambda x, y: np.where(x < 0.2, np.nan, 100 + 99 * np.sin(9 * x * y)))
    coded = heights.fillna(255).assign_attrs(valid_range=[0.0, 250.0])
    with pytest.warns(UserWarning, match="has no value at"):
        fits = [
            stations().srpde.fit("z", "h", domain=MESH, rasters={"h": own})
            for own in (coded, heights)
        ]
    assert_same_fit(*fits)


@pytest.mark.parametrize("unpack", [False, True])
@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        ([-301, -300, 4500, 4501], {"valid_range": np.int16([-300, 4500])}),
        ([-9001, -9000, 9000, 9001], {"valid_range": [-9000.0, 9000.0]}),
        ([-301, -300, 4500, 4501], {"valid_range": np.float32([270.15, 318.15])}),
        ([-316, -315, 4685, 4686], {"valid_range": np.float32([270, 320])}),
        ([-1, 0, 99, 100], {"valid_range": np.int16([0, 99]), "scale_factor": -0.5}),
        ([4, 5, -6, -5], {"valid_range": np.int16([5, -6]), "_Unsigned": "true"}),
    ],
    ids=["packed", "packed floats", "unpacked", "unpacked and whole", "reversed", "unsigned"],
)
def test_the_valid_range_of_packed_values(stored, attrs, unpack):
    packing = {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15)}
    ds = xr.Dataset({"z": ("n", np.int16(stored), {**packing, **attrs})})
    variable = (xr.decode_cf(ds) if unpack else ds).z.variable
    assert decoded(variable).isnull().values.tolist() == [True, False, False, True]


def test_a_valid_range_that_is_out_of_date():
    celsius = temperatures()
    for attrs in (
        {"valid_range": [200.0, 330.0]},  # in kelvins
        {"valid_range": np.int16([12, 4500])},  # packed, in a way that arithmetic has forgotten
        {"valid_range": [-180.0, 12.0], "units": "degrees_east"},
    ):
        np.testing.assert_array_equal(as_numbers(xr.Variable("n", celsius, attrs), "z"), celsius)
    with pytest.warns(UserWarning, match="'z' has .* outside the valid range .* converted"):
        as_numbers(xr.Variable("n", celsius - 12, {"valid_min": 0.0}), "z")
