"""Factorising `A + λP` through the sparse matrix `[[A/λ, R₁ᵀ], [R₁, -R₀]]`.

A comes from the observations, and the penalty is `P = R₁ᵀR₀⁻¹R₁`, where R₀ is the mass matrix and
R₁ the operator's. P is dense, so it is never formed. Each node gets an auxiliary unknown
`g = R₀⁻¹R₁f` beside its value f of the field, and eliminating g leaves `A/λ + P`.

The two kinds of unknown alternate. With each node's g before its f, no pivoting is needed.

The penalty leaves the level of a floating piece free, so only the data hold it. If there are none,
an anchor holds one node at zero. If `A/λ` is faint beside P, the level's pivot would drown in P's
rounding. Such a piece is anchored too, and is then set free again by an exact formula.
"""

import copy

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse, blocks
from xsrpde.caching import cached_property
from xsrpde.fem.penalty import Penalty
from xsrpde.progress import tick
from xsrpde.solvers.border import Border, Bordered, split_rows
from xsrpde.solvers.factor import Analysis, Factorisation, SingularError

_SOLVE_VALUES = 16_000_000  # of right-hand sides at a time, as each has a copy or two
_FEWEST_SIDES = 16  # at a time; fewer would read the factor too often
_MOST_SIDES = 128
_ROUNDING = 2e-15  # of the entries that a pivot is the sum of
_LEAST_LEVERAGE = 1e-5  # of a polygon; it is a difference, so a smaller one has few digits
_SAFE_PIVOT = 3e-13  # of its own diagonal entry

# The places of a node's two unknowns.
_AUXILIARY = 0
_FIELD = 1


class PenaltyBlocks:
    """The matrix without A: the part that depends on neither the observations nor λ."""

    def __init__(self, penalty: Penalty, like: "PenaltyBlocks | None" = None) -> None:
        """`like` is of another penalty on the same nodes, whose patterns are then shared."""
        self.penalty = penalty
        self.analysis: Analysis = like.analysis if like else Analysis(penalty.pattern, 2)
        self.border: Border | None = like.border if like else None
        if self.border is None and penalty.means is not None:
            self.border = Border(self.analysis, penalty.means, penalty.anchors)
        #: Whether to factorise with nothing compiled.
        self.light = False
        self.values = np.zeros((self.analysis.pattern.nnz, 2, 2))
        self.values[:, _AUXILIARY, _AUXILIARY] = -self.analysis.values(penalty.mass)
        self.values[:, _AUXILIARY, _FIELD] = self.analysis.values(penalty.operator)
        self.values[:, _FIELD, _AUXILIARY] = self.analysis.values(penalty.operator.T)
        self.values[:, _FIELD, _FIELD] = penalty.roughening * self.values[:, _AUXILIARY, _FIELD]

        #: About the size of P's diagonal.
        squared_norms = penalty.operator.multiply(penalty.operator).sum(axis=0)
        self.stiffness = squared_norms / penalty.mass.diagonal()
        #: A node of each floating piece, and the strength with which an anchor there would hold.
        self.anchors = penalty.anchors
        self.strengths = self.stiffness[self.anchors]  # so as not to spoil the conditioning
        #: For each node, what is added to P's diagonal to keep it from being singular.
        self.slight_hold = _slight_hold(penalty.reacting, self.stiffness)
        held = np.flatnonzero(self.slight_hold)
        self.values[self.analysis.places(held, held), _FIELD, _FIELD] += self.slight_hold[held]

    def lightened(self) -> "PenaltyBlocks":
        light = copy.copy(self)
        light.light = True
        return light

    def split(self, basis: Sparse) -> tuple[Sparse, Array | None]:
        """The points' part of A, and the polygons' weights if there are any."""
        return split_rows(basis, 0 if self.border is None else self.border.means.shape[0])

    def factorise_as_given(
        self, values: Array, polygon_weights: Array | None, smoothing: float
    ) -> Factorisation:
        if self.border is None or polygon_weights is None:
            return self.analysis.factorise(values, self.light)
        return self.border.factorise(values, polygon_weights, smoothing, self.light)

    def factorise(
        self, values: Array, polygon_weights: Array | None, smoothing: float
    ) -> Factorisation:
        """Behind a very narrow neck, at a huge λ, a level may be lost in the penalty's rounding.

        A diagonal just above that rounding then holds it, and changes nothing that was known.
        """
        try:
            return self.factorise_as_given(values, polygon_weights, smoothing)
        except SingularError:
            nodes = np.arange(self.penalty.size)
            values[self.analysis.places(nodes, nodes), _FIELD, _FIELD] += (
                _SAFE_PIVOT * self.stiffness
            )
        return self.factorise_as_given(values, polygon_weights, smoothing)

    def by_piece(self, values: Array) -> Array:
        """The sum of the nodes' values on each floating piece."""
        # The first bin is for the nodes of the pieces that do not float.
        return np.bincount(self.penalty.floating + 1, values, len(self.anchors) + 1)[1:]

    def anchoring(self, gram: Sparse) -> Sparse:
        """The term that holds each floating piece with no data. It changes nothing elsewhere."""
        empty = self.by_piece(gram.diagonal()) <= 0
        anchors = self.anchors[empty]
        return sp.csr_array((self.strengths[empty], (anchors, anchors)), shape=gram.shape)


