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
    spectral = _Spectral.of(placement, shared)
    latest = None
    for index in np.flatnonzero(np.isin(results["status"], FITTED)):
        smoothing = results["smoothing"][index]
        key = (batch.sites_key(index), smoothing, index if len(batch.design) > 1 else 0)
        if latest is None or key != latest[0]:
            if batch.sites_move:
                placement = batch.placement(space, index)
            found = spectral and spectral.variances(batch, index, smoothing)
            latest = (
                key,
                _by_factor(placement, batch, index, smoothing) if found is None else found,
            )
        variances[index] = latest[1]
    return variances


def _by_factor(placement: Placement, batch: Batch, index: int, smoothing: float) -> Array:
    problem = batch.problem(placement, np.array([index]), np.flatnonzero(row(batch.present, index)))
    fitted = FittedSlice(problem, smoothing)
    covariance = np.linalg.inv(fitted.gram[:, :-1]) / np.outer(fitted.scales, fitted.scales)
    rows = np.flatnonzero(placement.usable)
    design = row(batch.design, index)[rows]
    variances = np.zeros(len(placement.usable))
    variances[rows] = fitted.site_variances(rows, design, 1.0, covariance)
    return variances


class _Spectral:
    """From the decomposition that a stack shares, if that has a mode for every site."""

    def __init__(self, placement: Placement, shared: Decomposition) -> None:
        self._rows = shared.rows
        self._engine = shared.engine
        self._vectors = shared.engine.rows(slice(None))
        self._squares = self._vectors**2
        self._piece = placement.piece[shared.rows]
        self._is_floating = (placement.floating[shared.rows] >= 0).all()
        self._n_nodes = placement.space.penalty.size

    @classmethod
    def of(cls, placement: Placement, shared: Decomposition | None) -> "_Spectral | None":
        if (
            shared is None
            or not shared.engine.complete
            or len(shared.rows) < placement.usable.sum()
        ):
            return None
        return cls(placement, shared)

    def variances(self, batch: Batch, index: int, smoothing: float) -> Array | None:
        """None for a slice whose gaps are too many, or leave a piece empty.

        Each gap is an indicator covariate, whose coefficient is the error of predicting that site.
        """
        rows = self._rows
        present = row(batch.present, index)[rows]
        gaps = np.flatnonzero(~present)
        empties_a_piece = not np.isin(self._piece[gaps], self._piece[present]).all()
        if empties_a_piece or not prefers_gaps(len(gaps), len(rows), self._n_nodes, True):
            return None

        weights = row(batch.weights, index)[rows]
        design = np.nan_to_num(row(batch.design, index)[rows], posinf=0, neginf=0)
        if (
            self._is_floating
        ):  # the field takes the level in any case, and without it digits are kept
            design = design - design.mean(axis=0)
        weighted = design * np.sqrt(weights)[:, None]
        rotated = np.vstack([self._vectors[gaps], weighted.T @ self._vectors])
        eigenvalues = self._engine.eigenvalues(np.array(smoothing))
        inverse_gram = np.linalg.inv(rotated * eigenvalues @ rotated.T)

        rough = self._vectors @ (rotated * eigenvalues).T
        leverage = self._squares @ (1 - eigenvalues) + (rough @ inverse_gram * rough).sum(axis=1)
        leverage[gaps] = np.diag(inverse_gram)[: len(gaps)] - 1
        variances = np.zeros(batch.triangle.shape[1])
        variances[rows] = leverage / weights
        return variances
