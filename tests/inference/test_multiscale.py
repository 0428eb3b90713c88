"""The multiscale and the robust sign-flip, and the default's choice among the tests."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from xsrpde import PDE, Mixed
from xsrpde.geometry.locate import locate
from xsrpde.inference.haar import Haar
from xsrpde.inference.multiscale import Multiscale, Robust, SmoothModes
from xsrpde.regression.placement import Placement
from xsrpde.regression.space import FieldSpace

from helpers import (
    Dense,
    assert_close,
    grid_stack,
    long_table,
    no_compute,
    square_mesh,
    stations,
    surface,
)

EIGEN = "eigen-sign-flip"
MULTISCALE = "multiscale-sign-flip"
ROBUST = "robust-sign-flip"
FEW = {"n_resamples": 199, "rng": 0}


def used(result):
    flags = result.method_used
    names = dict(zip(flags.flag_values, flags.flag_meanings.split(), strict=True))
    return np.vectorize(names.get)(flags).tolist()


def placed(ds):
    mesh = square_mesh()._core
    return Placement(FieldSpace(mesh), locate(mesh, np.column_stack([ds.x, ds.y])))


def uneven(ds, spread, seed=4):
    """With no effect of `a`, and noise of this spread."""
    noise = np.random.default_rng(seed).normal(size=ds.z.shape)
    return ds.assign(z=(ds.z.dims, surface(ds.x, ds.y).values + np.asarray(spread) * noise))


@given(st.integers(1, 70), st.integers(0, 1000))
def test_haar_is_orthonormal_and_begins_with_the_constant(n, seed):
    rng = np.random.default_rng(seed)
    points = rng.integers(0, 6, (n, 2)).astype(float)  # with ties
    weights = np.exp(5 * rng.normal(size=n))
    haar = Haar(points, weights)
    basis = haar.rotate(np.eye(n))
    assert_close(basis @ basis.T, np.eye(n))
    assert_close(basis[0], np.sqrt(weights / weights.sum()))
    np.testing.assert_array_equal(haar.rotate(np.eye(n), min(n, 5)), basis[:5])


@pytest.mark.parametrize(("n", "count"), [(12, 16), (90, 16), (400, 64), (400, 512)])
def test_the_bases_keep_every_product(n, count):
    ds = stations(n)
    arguments = (placed(ds), np.arange(n), ds.w.values, count)
    multiscale = Multiscale(*arguments).rotate(np.eye(n))
    robust = Robust(*arguments).rotate(np.eye(n))
    assert multiscale.shape == (n, n)
    for basis in (multiscale, robust):
        assert_close(basis.T @ basis, np.eye(n), 1e-5)


def test_the_smooth_modes_are_the_smoothers_eigenvectors():
    ds = stations(300)
    exact = np.linalg.eigh(Dense(square_mesh(), ds, [], 0.1).hat)[1][:, ::-1]
    modes = SmoothModes(placed(ds), np.arange(300), np.ones(300), 64)
    inside = np.linalg.norm(modes.coordinates(exact[:, :24]), axis=0)
    assert inside.min() > 0.99


@pytest.mark.parametrize("method", [MULTISCALE, ROBUST])
def test_the_interval_holds_what_the_test_does_not_reject(method):
    fit = stations(150, noise=1).srpde.fit("z", ["a", "b"], weights="w", domain=square_mesh())
    options = {"method": method, "terms": "a", "n_resamples": 999, "rng": 0}
    result = fit.srpde.test(**options)
    assert_close(result.estimate, fit.coef.sel(covariate="a"))
    width = (result.ci_high - result.ci_low).item() / (2 * 1.96 * fit.coef_se[0].item())
    least, most = {MULTISCALE: (0.75, 1.25), ROBUST: (1, 1.5)}[method]  # the robust one is cautious
    assert least < width < most
    for end, inwards in ((result.ci_low.item(), 1e-6), (result.ci_high.item(), -1e-6)):
        assert fit.srpde.test(null=end + inwards, **options).pvalue > 0.05
        assert fit.srpde.test(null=end - inwards, **options).pvalue <= 0.05


@pytest.mark.parametrize("method", [MULTISCALE, ROBUST])
def test_neither_the_order_of_the_stations_nor_the_chunks_matter(method):
    ds = stations(120, time=4)
    ds["z"] = ds.z.where((ds.x > 0.1) | (ds.time != 2))
    options = {"method": method, "null": [1, -0.5], "adjust": "max", **FEW}
    expected = ds.srpde.test("z", ["a", "b"], domain=square_mesh(), **options)
    other = ds.isel(station=slice(None, None, -1))
    other["z"] = other.z.variable.chunk({"time": 1})
    with no_compute():
        lazy = other.srpde.test("z", ["a", "b"], domain=square_mesh(), **options)
    xr.testing.assert_allclose(lazy.compute(), expected, rtol=1e-4)
    joint = ds.srpde.test("z", ["a", "b"], domain=square_mesh(), method=method, joint=True, **FEW)
    assert (joint.pvalue == 1 / 200).all()


@pytest.mark.parametrize(
    "options",
    [{"family": "poisson"}, {"operator": PDE("estimate")}, {"crs": 4326, "resolution": 15_000}],
    ids=["counts", "own operator", "globe"],
)
def test_multiscale_agrees_with_eigen_under_other_options(options):
    ds = stations(200)
    ds["z"] = ("station", np.random.default_rng(0).poisson(np.exp(1 + ds.x + ds.a / 10)))
    domain = None if "resolution" in options else square_mesh(0.15)
    fit = ds.srpde.fit("z", "a", domain=domain, **options)
    ours, eigen = (fit.srpde.test(method=method, **FEW) for method in (MULTISCALE, EIGEN))
    assert_close(ours.statistic, eigen.statistic, 0.2)


def test_the_default_is_the_eigen_test_where_that_holds():
    fit = stations(100, time=3).srpde.fit("z", ["a", "b"], domain=square_mesh())
    default = fit.srpde.test(null=[1, -0.5], **FEW)
    named = fit.srpde.test(null=[1, -0.5], method=EIGEN, **FEW)
    assert used(default) == [[EIGEN] * 2] * 3
    xr.testing.assert_identical(default.drop_vars("method_used"), named)


def test_the_default_chooses_for_each_slice_and_term():
    ds = stations(300, time=3)
    spreads = [0.2 + 0 * ds.a, 0.05 + 0.2 * abs(ds.a), 0 * ds.a]
    ds = uneven(ds, spreads)
    ds["z"] = ds.z.where(ds.time < 2)
    with pytest.warns(UserWarning, match="1 are empty"):
        fit = ds.srpde.fit("z", ["a", "b"], domain=square_mesh())
    default = fit.srpde.test(**FEW)
    assert used(default) == [[EIGEN, EIGEN], [ROBUST, EIGEN], ["none", "none"]]
    robust, eigen = (fit.srpde.test(method=method, **FEW) for method in (ROBUST, EIGEN))
    for name in ("pvalue", "ci_low", "statistic"):
        assert_close(default[name][1], [robust[name][1, 0], eigen[name][1, 1]])
    assert ROBUST in default.srpde.summary()
    ds["z"] = ds.z.variable.chunk({"time": 1})
    with no_compute():
        lazy = ds.srpde.fit("z", ["a", "b"], domain=square_mesh()).srpde.test(**FEW)
    xr.testing.assert_allclose(lazy.compute(), default, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "spread",
    [
        lambda a: 0.1 + 0.4 * abs(a) / abs(a).max(),
        lambda a: 0.2 * np.exp(a / 2),
        lambda a: np.where(a > 1.3, 0.8, 0.2),
    ],
    ids=["extremes", "rising", "one end"],
)
def test_the_default_keeps_its_level_when_the_noise_varies_with_the_covariate(spread):
    ds = stations(200, sample=400)
    ds = uneven(ds, spread(ds.a.values))

    def rejections(data):
        return (data.srpde.test("z", "a", domain=square_mesh(), **FEW).pvalue <= 0.05).sum()

    assert rejections(ds) <= 34
    assert rejections(ds.assign(z=ds.z + 0.2 * ds.a).isel(sample=slice(20))) >= 16


def test_the_default_turns_to_multiscale_where_the_fit_is_too_large(monkeypatch):
    monkeypatch.setattr("xsrpde.fits.hypotheses.MAX_EIGEN_SIZE", 50)
    ds = grid_stack()
    ds["z"] = ds.z.where((ds.x < 0.6) | (ds.time > 0))  # leaves the first slice small enough
    fit = ds.srpde.fit("z", "a", domain=square_mesh())
    default = fit.srpde.test(**FEW)
    assert used(default) == [[EIGEN], [MULTISCALE], [MULTISCALE]]
    assert default.attrs["method"] == MULTISCALE
    assert_close(default.ci_low[1:], fit.srpde.test(method=MULTISCALE, **FEW).ci_low[1:])


def test_a_mixed_fit_has_the_same_choices(monkeypatch):
    options = {"model": Mixed("u", "a"), "domain": square_mesh(0.15)}
    table = long_table()
    fit = table.srpde.fit("z", ["a", "b"], **options)
    eigen = fit.srpde.test(**FEW)
    assert used(eigen) == [EIGEN, EIGEN]
    noisy = uneven(table, 0.02 + abs(table.b) ** 2)
    assert used(noisy.srpde.test("z", ["a", "b"], **options, **FEW)) == [EIGEN, ROBUST]

    monkeypatch.setattr("xsrpde.fits.hypotheses.MAX_EIGEN_SIZE", 30)
    multiscale = fit.srpde.test(**FEW)
    assert used(multiscale) == [MULTISCALE] * 2
    assert_close(multiscale.statistic, eigen.statistic, 0.25)
    varying = fit.srpde.test(varying="a", **FEW)
    assert used(varying) == [MULTISCALE]
    assert varying.pvalue <= 0.01
