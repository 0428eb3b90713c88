import warnings

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import dijkstra

from xsrpde import Mesh
from xsrpde.geometry.locate import locate

from helpers import SQUARE, assert_close, stations

RING = np.array([[0, 0], [2, 0], [2, 1], [1.2, 0.6], [0.3, 1.1]])


@pytest.mark.parametrize(
    "boundary",
    [
        shapely.Polygon(np.repeat(RING, 2, axis=0)),
        shapely.Polygon(np.insert(RING, 2, RING[1] + [1e-11, -1e-11], axis=0)),
        shapely.Polygon(np.roll(RING[::-1], 2, axis=0)),
        shapely.Polygon(np.column_stack([RING, np.arange(5)])),
        shapely.LineString([*RING, RING[0]]),
    ],
)
def test_the_same_mesh_as_the_clean_ring(boundary):
    mesh, clean = (Mesh.from_boundary(shape, 0.1) for shape in (boundary, shapely.Polygon(RING)))
    assert_close(mesh.nodes, clean.nodes, 1e-9)
    np.testing.assert_array_equal(mesh.triangles, clean.triangles)


@pytest.mark.parametrize("gap", [0, 1e-4, -1e-4])
def test_provinces_are_dissolved(gap):
    core = Mesh.from_boundary(gpd.GeoSeries([SQUARE, shapely.box(1 + gap, 0, 2, 1)]), 0.1)._core
    assert (
        core.pieces.max() == 0
        and core.areas.sum() == pytest.approx(2, rel=1e-5)
        and len(core.nodes) < 320
    )


def test_parts_that_touch_at_a_point_are_meshed_and_nothing_flows_there():
    core = Mesh.from_boundary(gpd.GeoSeries([SQUARE, shapely.box(1, 1, 2, 2)]), 0.1)._core
    assert core.pieces.max() == 1 and core.areas.sum() == pytest.approx(2, rel=5e-3)


def test_a_ring_that_crosses_itself_is_repaired():
    with pytest.warns(UserWarning, match=r"Self-intersection\[0.5 0.5\].*repaired"):
        mesh = Mesh.from_boundary(shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), 0.1)
    assert mesh._core.areas.sum() == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        (shapely.MultiPoint(RING), "points"),
        (shapely.LineString(RING), "open line"),
        (gpd.GeoDataFrame(geometry=[]), "empty"),
    ],
)
def test_what_encloses_nothing_is_refused(boundary, message):
    with pytest.raises(ValueError, match=message):
        Mesh.from_boundary(boundary)


def rough_circle(count, rng):
    spectrum = (rng.normal(size=count // 2) + 1j * rng.normal(size=count // 2)) / (
        10 + np.arange(count // 2)
    ) ** 1.3
    radius = 1 + 0.3 * count * np.fft.irfft(spectrum, count)
    angle = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return shapely.Polygon(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]))


def test_a_real_sized_coast_with_islets_loses_no_station():
    rng = np.random.default_rng(0)
    islets = shapely.buffer(
        shapely.points(rng.uniform(-1, 1, (400, 2))), rng.uniform(0.001, 0.02, 400)
    )
    coast = rough_circle(100_000, rng).difference(shapely.union_all(islets))
    shore = shapely.get_coordinates(coast)[::50]
    xy = shore + rng.normal(0, 1e-3, shore.shape)
    xy = xy[shapely.contains_xy(coast, *xy.T)]
    ds = xr.Dataset(
        {"z": ("station", rng.normal(size=len(xy)))},
        {"x": ("station", xy[:, 0]), "y": ("station", xy[:, 1])},
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*islands")
        fit = ds.srpde.fit("z", domain=coast, resolution=0.05, smoothing=1.0, outside="raise")
    assert fit.n_obs == len(xy) and fit.sizes["mesh_node"] < 6000


@pytest.mark.parametrize("is_wall", [True, False])
def test_a_thin_winding_isthmus_or_strait_keeps_its_sides(is_wall):
    y = np.linspace(-0.1, 1.1, 600)
    x = 0.5 + 0.015 * np.sin(y * 60)
    ribbon = shapely.LineString(np.column_stack([x, y])).buffer(0.002)
    ends = shapely.union_all([shapely.box(0, -1, 1, 0), shapely.box(0, 1, 1, 2), ribbon])
    core = Mesh.from_boundary(SQUARE.difference(ribbon) if is_wall else ends, 0.1)._core
    assert core.pieces.max() == is_wall
    for side in (-1, 1) * is_wall:
        located = locate(core, np.column_stack([x + 0.003 * side, y])[60:-60], np.inf)
        assert (
            core.pieces[core.triangles[located.triangle, 0]]
            == core.pieces[np.argmax(side * core.nodes[:, 0])]
        ).all()
    assert is_wall or np.isfinite(dijkstra(core.graph, indices=0)).all()


def test_a_coarse_mesh_is_pointed_out():
    with pytest.warns(UserWarning, match="nearly all the freedom.*resolution below"):
        stations(500, noise=0.001).srpde.fit("z", ["a", "b"], domain=SQUARE, resolution=0.4)


@settings(max_examples=150)
@given(
    rings=st.lists(
        st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=3, max_size=10),
        min_size=1,
        max_size=3,
    ),
    jitter=st.sampled_from([0, 1e-12, 1e-6, 0.3]),
    resolution=st.sampled_from([0.3, 2, 50]),
    crs=st.sampled_from([None, 4326]),
)
def test_any_polygon_gives_a_valid_mesh_or_a_clear_error(rings, jitter, resolution, crs):
    shell, *holes = (
        np.add(ring, np.random.default_rng(len(ring)).normal(0, jitter, (len(ring), 2)))
        for ring in rings
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The boundary is not a valid")
        try:
            mesh = Mesh.from_boundary(
                gpd.GeoSeries([shapely.Polygon(shell, holes)], crs=crs),
                resolution * (1e5 if crs else 1),
            )
        except ValueError as error:
            assert "encloses no area" in str(error) or "too thin" in str(error)
            return
    assert (mesh._core.signed_areas > 0).all()
    assert shapely.union_all(mesh.to_geodataframe().geometry.values).area == pytest.approx(
        shapely.area(mesh.to_geodataframe().geometry.values).sum(), rel=1e-3
    )


@pytest.mark.parametrize("second", [(0.5, 0.5, 1, 1), (0.1, 0.1, 0.7, 0.7), (0, 0, 0.9, 0.9)])
def test_each_closed_line_is_a_region_of_its_own(second):
    result = stations().srpde.fit("z", domain=SQUARE, resolution=0.25)
    regions = gpd.GeoSeries([shapely.box(0.05, 0.05, 0.2, 0.2), shapely.box(*second)])
    xr.testing.assert_allclose(
        result.srpde.aggregate(regions.exterior), result.srpde.aggregate(regions)
    )


@pytest.mark.parametrize(
    ("second", "area"), [((0.5, 0.25, 2, 0.75), 1.5), ((0.2, 0.2, 0.7, 0.7), 0.75)]
)
def test_closed_lines_of_a_domain_make_a_hole_only_if_nested(second, area):
    lines = gpd.GeoSeries([shapely.box(*second), SQUARE]).exterior
    assert Mesh.from_boundary(lines, 0.1).to_geodataframe().area.sum() == pytest.approx(area)
