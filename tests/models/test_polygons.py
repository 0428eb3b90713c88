"""Observations that are means over polygons: the numbers."""

import json
from itertools import product

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xsrpde
from xsrpde import PDE, Mixed
from xsrpde.geometry import overlay
from xsrpde.regression import engine_choice, space

from helpers import (
    SQUARE,
    Dense,
    assert_close,
    assert_draws_follow,
    assert_same_fit,
    dense_basis,
    no_compute,
    raster,
    square_mesh,
    stations,
    surface,
)
from polygon_data import assorted, cells, frame_of, observed

MESH = square_mesh(0.15)


class DenseOfPolygons(Dense):
    """Each polygon is cut along every triangle, by shapely alone."""

    def rows(self, ds):
        triangles = shapely.polygons(self.mesh.nodes[self.mesh.triangles])
        means = []
        for shape in ds.geometry.values:
            parts = shapely.intersection(triangles, shape)
            parts = parts[shapely.area(parts) > 0] if shape.area else [shape]
            x, y = shapely.get_coordinates(shapely.centroid(parts)).T
            areas = shapely.area(parts) if shape.area else None
            means.append(np.average(dense_basis(self.mesh, x, y), axis=0, weights=areas))
        return np.column_stack([*(ds[name] for name in self.covariates), means])


def test_it_agrees_with_fdapde(notch):
    expected = json.loads((notch.folder / "areal.json").read_text())
    triangles = gpd.GeoDataFrame(
        pd.read_csv(notch.folder / "triangle_regions.csv")[["region"]],
        geometry=shapely.polygons(notch.mesh.nodes[notch.mesh.triangles]),
    )
    frame = triangles.dissolve("region").join(
        pd.read_csv(notch.folder / "regions.csv", index_col="region"), how="inner"
    )
    ds = xsrpde.open_regions(frame.assign(size=frame.area))
    fit = ds.srpde.fit("z", domain=notch.mesh, smoothing=expected["smoothing"], weights="size")
    assert_close(fit.field, expected["field"])


@settings(max_examples=8)
@given(seed=st.integers(0, 99), log_smoothing=st.integers(-6, 3))
def test_any_polygons_and_points_give_the_dense_fit(seed, log_smoothing):
    ds = observed(assorted(seed), seed)
    smoothing = 10.0**log_smoothing
    fit = ds.srpde.fit("z", "a", domain=MESH, smoothing=smoothing, weights="w")
    dense = DenseOfPolygons(MESH, ds, ["a"], smoothing, "w")
    assert_same_fit(fit, dense, 1e-6)
    left_out = dense.residual / dense.root / (1 - np.diag(dense.hat))
    assert_close(fit.srpde.leave_one_out().residual, left_out, 1e-5)
    points = stations(9)
    rows = np.column_stack([points.a, dense_basis(MESH, points.x, points.y)])
    assert_close(fit.srpde.predict(points, se=True).se, dense.se(rows), 1e-6)


@pytest.mark.parametrize("spectral", [False, True])
def test_the_smoothing_is_the_least_of_the_dense_reml(spectral, monkeypatch):
    monkeypatch.setattr(engine_choice, "prefers_spectral_alone", lambda *_: spectral)
    monkeypatch.setattr(space, "prefers_light", lambda *_: spectral)
    ds = observed(assorted(0))
    fit = ds.srpde.fit("z", "a", domain=MESH)
    lower, chosen, higher = (
        DenseOfPolygons(MESH, ds, ["a"], factor * fit.smoothing.item()) for factor in (0.9, 1, 1.1)
    )
    assert chosen.reml < min(lower.reml, higher.reml)
    assert_same_fit(fit, chosen, 1e-6)


def test_draws_follow_the_dense_covariance():
    ds = observed(assorted(1))
    fit = ds.srpde.fit("z", "a", domain=MESH, smoothing=0.01)
    dense = DenseOfPolygons(MESH, ds, ["a"], 0.01)
    points = stations(6)
    rows = np.column_stack([points.a, dense_basis(MESH, points.x, points.y)])
    draws = fit.srpde.simulate(points, n_draws=2000, rng=0).prediction.transpose("draw", ...)
    covariance = dense.residual_std**2 * rows @ dense.inverse @ rows.T
    assert_draws_follow(draws.values, rows @ dense.solution, covariance)


