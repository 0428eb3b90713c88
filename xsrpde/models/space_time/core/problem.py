"""One field that is smooth in space and time: cubic B-splines in time, linear triangles in space.

The response z is fitted by covariates W with slopes β, and by the field. λ penalises the field's
roughness in space, and λ_t its curvature in time. Λ takes values to their rough part, which is what
such a field leaves of them, so that `β = (WᵀΛW)⁻¹WᵀΛz`. All the products are weighted.
"""

import math

import numpy as np

from xsrpde.arrays import Array
from xsrpde.caching import cached_property
from xsrpde.fem.splines import Splines
from xsrpde.models.space_time.core.banded import OFFSETS
from xsrpde.models.space_time.core.patterns import Patterns
from xsrpde.models.space_time.core.system import SpaceTimeSystem
from xsrpde.regression.problem import Batch, dependent_columns
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status

_CONSTANT = 1e-11  # a column that detrending shrinks by this much is nothing but a trend
_SPARE_OBSERVATIONS = 4  # beyond one for each column, level and trend
_MOST_PATTERNS = 128
_PATTERNS_PER_SPLINE = 4
_PATTERN_VALUES = 25_000_000  # in the patterns, and in the factor of their system


class SpaceTimeProblem:
    """The slices of `batch` are the times.

    On a floating piece of the mesh, neither penalty sees a level or a straight trend in time.
    Those are taken out of the data beforehand, and put back into the field afterwards.
    """

    def __init__(self, space: FieldSpace, batch: Batch, times: Array, splines: Splines) -> None:
        self.space = space
        self.batch = batch
        self.times = times
        self.splines = splines
        self.placement = batch.placement(space, 0)

        present = self._usable_observations()
        self.n_obs = int(present.sum())
        #: The sites that are ever observed. The arrays below are over these.
        self.rows = np.flatnonzero(present.any(axis=0))
        present = present[:, self.rows]
        #: (time, site), with 0 in the gaps.
        self.weights = np.where(present, batch.weights[:, self.rows], 0.0)

        columns = self._raw_columns(present)
        raw_lengths = self._lengths(columns)
        self.trends = self._detrend(columns)
        self.lengths = self._lengths(columns)
        self.flat = self.lengths <= _CONSTANT * raw_lengths
        self.lengths[self.flat] = 1.0
        #: (time, site, column): `[W, z]`, detrended and divided by `lengths`.
        self.columns = np.where(self.flat, 0.0, columns / self.lengths)

    def _usable_observations(self) -> Array:
        """(time, site). One invalid value spoils them all, since the times are fitted together."""
        floating = self.placement.floating
        shape = (len(self.times), len(floating))
        present = np.broadcast_to(self.batch.present, shape) & ~self.batch.invalid.any()
        for piece in np.unique(floating[floating >= 0]):
            own = floating == piece
            if not tells_a_trend(present[:, own]):
                present[:, own] = False
        return present

    def _raw_columns(self, present: Array) -> Array:
        """`[W, z]`, with the lift taken from z, and 0 in the gaps."""
        batch = self.batch
        n_covariates = batch.design.shape[2]
        design = np.broadcast_to(batch.design[:, self.rows], (*present.shape, n_covariates))
        response = np.broadcast_to(batch.response[:, self.rows], present.shape)
        response = response - self.placement.lift[self.rows]
        columns = np.concatenate([design, response[..., None]], axis=2)
        return np.where(present[..., None], columns, 0.0)

    def _lengths(self, columns: Array) -> Array:
        return np.sqrt(np.einsum("ts,tsc,tsc->c", self.weights, columns, columns))

    def _line(self, times: Array) -> Array:
        """The design of a level and a trend, well scaled."""
        centred = (times - self.times.mean()) / np.ptp(self.times)
        return np.column_stack([np.ones(len(times)), centred])

    def _detrend(self, columns: Array) -> Array:
        """Take each floating piece's best line out of `columns`, in place.

        It gives the lines, as (piece, level and trend, column). A further piece of zeros comes
        last, which the index -1 of the pieces that do not float finds.
        """
        floating = self.placement.floating[self.rows]
        line = self._line(self.times)
        trends = np.zeros((self.space.penalty.n_floating + 1, 2, columns.shape[2]))
        for piece in np.unique(floating[floating >= 0]):
            own = floating == piece
            weight_by_time = self.weights[:, own].sum(axis=1)
            sums_by_time = np.einsum("ts,tsc->tc", self.weights[:, own], columns[:, own])
            gram = (line.T * weight_by_time) @ line
            trends[piece] = np.linalg.solve(gram, line.T @ sums_by_time)
            columns[:, own] -= (line @ trends[piece])[:, None]
        return trends

    def collinear_columns(self) -> Array:
        """For each covariate, whether it follows from the others and the trends."""
        design = self.columns[..., :-1]
        return dependent_columns(weighted_products(self.weights, design, design))

    def status(self) -> Status:
        if self.batch.invalid.any():
            return Status.INVALID_VALUES
        if self.n_obs == 0:
            return Status.EMPTY
        n_lines = np.count_nonzero(self.trends.any(axis=(1, 2)))
        if self.n_obs < self.columns.shape[2] + 2 * n_lines + _SPARE_OBSERVATIONS:
            return Status.TOO_FEW_OBSERVATIONS
        if self.collinear_columns().any():
            return Status.COLLINEAR_COVARIATES
        return Status.OK

    @cached_property
    def active(self) -> Array:
        """For each free node, whether anything holds it. A floating piece with no data stays 0."""
        floating = self.space.penalty.floating
        return (floating < 0) | np.isin(floating, self.placement.floating[self.rows])

    def patterns(self, most: int) -> Patterns:
        """The smoothest ones, of which a long series or a large mesh has room for fewer."""
        by_nodes = _PATTERN_VALUES // len(self.active)
        return Patterns.smoothest(self.space, self.active, min(most, self.room, by_nodes))

    @property
    def room(self) -> int:
        """The most patterns whose system may be factored."""
        return math.isqrt(_PATTERN_VALUES // (OFFSETS * self.splines.size))

    @cached_property
    def _fitting_patterns(self) -> Patterns:
        if self.active.sum() <= _MOST_PATTERNS:
            return self.patterns(_MOST_PATTERNS)
        # Finding one costs a few solves in space, which a short series would not win back.
        return self.patterns(min(_MOST_PATTERNS, _PATTERNS_PER_SPLINE * self.splines.size))

    def system(self, weights: Array, patterns: Patterns | None = None) -> SpaceTimeSystem:
        """For these weights, which may hold some observations out."""
        basis = self.placement.weighted_basis(self.rows, np.ones(len(self.rows)))
        patterns = patterns or self._fitting_patterns
        return SpaceTimeSystem(self.space, basis, self.splines, self.times, weights, patterns)

    def spline_field(self, coef: Array, combination: Array) -> Array:
        """(spline, node): the field of a combination of the raw columns, with its trends back.

        `coef` smooth that combination without the trends. The field lacks the lift.
        """
        space = self.space
        # A line's spline coefficients are its values at the splines' centres.
        trends = self._line(self.splines.centres) @ (self.trends @ combination).T
        return space.nodal(coef) + trends[:, space.floating]


def tells_a_trend(present: Array) -> bool:
    """Whether observations, as (time, site), are at more than one time."""
    return present.any(axis=1).sum() > 1


def weighted_products(weights: Array, left: Array, right: Array) -> Array:
    """`leftᵀ right`, as a weighted sum over the times and the sites."""
    return np.einsum("ts,tsi,tsj->ij", weights, left, right)
