"""Small problems, and the mathematics written out densely, with none of the package's numerics."""

import json
import threading
import time
from contextlib import contextmanager
from functools import cache

import dask
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from distributed import Client

import xsrpde

SQUARE = shapely.box(0, 0, 1, 1)
# For a test whose raster is any function, and not the one that the stations' covariate came from.
unrelated_raster = pytest.mark.filterwarnings("ignore:(The raster '.' disagrees|'.' runs from)")
# For a test whose covariate is smooth so that it can have a raster.
smooth_covariate = pytest.mark.filterwarnings("ignore:.* covariates? '.* is so like the field")


class Case:
    """A mesh, data, and fdaPDE's answers."""

    def __init__(self, folder, response, covariates):
        self.folder = folder
        self.response = response
        self.covariates = covariates
        nodes = pd.read_csv(folder / "nodes.csv")
        triangles = pd.read_csv(folder / "triangles.csv")
        self.mesh = xsrpde.Mesh(nodes, triangles)
        self.data = pd.read_csv(folder / "data.csv").to_xarray()
        self.expected = json.loads((folder / "expected.json").read_text())

    def fit(self, name, covariates=None, response=None, **options):
        covariates = self.covariates if covariates is None else covariates
        smoothing = self.expected[name]["smoothing"]
        return self.data.srpde.fit(
            response or self.response, covariates, domain=self.mesh, smoothing=smoothing, **options
        )


def assert_close(actual, expected, tolerance=1e-8):
    """Relative to the largest expected value."""
    expected = np.asarray(expected, float)
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
    np.testing.assert_allclose(np.asarray(actual, float), expected, rtol=0, atol=tolerance * scale)


def assert_draws_follow(draws, mean, covariance):
    """To five standard errors of the sample's moments."""
    deviation = np.sqrt(np.diag(covariance))
    assert np.abs((draws.mean(axis=0) - mean) / deviation).max() < 5 / np.sqrt(len(draws))
    error = (np.cov(draws.T) - covariance) / np.outer(deviation, deviation)
    assert np.abs(error).max() < 5 * np.sqrt(2 / len(draws))


def assert_same_fit(
    actual,
    expected,
    tolerance=1e-8,
    names=("field", "coef", "coef_se", "edf", "residual_std", "gcv"),
):
    for name in names:
        assert_close(actual[name], expected[name], tolerance)


@cache
def square_mesh(resolution=0.1):
    return xsrpde.Mesh.from_boundary(SQUARE, resolution)


def surface(x, y):
    return np.sin(3 * x) + np.cos(4 * y)