def _slight_hold(piece: Array, stiffness: Array) -> Array:
    """On an islet far smaller than the range, a reaction holds the level less than rounding does.

    So the last node of each such piece is held by just more than the rounding.
    """
    pieces, from_end = np.unique(piece[::-1], return_index=True)
    last = (len(piece) - 1 - from_end)[pieces >= 0]
    totals = np.bincount(piece + 1, stiffness)[piece[last] + 1]
    hold = np.zeros(len(piece))
    hold[last] = _ROUNDING * totals + _SAFE_PIVOT * stiffness[last]
    return hold


class SaddleSystem:
    """The parts of the matrix that do not depend on λ, for one `gram` matrix A."""

    def __init__(
        self, fixed: PenaltyBlocks, gram: Sparse, polygon_weights: Array | None = None
    ) -> None:
        """With `polygon_weights`, `gram` is the points' part of A."""
        self.fixed = fixed
        self.polygon_weights = polygon_weights
        #: A's nonzeros, among those of the pattern.
        self.places, self.values = fixed.analysis.entries(gram)
        self._node_weights = gram @ np.ones(gram.shape[0])
        if fixed.border is not None and polygon_weights is not None:
            means = fixed.border.means
            self._node_weights += means.T @ (polygon_weights * means.sum(axis=1))
        self._piece_weights = fixed.by_piece(self._node_weights)
        #: d, the number of pieces whose level neither the penalty nor an anchor holds.
        self.null_dim = int(np.count_nonzero(self._piece_weights > 0))

    @classmethod
    def of(cls, fixed: PenaltyBlocks, basis: Sparse) -> "SaddleSystem":
        """For a weighted Ψ."""
        return cls(fixed, *fixed.split(basis))

    def factor(self, smoothing: float) -> "Factor":
        tick()
        fixed = self.fixed
        values = fixed.values.copy()
        values[self.places, _FIELD, _FIELD] += self.values / smoothing
        anchored = self._piece_weights / smoothing < fixed.strengths
        anchors = fixed.anchors[anchored]
        values[fixed.analysis.places(anchors, anchors), _FIELD, _FIELD] += fixed.strengths[anchored]
        factorisation = fixed.factorise(values, self.polygon_weights, smoothing)

        faint = anchored & (self._piece_weights > 0)
        release = None
        if faint.any():
            release = _Release(fixed, factorisation, faint, self._node_weights / smoothing)
        return Factor(self, factorisation, smoothing, release)


class _Release:
    """What the anchors of some pieces took from the inverse: `wwᵀ / (αvₑ)` for each.

    K is the matrix with an anchor of strength α at the node e, and v solves `Kv = A1/λ`. The
    penalty ignores a constant, so `w = 1 - v` is `αK⁻¹e`. Sherman and Morrison's formula then needs
    no difference of nearly equal numbers.
    """

    def __init__(
        self, fixed: PenaltyBlocks, factorisation: Factorisation, faint: Array, node_weights: Array
    ) -> None:
        n_nodes = len(node_weights)
        number = np.r_[np.where(faint, np.cumsum(faint) - 1, -1), -1]
        self._piece = number[fixed.penalty.floating]  # among the faint ones, or -1
        level = np.zeros((n_nodes, 2))
        level[:, _FIELD] = self._piece >= 0
        # The pieces are not coupled, so one solve serves them all.
        followed = factorisation.solve((level * node_weights[:, None]).ravel()).reshape(n_nodes, 2)
        at_anchors = followed[fixed.anchors[faint], _FIELD]
        self.log_det = float(np.log(at_anchors).sum())

        scales = np.r_[1 / np.sqrt(fixed.strengths[faint] * at_anchors), 0.0]
        self._vector = (level - followed) * scales[self._piece, None]
        column = np.repeat(np.maximum(self._piece, 0), 2)
        entries = (self._vector.ravel(), (np.arange(2 * n_nodes), column))
        self._columns = sp.csr_array(entries)

    def solve(self, right: Array) -> Array:
        return self._columns @ (self._columns.T @ right)

    def variances(self, rows: Sparse) -> Array:
        """Its part of `ψᵀK⁻¹ψ`, for rows that each lie on one piece."""
        return (rows @ self._vector[:, _FIELD]) ** 2

    def inverse(self, pattern: Sparse) -> Array:
        on_field = self._vector[:, _FIELD]
        return np.repeat(on_field, np.diff(pattern.indptr)) * on_field[pattern.indices]


