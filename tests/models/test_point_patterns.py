import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from distributed import Client
from scipy import stats

import xsrpde
from xsrpde import Mesh
from xsrpde.inference.two_sample import STATISTICS
from xsrpde.models.density.core import quadrature

from helpers import SQUARE, assert_close, square_mesh

MESH = square_mesh()


def events(n=600, seed=0, shift=0.0):
    """Both kinds have the density Beta(2, 4) along x, but for the `shift` of kind "b"."""
    rng = np.random.default_rng(seed)
    kind = np.resize(["a", "b", "c"], n)
    return xr.Dataset(
        {
            "x": ("event", rng.beta(2 + shift * (kind == "b"), 4)),
            "y": ("event", rng.uniform(size=n)),
            "kind": ("event", kind),
        }
    )


@pytest.mark.parametrize("method", ["penalized", "heat"])
def test_a_density_is_near_the_truth_and_integrates_to_one(method, tmp_path):
    events(3000).srpde.density(domain=MESH, method=method, by="kind", crs=32632).to_netcdf(
        tmp_path / "density.nc"
    )
    result = xr.load_dataset(tmp_path / "density.nc")
    basis, areas = quadrature(MESH._core, 12)
    values = (
        basis @ result.density.T.values
        if method == "heat"
        else np.exp(basis @ np.log(result.density.T.values))
    )
    assert areas @ values == pytest.approx([1, 1, 1], abs=1e-6)
    maps = result.srpde.predict(resolution=0.01)
    assert (
        np.sqrt(((maps.density - maps.x.copy(data=stats.beta(2, 4).pdf(maps.x))) ** 2).mean())
        < 0.25
    )
    assert (
        maps.intensity.mean(["x", "y"]).values == pytest.approx([1000] * 3, rel=1e-3)
        and maps.intensity.units == "m-2"
    )
    counts = result.srpde.aggregate(gpd.GeoSeries([shapely.box(0, 0, 0.3, 1), SQUARE])).prediction
    assert_close(counts[:, 0], maps.intensity.sel(x=slice(0.3)).sum(["x", "y"]) * 1e-4, 1e-3)
    assert_close(counts[:, 1], [1000] * 3)
    assert result.srpde.plot().shape == (3,) and "cross-validation" in result.srpde.summary()


def test_heat_spreads_like_a_gaussian_kernel():
    result = xr.Dataset({"x": ("event", [0.5]), "y": ("event", [0.5])}).srpde.density(
        domain=square_mesh(0.02), method="heat", smoothing=0.002
    )
    assert (result.density * (result.mesh_node_x - 0.5) ** 2).values @ square_mesh(
        0.02
    )._core.node_areas == pytest.approx(0.004, rel=0.04)


@pytest.mark.parametrize("method", ["penalized", "heat"])
def test_degrees_give_events_for_each_square_kilometre_and_an_empty_island_none(method):
    ds = events().rename(x="lon", y="lat")
    shore = gpd.GeoSeries([SQUARE, shapely.box(2, 0, 3, 1)], crs=4326)
    result = ds.srpde.density(domain=shore, resolution=20_000, method=method)
    means = result.srpde.aggregate(shore, how="mean")
    assert result.intensity.units == "km-2" and means.prediction.values == pytest.approx(
        [600 / 12_309, 0], rel=1e-3
    )
    assert result.srpde.predict(resolution=5000).intensity.sel(
        lon=slice(1)
    ).mean().item() == pytest.approx(600 / 12_309, rel=0.03)


def test_heaps_do_not_drive_the_smoothing_to_nothing():
    centres = events(150)
    rng = np.random.default_rng(0)
    heaped = xr.concat([centres] * 10, "event")
    heaped = heaped.assign(
        x=heaped.x + rng.normal(0, 1e-4, 1500), y=heaped.y + rng.normal(0, 1e-4, 1500)
    )
    with pytest.warns(UserWarning, match="heaps"):
        result = heaped.srpde.density(domain=MESH)
    assert result.status == 0 and result.density.max() < 4


@pytest.mark.slow
def test_order_and_scheduler_do_not_matter(cluster):
    ds = events()
    expected = (
        ds.srpde.density(domain=MESH, by="kind"),
        ds.srpde.compare("kind", domain=MESH, rng=0),
    )
    with Client(cluster):
        backwards = ds.isel(event=slice(None, None, -1))
        assert_close(
            backwards.srpde.density(domain=MESH, by="kind").density, expected[0].density, 1e-6
        )
        np.testing.assert_array_equal(
            backwards.srpde.compare("kind", domain=MESH, rng=0).cell_pvalue, expected[1].cell_pvalue
        )


