"""A family's totals are centred on the exact posterior's mean, which is not at the fit."""

import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from xsrpde import Anomalies, Mixed
from xsrpde.regression.families import FAMILIES

from helpers import square_mesh

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

OBSERVE = {
    "poisson": lambda rng, n: rng.poisson(1.5, n),
    "binomial": lambda rng, n: rng.binomial(1, 0.2, n),
    "gamma": lambda rng, n: rng.exponential(3, n),
    "negative-binomial": lambda rng, n: rng.poisson(rng.exponential(20, n)),
}


@pytest.mark.parametrize("name", OBSERVE)
def test_the_mean_of_a_flat_field_is_that_of_its_likelihood(name):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=(2, 30))
    z = xr.DataArray(OBSERVE[name](rng, 30), {"x": ("site", x), "y": ("site", y)}, "site", "z")
    fit = z.srpde.fit(domain=square_mesh(0.5), family=name, smoothing=1e5)
    family = FAMILIES[name]
    family = family.shaped(fit[family.shape_name].item()) if family.shape_name else family
    means = family.mean(np.linspace(-8, 8, 4001))
    deviance = family.deviance(z.values, means[:, None]).sum(axis=1)
    exact = means @ softmax(-deviance / (2 * fit.residual_std.item() ** 2))

    total = fit.srpde.aggregate(shapely.box(0.5, 0.5, 0.51, 0.51), quantiles=0.5, n_draws=10_000)
    # The draws' own error is a hundredth of `se`, and the skew is about a tenth.
    assert total.expected.item() == pytest.approx(exact, abs=0.03 * total.se.item())


@pytest.mark.parametrize(
    "model", [None, Anomalies("year"), Mixed("year")], ids=["stack", "anomalies", "mixed"]
)
def test_the_expected_counts_at_the_sites_add_up_to_those_observed(model):
    """That is exact for the Poisson family, along any term that has no penalty."""
    rng = np.random.default_rng(0)
    axis = (np.arange(12) + 0.5) / 12
    grid = xr.Dataset(coords={"year": np.arange(3), "y": axis, "x": axis})
    w = 1.0 * (np.sin(20 * grid.y) < grid.x)
    mean = np.exp(w + 1.5 * np.sin(12 * grid.x + 2 * grid.year) * np.cos(11 * grid.y))
    ds = xr.Dataset({"z": mean.copy(data=rng.poisson(mean)), "w": w})
    fit = ds.srpde.fit("z", ["w"], domain=square_mesh(0.08), family="poisson", model=model)

    sites = ds.stack(site=["y", "x"])
    groups = [sites, sites.isel(site=sites.w == 1)] if model is None else [sites]
    for group in groups:
        dots = shapely.multipoints(np.column_stack([group.x, group.y])).buffer(1e-3, 1)
        mean = fit.srpde.aggregate(dots, rasters={"w": w}, quantiles=0.5, n_draws=1000).expected
        observed = group.z.sum("site")
        assert (abs(mean * group.sizes["site"] - observed) < 0.2 * observed**0.5).all()


@pytest.mark.parametrize("name", [*OBSERVE, "tweedie"])
@given(linear=st.floats(-2, 2), shape=st.floats(1.1, 1.9))
def test_the_skew_is_the_deviances_third_derivative(name, linear, shape):
    family = FAMILIES[name].shaped(shape)
    mean = family.mean(linear)
    step = 5e-3
    halves = -family.deviance(mean, family.mean(linear + step * np.arange(-2, 3))) / 2
    third = halves @ [-0.5, 1, 0, -1, 0.5] / step**3
    weight = family.slope(mean) ** 2 / family.variance(mean)
    assert family.skew(mean) == pytest.approx(third / weight, abs=1e-4)
