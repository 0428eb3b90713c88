"""The variance of a least-squares fit's linear predictor at each site, observed or not."""

import numpy as np

from xsrpde.arrays import Array, row
from xsrpde.regression.engine_choice import Decomposition
from xsrpde.regression.fitted_slice import FittedSlice
from xsrpde.regression.placement import Placement
from xsrpde.regression.problem import Batch
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import FITTED
from xsrpde.solvers.costs import prefers_gaps


def site_variances(
    space: FieldSpace, batch: Batch, results: dict[str, Array], shared: Decomposition | None = None
) -> Array:
    """(slice, site), over the noise's variance. Times the weight, it is the leverage."""
    variances = np.zeros(results["fitted"].shape)
    placement = batch.placement(space, 0)
    spectral = _Spectral(placement, shared) if shared and shared.engine.complete else None
    latest_key = None
    for index in np.flatnonzero(np.isin(results["status"], FITTED)).tolist():
        smoothing = results["smoothing"][index]
        key = (batch.sites_key(index), smoothing, index if len(batch.design) > 1 else 0)
        if key != latest_key:
            latest_key = key
            if batch.sites_move:
                placement = batch.placement(space, index)
            is_whole = not row(batch.absent, index).any()
            if spectral is not None and is_whole and spectral.serves(row(batch.present, index)):
                latest = spectral.variances(batch, index, smoothing)
            else:
                latest = _by_factor(placement, batch, index, smoothing)
        variances[index] = latest
    return variances


def _by_factor(placement: Placement, batch: Batch, index: int, smoothing: float) -> Array:
    problem = batch.problem(placement, np.array([index]), np.flatnonzero(row(batch.present, index)))
    fitted = FittedSlice(problem, smoothing)
    covariance = np.linalg.inv(fitted.gram[:, :-1]) / np.outer(fitted.scales, fitted.scales)
    rows = np.flatnonzero(placement.usable)
    design = np.where(problem.absent, 0.0, row(batch.design, index)[rows])
    variances = np.zeros(len(placement.usable))
    variances[rows] = fitted.site_variances(rows, design, 1.0, covariance)
    return variances


class _Spectral:
    """From the decomposition that a stack shares, which has a mode for each of its sites.

    A slice's gaps are indicator covariates. They and W together are the columns X.
    """

    def __init__(self, placement: Placement, shared: Decomposition) -> None:
        space = placement.space
        engine = shared.engine
        self._rows = shared.rows
        self._engine = engine
        self._vectors = engine.rows(slice(None))
        self._squares = self._vectors**2
        self._piece = placement.piece[shared.rows]
        self._is_floating = (placement.floating[shared.rows] >= 0).all()
        self._n_nodes = space.penalty.size

        # The sites that no slice has observed, such as those of a fold.
        self._others = np.setdiff1d(np.flatnonzero(placement.usable), shared.rows)
        if len(self._others):
            basis = placement.weighted_basis(self._others, np.ones(len(self._others)))
            factor = space.system_of(engine.basis).factor(engine.reference)
            self._at_reference = factor.variances(basis)
            self._modes = engine.modes_at(basis)
            self._squared_modes = self._modes**2

    def serves(self, present: Array) -> bool:
        """Not if a slice's gaps are too many, or leave a piece empty."""
        present = present[self._rows]
        if present.all():
            return True
        every_piece_is_seen = bool(np.isin(self._piece, self._piece[present]).all())
        n_gaps = int((~present).sum())
        return every_piece_is_seen and prefers_gaps(n_gaps, len(present), self._n_nodes, True)

    def variances(self, batch: Batch, index: int, smoothing: float) -> Array:
        rows = self._rows
        gaps = np.flatnonzero(~row(batch.present, index)[rows])
        weights = row(batch.weights, index)[rows]
        design = row(batch.design, index)
        design = np.where(np.isfinite(design), design, 0.0)
        if self._is_floating:  # the field takes the level in any case, and this saves digits
            design = design - design[rows].mean(axis=0)
        rotated = np.vstack(
            [self._vectors[gaps], design[rows].T * np.sqrt(weights) @ self._vectors]
        )
        eigenvalues = self._engine.eigenvalues(np.array(smoothing))
        inverse_gram = np.linalg.inv(rotated * eigenvalues @ rotated.T)  # of XᵀΛX

        rough = self._vectors @ (rotated * eigenvalues).T
        leverage = self._squares @ (1 - eigenvalues) + (rough @ inverse_gram * rough).sum(axis=1)
        # A gap's coefficient is the error of predicting that site, with its noise.
        leverage[gaps] = np.diag(inverse_gram)[: len(gaps)] - 1
        variances = np.zeros(len(design))
        variances[rows] = leverage / weights
        if len(self._others):
            columns = np.column_stack(
                [np.zeros((len(self._others), len(gaps))), design[self._others]]
            )
            variances[self._others] = self._elsewhere(columns, rotated, inverse_gram, smoothing)
        return variances

    def _elsewhere(
        self, columns: Array, rotated: Array, inverse_gram: Array, smoothing: float
    ) -> Array:
        """Woodbury's formula takes the field's variance from λ₀ to λ. `columns` is X there."""
        ratio = smoothing / self._engine.reference
        damping = self._engine.damping(np.array(smoothing))
        of_field = (self._at_reference - self._squared_modes @ ((1 - ratio) / damping)) / ratio
        unabsorbed = columns - self._modes @ (rotated / damping).T
        return np.maximum(of_field, 0) + (unabsorbed @ inverse_gram * unabsorbed).sum(axis=1)
