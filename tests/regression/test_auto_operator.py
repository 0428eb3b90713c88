"""`operator="auto"`, against dense algebra, the open plane's covariance, and known fields."""

import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import k1

from xsrpde import PDE, Mesh, Mixed, SpaceTime
from xsrpde.fem.assembly import Assembler, Coefficients
from xsrpde.geometry.locate import locate
from xsrpde.regression import learning
from xsrpde.regression.problem import Batch
from xsrpde.regression.shape_likelihood import Likelihood
from xsrpde.regression.shapes import anisotropy, semivariance, shaped, squared_scales
from xsrpde.regression.space import FieldSpace

from helpers import (
    SQUARE,
    assert_close,
    assert_draws_follow,
    dense_basis,
    dense_matrices,
    no_compute,
    square_mesh,
    stations,
)

MESH = square_mesh(0.12)
AUTO = {"domain": MESH, "operator": "auto"}
NAMES = ("anisotropy_angle", "anisotropy_ratio", "correlation_range", "roughness")


def dense_two_scales(mesh, shape):
    mass, _ = dense_matrices(mesh)
    diffusion = shaped(mesh._core, Coefficients(), shape).diffusion
    stiffness = Assembler(mesh._core).operator(Coefficients(diffusion)).toarray()
    first, second = squared_scales(shape)
    return (stiffness + first * mass) @ np.linalg.solve(mass, stiffness + second * mass)


def matern_stations(n, reach, seed=0, stretch=(1, 1), noise=0.2, **dims):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(size=(n, 2))
    scaled = np.sqrt(8) * cdist(xy / stretch, xy / stretch) / reach + 1e-9
    field = rng.normal(size=(*dims.values(), n)) @ np.linalg.cholesky(scaled * k1(scaled)).T
    on_sites = (*dims, "station")
    values = {
        "z": (on_sites, field + noise * rng.normal(size=field.shape)),
        "truth": (on_sites, field),
    }
    return xr.Dataset(values, {"x": ("station", xy[:, 0]), "y": ("station", xy[:, 1])})


@given(seed=st.integers(0, 1000), known_scale=st.booleans())
@settings(max_examples=15)
def test_the_likelihood_is_the_dense_one(seed, known_scale):
    rng = np.random.default_rng(seed)
    ds = stations(40, day=2)
    located = locate(MESH._core, np.column_stack([ds.x, ds.y]))
    design = np.column_stack([np.ones(40), ds.a])
    batch = Batch(*(own[None] for own in located), ds.z.values, design[None], ds.w.values[None])
    start = shaped(MESH._core, Coefficients(), {"correlation_range": 1.0})
    ((_, problem),) = batch.problems(FieldSpace(MESH._core, start), np.arange(2))
    likelihood = Likelihood([problem], known_scale)
    basis = dense_basis(MESH, ds.x, ds.y)

    differences = []
    for _ in range(2):
        shape = anisotropy(*rng.normal(0, 0.5, 2))
        shape.update(correlation_range=rng.uniform(0.1, 3), roughness=rng.choice([1, 3, 40]))
        smoothing = 10 ** rng.uniform(-6, 0)
        prior = basis @ np.linalg.solve(smoothing * dense_two_scales(MESH, shape), basis.T)
        precision = np.linalg.inv(prior + np.diag(1 / ds.w.values))
        gram = design.T @ precision @ design
        left = precision - precision @ design @ np.linalg.solve(gram, design.T @ precision)
        misfits = (ds.z.values @ left * ds.z.values).sum(axis=1)
        log_dets = np.linalg.slogdet(gram)[1] - np.linalg.slogdet(precision)[1]
        dense = np.sum(log_dets + (misfits if known_scale else 38 * np.log(misfits)))
        differences.append(likelihood(shape, smoothing) - dense)
    assert differences[0] == pytest.approx(differences[1], abs=1e-5)


@pytest.mark.parametrize("roughness", [1, 4])
def test_the_range_is_where_the_correlation_is_a_seventh(roughness):
    mesh = square_mesh(0.007)._core
    shape = {**anisotropy(0, 0), "correlation_range": 0.2, "roughness": roughness}
    space = FieldSpace(mesh, shaped(mesh, Coefficients(), shape))
    distances = np.linalg.norm(mesh.nodes[space.penalty.free] - 0.5, axis=1)
    impulse = (distances == distances.min()).astype(float)
    factor = space.system(0 * space.penalty.mass).factor(1.0)
    covariance = factor.solve(impulse[:, None])[:, 0]
    variance = covariance[distances.argmin()]
    at_range = covariance[np.abs(distances - 0.2) < 0.003].mean()
    assert at_range / variance == pytest.approx(0.14, abs=0.005)
    assert variance - at_range == pytest.approx(semivariance(shape, 0.2), rel=0.02)


