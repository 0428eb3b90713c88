"""The restricted likelihood of one block of sites, with its gradient. lasting.py has the symbols.

Twice its negative is a misfit plus a log-determinant. For a change dV of the data's covariance they
change by `-αᵀ dV α` and `tr(P dV)`, where P is the data's precision once all else is eliminated,
and `α = Pz`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xsrpde.arrays import Array
from xsrpde.models.anomalies.core.ladder import Ladder
from xsrpde.models.anomalies.core.lasting import Solved, Sums, solve_exactly
from xsrpde.models.anomalies.core.priors import Variances
from xsrpde.models.anomalies.core.slices import Slice, add_pairs, add_rows
from xsrpde.models.anomalies.core.smoothers import DenseSmoother, Levelled, cholesky
from xsrpde.progress import tick
from xsrpde.solvers.factor import SingularError


class Block:
    """Some slices at some sites."""

    def __init__(self, ladder: Ladder, sites: Array, slices: Sequence[Slice], ridge: Array) -> None:
        """`ridge` holds the slope of a covariate that does not vary in this block."""
        self.ladder = ladder
        self.n_sites = len(sites)
        self.ridge = ridge
        self.slices = []
        for one in slices:
            if len(one.site) > 1:
                centred = one.centred_columns()
                site = np.searchsorted(sites, one.site)
                own = replace(one, site=site, design=centred[:, :-1], response=centred[:, -1])
                self.slices.append(own)

    @property
    def degrees(self) -> int:
        """Of freedom: the observations, less the levels and the slopes."""
        return sum(len(one.site) - 1 for one in self.slices) - len(self.ridge)

    def of_lasting(self, variances: Variances) -> Array:
        covariance = self.ladder.covariance(variances.lasting)
        covariance[np.diag_indices(self.n_sites)] += variances.offsets
        return covariance


class Evaluation:
    """A block at one set of variances."""

    def __init__(self, block: Block, of_anomaly: Array, of_lasting: Array) -> None:
        self._block = block
        self._sums = Sums.zeros(block.n_sites, len(block.ridge) + 1, dense=True)
        self._sums.gram += np.diag(np.r_[block.ridge, 0.0])
        self._anomalies = []
        self.log_det = 0.0
        for one in block.slices:
            smoother = DenseSmoother(of_anomaly, one.site, one.weights)
            anomaly = Levelled(smoother, len(one.site))
            self._sums.add(one, anomaly)
            self._anomalies.append(anomaly)
            self.log_det += smoother.log_det - np.log(anomaly.level_variance)
        self.solved, of_sites = solve_exactly(self._sums, of_lasting)
        self.log_det += of_sites + np.linalg.slogdet(self.solved.gram[:-1, :-1])[1]

    def gradients(self) -> tuple[Array, Array]:
        """By the anomaly's covariance and by g's. Each has the misfit's, then the determinant's."""
        sums = self._sums
        estimates = self.solved.estimates
        of_coef, of_sites = _joint_root(self.solved)
        by_anomaly = np.zeros((2, *sums.precision.shape))
        total_pull = np.zeros(len(of_sites))
        for one, anomaly in zip(self._block.slices, self._anomalies, strict=True):
            precision = anomaly.precision()
            pull = precision @ estimates.left_of(one)
            through_lasting = precision @ (of_sites[one.site] + one.design @ of_coef)
            add_pairs(by_anomaly[0], one.site, -np.outer(pull, pull))
            add_pairs(by_anomaly[1], one.site, precision - through_lasting @ through_lasting.T)
            add_rows(total_pull, one.site, pull)

        through_lasting = sums.precision @ of_sites + sums.cross[:, :-1] @ of_coef
        of_determinant = sums.precision - through_lasting @ through_lasting.T
        return by_anomaly, np.array([-np.outer(total_pull, total_pull), of_determinant])


def _joint_root(solved: Solved) -> tuple[Array, Array]:
    """The rows for β and for g, of a root of their joint covariance."""
    of_coef = cholesky(solved.coef_covariance)
    of_sites = np.hstack([-solved.fits[:, :-1] @ of_coef, solved.root])
    return np.pad(of_coef, ((0, 0), (0, solved.root.shape[1]))), of_sites


def scores(block: Block, variances: Variances, nearby: Sequence[Variances]) -> dict[str, Array]:
    """The misfit and the log-determinant, and how much they change on the way to each `nearby`.

    Both have a first axis of length 1, along which the blocks are joined. They are NaN on failure.
    """
    tick()
    parts = np.zeros((1, 2))
    changes = np.zeros((1, len(nearby), 2))
    found = {"parts": parts, "changes": changes, "degrees": np.array([max(block.degrees, 0)])}
    if block.degrees <= 0:
        return found
    of_anomaly = block.ladder.covariance(variances.anomaly)
    of_lasting = block.of_lasting(variances)
    try:
        evaluation = Evaluation(block, of_anomaly, of_lasting)
        parts[0] = evaluation.solved.misfit, evaluation.log_det
        if not nearby:
            return found
        by_anomaly, by_lasting = evaluation.gradients()
    except SingularError:
        parts[0] = np.nan
        return found

    for change, other in zip(changes[0], nearby, strict=True):
        if other.anomaly != variances.anomaly:
            change += np.tensordot(by_anomaly, block.ladder.covariance(other.anomaly) - of_anomaly)
        else:
            change += np.tensordot(by_lasting, block.of_lasting(other) - of_lasting)
    return found