@pytest.mark.parametrize("statistic", [*STATISTICS, "combined"])
def test_compare_tells_which_pairs_differ(statistic):
    result = events(3000, shift=2).srpde.compare(
        "kind", domain=MESH, statistic=statistic, n_resamples=999, rng=0
    )
    assert list(result.pair) == ["a vs b", "a vs c", "b vs c"]
    assert (result.pvalue_adjusted < 0.05).values.tolist() == [True, False, True]
    found = result.cell_pvalue[0] < 0.05
    assert (
        found.any()
        and (np.sign(result.difference[0]) == np.sign(0.4 - result.mesh_node_x))[found].all()
    )


def test_compare_equals_permuting_the_labels():
    ds = events(240, shift=0.5)
    rng = np.random.default_rng(0)
    ds = ds.sel(event=ds.kind != "c")
    cell = np.hypot(
        *(ds[axis].values[:, None] - nodes for axis, nodes in zip("xy", MESH.nodes.T, strict=True))
    ).argmin(axis=1)

    def chi2(first):
        x, y = (
            np.bincount(cell[own], minlength=len(MESH.nodes))[np.unique(cell)]
            for own in (first, ~first)
        )
        return (((80 * x - 80 * y) ** 2 - 80**2 * (x + y)) / (x + y)).sum()

    first = ds.kind.values == "a"
    result = ds.srpde.compare("kind", domain=MESH, rng=0)
    assert result.statistic.item() == pytest.approx(chi2(first))
    assert result.pvalue.item() == pytest.approx(
        np.mean([chi2(rng.permutation(first)) >= chi2(first) for _ in range(2000)]), abs=0.04
    )
    assert "a vs b" in result.srpde.summary() and result.srpde.plot() is not None
    assert (
        ds.srpde.compare("kind", domain=MESH, pair=("b", "a"), area_weighted=True).statistic
        != result.statistic.item()
    )


def test_cells_never_reach_across_a_barrier():
    slit = SQUARE.difference(shapely.box(0.499, -1, 0.501, 0.9))
    ds = xr.Dataset(
        {"x": ("event", np.resize([0.498, 0.502], 60)), "y": ("event", np.linspace(0.1, 0.7, 60))}
    )
    assert ds.assign(east=ds.x > 0.5).srpde.compare(
        "east", domain=slit, resolution=0.2, statistic="l1"
    ).statistic.item() == pytest.approx(2)


def test_bad_input():
    ds = events()
    ds["kind"] = ("event", pd.Categorical(ds.kind.values, categories=list("abcd")))
    with pytest.warns(UserWarning, match="'d' is empty"):
        assert ds.srpde.density(domain=MESH, by="kind", smoothing=0.1).status.values.tolist() == [
            0,
            0,
            0,
            1,
        ]
    with pytest.raises(ValueError, match="'d' is empty.*pair="):
        ds.srpde.compare("kind", domain=MESH)
    with pytest.raises(ValueError, match="no group 'e'"):
        ds.srpde.compare("kind", domain=MESH, pair=("a", "e"))
    with pytest.raises(ValueError, match="events are outside the boundary"):
        ds.srpde.density(domain=shapely.box(0, 0, 0.5, 1), outside="raise")
    with pytest.raises(ValueError, match="too few distinct events"):
        ds.isel(event=slice(3)).srpde.density(domain=MESH)


def test_a_graded_mesh_is_finer_where_the_points_are():
    points = np.vstack(
        [
            np.random.default_rng(0).normal([0.1, 0.5], 0.05, (900, 2)),
            np.random.default_rng(1).uniform(size=(100, 2)),
        ]
    )
    core = Mesh.from_boundary(SQUARE, 0.08, points=gpd.GeoSeries.from_xy(*points.T))._core
    distance = np.hypot(*(core.nodes[core.edges].mean(axis=1) - [0.1, 0.5]).T)
    assert (
        np.median(core.edge_lengths[distance < 0.05]) < 0.02
        and np.median(core.edge_lengths[distance > 0.5]) > 0.07
    )
    assert core.areas.sum() == pytest.approx(1) and len(core.nodes) < 4 * len(
        square_mesh(0.08).nodes
    )


def test_forest_fires(shared):
    folder = shared / "data" / "forest_fires"
    fires = pd.read_csv(folder / "fires.csv").to_xarray()
    result = fires.assign(lightning=fires.cause == "lightning").srpde.compare(
        "lightning", domain=folder / "boundary.gpkg", rng=0
    )
    assert result.pvalue == 1e-4 and (result.cell_pvalue < 0.05).sum() > 10


def test_a_ragged_coast_does_not_upset_the_search():
    grid, coast = xsrpde.datasets.sea_floor()
    cells = xsrpde.open_stations(grid.to_dataframe().dropna().sample(300, random_state=0))
    result = cells.srpde.density(domain=coast, resolution=25_000, n_folds=2)
    assert (
        np.isfinite(result.cv_loss).all() and result.intensity.max() < 3 * result.intensity.median()
    )
