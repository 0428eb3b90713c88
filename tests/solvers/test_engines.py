import sys

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from xsrpde import Mesh
from xsrpde.geometry.locate import locate
from xsrpde.regression.engine_choice import spectral_engine
from xsrpde.regression.least_squares import fit_problem
from xsrpde.regression.placement import Placement
from xsrpde.regression.problem import Problem
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.eigenbasis import Eigenbasis
from xsrpde.solvers.ordering import elimination_order
from xsrpde.solvers.sparse import SparseEngine

from helpers import SQUARE, assert_close, assert_same_fit, square_mesh, stations

MESHES = {
    "square": square_mesh(),
    "islands": Mesh.from_boundary(shapely.MultiPolygon([SQUARE, shapely.box(2, 0, 2.5, 1)]), 0.13),
}


def problem_of(ds, mesh):
    placement = Placement(FieldSpace(mesh._core), locate(mesh._core, np.column_stack([ds.x, ds.y])))
    design = np.column_stack([ds.a, ds.b])
    return Problem(placement, np.arange(ds.z.size), ds.w.values, ds.z.values[None], design[None])


@given(
    seed=st.integers(0, 10_000),
    n=st.sampled_from([25, 120, 600]),
    mesh=st.sampled_from(list(MESHES)),
    smoothing=st.sampled_from(["reml", "gcv"]) | st.floats(-7, 2).map(lambda power: (10.0**power,)),
)
@settings(max_examples=60)
def test_the_engines_agree(seed, n, mesh, smoothing):
    ds = stations(n, seed)
    if mesh == "islands" and seed % 2:  # otherwise the second island has no data
        ds["x"] = ds.x.where(ds.x < 0.7, ds.x + 1.4)
    problem = problem_of(ds, MESHES[mesh])
    first = np.array([0])
    sparse = SparseEngine(problem.space.blocks, problem.basis)
    spectral = spectral_engine(problem.space, problem.basis, problem.weights, smoothing)
    fits = [fit_problem(problem, first, engine, smoothing) for engine in (sparse, spectral)]
    names = ("field", "coef", "coef_covariance", "edf", "gcv", "smoothing", "status")
    assert_same_fit(*fits, 1e-4 if isinstance(smoothing, str) else 1e-8, names)


@pytest.mark.parametrize("n", [60, 400])
def test_the_eigenbasis_is_orthonormal_and_diagonalises_the_smoother(n):
    problem = problem_of(stations(n), square_mesh())
    engine = spectral_engine(problem.space, problem.basis, problem.weights, "reml")
    rotation = Eigenbasis(engine).rotate(np.eye(n))
    assert_close(rotation @ rotation.T, np.eye(n), 1e-6)
    factor = SparseEngine(problem.space.blocks, problem.basis).factor(1e-3)
    rotated = rotation @ problem.basis @ factor.solve(problem.basis.T @ rotation.T)
    assert_close(rotated, np.diag(np.diag(rotated)), 1e-6)


@pytest.mark.parametrize("has_metis", [True, False])
def test_a_large_mesh_is_ordered_with_or_without_metis(has_metis, monkeypatch):
    if not has_metis:
        monkeypatch.setitem(sys.modules, "pymetis", None)
    core = square_mesh(0.018)._core
    order = elimination_order(core.graph)
    np.testing.assert_array_equal(np.sort(order), np.arange(len(core.nodes)))
    fill = [
        FieldSpace(core, order=o).blocks.analysis._tree.fronts.panel_start[-1]
        for o in (order, np.argsort(core.nodes[:, 0]))
    ]
    assert fill[0] < 0.8 * fill[1]
