"""Learning the parts of a user's operator that are "estimate", by restricted maximum likelihood.

Those are its anisotropy, its correlation range, or both. The diffusion has determinant 1, so it
says which direction is the smoother, and λ alone says how smooth the field is.
"""

from collections.abc import Collection

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

from xsrpde.arrays import Array, Sparse
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.regression import least_squares
from xsrpde.regression.engine_choice import engine_for
from xsrpde.regression.problem import Batch, Problem
from xsrpde.regression.shapes import FIRST_RANGE, Shape, Shapes, anisotropy
from xsrpde.regression.smoothing import Smoothing, reml_score, searches
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.sparse import SparseEngine

MAX_STRETCH = np.log(100) / 2  # of a and b: a ratio of 100 along the axes
OUT_OF_TRIALS = 1  # the status with which L-BFGS-B says so

_SHORTEST_RANGE = 1.0  # in mesh edges
_LONGEST_RANGE = 10.0  # in extents of the mesh
_EXTRA_ROOM = 5  # below the starting operator's lowest log λ, as another shape may need less
_SEARCH_OPTIONS = {"ftol": 1e-9, "gtol": 1e-3, "maxfun": 400}
_STEP = 1e-5  # of the differences that stand for derivatives
_RANGE_STEP = 2e-4  # a long range leaves the criterion with fewer digits
_ONLY_SLICE = np.array([0])


def full_reml(problem: Problem, smoothing: float, known_scale: bool = False) -> float:
    """The REML criterion with its term `-log|P|₊`, which matters only when the operator varies.

    `|P|₊` is the product of the penalty's nonzero eigenvalues.
    """
    space = problem.space
    columns, _ = problem.columns(_ONLY_SLICE)
    curve = SparseEngine(space.blocks, problem.basis).curve(columns)
    forms = curve(np.array([[smoothing]]), False).absorb(problem.n_covariates)
    score = reml_score(forms, problem.free_observations)[0, 0]
    if known_scale:  # the noise's variance is 1, so the misfit counts as it is
        score = forms.gram.item() + forms.log_det.item()
    lumped = sp.diags_array(problem.basis.power(2).sum(axis=0))  # A's diagonal is all that counts
    score -= _log_anchors(space, lumped)

    no_data = sp.csr_array(space.penalty.mass.shape)
    log_penalty = space.system(no_data).factor(1.0).log_det - _log_anchors(space, no_data)
    return float(score - log_penalty)


def _log_anchors(space: FieldSpace, gram: Sparse) -> float:
    """What the anchors of pieces with no data add to a log-determinant. It varies with K."""
    return np.log(space.blocks.anchoring(gram).data).sum()


def _search_box(
    mesh: Triangulation, estimate: Collection[str]
) -> tuple[list[float], list[tuple[float, float]]]:
    """The first guess and the bounds of those of a, b and the log range that are estimated."""
    guess = []
    bounds = []
    if "diffusion" in estimate:
        guess += [0.0, 0.0]
        bounds += [(-MAX_STRETCH, MAX_STRETCH)] * 2
    if "reaction" in estimate:
        shortest = _SHORTEST_RANGE * mesh.resolution
        longest = _LONGEST_RANGE * mesh.extent
        guess.append(np.log(FIRST_RANGE * mesh.extent))
        bounds.append((np.log(shortest), np.log(longest)))
    return guess, bounds


def _shape_of(parameters: Array, estimate: Collection[str]) -> dict[str, float]:
    """From a point in the box of `_search_box`."""
    shape = {}
    if "diffusion" in estimate:
        shape.update(anisotropy(*parameters[:2]))
    if "reaction" in estimate:
        shape["correlation_range"] = np.exp(parameters[-1])
    return shape


def _fit_slice(problem: Problem, smoothing: Smoothing) -> dict[str, Array]:
    engine = engine_for(problem, _ONLY_SLICE, smoothing, None)
    return least_squares.fit_problem(problem, _ONLY_SLICE, engine, smoothing)


def _smoothing_box(start: Problem, smoothing: Smoothing) -> tuple[float, tuple[float, float]]:
    """The first guess and the bounds of log λ. A λ that is given stays where it is."""
    if not searches(smoothing):
        given = np.log(_fit_slice(start, smoothing)["smoothing"][0])
        return given, (given, given)
    guess = np.log(_fit_slice(start, "reml")["smoothing"][0])
    low, high = start.space.log_bounds(start.n_obs, start.total_weight[0])
    return guess, (low - _EXTRA_ROOM, high)


def learn(
    space: FieldSpace,
    batch: Batch,
    smoothing: Smoothing,
    estimate: Collection[str],
    known_scale: bool,
) -> tuple[Shape, bool]:
    """The best shape for one slice, searched for along with λ, and whether the search converged."""
    _, start = next(batch.problems(space, _ONLY_SLICE))
    shapes = Shapes(space)
    shape_guess, shape_bounds = _search_box(space.mesh, estimate)
    smoothing_guess, smoothing_bounds = _smoothing_box(start, smoothing)

    def criterion(parameters: Array) -> float:
        shape = _shape_of(parameters[1:], estimate)
        placement = start.placement.on(shapes(shape))
        problem = batch.problem(placement, _ONLY_SLICE, start.rows)
        return full_reml(problem, np.exp(parameters[0]), known_scale)

    found = minimize(
        criterion,
        [smoothing_guess, *shape_guess],
        method="L-BFGS-B",
        bounds=[smoothing_bounds, *shape_bounds],
        options={**_SEARCH_OPTIONS, "eps": _RANGE_STEP if "reaction" in estimate else _STEP},
    )
    return _shape_of(found.x[1:], estimate), found.status != OUT_OF_TRIALS
