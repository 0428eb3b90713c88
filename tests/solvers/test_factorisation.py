"""Both factorisations, against dense algebra."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

import xsrpde
from xsrpde.fem import assembly
from xsrpde.fem.assembly import Coefficients
from xsrpde.geometry.surface import Surface
from xsrpde.geometry.triangulation import check_triangulation
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.factor import Analysis, SingularError, factorise
from xsrpde.solvers.multifrontal import schedule
from xsrpde.threads import allowing_threads

from helpers import assert_close, assert_same_fit, square_mesh, stations


def random_mesh(rng, n_pieces):
    """Squares side by side, each a shaken lattice of its own size."""
    nodes = []
    triangles = []
    for piece in range(n_pieces):
        side = rng.integers(3, 14)
        xy = np.indices((side, side)).reshape(2, -1).T / (side - 1)
        inner = ((xy > 0) & (xy < 1)).all(axis=1)
        xy[inner] += rng.uniform(-0.3, 0.3, (inner.sum(), 2)) / side
        triangles.append(Delaunay(xy).simplices + sum(map(len, nodes)))
        nodes.append(xy + [2 * piece, 0])
    return check_triangulation(np.vstack(nodes), np.vstack(triangles), Surface())


def random_space(rng, n_pieces, pinned, flows):
    mesh = random_mesh(rng, n_pieces)
    advection = np.tile(rng.normal(size=2), (len(mesh.triangles), 1)) if flows else None
    dirichlet = np.where(mesh.nodes[:, 0] == 0, 0.0, np.nan) if pinned else None
    return FieldSpace(mesh, Coefficients(advection=advection, dirichlet=dirichlet))


def random_basis(rng, space, n_seen):
    """Points in the triangles of the first `n_seen` pieces."""
    mesh = space.mesh
    rows = []
    for piece in range(n_seen):
        own = mesh.triangles[mesh.nodes[mesh.triangles[:, 0], 0] // 2 == piece]
        for corners in rng.choice(own, rng.choice([3, 30, 400])):
            rows.append(np.bincount(corners, rng.dirichlet([1, 1, 1]), len(mesh.nodes)))
    return sp.csr_array(np.array(rows)[:, space.penalty.free])


def dense_answers(space, gram, smoothing):
    """The inverse and the log-determinant.

    Each floating piece's level is made an unknown of its own, which the penalty ignores exactly.
    Otherwise the dense answer would be the less accurate one at a large λ.
    """
    penalty = space.penalty
    change = np.eye(penalty.size)
    operator = penalty.operator.toarray()
    for piece, anchor in enumerate(penalty.anchors):
        change[:, anchor] = penalty.floating == piece
        operator[:, anchor] = 0.0
    roughness = operator.T @ np.linalg.solve(penalty.mass.toarray(), operator)
    anchors = space.blocks.anchoring(gram)
    system = change.T @ (gram / smoothing + anchors) @ change + roughness
    scales = 1 / np.sqrt(np.diag(system))
    scaled = system * np.outer(scales, scales)
    inverse = (change * scales) @ np.linalg.inv(scaled) @ (change * scales).T / smoothing
    log_det = np.linalg.slogdet(scaled)[1] - 2 * np.log(scales).sum()
    log_det += np.linalg.slogdet(penalty.mass.toarray())[1]
    return inverse, log_det + (penalty.n_floating - anchors.nnz) * np.log(smoothing)


@given(
    seed=st.integers(0, 10_000),
    n_pieces=st.integers(1, 3),
    last_is_empty=st.booleans(),
    pinned=st.booleans(),
    flows=st.booleans(),
    power=st.sampled_from([-9, 9]) | st.floats(-9, 9),
    light=st.booleans(),
)
@settings(max_examples=150)
def test_a_saddle_factor_is_the_dense_one(
    seed, n_pieces, last_is_empty, pinned, flows, power, light
):
    rng = np.random.default_rng(seed)
    space = random_space(rng, n_pieces, pinned, flows)
    basis = random_basis(rng, space, max(n_pieces - last_is_empty, 1))
    gram = basis.T @ basis
    smoothing = 10.0**power
    factor = (space.for_few(0) if light else space).system(gram).factor(smoothing)
    inverse, log_det = dense_answers(space, gram, smoothing)

    # A small λ leaves the system itself with fewer digits.
    tolerance = 1e-9 + 1e-15 / smoothing
    loads = basis.T @ rng.normal(size=(basis.shape[0], 3))
    assert_close(factor.solve(loads), inverse @ loads, tolerance)
    assert factor.log_det == pytest.approx(log_det, abs=100 * tolerance)
    assert factor.trace == pytest.approx((inverse * gram.toarray()).sum(), rel=tolerance)
    rows, columns = space.penalty.mass.nonzero()
    assert_close(factor.inverse_at(rows, columns), inverse[rows, columns], tolerance)


@given(
    seed=st.integers(0, 10_000),
    size=st.integers(1, 150),
    density=st.sampled_from([0, 0.01, 0.05, 1]),
    n_sides=st.sampled_from([1, 3, 70]),
    light=st.booleans(),
)
@settings(max_examples=60)
def test_any_positive_definite_pattern_is_served(seed, size, density, n_sides, light):
    rng = np.random.default_rng(seed)
    links = np.triu(rng.normal(size=(size, size)) * (rng.random((size, size)) < density), 1)
    links += links.T
    matrix = links + np.diag(1 + np.abs(links).sum(axis=1))
    factorisation = factorise(sp.csr_array(matrix), light)
    right = rng.normal(size=(size, n_sides))
    assert_close(factorisation.solve(right), np.linalg.solve(matrix, right), 1e-12)
    assert_close(factorisation.solve(right[:, 0]), np.linalg.solve(matrix, right[:, 0]), 1e-12)
    assert_close(factorisation.inverse(), np.linalg.inv(matrix)[matrix != 0], 1e-12)
    assert np.log(factorisation.pivots).sum() == pytest.approx(np.linalg.slogdet(matrix)[1])


@given(seed=st.integers(0, 10_000), n_pieces=st.integers(1, 3), n_threads=st.integers(2, 5))
def test_threads_change_no_bit(seed, n_pieces, n_threads):
    rng = np.random.default_rng(seed)
    space = random_space(rng, n_pieces, False, True)
    basis = random_basis(rng, space, n_pieces)
    right = rng.normal(size=(space.penalty.size, 70))

    def answers():
        factor = space.system(basis.T @ basis).factor(0.01)
        return np.r_[factor.log_det, factor.trace, factor.solve(right).ravel()]

    alone = answers()
    with pytest.MonkeyPatch.context() as patch, allowing_threads(lambda: n_threads):
        patch.setattr(schedule, "_SMALLEST_JOB", 0)
        np.testing.assert_array_equal(answers(), alone)
        assert space.blocks.analysis._tree.schedule().n_threads == n_threads


@pytest.mark.parametrize("light", [True, False])
@pytest.mark.parametrize("corner", [-1.0, 1.0, 1 + 1e-15, np.nan])
def test_a_pivot_that_fails_is_an_error(light, corner):
    matrix = sp.csr_array([[1.0, 1.0], [1.0, corner]])
    with pytest.raises(SingularError, match="singular to working precision"):
        factorise(matrix, light)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("smoothing", [1e-9, 1e-18])
def test_a_smoothing_too_small_to_work_with_interpolates(smoothing):
    ds = stations(60)
    ds = ds.assign_coords(x=1e5 * ds.x, y=1e5 * ds.y)
    mesh = xsrpde.Mesh.from_boundary(shapely.box(0, 0, 1e5, 1e5), 3000)
    days = xr.concat([ds.z, ds.z.where(ds.station > 2)] * 20, "day")
    for data in (ds.z, days):
        limit = data.srpde.fit(domain=mesh, smoothing=1.0)
        assert_same_fit(data.srpde.fit(domain=mesh, smoothing=smoothing), limit, 1e-3, ["field"])


@pytest.mark.filterwarnings("ignore:1 pieces of the domain")
@pytest.mark.parametrize("operator", [None, "auto", xsrpde.PDE(reaction="estimate")], ids=str)
def test_an_empty_islet_changes_nothing(operator):
    mesh = square_mesh(0.2)
    nodes = np.vstack([mesh.nodes, 1 + 1e-5 * (1 + mesh.nodes)])
    both = xsrpde.Mesh(nodes, np.vstack([mesh.triangles, mesh.triangles + len(mesh.nodes)]))
    fits = [
        stations().srpde.fit("z", ["a", "b"], domain=own, operator=operator) for own in (both, mesh)
    ]
    assert_same_fit(*fits, 1e-2, ["fitted", "edf"])


@pytest.mark.parametrize("stiffest", [1e7, np.inf])
@pytest.mark.parametrize("resolution", [3000, 10_000])
def test_a_ragged_coast_is_factorised_at_any_smoothing(resolution, stiffest, monkeypatch):
    """With no ballast at all, the last resort must still hold."""
    monkeypatch.setattr(assembly, "_STIFFEST", stiffest)
    mesh = xsrpde.Mesh.from_boundary(xsrpde.datasets.sea_floor()[1], resolution)._core
    space = FieldSpace(mesh)
    system = space.system(space.penalty.mass / mesh.areas.sum())
    _, highest = space.log_bounds(500, 1.0)
    traces = [system.factor(np.exp(highest - below)).trace for below in (8, 5, 2, 0)]
    assert np.isfinite(traces).all()
    if np.isfinite(stiffest):
        assert (np.diff(traces) < 0).all()
        assert traces[-1] == pytest.approx(system.null_dim, abs=0.1)


def test_a_map_at_a_huge_smoothing_keeps_one_degree_for_its_level():
    fit = stations().srpde.fit("z", "a", domain=square_mesh(), smoothing=1e18)
    assert fit.edf.item() == pytest.approx(2)


def test_an_entry_outside_the_pattern_is_refused():
    with pytest.raises(IndexError, match="outside the pattern"):
        Analysis(sp.eye_array(3)).values(sp.csr_array(np.ones((3, 3))))


def test_a_factor_crosses_threads_and_processes():
    mass = FieldSpace(square_mesh()._core).penalty.mass
    with ThreadPoolExecutor(1) as pool:
        factorisation = pool.submit(factorise, mass).result()
    copied = pickle.loads(pickle.dumps(factorisation))
    assert_close(copied.solve(mass.sum(axis=1)), np.ones(mass.shape[0]), 1e-12)


@pytest.mark.slow
def test_no_index_is_out_of_bounds(tmp_path):
    """numba checks none unless it is asked to. A cache of its own keeps unchecked code out."""
    environment = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    chosen = "dense_one or pattern_is_served or no_bit"
    command = [sys.executable, "-m", "pytest", __file__, "-k", chosen, "-n0", "-pno:cacheprovider"]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
    assert "3 passed" in run.stdout