@pytest.mark.parametrize("n", [150, 1100])
def test_the_map_its_errors_and_its_draws_are_the_dense_ones(n):
    ds = matern_stations(n, 0.3, stretch=(2, 0.5)).assign(stations(n)[["a", "w"]].data_vars)
    ds = ds.assign_coords(matern_stations(n, 0.3).coords)
    fit = ds.srpde.fit("z", "a", weights="w", **AUTO)
    points = stations(8, seed=3)

    def rows(own):
        return np.column_stack([np.ones(own.x.size), own.a, dense_basis(MESH, own.x, own.y)])

    penalty = dense_two_scales(MESH, {name: fit[name].item() for name in NAMES})
    gram = rows(ds).T * ds.w.values @ rows(ds)
    inverse = np.linalg.inv(gram + fit.smoothing.item() * np.pad(penalty, (2, 0)))
    mean = rows(points) @ inverse @ rows(ds).T @ (ds.w * ds.z).values
    covariance = fit.residual_std.item() ** 2 * rows(points) @ inverse @ rows(points).T
    maps = fit.srpde.predict(points, se=True)
    assert_close(maps.prediction, mean, 1e-7)
    assert_close(maps.se, np.sqrt(np.diag(covariance)), 1e-7)
    assert_close(fit.edf, np.trace(inverse @ gram), 1e-7)
    plain_variance = (ds.w * fit.residual**2).sum() / (n - fit.edf)
    assert_close(fit.residual_std**2, plain_variance * (n + 5) / (n - 5), 1e-6)

    rough = fit.assign(roughness=fit.roughness * 0 + 10)
    penalty = dense_two_scales(MESH, {name: rough[name].item() for name in NAMES})
    inverse = np.linalg.inv(gram + fit.smoothing.item() * np.pad(penalty, (2, 0)))
    variance = fit.residual_std.item() ** 2
    rough["coef_covariance"] = fit.coef_covariance.copy(data=variance * inverse[:2, :2])
    draws = rough.srpde.simulate(points, n_draws=4000, rng=0).prediction.values
    assert_draws_follow(draws, mean, variance * rows(points) @ inverse @ rows(points).T)


def test_a_pooled_stack_recovers_the_range_and_the_anisotropy():
    ds = matern_stations(250, 0.25, stretch=(1 / 1.5, 1.5), day=20)
    fit = ds.srpde.fit("z", domain=SQUARE, buffer=0.25, operator="auto", pool_smoothing=True)
    assert all(np.ptp(fit[name].values) == 0 for name in (*NAMES, "smoothing"))
    one = fit.isel(day=0)
    assert one.correlation_range.item() == pytest.approx(0.25, rel=0.2)
    assert np.sqrt(one.anisotropy_ratio.item()) == pytest.approx(1.5**2, rel=0.2)
    assert one.anisotropy_angle.item() == pytest.approx(90, abs=5)
    assert "times as long north–south" in fit.srpde.summary()


def test_units_and_the_order_of_the_rows_change_nothing():
    ds = matern_stations(100, 0.3)
    fit = ds.srpde.fit("z", **AUTO)
    moved = ds.assign(z=1e4 + 50 * ds.z).assign_coords(x=1e3 * ds.x + 5e5, y=1e3 * ds.y)
    mesh = Mesh(1e3 * MESH.nodes + [5e5, 0], MESH.triangles)
    other = moved.isel(station=slice(None, None, -1)).srpde.fit("z", domain=mesh, operator="auto")
    assert_close((other.field + other.coef[0] - 1e4) / 50, fit.field + fit.coef[0], 1e-3)
    assert other.correlation_range.item() == pytest.approx(
        1e3 * fit.correlation_range.item(), rel=0.01
    )


def test_a_basin_with_no_station_levels_off():
    rng = np.random.default_rng(11)
    x, y = rng.uniform(0, 10, (2, 80))
    z = xr.DataArray(
        14 + 1.2 * x + np.sin(y) + rng.normal(0, 0.3, 80), {"x": ("s", x), "y": ("s", y)}, "s"
    )
    basins = (
        shapely.box(0, 0, 10, 10) | shapely.box(10, 4.95, 14, 5.05) | shapely.box(14, 0, 24, 10)
    )
    with pytest.warns(UserWarning, match="operator='auto' and transform='auto'"):
        z.srpde.fit(domain=basins)
    maps = z.srpde.fit(domain=basins, operator="auto", transform="auto").srpde.predict().prediction
    assert 0 < maps.min() < maps.max() < 40


