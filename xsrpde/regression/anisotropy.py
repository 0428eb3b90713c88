"""Learning the operator from the data, by restricted maximum likelihood (REML).

The operator's shape is its anisotropy, its correlation range, or both. The search writes the
diffusion as `K = expm([[a, b], [b, -a]])`. Every a and b then give a valid K of determinant 1, so K
says which direction is the smoother, and λ alone says how smooth the field is.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

from xsrpde.arrays import Array, Sparse
from xsrpde.fem.assembly import Assembler, Coefficients
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.regression import least_squares
from xsrpde.regression.engine_choice import engine_for
from xsrpde.regression.problem import Batch, Problem
from xsrpde.regression.smoothing import Smoothing, reml_score, searches
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.solvers.sparse import SparseEngine

#: For each part of the operator that can be estimated, the results that describe it.
OUTPUTS = {
    "diffusion": ("anisotropy_angle", "anisotropy_ratio"),
    "reaction": ("correlation_range",),
}
#: Values for some of those results.
Shape = Mapping[str, float]

_MAX_STRETCH = np.log(100) / 2  # of a and b: a ratio of 100 along the axes
_SHORTEST_RANGE = 1.0  # in mesh edges
_FIRST_RANGE = 1 / 3  # in extents of the mesh
_LONGEST_RANGE = 10.0  # in extents of the mesh
_EXTRA_ROOM = 5  # below the starting operator's lowest log λ, as another shape may need less
_SEARCH_OPTIONS = {"eps": 1e-5, "ftol": 1e-9, "gtol": 1e-3, "maxfun": 400}
_OUT_OF_TRIALS = 1  # the status with which L-BFGS-B says so
_ONLY_SLICE = np.array([0])


def shaped(mesh: Triangulation, pde: Coefficients, shape: Shape) -> Coefficients:
    """The coefficients, with the diffusion and the reaction that `shape` describes."""
    n_triangles = len(mesh.triangles)
    if "anisotropy_angle" in shape:
        tensor = _diffusion_tensor(shape["anisotropy_angle"], shape["anisotropy_ratio"])
        pde = replace(pde, diffusion=np.broadcast_to(tensor, (n_triangles, 2, 2)))
    if "correlation_range" in shape:
        if pde.diffusion is None:
            diffusivity = np.ones(n_triangles)
        else:
            diffusivity = np.sqrt(np.linalg.det(pde.diffusion))
        # With reaction c, a Matérn field of smoothness 1 has a correlation of 0.14 at √(8K/c).
        pde = replace(pde, reaction=8 * diffusivity / shape["correlation_range"] ** 2)
    return pde


def _diffusion_tensor(degrees: float, ratio: float) -> Array:
    """K of determinant 1, which is `ratio` times as large along the angle as across it."""
    angle = np.radians(degrees)
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    stretch = np.sqrt(ratio)
    return (axes * [stretch, 1 / stretch]) @ axes.T


def starting_space(
    mesh: Triangulation, pde: Coefficients, estimate: Collection[str], n_obs: int
) -> FieldSpace:
    """The space at which the search for the parts in `estimate` begins, for `n_obs` in all."""
    guess = {}
    if "reaction" in estimate:
        guess["correlation_range"] = _FIRST_RANGE * mesh.extent
    return FieldSpace(mesh, shaped(mesh, pde, guess)).for_few(n_obs)


class Shapes:
    """Spaces that differ from `base` in shape alone, and so share its ordering and assembler."""

    def __init__(self, base: FieldSpace) -> None:
        self._base = base
        self._assembler = Assembler(base.mesh)

    def __call__(self, shape: Shape) -> FieldSpace:
        base = self._base
        pde = shaped(base.mesh, base.pde, shape)
        return FieldSpace(base.mesh, pde, base.order, self._assembler, base.blocks.analysis)


def full_reml(problem: Problem, smoothing: float) -> float:
    """The REML criterion with its term `-log|P|₊`, which matters only when the operator varies.

    `|P|₊` is the product of the penalty's nonzero eigenvalues.
    """
    space = problem.space
    columns, _ = problem.columns(_ONLY_SLICE)
    curve = SparseEngine(space.blocks, problem.basis).curve(columns)
    forms = curve(np.array([[smoothing]]), False).absorb(problem.n_covariates)
    score = reml_score(forms, problem.free_observations)[0, 0]
    score -= _log_anchors(space, problem.basis.T @ problem.basis)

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
        bounds += [(-_MAX_STRETCH, _MAX_STRETCH)] * 2
    if "reaction" in estimate:
        shortest = _SHORTEST_RANGE * mesh.resolution
        longest = _LONGEST_RANGE * mesh.extent
        guess.append(np.log(_FIRST_RANGE * mesh.extent))
        bounds.append((np.log(shortest), np.log(longest)))
    return guess, bounds


def _shape_of(parameters: Array, estimate: Collection[str]) -> dict[str, float]:
    """From a point in the box of `_search_box`."""
    shape = {}
    if "diffusion" in estimate:
        a, b = parameters[:2]
        shape["anisotropy_angle"] = np.degrees(np.arctan2(b, a)) / 2 % 180
        shape["anisotropy_ratio"] = np.exp(2 * np.hypot(a, b))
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


def _learn(
    shapes: Shapes,
    batch: Batch,
    at: Array,
    start: Problem,
    smoothing: Smoothing,
    estimate: Collection[str],
) -> tuple[Shape, bool]:
    """The best shape for one slice, searched for along with λ, and whether the search converged."""
    shape_guess, shape_bounds = _search_box(start.space.mesh, estimate)
    smoothing_guess, smoothing_bounds = _smoothing_box(start, smoothing)

    def criterion(parameters: Array) -> float:
        shape = _shape_of(parameters[1:], estimate)
        placement = start.placement.on(shapes(shape))
        problem = batch.problem(placement, at, start.rows)
        return full_reml(problem, np.exp(parameters[0]))

    found = minimize(
        criterion,
        [smoothing_guess, *shape_guess],
        method="L-BFGS-B",
        bounds=[smoothing_bounds, *shape_bounds],
        options=_SEARCH_OPTIONS,
    )
    return _shape_of(found.x[1:], estimate), found.status != _OUT_OF_TRIALS


def fit_batch(
    space: FieldSpace, batch: Batch, smoothing: Smoothing, estimate: Collection[str]
) -> dict[str, Array]:
    """Like `least_squares.fit_batch`, with an operator of its own for each slice."""
    results = least_squares.blank_results(batch, len(space.mesh.nodes))
    for part in estimate:
        for name in OUTPUTS[part]:
            results[name] = np.full(len(batch), np.nan)

    shapes = Shapes(space)
    for index in np.flatnonzero(results["status"] == Status.OK):
        at, problem = next(batch.problems(space, np.array([index])))
        status = problem.status(has_intercept="reaction" in estimate)
        results["status"][at] = status
        if status[0] == Status.CONSTANT:
            found = least_squares.constant_fit(problem, problem.highest)
            least_squares.store(results, batch, problem, at, found)
        elif status[0] == Status.OK:
            shape, converged = _learn(shapes, batch, at, problem, smoothing, estimate)
            placement = problem.placement.on(shapes(shape))
            problem = batch.problem(placement, at, problem.rows)
            found = _fit_slice(problem, smoothing)
            found.update({name: np.array(value) for name, value in shape.items()})
            if not converged:
                found["status"] = np.array(Status.NOT_CONVERGED)
            least_squares.store(results, batch, problem, at, found)
    return results