OPTIONS = {
    "plain": {},
    "auto": {"operator": "auto"},
    "estimated": {"operator": PDE("estimate", reaction="estimate")},
    "current": {"operator": PDE(advection=(1, 0))},
    "poisson": {"family": "poisson", "offset": "w"},
    "negative-binomial": {"family": "negative-binomial"},
    "transform": {"transform": "sqrt"},
    "mixed": {"model": Mixed("time", "a")},
    "mixed-counts": {"model": Mixed("time"), "family": "poisson"},
}


@pytest.mark.filterwarnings("ignore:The same sites")
@pytest.mark.parametrize("name", OPTIONS)
def test_polygons_that_shrink_to_points_give_the_fit_of_the_points(name):
    points = stations(60, time=2).rename(station="region")
    points["z"] = np.exp(points.z / 2 + 1).round()
    specks = shapely.buffer(shapely.points(points.x, points.y), 1e-7)
    ds = points.drop_vars(["x", "y"]).assign_coords(geometry=("region", specks))
    mesh = square_mesh(0.06)  # on a coarser one eigenvalues tie, and the test's basis is arbitrary
    fits = [own.srpde.fit("z", "a", domain=mesh, **OPTIONS[name]) for own in (ds, points)]
    assert_same_fit(*fits, 2e-3, ("field", "fitted", "coef", "coef_se", "edf"))
    for verb in (
        lambda fit: fit.srpde.predict(stations(9), se=True).se,
        lambda fit: fit.srpde.leave_one_out().prediction,
        lambda fit: fit.srpde.test(method="wald").statistic,
        lambda fit: fit.srpde.test(n_resamples=99, rng=0).statistic,
    ):
        assert_close(*map(verb, fits), 5e-3)


@pytest.mark.parametrize("crs", [None, 4326])
@pytest.mark.parametrize("operator", [None, "auto"])
def test_the_mean_of_the_map_over_each_polygon_is_its_fitted_value(crs, operator):
    shapes = [shape for shape in assorted(2) if shape.area]
    ds = xsrpde.open_regions(frame_of(shapes, crs=crs)).drop_vars("a")
    rasters = {"a": raster(lambda x, y: np.sin(20 * x * y), 60, 60)}
    fit = ds.srpde.fit(
        "z",
        "a",
        rasters=rasters,
        domain=SQUARE,
        resolution=0.1 if crs is None else 1e4,
        operator=operator,
    )
    assert_close(fit.srpde.aggregate(gpd.GeoSeries(shapes, crs=crs)).prediction, fit.fitted, 1e-7)


def test_a_raster_downscales_coarse_cells():
    fine = raster(lambda x, y: np.sin(25 * x) * np.cos(19 * y) + np.sin(40 * x * y), 100, 100)
    truth = 2 * fine + fine.x * fine.y
    means = truth.sortby("y").coarsen(x=10, y=10).mean().transpose("x", "y").values.ravel()
    ds = xsrpde.open_regions(gpd.GeoDataFrame({"z": means}, geometry=cells(10)))
    fit = ds.srpde.fit("z", "a", rasters={"a": fine})
    assert fit.coef.item() == pytest.approx(2, abs=0.15)
    assert (fit.srpde.predict(fine).prediction - truth).std() < 0.1 * truth.std()


def test_the_compiled_clipping_agrees_with_shapely(monkeypatch):
    ds = observed(assorted(3))
    fits = []
    for pairs in (np.inf, 0):
        monkeypatch.setattr(overlay, "_MANY_PAIRS", pairs)
        fits.append(ds.srpde.fit("z", domain=MESH, smoothing=1e-3))
    assert_same_fit(*fits, names=("field", "edf"))