class Factor:
    """`A + λP`, factorised at one λ. A light one must not leave the task that made it."""

    def __init__(
        self,
        system: SaddleSystem,
        factorisation: Factorisation,
        smoothing: float,
        release: _Release | None,
    ) -> None:
        self._system = system
        self._factorisation = factorisation
        self._release = release
        self.smoothing = smoothing

    @cached_property
    def _inverse(self) -> Array:
        """`(A + λP)⁻¹` at the nonzeros of the pattern."""
        inverse = self._factorisation.inverse()
        if self._release is not None:
            inverse += self._release.inverse(self._system.fixed.analysis.pattern)
        return inverse / self.smoothing

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        """Entries of `(A + λP)⁻¹`, for free nodes that are the same or are neighbours."""
        return self._inverse[self._system.fixed.analysis.places(rows, columns)]

    @property
    def log_det(self) -> float:
        """`log|A + λP| - (N - d) log λ` for N free nodes, up to a constant of the mesh."""
        # This is log|A/λ + P|, and the constant log|R₀|.
        scaled_log_det = np.log(np.abs(self._factorisation.pivots)).sum()
        if self._release is not None:
            scaled_log_det += self._release.log_det
        return float(scaled_log_det + self._system.null_dim * np.log(self.smoothing))

    @property
    def trace(self) -> float:
        """`tr((A + λP)⁻¹A)`, exactly: it needs the inverse only where A has an entry."""
        of_points = self._inverse[self._system.places] @ self._system.values
        return float(of_points + self._leverages.sum())

    @cached_property
    def _leverages(self) -> Array:
        """Of the polygons, if there are any."""
        if not isinstance(self._factorisation, Bordered):
            return np.zeros(0)
        leverages = self._factorisation.leverages()
        if self._release is not None:
            released = self._release.variances(self._system.fixed.penalty.means)
            leverages += self._system.polygon_weights * released / self.smoothing
        return leverages

    def polygon_variances(self, polygons: Array) -> Array:
        """`ψᵀ(A + λP)⁻¹ψ`. That of a polygon which was observed needs no solve."""
        variances = np.empty(len(polygons))
        is_known = np.zeros(len(polygons), bool)
        if (weights := self._system.polygon_weights) is not None:
            is_known = self._leverages[polygons] > _LEAST_LEVERAGE
            variances[is_known] = self._leverages[polygons[is_known]] / weights[polygons[is_known]]
        means = self._system.fixed.penalty.means
        assert means is not None
        variances[~is_known] = self.variances(means[polygons[~is_known]])
        return variances

    def solve(self, right: Array) -> Array:
        """`(A + λP)⁻¹ right`, for a matrix of right-hand sides."""
        solution = np.empty(right.shape)
        for block in self._blocks(right.shape[1]):
            solution[:, block] = self.solve_both(right[:, block], 0.0)[0]
        return solution

    def variances(self, rows: Sparse) -> Array:
        """`ψᵀ(A + λP)⁻¹ψ` for each row ψ, which may have any nodes. It takes a solve for each."""
        variances = np.empty(rows.shape[0])
        for block in self._blocks(len(variances)):
            columns = rows[block].toarray().T
            variances[block] = np.einsum("nk,nk->k", columns, self.solve(columns))
        return variances

    def _blocks(self, n_sides: int) -> list[slice]:
        size = _SOLVE_VALUES / len(self._factorisation.pivots)
        return list(blocks(n_sides, np.clip(size, _FEWEST_SIDES, _MOST_SIDES)))

    def solve_both(self, right: Array, load: Array | float) -> tuple[Array, Array]:
        """The field f, and the auxiliary unknowns `R₀⁻¹(R₁f - load)`.

        f minimises `fᵀAf - 2 fᵀright + λ |R₁f - load|²`, where the norm is that of R₀⁻¹.
        """
        both_sides = np.empty((2 * len(right), *right.shape[1:]))
        both_sides[_AUXILIARY::2] = load
        both_sides[_FIELD::2] = right / self.smoothing
        unknowns = self._factorisation.solve(both_sides)
        if self._release is not None:
            unknowns += self._release.solve(both_sides)
        return unknowns[_FIELD::2], unknowns[_AUXILIARY::2]
