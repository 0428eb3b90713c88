"""Richardson's iteration with a block-diagonal preconditioner, as in section 3.2 of Ischia, "Solving Large
Mixed-Effects Models in Spatial Regression with PDE Regularization".

A sweep solves for each unit's field with the other fields held. That field is a combination of the unit's
smoothed columns, and the others feel it only through `W̃ᵢᵀΨfᵢ`. So one factorisation of each unit gives every
iterate, and a sweep works on small matrices.
"""

from dataclasses import dataclass

import numpy as np

from xsrpde.arrays import Array, transposed
from xsrpde.models.mixed.core.problem import MixedProblem
from xsrpde.solvers.engine import Forms


@dataclass(frozen=True)
class Iteration:
    shared: Array
    functional: Array
    relative_residual: Array
    converged: bool


def _quadratic(matrices: Array, vectors: Array) -> float:
    return float(np.einsum("ui,uij,uj->", vectors, matrices, vectors))


def iterate(
    problem: MixedProblem, reduced: Forms, tolerance: float, max_iterations: int
) -> Iteration:
    """Stops when the functional and the system's residual have both settled to `tolerance`."""
    ordinary = Forms(problem.plain, np.zeros(1))
    plain, rough = ordinary.absorb(problem.n_random).gram, reduced.gram
    count, k = plain.shape[:2]
    without_own = np.concatenate(
        [-ordinary.coefficients(problem.n_random), np.tile(np.eye(k), (count, 1, 1))], axis=1
    )
    loads = transposed(without_own) @ problem.loads @ without_own
    smooth, total = (plain - rough)[:, :-1], plain.sum(axis=0)[:-1]
    total_inverse, block_inverse = (
        np.linalg.inv(total[:, :-1]),
        np.linalg.inv(total[:, :-1] - smooth[..., :-1]),
    )
    right_side = np.sqrt(
        _quadratic(loads, np.tile(np.r_[-total_inverse @ total[:, -1], 1.0], (count, 1)))
    )
    felt, functional = np.zeros((count, k - 1)), [np.inf]
    residual: list[float] = []
    converged = False
    while not converged and len(residual) < max_iterations:
        others = felt.sum(axis=0) - felt
        local = (block_inverse @ (total[:, -1] - others - smooth[..., -1])[..., None])[..., 0]
        combination = np.column_stack([-local, np.ones(count)])
        felt = (smooth @ combination[..., None])[..., 0]
        shared = total_inverse @ (total[:, -1] - felt.sum(axis=0))
        step = shared - local
        slope = np.einsum("ui,uij,uj->", step, rough[:, :-1], combination)
        functional.append(
            _quadratic(rough, combination) - 2 * slope + _quadratic(plain[:, :-1, :-1], step)
        )
        residual.append(
            np.sqrt(max(_quadratic(loads[:, :-1, :-1], step), 0.0)) / max(right_side, 1e-300)
        )
        converged = (
            abs(functional[-1] - functional[-2]) <= tolerance * abs(functional[-1])
            and residual[-1] <= tolerance
        )
    return Iteration(
        shared,
        np.array(functional[1:]) * problem.scale[-1] ** 2,
        np.array(residual),
        bool(converged),
    )
