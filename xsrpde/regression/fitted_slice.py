"""One fitted slice, rebuilt from its data and λ, for tests and standard errors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsrpde.arrays import Array, Sparse, row
from xsrpde.regression.engine_choice import spectral_engine
from xsrpde.regression.placement import Placement
from xsrpde.regression.problem import Batch, Problem
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.eigenbasis import Eigenbasis
from xsrpde.solvers.saddle import Factor
from xsrpde.solvers.selected import selected_inverse
from xsrpde.solvers.sparse import SparseEngine
from xsrpde.solvers.spectral import SpectralEngine


@dataclass(frozen=True)
class Modes:
    """The eigenvectors of Λ for sites in canonical order. `key` says which sites and weights."""

    key: bytes
    engine: SpectralEngine
    eigenbasis: Eigenbasis


def canonical_rows(placement: Placement, present: Array, weights: Array, *values: Array) -> Array:
    """The present sites in an order that does not depend on the user's, so that neither do the flips."""
    rows = np.flatnonzero(present)
    keys = (*values, weights, *placement.sort_keys)
    return rows[np.lexsort([key[rows] for key in keys])]


def _key(placement: Placement, rows: Array, weights: Array) -> bytes:
    return b"".join(key[rows].tobytes() for key in placement.sort_keys) + weights.tobytes()


def _modes(placement: Placement, rows: Array, weights: Array) -> Modes:
    basis = placement.weighted_basis(rows, np.sqrt(weights))
    engine = spectral_engine(placement.space, basis, weights, "reml", fields=False)
    return Modes(_key(placement, rows, weights), engine, Eigenbasis(engine))


def shared_modes(
    space: FieldSpace, triangle: Array, barycentric: Array, weights: Array
) -> Modes | None:
    """The modes of every slice that has no gaps."""
    placement, weights = Placement.of_points(space, triangle, barycentric), weights.ravel()
    rows = canonical_rows(
        placement, placement.usable & np.isfinite(weights) & (weights > 0), weights
    )
    return _modes(placement, rows, weights[rows]) if len(rows) > 2 else None


class FittedSlice:
    """`design` and `response` are weighted and scaled as in `Problem`; so is `coef`."""

    def __init__(self, problem: Problem, smoothing: float, modes: Modes | None = None) -> None:
        self.problem, self.smoothing, self.space = problem, smoothing, problem.space
        self.design, self.response, self.scales = (
            problem.design[0],
            problem.response[0],
            problem.scales[0],
        )
        self.known_modes = modes

    @cached_property
    def _sparse(self) -> SparseEngine:
        return SparseEngine(self.space.penalty, self.problem.basis, self.space.blocks)

    @property
    def factor(self) -> Factor:
        return self._sparse.factor(self.smoothing)

    @property
    def modes(self) -> Modes:
        if self.known_modes is None:
            self.known_modes = _modes(
                self.problem.placement, self.problem.rows, self.problem.weights
            )
        return self.known_modes

    def fields(self, columns: Array) -> Array:
        """`(A + λP)⁻¹Ψᵀ columns`."""
        return self.factor.solve(self.problem.basis.T @ columns)

    def residuals(self, columns: Array) -> Array:
        """`Λ columns`."""
        if self.known_modes is not None:
            return self.known_modes.engine.residuals(columns.T, np.array([self.smoothing])).T
        return columns - self.problem.basis @ self.fields(columns)

    @cached_property
    def rough(self) -> Array:
        """`Λ [W, z]`."""
        return self.residuals(np.column_stack([self.design, self.response]))

    @cached_property
    def gram(self) -> Array:
        """`WᵀΛ [W, z]`."""
        return self.design.T @ self.rough

    @cached_property
    def estimator(self) -> Array:
        """`G = (WᵀΛW)⁻¹WᵀΛ`."""
        return np.linalg.solve(self.gram[:, :-1], self.rough[:, :-1].T)

    @cached_property
    def coef(self) -> Array:
        return self.estimator @ self.response

    @cached_property
    def model_residuals(self) -> Array:
        return self.rough[:, -1] - self.rough[:, :-1] @ self.coef

    @cached_property
    def inverse(self) -> Array:
        return selected_inverse(self.space.mesh, self.space.penalty, self.factor)

    def leverage(self, inverse_gram: Array | None = None) -> Array:
        """`1 - Λᵢᵢ + [ΛW(WᵀΛW)⁻¹WᵀΛ]ᵢᵢ`. A unit of a mixed model brings its own `(WᵀΛW)⁻¹`."""
        problem = self.problem
        if self.known_modes is not None and self.known_modes.engine.complete:
            shares = 1 - self.known_modes.engine.eigenvalues(np.array(self.smoothing))
            smoother = self.known_modes.engine.rows(slice(None)) ** 2 @ shares
        else:
            smoother = problem.weights * problem.placement.variances(problem.rows, self.factor)
        rough = self.rough[:, :-1]
        return smoother + (
            rough * (self.estimator.T if inverse_gram is None else rough @ inverse_gram)
        ).sum(axis=1)

    def covariate_fields(self) -> Array:
        """`H = WᵀΨ(A + λP)⁻¹` on the whole mesh, in the user's units."""
        means = self.problem.design_means[0][:, self.space.floating + 1]
        return self.space.nodal(self.fields(self.design).T) * self.scales[:, None] + means

    def functional_variance(self, functionals: Sparse) -> Array:
        """`ψᵀ(A + λP)⁻¹ψ` for each row ψ."""
        rows = functionals[:, self.space.penalty.free]
        parts = (rows[start : start + 64].toarray().T for start in range(0, rows.shape[0], 64))
        return np.concatenate([(part * self.factor.solve(part)).sum(axis=0) for part in parts])


def fitted_slices(
    space: FieldSpace, batch: Batch, smoothing: Array, chosen: Array, modes: Modes | None = None
) -> Iterator[tuple[int, FittedSlice]]:
    """The chosen slices in turn. One with the same sites as the last, or as `modes`, reuses their modes."""
    placement, latest = None, None
    for index in chosen:
        if placement is None or batch.sites_move:
            placement = batch.placement(space, index)
        weights, response = row(batch.weights, index), row(batch.response, index)
        values = (*row(batch.design, index).T, response)
        rows = canonical_rows(placement, row(batch.present, index), weights, *values)
        key = _key(placement, rows, weights[rows])
        known = next(
            (found for found in (modes, latest) if found is not None and found.key == key), None
        )
        fitted = FittedSlice(
            batch.problem(placement, np.array([index]), rows), row(smoothing, index), known
        )
        yield index, fitted
        latest = fitted.known_modes or latest
