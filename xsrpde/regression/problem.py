"""Slices of data as well-scaled least-squares problems."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse, row, transposed
from xsrpde.regression.placement import Placement
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status

_CONSTANT = 1e-11  # a column that centring shrinks by this much is constant
_COLLINEAR = 1e-12  # the smallest eigenvalue of a usable correlation matrix
SPARE_OBSERVATIONS = 2  # beyond the unpenalised terms: one for the noise, one for the smoothing


@dataclass(frozen=True)
class Batch:
    """Some slices. An array whose leading axis has length 1 holds for all of them."""

    triangle: Array  # (slice, site)
    barycentric: Array  # (slice, site, 3)
    response: Array  # (slice, site)
    design: Array  # (slice, site, covariate)
    weights: Array  # (slice, site)

    def __len__(self) -> int:
        return max(len(self.triangle), len(self.response), len(self.design), len(self.weights))

    def placement(self, space: FieldSpace, index: int) -> Placement:
        return Placement.of_points(space, row(self.triangle, index), row(self.barycentric, index))

    @property
    def sites_move(self) -> bool:
        """Whether each slice has sites of its own."""
        return len(self.triangle) > 1

    @cached_property
    def present(self) -> Array:
        known = ~np.isnan(self.response) & ~np.isnan(self.design).any(axis=2) & (self.triangle >= 0)
        return known & ~np.isnan(self.weights) & (self.weights != 0)

    @cached_property
    def invalid(self) -> Array:
        bad = np.isinf(self.response) | np.isinf(self.design).any(axis=2)
        return ((bad | np.isinf(self.weights) | (self.weights < 0)) & self.present).sum(axis=1) > 0

    def problems(self, space: FieldSpace, chosen: Array) -> Iterator[tuple[Array, "Problem"]]:
        """The chosen slices, in groups that have the same sites and weights."""
        groups: dict[bytes, list[int]] = {}
        for index in chosen:
            varying = [
                part[index]
                for part in (self.triangle, self.barycentric, self.weights)
                if len(part) > 1
            ]
            key = b"".join(part.tobytes() for part in (row(self.present, index), *varying))
            groups.setdefault(key, []).append(index)
        placement = None
        for members in map(np.array, groups.values()):
            if placement is None or self.sites_move:
                placement = self.placement(space, members[0])
            yield (
                members,
                self.problem(placement, members, np.flatnonzero(row(self.present, members[0]))),
            )

    def problem(
        self, placement: Placement, members: Array, rows: Array, gaps: bool = False
    ) -> "Problem":
        response = np.broadcast_to(row(self.response, members)[:, rows], (len(members), len(rows)))
        weights, design = row(self.weights, members[0])[rows], row(self.design, members)[:, rows]
        present = (
            np.broadcast_to(row(self.present, members)[:, rows], response.shape) if gaps else None
        )
        return Problem(placement, rows, weights, response, design, present)


class Problem:
    """Slices that share their sites and weights. If `present` is given, each has equally many gaps there.

    `response` and `design` are weighted, centred on each floating piece, which Λ ignores anyway, and 0 in the
    gaps. The design's columns have unit length, so a coefficient in the user's units is ours over `scales`.
    """

    def __init__(
        self,
        placement: Placement,
        rows: Array,
        weights: Array,
        response: Array,
        design: Array,
        present: Array | None = None,
    ) -> None:
        self.placement, self.space, self.rows = placement, placement.space, rows
        self.weights, self.root = weights, np.sqrt(weights)
        self._present = np.ones((1, len(rows)), bool) if present is None else present
        self.gaps = np.nonzero(~self._present)[1].reshape(
            len(self._present), (~self._present[0]).sum()
        )
        self.n_obs, self.n_covariates = len(rows) - self.gaps.shape[1], design.shape[2]
        self.total_weight = self._present @ weights
        self._piece = placement.floating[rows] + 1  # 0 gathers the sites whose level is penalised
        self.null_dim = np.count_nonzero(np.bincount(self._piece)[1:])
        means, centred = self._centred((response - placement.lift[rows])[:, None])
        self.response_means, self.response = means[:, 0], centred[:, 0]
        self.design_means, centred = self._centred(transposed(design))
        lengths, levels = np.linalg.norm(centred, axis=2), np.abs(self.design_means).max(axis=2)
        self.flat_columns = lengths <= _CONSTANT * levels * np.sqrt(weights.sum())
        self.scales = np.where(self.flat_columns, 1.0, lengths)
        self.design = transposed(centred / self.scales[..., None])
        self.highest = response.max(axis=1, where=self._present, initial=-np.inf)
        self._constant = self.highest == response.min(axis=1, where=self._present, initial=np.inf)

    def _centred(self, values: Array) -> tuple[Array, Array]:
        """Of (slice, column, site): the weighted mean on each piece, and the weighted deviations from it."""
        present = self._present[:, None]
        if self.gaps.size:
            values = np.where(present, values, 0.0)
        totals = self._piece_sums(present)
        means = self._piece_sums(values) / np.where(totals > 0, totals, 1.0)
        means[..., 0] = 0.0
        return means, (values - means[..., self._piece]) * (self.root * present)

    def _piece_sums(self, values: Array) -> Array:
        count, n_sites = self.space.penalty.n_floating + 1, len(self.rows)
        if count == 2 and self._piece.all():
            return (values @ self.weights)[..., None] * [0.0, 1.0]
        summing = sp.csr_array(
            (self.weights, (np.arange(n_sites), self._piece)), shape=(n_sites, count)
        )
        return (values.reshape(len(values) * values.shape[1], n_sites) @ summing).reshape(
            *values.shape[:2], count
        )

    @cached_property
    def basis(self) -> Sparse:
        return self.placement.weighted_basis(self.rows, self.root)

    @cached_property
    def correlation(self) -> Array:
        return transposed(self.design) @ self.design

    @property
    def free_observations(self) -> int:
        """n - q - d."""
        return int(self.n_obs - self.n_covariates - self.null_dim)

    def status(self, has_intercept: bool = False) -> Array:
        status = np.full(len(self.response), Status.OK, np.int8)
        if self.free_observations < SPARE_OBSERVATIONS:
            return status + (Status.TOO_FEW_OBSERVATIONS if self.n_obs else Status.EMPTY)
        if (has_intercept or self._piece.all()) and not self.placement.lift.any():
            status[self._constant] = Status.CONSTANT
        if self.n_covariates:
            collinear = self.flat_columns.any(axis=1) | (
                np.linalg.eigvalsh(self.correlation)[:, 0] < _COLLINEAR
            )
            status[np.broadcast_to(collinear, status.shape)] = Status.COLLINEAR_COVARIATES
        return status

    def collinear_columns(self) -> Array:
        """The columns that take part in a linear dependence, in the first slice."""
        values, vectors = np.linalg.eigh(self.correlation[0])
        return np.flatnonzero((np.abs(vectors[:, values < _COLLINEAR]) > 1e-4).any(axis=1))

    def columns(self, chosen: Array) -> tuple[Array, Array]:
        """`[W, z - Wb]` and b, the ordinary least-squares slopes. Taking them out first saves digits."""
        design, response = row(self.design, chosen), self.response[chosen, :, None]
        slopes = np.linalg.solve(row(self.correlation, chosen), transposed(design) @ response)
        design = np.broadcast_to(design, (len(chosen), *design.shape[1:]))
        return np.concatenate([design, response - design @ slopes], axis=2), slopes[..., 0]

    def nodal_field(self, chosen: Array, coef: Array, free_values: Array) -> Array:
        """The field on the whole mesh, with the lift and the pieces' means put back."""
        means = (
            self.response_means[chosen] - (coef[:, None, :] @ row(self.design_means, chosen))[:, 0]
        )
        field = self.space.nodal(free_values) + self.space.lift + means[:, self.space.floating + 1]
        field[:, self.placement.unobserved_nodes(self.rows)] = np.nan
        return field


def dependent_columns(gram: Array) -> Array:
    """Which columns of each Gram matrix are zero, or take part in a linear dependence."""
    lengths = np.sqrt(np.maximum(np.diagonal(gram, axis1=-2, axis2=-1), 0))
    lengths = np.where(lengths > 0, lengths, 1.0)
    values, vectors = np.linalg.eigh(gram / lengths[..., None] / lengths[..., None, :])
    return np.asarray(((np.abs(vectors) > 1e-4) & (values[..., None, :] < _COLLINEAR)).any(axis=-1))