def test_windows_find_a_range_that_the_coarse_mesh_cannot_follow(monkeypatch):
    mesh = square_mesh(0.01)
    true = shaped(mesh._core, Coefficients(), {"correlation_range": 0.04})
    space = FieldSpace(mesh._core, true)
    rng = np.random.default_rng(0)
    white = rng.normal(size=space.penalty.size) * np.sqrt(mesh._core.node_areas[space.penalty.free])
    field, _ = space.system(0 * space.penalty.mass).factor(1.0).solve_both(0 * white, white)
    z = space.nodal(field) / field.std() + 0.3 * rng.normal(size=len(field))
    data = xr.DataArray(z, {"x": ("s", mesh.nodes[:, 0]), "y": ("s", mesh.nodes[:, 1])}, "s")
    close_ups = []
    in_windows = learning.Sample.in_windows
    monkeypatch.setattr(
        learning.Sample, "in_windows", lambda own: close_ups.append(1) or in_windows(own)
    )
    fit = data.srpde.fit(domain=mesh, operator="auto")
    assert close_ups
    assert fit.correlation_range.item() == pytest.approx(0.04, rel=0.2)


@pytest.mark.parametrize(
    "operator", ["auto", PDE("estimate", reaction="estimate")], ids=["auto", "PDE"]
)
@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
@pytest.mark.slow
def test_a_family_learns_the_direction_of_its_field(family, operator):
    ds = matern_stations(400, 0.3, stretch=(2, 0.5)).assign(n=20)
    rng = np.random.default_rng(0)
    observed = {
        "poisson": rng.poisson(np.exp(2 + ds.truth)),
        "binomial": rng.binomial(20, 1 / (1 + np.exp(-ds.truth))),
        "gamma": rng.gamma(10, np.exp(ds.truth)),
    }
    options = {
        "domain": square_mesh(0.06),
        "family": family,
        "trials": "n" if family == "binomial" else None,
    }
    ds["z"] = "station", observed[family]
    fit = ds.srpde.fit("z", operator=operator, **options)
    assert fit.xsrpde_format == 2
    assert abs((fit.anisotropy_angle + 90) % 180 - 90) < 10 and fit.anisotropy_ratio > 4
    plain = ds.srpde.fit("z", **options)
    assert fit.srpde.leave_one_out().rmse < plain.srpde.leave_one_out().rmse


@pytest.mark.filterwarnings("ignore:Of 4 slices")
@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_dry_and_empty_days_in_a_lazy_stack(family, pool):
    z = np.exp(stations(day=4, noise=0).z / 3 + 1).round()
    z[0] = 0
    z[1] = np.nan
    z[2, :9] = np.nan
    options = {"family": family, "pool_smoothing": pool, **AUTO}
    fit = z.srpde.fit(**options)
    assert list(fit.status.values[:2]) == [3, 1] and fit.edf[2:].notnull().all()
    maps = fit.srpde.predict(resolution=0.2, se=True)
    assert maps.prediction[0].max() == maps.se[0].max() == 0
    with no_compute():
        lazy = z.copy(data=z.chunk(day=3).data).srpde.fit(**options)
    assert_close(lazy.fitted, fit.fitted, 1e-6)


def test_a_mixed_model_is_the_dense_one_with_a_level_for_each_unit():
    ds = stations(60, unit=3)
    ds["z"] = ds.z + 10 * ds.unit
    fit = ds.srpde.fit("z", "a", model=Mixed("unit"), **AUTO)
    of_unit = np.column_stack([np.ones(60), dense_basis(MESH, ds.x, ds.y)])
    rows = np.column_stack([np.tile(ds.a, 3), np.kron(np.eye(3), of_unit)])
    penalty = dense_two_scales(MESH, {name: fit[name].item() for name in NAMES})
    precision = rows.T @ rows
    precision[1:, 1:] += np.kron(np.eye(3), fit.smoothing.item() * np.pad(penalty, (1, 0)))
    solution = np.linalg.solve(precision, rows.T @ ds.z.values.ravel())
    assert_close(fit.fitted.values.ravel(), rows @ solution, 1e-7)
    assert_close(fit.srpde.predict(ds.drop_dims("unit")).prediction, fit.fitted, 1e-7)
    wald = fit.srpde.test(method="eigen-sign-flip", n_resamples=99, rng=0)
    assert_close(wald.estimate, solution[:1], 1e-7)


def test_a_given_smoothing_stays():
    assert stations().srpde.fit("z", smoothing=0.01, **AUTO).smoothing == 0.01


def test_a_coordinate_called_roughness_is_renamed_only_where_it_must_be():
    ds = stations().assign_coords(roughness=stations().b)
    plain = ds.srpde.fit("z", "roughness", domain=MESH)
    assert plain.xsrpde_format == 1 and plain.srpde.leave_one_out().rmse > 0
    with pytest.warns(UserWarning, match="roughness_input"):
        assert ds.srpde.fit("z", "roughness", **AUTO).roughness.ndim == 0


def test_what_it_does_not_apply_to_is_refused():
    with pytest.raises(ValueError, match="operator='auto' does not apply to a space-time"):
        stations(time=5).srpde.fit("z", model=SpaceTime("time"), **AUTO)
    with pytest.raises(TypeError, match="PDE or 'auto', not 'Auto'"):
        stations().srpde.fit("z", operator="Auto")