def stations(n=80, seed=0, noise=0.2, **dims):
    """Stations on the unit square: `z = surface + a - b / 2 + noise`, along any further `dims`."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(size=(2, n))
    a, b = rng.normal(size=(2, n))
    z = surface(x, y) + a - b / 2 + noise * rng.normal(size=(*dims.values(), n))
    values = {
        "z": ((*dims, "station"), z),
        "a": ("station", a),
        "b": ("station", b),
        "w": ("station", rng.uniform(0.5, 2, n)),
    }
    labels = {dim: np.arange(size) for dim, size in dims.items()}
    return xr.Dataset(values, {"x": ("station", x), "y": ("station", y), **labels})


def raster(function, nx=21, ny=17, bounds=(0, 0, 1, 1)):
    x, y = np.linspace(bounds[0], bounds[2], nx), np.linspace(bounds[3], bounds[1], ny)
    return xr.DataArray(function(*np.meshgrid(x, y)), {"y": y, "x": x}, ("y", "x"))


@contextmanager
def no_compute():
    def refuse(*_, **__):
        raise AssertionError("a graph was computed")

    with dask.config.set(scheduler=refuse):
        yield


def dense_basis(mesh, x, y):
    ones = np.ones((len(mesh.triangles), 3, 1))
    corners = np.concatenate([ones, mesh.nodes[mesh.triangles]], axis=2)
    points = np.column_stack([np.ones(len(x)), x, y])
    weights = np.einsum("pi,tij->ptj", points, np.linalg.inv(corners))
    best = weights.min(axis=2).argmax(axis=1)
    basis = np.zeros((len(x), len(mesh.nodes)))
    np.put_along_axis(basis, mesh.triangles[best], weights[np.arange(len(x)), best], axis=1)
    return basis


def dense_matrices(mesh):
    mass, stiffness = np.zeros((2, len(mesh.nodes), len(mesh.nodes)))
    for triangle in mesh.triangles:
        corners = np.column_stack([np.ones(3), mesh.nodes[triangle]])
        area = abs(np.linalg.det(corners)) / 2
        gradients = np.linalg.inv(corners)[1:]
        mass[np.ix_(triangle, triangle)] += area * (1 + np.eye(3)) / 12
        stiffness[np.ix_(triangle, triangle)] += area * gradients.T @ gradients
    return mass, stiffness


def dense_penalty(mesh):
    mass, stiffness = dense_matrices(mesh)
    return stiffness.T @ np.linalg.solve(mass, stiffness)


class Dense:
    """The penalised regression as one ridge regression on `[W, Ψ]`."""

    def __init__(self, mesh, ds, covariates, smoothing, weights=None):
        self.mesh = mesh
        self.covariates = covariates
        q = len(covariates)
        self.root = np.ones(ds.z.size) if weights is None else np.sqrt(ds[weights].values)
        self.columns = self.rows(ds) * self.root[:, None]
        self.z = ds.z.values * self.root
        system = self.columns.T @ self.columns
        system[q:, q:] += smoothing * dense_penalty(mesh)
        self.inverse = np.linalg.inv(system)
        self.solution = self.inverse @ self.columns.T @ self.z
        self.hat = self.columns @ self.inverse @ self.columns.T
        self.coef = self.solution[:q]
        self.field = self.solution[q:]
        self.edf = np.trace(self.hat)
        self.residual = self.z - self.hat @ self.z
        n = len(self.z)
        self.residual_std = np.sqrt(self.residual @ self.residual / (n - self.edf))
        self.gcv = n * self.residual_std**2 / (n - self.edf)
        self.coef_se = self.residual_std * np.sqrt(np.diag(self.inverse)[:q])
        determinant = np.linalg.slogdet(system)[1] - (len(mesh.nodes) - 1) * np.log(smoothing)
        self.reml = (n - q - 1) * np.log(self.z @ self.residual) + determinant

    def __getitem__(self, name):
        return getattr(self, name)

    def rows(self, ds):
        covariates = [ds[name] for name in self.covariates]
        return np.column_stack([*covariates, dense_basis(self.mesh, ds.x, ds.y)])

    def se(self, rows):
        return self.residual_std * np.sqrt((rows @ self.inverse * rows).sum(axis=1))


def stop_a_worker_during(cluster, work):
    """Run `work`, and end one of the cluster's own workers as soon as it holds a result."""
    with Client(cluster) as client:
        client.wait_for_workers(2)
        nanny = next(iter(cluster.workers.values()))
        stopped = []

        def stop():
            deadline = time.monotonic() + 60
            while time.monotonic() < deadline and not stopped:
                if len(client.has_what().get(nanny.worker_address, ())) > 1:
                    stopped.append(nanny.pid)
                    nanny.process.process._process.kill()
                time.sleep(0.01)

        watcher = threading.Thread(target=stop)
        watcher.start()
        result = work()
        assert stopped, "the work ended before a worker was stopped"
        watcher.join()
        client.wait_for_workers(2)
    return result


def grid_stack(steps=3):
    """A grid with a fixed covariate `a`, and a covariate `t` that varies in time."""
    rng = np.random.default_rng(0)
    base = raster(surface, 9, 7)
    a = base.copy(data=rng.normal(size=base.shape))
    t = rng.normal(size=(steps, *base.shape))
    ds = xr.Dataset({"a": a, "t": (("time", "y", "x"), t)}, {"time": np.arange(steps)})
    return ds.assign(z=ds.t + base + ds.a + 0.1 * rng.normal(size=t.shape))


def long_table():
    """Three units along one dimension, each with its own slope of `a`."""
    ds = stations(120).assign(u=("station", np.repeat(list("pqr"), 40)))
    return ds.assign(z=ds.z + np.repeat([-1, 0, 2], 40) * ds.a)


def survey_values(family, mean, rng):
    """The power and the size are 1.5, and Tweedie's dispersion is 2. Binomials have 5 trials."""
    if family == "tweedie":
        return rng.gamma(rng.poisson(np.sqrt(mean)), np.sqrt(mean))
    if family == "binomial":
        return rng.binomial(5, mean / (5 + mean)).astype(float)
    if family == "gamma":
        return rng.gamma(2, mean / 2)
    clumped = rng.gamma(1.5, mean / 1.5) if family == "negative-binomial" else mean
    return rng.poisson(clumped).astype(float)
