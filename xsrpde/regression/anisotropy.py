"""Learning the operator by REML: the anisotropy `K = expm([[a, b], [b, -a]])`, and the Matérn range."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

from xsrpde.arrays import Array
from xsrpde.fem.assembly import Assembler, Coefficients
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.regression import least_squares
from xsrpde.regression.engine_choice import engine_for
from xsrpde.regression.problem import Batch, Problem
from xsrpde.regression.smoothing import Smoothing, reml_score, searches
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.solvers.saddle import anchoring
from xsrpde.solvers.sparse import SparseEngine

OUTPUTS = {
    "diffusion": ("anisotropy_angle", "anisotropy_ratio"),
    "reaction": ("correlation_range",),
}
Shape = Mapping[str, float]

_MAX_STRETCH = np.log(100) / 2  # of a and b: a ratio of 100 along the axes
_RANGES = (
    1.0,
    1 / 3,
    10.0,
)  # the shortest in mesh edges; the first guess and the longest in extents


def shaped(mesh: Triangulation, pde: Coefficients, shape: Shape) -> Coefficients:
    count = len(mesh.triangles)
    if "anisotropy_angle" in shape:
        angle, stretch = np.radians(shape["anisotropy_angle"]), np.sqrt(shape["anisotropy_ratio"])
        axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        pde = replace(
            pde, diffusion=np.broadcast_to(axes * [stretch, 1 / stretch] @ axes.T, (count, 2, 2))
        )
    if "correlation_range" in shape:
        # At the range √(8K/c), the correlation of a Matérn field of smoothness 1 has fallen to 0.14.
        diffusion = (
            np.ones(count) if pde.diffusion is None else np.sqrt(np.linalg.det(pde.diffusion))
        )
        pde = replace(pde, reaction=8 * diffusion / shape["correlation_range"] ** 2)
    return pde


def starting_space(mesh: Triangulation, pde: Coefficients, estimate: Collection[str]) -> FieldSpace:
    guess = {"correlation_range": _RANGES[1] * mesh.extent} if "reaction" in estimate else {}
    return FieldSpace(mesh, shaped(mesh, pde, guess))


class Shapes:
    """Spaces that differ from `base` in shape alone."""

    def __init__(self, base: FieldSpace) -> None:
        self._base, self._assembler = base, Assembler(base.mesh)

    def __call__(self, shape: Shape) -> FieldSpace:
        base = self._base
        return FieldSpace(
            base.mesh, shaped(base.mesh, base.pde, shape), base.order, self._assembler
        )


def _shape_of(parameters: Array, estimate: Collection[str]) -> dict[str, float]:
    shape: dict[str, float] = {}
    if "diffusion" in estimate:
        a, b = parameters[:2]
        shape.update(
            anisotropy_angle=np.degrees(np.arctan2(b, a)) / 2 % 180,
            anisotropy_ratio=np.exp(2 * np.hypot(a, b)),
        )
    if "reaction" in estimate:
        shape["correlation_range"] = np.exp(parameters[-1])
    return shape


def full_reml(problem: Problem, smoothing: float) -> float:
    """The REML criterion with its term `-log|P|₊`, which matters only when the operator varies."""
    space, first = problem.space, np.array([0])
    curve = SparseEngine(space.penalty, problem.basis, space.blocks).curve(
        problem.columns(first)[0]
    )
    score = reml_score(
        curve(np.array([[smoothing]]), False).absorb(problem.n_covariates),
        problem.free_observations,
    )
    nothing = sp.csr_array(space.penalty.mass.shape)
    # Each anchor adds the log of its own size to a determinant.
    anchors = [
        np.log(anchoring(space.penalty, gram).data).sum()
        for gram in (nothing, problem.basis.T @ problem.basis)
    ]
    return float(
        score[0, 0] - anchors[1] - (space.system(nothing).factor(1.0).log_det - anchors[0])
    )


def _learn(
    shapes: Shapes,
    batch: Batch,
    at: Array,
    start: Problem,
    smoothing: Smoothing,
    estimate: Collection[str],
) -> tuple[Shape, bool]:
    """The best shape for one slice, and whether the search converged."""
    mesh, first = start.space.mesh, np.array([0])
    guess, bounds = [], []
    if "diffusion" in estimate:
        guess, bounds = [0.0, 0.0], [(-_MAX_STRETCH, _MAX_STRETCH)] * 2
    if "reaction" in estimate:
        guess.append(np.log(_RANGES[1] * mesh.extent))
        bounds.append((np.log(_RANGES[0] * mesh.resolution), np.log(_RANGES[2] * mesh.extent)))
    level: Smoothing = "reml" if searches(smoothing) else smoothing
    level_guess = np.log(
        least_squares.fit_problem(start, first, engine_for(start, first, level, None), level)[
            "smoothing"
        ][0]
    )
    low, high = start.space.log_bounds(start.n_obs, start.total_weight[0])
    levels = (low - 5, high) if searches(smoothing) else (level_guess, level_guess)

    def criterion(parameters: Array) -> float:
        placement = start.placement.on(shapes(_shape_of(parameters[1:], estimate)))
        return full_reml(batch.problem(placement, at, start.rows), np.exp(parameters[0]))

    options = {"eps": 1e-5, "ftol": 1e-9, "gtol": 1e-3, "maxfun": 400}
    found = minimize(
        criterion,
        [level_guess, *guess],
        method="L-BFGS-B",
        bounds=[levels, *bounds],
        options=options,
    )
    return _shape_of(found.x[1:], estimate), found.status != 1


def fit_batch(
    space: FieldSpace, batch: Batch, smoothing: Smoothing, estimate: Collection[str]
) -> dict[str, Array]:
    """Like `least_squares.fit_batch`, with an operator of its own for each slice."""
    results, shapes, first = (
        least_squares.blank_results(batch, len(space.mesh.nodes)),
        Shapes(space),
        np.array([0]),
    )
    results.update(
        {name: np.full(len(batch), np.nan) for part in estimate for name in OUTPUTS[part]}
    )
    for index in np.flatnonzero(results["status"] == Status.OK):
        at, problem = next(batch.problems(space, np.array([index])))
        results["status"][at] = status = problem.status(has_intercept="reaction" in estimate)
        if status[0] == Status.CONSTANT:
            least_squares.store(
                results, batch, problem, at, least_squares.constant_fit(problem, problem.highest)
            )
        elif status[0] == Status.OK:
            shape, converged = _learn(shapes, batch, at, problem, smoothing, estimate)
            problem = batch.problem(problem.placement.on(shapes(shape)), at, problem.rows)
            found = least_squares.fit_problem(
                problem, first, engine_for(problem, first, smoothing, None), smoothing
            )
            found.update({name: np.array(value) for name, value in shape.items()})
            found["status"] = found["status"] if converged else np.array(Status.NOT_CONVERGED)
            least_squares.store(results, batch, problem, at, found)
    return results