def test_a_familys_expected_value_is_the_inverse_link_of_the_mean():
    ds = observed(cells(6))
    ds["count"] = np.exp((ds.z - ds.a) / 2 + ds.w).round()
    fit = ds.srpde.fit("count", domain=MESH, family="poisson", offset="w")
    means = DenseOfPolygons(MESH, ds, [], 1).rows(ds)
    assert_close(fit.fitted, np.exp(means @ fit.field.values + ds.w))


def test_an_island_seen_only_with_the_mainland_takes_its_level():
    shapes = cells(6)
    island = shapely.box(1.05, 0.9, 1.1, 0.95)
    shapes[-1] = shapely.union(shapes[-1], island)
    ds = xsrpde.open_regions(frame_of(shapes, noise=0.02))
    fit = ds.srpde.fit("z", "a")
    maps = fit.srpde.predict({"x": [0.99, 1.07], "y": [0.92, 0.92], "a": [0, 0]}, se=True)
    assert abs(maps.prediction.diff(maps.prediction.dims[0]).item()) < 0.3
    assert maps.se.max() < 2
    means = fit.srpde.aggregate(gpd.GeoSeries(shapes), rasters={"a": 0}).prediction
    assert_close(means.values + fit.coef.item() * ds.a, fit.fitted, 1e-7)


def test_a_long_bank_follows_the_shore_beside_it():
    """Two counties share it. One bridge would carry the value at one end all along it."""
    shapes = cells(6)
    shapes[-6] = shapes[-6] | shapely.box(1.05, 0, 1.07, 0.5)
    shapes[-1] = shapes[-1] | shapely.box(1.05, 0.5, 1.07, 1)
    rising = [shape.centroid.y for shape in shapes]
    fit = xsrpde.open_regions(gpd.GeoDataFrame({"z": rising}, geometry=shapes)).srpde.fit("z")
    ends = fit.srpde.predict({"x": [1.06, 1.06], "y": [0.08, 0.92]}).prediction
    np.testing.assert_allclose(ends, [0.08, 0.92], atol=0.1)


def test_a_stack_with_gaps_is_its_slices_lazily_too():
    ds = observed(assorted(4))
    noise = np.random.default_rng(0).normal(0, 0.1, (5, ds.sizes["region"]))
    ds["z"] = (ds.z + xr.DataArray(noise, dims=("time", "region"))).where(noise.T < 0.15)
    with no_compute():
        lazy = ds.assign(z=ds.z.chunk(time=2)).srpde.fit("z", "a", domain=MESH)
    for time, fit in product((0, 4), (lazy.compute(), ds.srpde.fit("z", "a", domain=MESH))):
        alone = ds.isel(time=time).dropna("region").srpde.fit("z", "a", domain=MESH)
        assert_same_fit(fit.isel(time=time), alone, 1e-3)


def test_cross_validation_is_the_fit_of_each_fold():
    ds = observed(cells(6))
    scores = ds.srpde.fit("z", "a", domain=MESH).srpde.cross_validate(3, rng=0)
    held = scores.fold == 1
    by_hand = ds.assign(z=ds.z.where(~held)).srpde.fit("z", "a", domain=MESH)
    assert_close(scores.prediction[held], by_hand.fitted[held], 1e-3)


def test_the_order_of_the_rows_does_not_matter():
    ds = observed(assorted(5))
    fits = [own.srpde.fit("z", "a") for own in (ds, ds.isel(region=slice(None, None, -1)))]
    assert_same_fit(*fits, 1e-5)


def test_it_beats_centroids_on_long_regions():
    edges = np.linspace(0, 1, 13)
    across = shapely.box(edges[:-1], 0, edges[1:], 1)
    along = shapely.box(0, edges[:-1], 1, edges[1:])
    frame = frame_of([*across, *along], noise=0.01, slope=0)
    truth = raster(surface)
    errors = []
    for own in (frame, frame.set_geometry(frame.centroid)):
        fit = xsrpde.open_regions(own).srpde.fit("z", domain=SQUARE)
        errors.append((fit.srpde.predict(truth).prediction - truth).std())
    assert errors[0] < 0.2 * errors[1]
