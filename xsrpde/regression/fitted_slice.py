"""One fitted slice, rebuilt from its data and λ, for tests and standard errors.

z is the response, W the covariates, Ψ the basis at the sites, `A = ΨᵀΨ`, and P the penalty.
`Λ = I - Ψ(A + λP)⁻¹Ψᵀ` takes values at the sites to their rough part: what is left of them once a
smooth field has been fitted.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xsrpde.arrays import Array, Sparse, held, row
from xsrpde.caching import cached_property
from xsrpde.regression.engine_choice import spectral_engine
from xsrpde.regression.placement import Placement
from xsrpde.regression.problem import FEWEST_SITES, Batch, Problem
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.eigenbasis import Eigenbasis
from xsrpde.solvers.saddle import Factor
from xsrpde.solvers.selected import selected_inverse
from xsrpde.solvers.sparse import SparseEngine
from xsrpde.solvers.spectral import SpectralEngine

_SOLVES_PER_INVERSION = 30  # take as long as the selected inverse does


@dataclass(frozen=True)
class Modes:
    """The eigenvectors of Λ for sites in canonical order. `key` says which sites and weights."""

    key: bytes
    engine: SpectralEngine
    eigenbasis: Eigenbasis


def canonical_rows(placement: Placement, present: Array, weights: Array, *values: Array) -> Array:
    """The present sites, sorted by place, then by weight, then by `values`.

    That order does not depend on the user's, so neither do the flips of a seeded test.
    """
    rows = np.flatnonzero(present)
    keys = (*values, weights, *placement.sort_keys)
    order = np.lexsort([key[rows] for key in keys])
    return rows[order]


def sites_key(placement: Placement, rows: Array, weights: Array) -> bytes:
    places = b"".join(key[rows].tobytes() for key in placement.sort_keys)
    return places + weights.tobytes()


def modes_of(placement: Placement, rows: Array, weights: Array) -> Modes:
    basis = placement.weighted_basis(rows, np.sqrt(weights))
    engine = spectral_engine(placement.space, basis, weights, "reml", fields=False)
    return Modes(sites_key(placement, rows, weights), engine, Eigenbasis(engine))


def shared_modes(
    space: FieldSpace, triangle: Array, barycentric: Array, weights: Array
) -> Modes | None:
    """The modes of every slice that has no gaps."""
    placement = Placement.of_points(space.for_few(triangle.size), triangle, barycentric)
    weights = weights.ravel()
    present = placement.usable & np.isfinite(weights) & (weights > 0)
    rows = canonical_rows(placement, present, weights)
    if len(rows) < FEWEST_SITES:
        return None
    return modes_of(placement, rows, weights[rows])


class FittedSlice:
    """`design` and `response` are weighted and scaled as in `Problem`; so is `coef`."""

    def __init__(self, problem: Problem, smoothing: float, modes: Modes | None = None) -> None:
        self.problem = problem
        self.smoothing = smoothing
        self.space = problem.space
        self.design = problem.design[0]
        self.response = problem.response[0]
        self.scales = problem.scales[0]
        #: Once these are known, they apply Λ with no factorisation.
        self.known_modes = modes

    @cached_property
    def _sparse(self) -> SparseEngine:
        return SparseEngine(self.space.blocks, self.problem.basis)

    @property
    def factor(self) -> Factor:
        """Of `A + λP`."""
        return self._sparse.factor(self.smoothing)

    @property
    def modes(self) -> Modes:
        if self.known_modes is None:
            problem = self.problem
            self.known_modes = modes_of(problem.placement, problem.rows, problem.weights)
        return self.known_modes

    def fields(self, columns: Array) -> Array:
        """`(A + λP)⁻¹Ψᵀ columns`: the smooth field that fits each column."""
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
        return held(self.design.T @ self.rough)

    @cached_property
    def estimator(self) -> Array:
        """`G = (WᵀΛW)⁻¹WᵀΛ`, which takes the response to the coefficients β."""
        return np.linalg.solve(self.gram[:, :-1], self.rough[:, :-1].T)

    @cached_property
    def coef(self) -> Array:
        return self.estimator @ self.response

    @cached_property
    def model_residuals(self) -> Array:
        """`Λ(z - Wβ)`."""
        return self.rough[:, -1] - self.rough[:, :-1] @ self.coef

    @cached_property
    def inverse(self) -> Array:
        """The entries of `(A + λP)⁻¹` that join a node to itself or to a neighbour."""
        return selected_inverse(self.space.mesh, self.space.penalty, self.factor)

    def leverage(self, inverse_gram: Array | None = None) -> Array:
        """How far each observation pulls its own fitted value: `1 - Λᵢᵢ + [ΛW(WᵀΛW)⁻¹WᵀΛ]ᵢᵢ`.

        A unit of a mixed model brings its own `(WᵀΛW)⁻¹`.
        """
        through_field = self._field_leverage()
        rough_design = self.rough[:, :-1]
        influence = self.estimator.T if inverse_gram is None else rough_design @ inverse_gram
        through_covariates = (rough_design * influence).sum(axis=1)
        return through_field + through_covariates

    def _field_leverage(self) -> Array:
        """`1 - Λᵢᵢ`."""
        if self.known_modes is not None and self.known_modes.engine.complete:
            engine = self.known_modes.engine
            shares = 1 - engine.eigenvalues(np.array(self.smoothing))
            eigenvectors = engine.rows(slice(None))
            return eigenvectors**2 @ shares
        problem = self.problem
        if self.space.blocks.light:
            return self.factor.variances(problem.basis)
        return problem.weights * problem.placement.variances(problem.rows, self.factor)

    def covariate_fields(self) -> Array:
        """`H = WᵀΨ(A + λP)⁻¹` on the whole mesh, in the user's units."""
        means = self.problem.design_means[0][:, self.space.floating + 1]
        smoothed = self.space.nodal(self.fields(self.design).T)
        return smoothed * self.scales[:, None] + means

    def functional_variance(self, functionals: Sparse) -> Array:
        """`ψᵀ(A + λP)⁻¹ψ` for each row ψ."""
        return self.factor.variances(functionals[:, self.space.penalty.free])

    def coefficient_variance(self, functionals: Sparse, means: Array, covariance: Array) -> Array:
        """`(w - Hψ)ᵀ cov(β) (w - Hψ)`, for each row ψ of `functionals` and w of `means`.

        Hψ is what the field has absorbed of the covariates, so an error in β counts only through
        the rest.
        """
        unabsorbed = means - functionals @ self.covariate_fields().T
        return (unabsorbed @ covariance * unabsorbed).sum(axis=1)

    def site_variances(self, rows: Array, design: Array, noise: float, covariance: Array) -> Array:
        """Of `ψᵀf + wᵀβ` at some of the placement's sites, which the fit need not have used."""
        placement = self.problem.placement
        basis = placement.basis[rows]
        if self.space.blocks.light or len(rows) < _SOLVES_PER_INVERSION:
            of_field = self.functional_variance(basis)
        else:
            of_field = placement.variances(rows, self.factor)
        return noise * of_field + self.coefficient_variance(basis, design, covariance)


def fitted_slices(
    space: FieldSpace, batch: Batch, smoothing: Array, chosen: Array, modes: Modes | None = None
) -> Iterator[tuple[int, FittedSlice]]:
    """The chosen slices in turn. Each reuses `modes`, or the latest ones, if it has their sites."""
    placement = None
    latest = None
    for index in chosen:
        if placement is None or batch.sites_move:
            placement = batch.placement(space, index)
        weights = row(batch.weights, index)
        values = (*row(batch.design, index).T, row(batch.response, index))
        rows = canonical_rows(placement, row(batch.present, index), weights, *values)
        known = _matching(sites_key(placement, rows, weights[rows]), modes, latest)
        problem = batch.problem(placement, np.array([index]), rows)
        fitted = FittedSlice(problem, row(smoothing, index), known)
        yield index, fitted
        # The caller may have had the modes worked out in the meantime.
        if fitted.known_modes is not None:
            latest = fitted.known_modes


def _matching(key: bytes, *candidates: Modes | None) -> Modes | None:
    for modes in candidates:
        if modes is not None and modes.key == key:
            return modes
    return None
