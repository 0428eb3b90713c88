"""Richardson's iteration for a mixed model, with a block-diagonal preconditioner.

A sweep solves for each unit's field with the other fields held. That field is a combination of the
unit's smoothed columns, and the others feel it only through `W̃ᵢᵀΨfᵢ`. So one factorisation of each
unit gives every iterate, and a sweep works on small matrices. Here Ψfᵢ is the field of unit i at
its sites. W̃ᵢ and z̃ᵢ are its shared covariates and its response, less their ordinary regression on
the covariates that have a slope in each unit.

As in section 3.2 of Ischia, "Solving Large Mixed-Effects Models in Spatial Regression with PDE
Regularization".
"""

from dataclasses import dataclass

import numpy as np

from xsrpde.arrays import Array, transposed
from xsrpde.models.mixed.core.problem import MixedProblem
from xsrpde.solvers.engine import Forms

_TINY = 1e-300


@dataclass(frozen=True)
class Iteration:
    shared: Array  # the shared slopes β, in scaled columns
    functional: Array  # the penalised sum of squares after each sweep
    relative_residual: Array  # of the linear system, after each sweep
    converged: bool


def _summed_form(left: Array, matrices: Array, right: Array) -> float:
    """`Σ leftᵢᵀ matrixᵢ rightᵢ` over the units."""
    return float(np.einsum("ui,uij,uj->", left, matrices, right))


def _times(matrices: Array, vectors: Array) -> Array:
    """Each unit's matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


class _Sweeps:
    """The iteration's state. Each unit's matrices are over the columns `[W̃, z̃]`."""

    def __init__(self, problem: MixedProblem, reduced: Forms) -> None:
        ordinary = Forms(problem.plain, np.zeros(1))
        # Products of the columns: as they are, with their rough part, and with their smooth part.
        self._plain = ordinary.absorb(problem.n_random).gram
        self._rough = reduced.gram
        self._smooth = (self._plain - self._rough)[:, :-1]
        n_units, n_columns, _ = self._plain.shape

        identity = np.tile(np.eye(n_columns), (n_units, 1, 1))
        own_slopes = ordinary.coefficients(problem.n_random)
        without_own = np.concatenate([-own_slopes, identity], axis=1)
        self._loads = transposed(without_own) @ problem.loads @ without_own

        total = self._plain.sum(axis=0)
        design_gram = total[:-1, :-1]
        self._with_response = total[:-1, -1]
        self._total_inverse = np.linalg.inv(design_gram)
        self._block_inverse = np.linalg.inv(design_gram - self._smooth[..., :-1])

        # The system's right-hand side is Ψᵀ times the residuals of ordinary least squares.
        ordinary_slopes = self._total_inverse @ self._with_response
        residual = np.tile(np.r_[-ordinary_slopes, 1.0], (n_units, 1))
        self._right_side_norm = np.sqrt(_summed_form(residual, self._loads, residual))

        self._felt = np.zeros((n_units, n_columns - 1))  # W̃ᵢᵀΨfᵢ

    def sweep(self) -> tuple[Array, float, float]:
        """Update every field. Gives the shared slopes, the functional and the relative residual."""
        # With the other fields held, each unit finds its own β, and smooths what that leaves.
        from_others = self._felt.sum(axis=0) - self._felt
        unexplained = self._with_response - from_others - self._smooth[..., -1]
        local = _times(self._block_inverse, unexplained)
        smoothed = np.column_stack([-local, np.ones(len(local))])
        self._felt = _times(self._smooth, smoothed)

        shared = self._total_inverse @ (self._with_response - self._felt.sum(axis=0))
        # At the solution, every unit has found the shared slopes.
        gap = shared - local

        at_local = _summed_form(smoothed, self._rough, smoothed)
        slope = _summed_form(gap, self._rough[:, :-1], smoothed)
        curvature = _summed_form(gap, self._plain[:, :-1, :-1], gap)
        functional = at_local - 2 * slope + curvature

        squared_residual = max(_summed_form(gap, self._loads[:, :-1, :-1], gap), 0.0)
        return shared, functional, np.sqrt(squared_residual) / max(self._right_side_norm, _TINY)


def iterate(
    problem: MixedProblem, reduced: Forms, tolerance: float, max_iterations: int
) -> Iteration:
    """Stops when the functional and the system's residual have both settled to `tolerance`."""
    sweeps = _Sweeps(problem, reduced)
    functionals: list[float] = []
    residuals: list[float] = []
    previous = np.inf
    converged = False
    while not converged and len(residuals) < max_iterations:
        shared, functional, residual = sweeps.sweep()
        functionals.append(functional)
        residuals.append(residual)
        settled = abs(functional - previous) <= tolerance * abs(functional)
        converged = settled and residual <= tolerance
        previous = functional
    in_users_units = np.array(functionals) * problem.scale[-1] ** 2
    return Iteration(shared, in_users_units, np.array(residuals), bool(converged))
