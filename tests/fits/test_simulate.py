"""Draws: their covariance against dense algebra, and their values however they are computed."""

import dask
import numpy as np
import pytest
import shapely
import xarray as xr
from distributed import Client

from xsrpde import PDE, Mesh, Mixed
from xsrpde.fem.assembly import Assembler, mass_root
from xsrpde.fits.storage import read_study

from helpers import (
    assert_close,
    assert_draws_follow,
    dense_basis,
    dense_matrices,
    dense_penalty,
    no_compute,
    raster,
    square_mesh,
    stations,
)

FIXED = {"domain": square_mesh(0.25), "smoothing": 0.003}
N_DRAWS = 20_000


def test_the_root_of_the_mass_matrix():
    root = mass_root(square_mesh(0.25)._core)
    assert_close((root @ root.T).toarray(), dense_matrices(square_mesh(0.25))[0], 1e-14)


@pytest.mark.parametrize("smoothing", [1e-3, 1e3])
def test_the_covariance_is_the_dense_one(smoothing):
    """With covariates, weights, advection, a piece with Dirichlet nodes and one that floats."""
    mesh = Mesh.from_boundary(shapely.box(0, 0, 1, 1) | shapely.box(2, 0, 3, 1), 0.3)
    ds, points = (
        own.assign_coords(x=own.x + 2 * (own.station % 2)) for own in (stations(), stations(12, 1))
    )
    pinned = mesh.nodes[:, 0] == 0
    operator = PDE(advection=(1.0, 0.5), dirichlet=lambda x, y: np.where(x == 0, 1.0, np.nan))
    fit = ds.srpde.fit(
        "z", ["a", "b"], domain=mesh, weights="w", operator=operator, smoothing=smoothing
    )

    free = np.ix_(~pinned, ~pinned)
    matrix = Assembler(mesh._core).operator(read_study(fit, "").pde).toarray()[free]

    def rows(own):
        return np.column_stack([own.a, own.b, dense_basis(mesh, own.x, own.y)[:, ~pinned]])

    precision = rows(ds).T * ds.w.values @ rows(ds)
    precision[2:, 2:] += (
        smoothing * matrix.T @ np.linalg.solve(dense_matrices(mesh)[0][free], matrix)
    )
    covariance = (
        fit.residual_std.item() ** 2 * rows(points) @ np.linalg.solve(precision, rows(points).T)
    )
    draws = fit.srpde.simulate(points, n_draws=N_DRAWS, rng=0).prediction
    assert_draws_follow(draws.values, fit.srpde.predict(points).prediction.values, covariance)


def test_the_units_of_a_mixed_model_draw_one_shared_slope():
    ds = stations(30, unit=2)
    points = stations(4, 1).assign(b=("station", [5.0, 0, 3, -5]))
    fit = ds.srpde.fit("z", ["b", "a"], model=Mixed("unit", "a"), **FIXED)
    mesh = FIXED["domain"]

    def rows(own):
        of_unit = np.column_stack([own.a, dense_basis(mesh, own.x, own.y)])
        return np.column_stack([np.tile(own.b, 2), np.kron(np.eye(2), of_unit)])

    precision = rows(ds).T @ rows(ds)
    precision[1:, 1:] += np.kron(np.eye(2), 0.003 * np.pad(dense_penalty(mesh), (1, 0)))
    covariance = (
        fit.residual_std.item() ** 2 * rows(points) @ np.linalg.solve(precision, rows(points).T)
    )
    draws = fit.srpde.simulate(points, n_draws=5000, rng=0).prediction.transpose("draw", ...)
    mean = fit.srpde.predict(points).prediction.values.ravel()
    assert_draws_follow(draws.values.reshape(5000, -1), mean, covariance)


def test_slices_and_new_observations_are_independent():
    z = stations(noise=0.5).z
    fit = xr.concat([z, z], "day").srpde.fit(**FIXED)
    twice = {"x": [0.5, 0.5], "y": [0.5, 0.5]}
    maps = fit.srpde.predict(twice, se=True).isel(day=0)
    surface = np.kron(np.eye(2), np.full((2, 2), maps.se[0].item() ** 2))
    draws = fit.srpde.simulate(twice, n_draws=3000, noise=True, rng=0).prediction
    covariance = surface + fit.residual_std[0].item() ** 2 * np.eye(4)
    by_draw = draws.transpose("draw", ...).values.reshape(3000, 4)
    assert_draws_follow(by_draw, maps.prediction[0].item(), covariance)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_one_seed_gives_the_same_draws_however_they_are_computed(family, cluster):
    z = np.exp(stations(day=3, noise=0.05).z / 4 + 2).round()
    fit = z.srpde.fit(family=family, **FIXED)
    target = raster(np.hypot, 7, 6)
    options = {"n_draws": 260, "noise": True, "rng": 5}
    expected = fit.srpde.simulate(target, **options)
    assert expected.prediction.dims == ("day", "draw", "y", "x")
    assert not expected.prediction.chunks

    lazy_fit = z.copy(data=z.chunk(day=2).data).srpde.fit(family=family, **FIXED)
    with no_compute():
        by_target = fit.srpde.simulate(target.chunk(x=3, y=4), **options)
        by_fit = lazy_fit.srpde.simulate(target, **options)
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_identical(by_target.compute(), expected)
    with Client(cluster):
        xr.testing.assert_allclose(by_fit.compute(), expected, rtol=1e-9)
    assert not fit.srpde.simulate(target, **{**options, "rng": 6}).equals(expected)
    fewer = fit.srpde.simulate(target, **{**options, "n_draws": 2})
    xr.testing.assert_allclose(fewer, expected.isel(draw=[0, 1]))


@pytest.mark.parametrize("count", [0, 1.5, None, 10**7])
def test_a_bad_number_of_draws_is_refused(count):
    with pytest.raises(ValueError, match="n_draws"):
        stations().srpde.fit("z", **FIXED).srpde.simulate(n_draws=count)


def test_too_many_draws_for_memory_are_refused_with_the_cure():
    with pytest.raises(ValueError, match=r"fit\.chunk\(\)"):
        stations().srpde.fit("z", **FIXED).srpde.simulate(resolution=0.001, n_draws=2000)
