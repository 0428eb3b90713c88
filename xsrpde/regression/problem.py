"""Slices of data as well-scaled least-squares problems.

A slice is one response z with its covariates W, such as one day of a stack. A `Batch` holds slices
as the user gave them. A `Problem` holds some that have the same sites, ready for an engine.

A connected piece of the mesh is "floating" if the penalty ignores a constant added to the field
there. The data alone then set its level, so the mean on each such piece can be taken out before the
fit and put back after it. That saves digits, and changes nothing else.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse, row, transposed
from xsrpde.caching import cached_property
from xsrpde.regression.placement import Placement
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status

SPARE_OBSERVATIONS = 2  # beyond the unpenalised terms: one for the noise, one for the smoothing
FEWEST_SITES = 3  # that are worth a shared decomposition

_CONSTANT = 1e-11  # a column that centring shrinks by this much is constant
_COLLINEAR = 1e-12  # the smallest eigenvalue of a usable correlation matrix
_TAKES_PART = 1e-4  # a column with this much of a null eigenvector is part of the dependence


class CollinearError(ValueError):
    """A model over many slices cannot tell one of its slopes."""


@dataclass(frozen=True)
class Batch:
    """Some slices. An array whose leading axis has length 1 holds for all of them."""

    triangle: Array  # (slice, site); negative for a site that is off the mesh
    barycentric: Array  # (slice, site, 3)
    response: Array  # (slice, site)
    design: Array  # (slice, site, covariate)
    weights: Array  # (slice, site)
    #: (slice, covariate): the columns of categories that a slice lacks. By default there are none.
    absent: Array = field(default_factory=lambda: np.zeros((1, 1), bool))

    @classmethod
    def among(cls, arrays: Mapping[str, Array]) -> "Batch":
        """From all the arrays that a task is sent."""
        return cls(**{item.name: arrays[item.name] for item in fields(cls) if item.name in arrays})

    def __len__(self) -> int:
        return max(len(self.triangle), len(self.response), len(self.design), len(self.weights))

    def take(self, chosen: Array) -> "Batch":
        return Batch(*(row(getattr(self, item.name), chosen) for item in fields(self)))

    def placement(self, space: FieldSpace, index: int) -> Placement:
        return Placement.of_points(space, row(self.triangle, index), row(self.barycentric, index))

    @property
    def sites_move(self) -> bool:
        """Whether each slice has sites of its own."""
        return len(self.triangle) > 1

    @cached_property
    def present(self) -> Array:
        """(slice, site): whether there is an observation to fit."""
        known = ~np.isnan(self.response) & ~np.isnan(self.design).any(axis=2)
        on_mesh = self.triangle >= 0
        has_weight = ~np.isnan(self.weights) & (self.weights != 0)
        return known & on_mesh & has_weight

    @cached_property
    def invalid(self) -> Array:
        """For each slice, whether an observation is infinite or has an impossible weight."""
        infinite = np.isinf(self.response) | np.isinf(self.design).any(axis=2)
        bad_weight = np.isinf(self.weights) | (self.weights < 0)
        faulty = (infinite | bad_weight) & self.present
        return np.asarray(faulty.any(axis=1))

    def problems(self, space: FieldSpace, chosen: Array) -> Iterator[tuple[Array, "Problem"]]:
        """The chosen slices, in groups that have the same sites and weights."""
        groups: dict[bytes, list[int]] = {}
        for index in chosen:
            groups.setdefault(self.sites_key(index), []).append(index)

        placement = None
        for group in groups.values():
            members = np.array(group)
            if placement is None or self.sites_move:
                placement = self.placement(space, members[0])
            rows = np.flatnonzero(row(self.present, members[0]))
            yield members, self.problem(placement, members, rows)

    def sites_key(self, index: int) -> bytes:
        """Equal for slices that have the same sites and weights."""
        parts = [row(self.present, index)]
        for values in (self.triangle, self.barycentric, self.weights, self.absent):
            if len(values) > 1:
                parts.append(values[index])
        return b"".join(part.tobytes() for part in parts)

    def problem(
        self, placement: Placement, members: Array, rows: Array, gaps: bool = False
    ) -> "Problem":
        """The slices `members` at the sites `rows`. With `gaps`, each lacks some of those sites."""
        shape = (len(members), len(rows))
        response = np.broadcast_to(row(self.response, members)[:, rows], shape)
        weights = row(self.weights, members[0])[rows]
        design = row(self.design, members)[:, rows]
        present = None
        if gaps:
            present = np.broadcast_to(row(self.present, members)[:, rows], shape)
        absent = row(self.absent, members[0])
        return Problem(placement, rows, weights, response, design, present, absent)


class Problem:
    """Slices that share their sites and weights. If `present` is given, they have as many gaps too.

    `response` and `design` are times the √weights, centred on each floating piece, and 0 in the
    gaps. The design's columns have unit length, so a coefficient in the user's units is ours over
    `scales`.
    """

    def __init__(
        self,
        placement: Placement,
        rows: Array,
        weights: Array,
        response: Array,
        design: Array,
        present: Array | None = None,
        absent: Array | bool = False,
    ) -> None:
        #: For each covariate, whether it is left out. Its column is then zeros.
        self.absent = np.broadcast_to(absent, design.shape[2])
        if self.absent.any():
            design = np.where(self.absent, 0.0, design)
        self.placement = placement
        self.space = placement.space
        self.rows = rows
        self.weights = weights
        self.root = np.sqrt(weights)

        self._present = np.ones((1, len(rows)), bool) if present is None else present
        n_gaps = (~self._present[0]).sum()
        #: (slice, gap): positions among `rows`.
        self.gaps = np.nonzero(~self._present)[1].reshape(len(self._present), n_gaps)
        self.n_obs = len(rows) - self.gaps.shape[1]
        self.n_covariates = design.shape[2]
        self.total_weight = self._present @ weights

        # Floating pieces count from 1 here, and 0 gathers the sites whose level is penalised.
        self._piece = placement.floating[rows] + 1
        #: How many floating pieces have data. Each one's level is an unpenalised term.
        self.null_dim = np.count_nonzero(np.bincount(self._piece)[1:])

        means, centred = self._centred((response - placement.lift[rows])[:, None])
        self.response_means = means[:, 0]
        self.response = centred[:, 0]

        self.design_means, centred = self._centred(transposed(design))
        lengths = np.linalg.norm(centred, axis=2)
        levels = np.abs(self.design_means).max(axis=2)
        #: (slice, covariate): whether nothing but rounding error is left after the centring.
        self.flat_columns = lengths <= _CONSTANT * levels * np.sqrt(weights.sum())
        self.scales = np.where(self.flat_columns, 1.0, lengths)
        self.flat_columns &= ~self.absent
        self.design = transposed(centred / self.scales[..., None])

        #: Each slice's largest response, as it was given.
        self.highest = response.max(axis=1, where=self._present, initial=-np.inf)
        lowest = response.min(axis=1, where=self._present, initial=np.inf)
        self._constant = self.highest == lowest

    def _centred(self, values: Array) -> tuple[Array, Array]:
        """Of (slice, column, site): the mean on each piece, and the weighted deviations from it."""
        present = self._present[:, None]
        if self.gaps.size:
            values = np.where(present, values, 0.0)
        piece_weights = self._piece_sums(present)
        means = self._piece_sums(values) / np.where(piece_weights > 0, piece_weights, 1.0)
        means[..., 0] = 0.0  # a level that is penalised must stay in
        return means, (values - means[..., self._piece]) * (self.root * present)

    def _piece_sums(self, values: Array) -> Array:
        """Weighted sums, from (slice, column, site) to (slice, column, piece)."""
        n_floating = self.space.penalty.n_floating
        if n_floating == 1 and self._piece.all():
            # The usual case, with every site on piece 1, needs no sparse matrix.
            totals = values @ self.weights
            return totals[..., None] * [0.0, 1.0]
        n_slices, n_columns, n_sites = values.shape
        n_pieces = n_floating + 1
        site_and_piece = (np.arange(n_sites), self._piece)
        summing = sp.csr_array((self.weights, site_and_piece), shape=(n_sites, n_pieces))
        sums = values.reshape(n_slices * n_columns, n_sites) @ summing
        return sums.reshape(n_slices, n_columns, n_pieces)

    @cached_property
    def basis(self) -> Sparse:
        """Ψ, weighted like the columns."""
        return self.placement.weighted_basis(self.rows, self.root)

    @cached_property
    def correlation(self) -> Array:
        """`WᵀW` for each slice."""
        return transposed(self.design) @ self.design + np.diag(self.absent)

    @property
    def free_observations(self) -> int:
        """The observations, less one for each term that is not penalised."""
        return int(self.n_obs - np.count_nonzero(~self.absent) - self.null_dim)

    def status(self) -> Array:
        """For each slice, whether it can be fitted."""
        n_slices = len(self.response)
        if self.free_observations < SPARE_OBSERVATIONS:
            reason = Status.TOO_FEW_OBSERVATIONS if self.n_obs else Status.EMPTY
            return np.full(n_slices, reason, np.int8)

        status = np.full(n_slices, Status.OK, np.int8)
        level_is_free = self.space.pde.has_intercept or self._piece.all()
        if level_is_free and not self.placement.lift.any():
            status[self._constant] = Status.CONSTANT
        if self.n_covariates:
            smallest_eigenvalue = np.linalg.eigvalsh(self.correlation)[:, 0]
            collinear = self.flat_columns.any(axis=1) | (smallest_eigenvalue < _COLLINEAR)
            status[np.broadcast_to(collinear, n_slices)] = Status.COLLINEAR_COVARIATES
        return status

    def collinear_columns(self) -> Array:
        """The columns that take part in a linear dependence, in the first slice."""
        eigenvalues, eigenvectors = np.linalg.eigh(self.correlation[0])
        dependences = eigenvectors[:, eigenvalues < _COLLINEAR]
        return np.flatnonzero((np.abs(dependences) > _TAKES_PART).any(axis=1))

    def columns(self, chosen: Array) -> tuple[Array, Array]:
        """`[W, z - Wb]`, and the ordinary least-squares slopes b. Taking them out saves digits."""
        design = row(self.design, chosen)
        response = self.response[chosen, :, None]
        slopes = np.linalg.solve(row(self.correlation, chosen), transposed(design) @ response)
        design = np.broadcast_to(design, (len(chosen), *design.shape[1:]))
        residual = response - design @ slopes
        return np.concatenate([design, residual], axis=2), slopes[..., 0]

    def nodal_field(self, chosen: Array, coef: Array, free_values: Array) -> Array:
        """The field on the whole mesh, with the lift and the pieces' means put back."""
        space = self.space
        explained_means = (coef[:, None, :] @ row(self.design_means, chosen))[:, 0]
        levels = self.response_means[chosen] - explained_means
        field = space.nodal(free_values) + space.lift + levels[:, space.floating + 1]
        field[:, self.placement.unobserved_nodes(self.rows)] = np.nan
        return field


def dependent_columns(gram: Array) -> Array:
    """Which columns of each Gram matrix are zero, or take part in a linear dependence."""
    squared_lengths = np.diagonal(gram, axis1=-2, axis2=-1)
    lengths = np.sqrt(np.maximum(squared_lengths, 0))
    lengths = np.where(lengths > 0, lengths, 1.0)
    correlation = gram / lengths[..., None] / lengths[..., None, :]
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    is_dependence = eigenvalues[..., None, :] < _COLLINEAR
    takes_part = np.abs(eigenvectors) > _TAKES_PART
    return np.asarray((takes_part & is_dependence).any(axis=-1))
