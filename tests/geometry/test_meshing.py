import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from xsrpde import Mesh
from xsrpde.geometry.locate import basis_matrix, locate

from helpers import SQUARE, assert_close, dense_basis, square_mesh

ISLANDS = shapely.MultiPolygon(
    [SQUARE.difference(shapely.box(0.3, 0.3, 0.6, 0.7)), shapely.box(1.5, 0, 2, 1)]
)


def angles(mesh):
    corners = mesh._core.shapes
    a = np.roll(corners, 1, axis=1) - corners
    b = np.roll(corners, -1, axis=1) - corners
    return np.degrees(
        np.arccos((a * b).sum(2) / np.linalg.norm(a, axis=2) / np.linalg.norm(b, axis=2))
    )


@pytest.mark.parametrize("min_angle", [25, 30])
def test_holes_pieces_and_quality(min_angle):
    mesh = Mesh.from_boundary(ISLANDS, 0.05, min_angle=min_angle)
    assert mesh.to_geodataframe().area.sum() == pytest.approx(ISLANDS.area, rel=1e-7)
    assert mesh._core.pieces.max() == 1
    assert angles(mesh).min() >= min_angle - 0.01
    assert np.median(mesh._core.edge_lengths) == pytest.approx(0.05, rel=0.1)


def test_every_kind_of_boundary_gives_one_mesh(tmp_path):
    frame = gpd.GeoDataFrame(geometry=[ISLANDS], crs=32632)
    frame.to_file(tmp_path / "b.gpkg")
    expected = Mesh.from_boundary(ISLANDS, 0.2)
    for source in (
        frame,
        frame.geometry,
        frame.explode(),
        tmp_path / "b.gpkg",
        str(tmp_path / "b.gpkg"),
    ):
        mesh = Mesh.from_boundary(source, 0.2)
        assert_close(mesh.nodes, expected.nodes)
        assert mesh.crs.to_epsg() == 32632


def test_buffer_extends_the_mesh():
    mesh = Mesh.from_boundary(SQUARE, 0.05, buffer=0.2)
    assert mesh.to_geodataframe().area.sum() == pytest.approx(SQUARE.buffer(0.2).area, rel=0.01)


def test_lengths_in_degrees_are_true_ones():
    box = shapely.box(10, 65, 20, 70)
    mesh = Mesh.from_boundary(gpd.GeoSeries([box], crs=4326), 20_000)
    geod = pyproj.Geod(ellps="WGS84")
    ends = mesh.nodes[mesh._core.edges]
    true = geod.inv(*ends[:, 0].T, *ends[:, 1].T)[2]
    assert_close(mesh._core.edge_lengths, true, 1e-5)
    assert np.median(true) == pytest.approx(20_000, rel=0.05)
    assert mesh._core.areas.sum() == pytest.approx(
        geod.geometry_area_perimeter(box.segmentize(0.01))[0], rel=1e-3
    )


def test_too_fine_a_resolution_names_the_count_and_the_unit():
    with pytest.raises(ValueError, match=r"about [\d,]+ nodes.*in metres"):
        Mesh.from_boundary(gpd.GeoSeries([SQUARE], crs=4326), 0.1)


@pytest.mark.parametrize(
    ("nodes", "triangles", "message"),
    [
        ([[0, 0], [1, 0], [0, 1]], [[1, 2, 3]], "start from 1"),
        ([[0, 0], [1, 0], [0, 1], [5, 5]], [[0, 1, 2]], "unused"),
        ([[0, 0], [1, 0], [2, 0]], [[0, 1, 2]], "flat"),
        ([[0, 0], [1, 0], [0, 1]], [[0, 1, 7]], "there are 3 nodes"),
        ([[0, 0], [1, 0], [0, 1]], [[0, 1, 2], [2, 1, 0]], "repeated"),
        ([[0, 0], [1, 0], [0, np.nan]], [[0, 1, 2]], "finite"),
        ([[0, 0], [1, 0], [0, 1]], [[0, 1]], "shape"),
    ],
)
def test_a_faulty_mesh_is_refused(nodes, triangles, message):
    with pytest.raises(ValueError, match=message):
        Mesh(nodes, triangles)


@given(st.integers(0, 1000))
def test_location_matches_brute_force(seed):
    mesh = Mesh.from_boundary(ISLANDS, 0.15)
    xy = np.random.default_rng(seed).uniform(-0.2, 2.2, (300, 2))
    located = locate(mesh._core, xy)
    inside = shapely.intersects_xy(ISLANDS, *xy.T)
    np.testing.assert_array_equal(located.triangle >= 0, inside)
    assert_close(
        basis_matrix(mesh._core, located).toarray()[inside], dense_basis(mesh, *xy[inside].T)
    )


def test_a_near_point_moves_to_the_nearest_edge():
    core = square_mesh()._core
    located = locate(core, np.array([[1.05, 0.33], [1.5, 0.33]]), 0.1)
    assert_close((basis_matrix(core, located) @ core.nodes)[0], [1, 0.33])
    assert located.triangle[1] == -1
