"""The spectral engine: one decomposition, after which every λ and every slice is a matrix product.

The smoother `I - Λ = U diag(s) Uᵀ` is decomposed at one reference λ₀. Each column of U is a mode,
and its eigenvalue s is the share of it that smoothing keeps. The modes do not depend on λ, and
`s(λ) = s₀ / (s₀ + (1 - s₀) λ/λ₀)`. Unlike the kernel's, these eigenvalues lie in [0, 1] for every
operator, and a λ₀ in the middle of the range halves the digits that its ends lose.

With few observations the smoother itself is decomposed, in observation space, and U is square. With
many, a problem of the mesh's size is solved, in node space. U then holds only the modes that a
field can take, and Λ is the identity on all else.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse, blocks, transposed
from xsrpde.solvers.engine import Curve, Forms
from xsrpde.solvers.factor import factorise
from xsrpde.solvers.saddle import PenaltyBlocks, SaddleSystem

_NEGLIGIBLE = 1e-14  # an eigenvalue that is rounding error
_OBSERVATION_SPACE = 1.5  # is cheaper up to this many observations for each node
_MAX_OBSERVATIONS = 6_000  # beyond this, the smaller of the two spaces is always taken
_IMPULSE_BLOCK = 32  # columns of the smoother that are found at a time
_LOG_GROUP = 8  # values that are multiplied together before a logarithm is taken


def decomposed_size(n_obs: int, n_nodes: int) -> int:
    """The side of the dense matrix: `n_obs` in observation space, and `n_nodes` in node space."""
    affordable = min(_OBSERVATION_SPACE * n_nodes, _MAX_OBSERVATIONS)
    return n_obs if n_obs <= max(n_nodes, affordable) else n_nodes


class SpectralEngine:
    """Holds arrays only, so that one decomposition can be sent to every worker."""

    sweeps = True

    def __init__(
        self, fixed: PenaltyBlocks, basis: Sparse, reference: float, *, fields: bool = True
    ) -> None:
        """Without `fields` it may give no `field`, and then holds nothing as large as the mesh."""
        #: Ψ.
        self.basis = basis
        #: λ₀.
        self.reference = reference
        n_obs, n_nodes = basis.shape
        system = SaddleSystem.of(fixed, basis)

        self._vectors: Array | None = None
        if decomposed_size(n_obs, n_nodes) == n_obs:
            # Columns of `_fields` are (A + λ₀P)⁻¹Ψᵀ, and `_vectors` is U.
            smoother, self._fields = _smoothed_impulses(system, basis, reference, fields)
            shares, self._vectors = np.linalg.eigh(smoother)
        else:
            # Columns of `_fields` are the fields whose values at the observations are U.
            shares, modes = _node_space(fixed, basis.T @ basis, reference)
            kept = shares > _NEGLIGIBLE
            shares = shares[kept]
            self._fields = modes[:, kept] / np.sqrt(shares)

        #: s₀, in rising order.
        self.shares = np.clip(shares, 0.0, 1.0)
        # The last modes are the levels that the penalty ignores, which every λ must keep whole.
        self._n_penalised = len(shares) - system.null_dim
        self.shares[self._n_penalised :] = 1.0

    @property
    def complete(self) -> bool:
        """Whether U is square."""
        return self._vectors is not None

    def coordinates(self, values: Array) -> Array:
        """`Uᵀv` for each row v."""
        if self._vectors is not None:
            return values @ self._vectors
        loads = (self.basis.T @ values.T).T
        return loads @ self._fields

    def rows(self, observations: Array | slice) -> Array:
        """Rows of U."""
        if self._vectors is not None:
            return self._vectors[observations]
        return self.basis[observations] @ self._fields

    def _spectrum(self, smoothing: Array) -> tuple[Array, Array]:
        """For each λ and mode: the eigenvalue of Λ, `1 - s(λ)`, and the damping, `s₀/s(λ)`."""
        rough = (1 - self.shares) * (smoothing[..., None] / self.reference)
        damping = self.shares + rough
        eigenvalues = np.divide(rough, damping, out=rough)
        return eigenvalues, damping

    def curve(self, columns: Array) -> Curve:
        n_slices, n_obs, n_columns = columns.shape
        as_rows = transposed(columns)
        rotated = self.coordinates(as_rows.reshape(-1, n_obs)).reshape(n_slices, n_columns, -1)
        plain = None if self.complete else as_rows @ columns
        return self.curve_of(rotated, plain)

    def curve_of(self, rotated: Array, plain: Array | None) -> Curve:
        """From the columns' coordinates (slice, column, mode) and, unless U is square, their `VᵀV`.

        An entry of `VᵀΛV` is a sum over the modes, of Λ's eigenvalue times the product of two
        columns' coordinates. Those products do not depend on λ, so they are found once.
        """
        # What lies outside U's modes passes through Λ unchanged.
        outside: Array | float = 0.0
        if plain is not None:
            outside = (plain - rotated @ transposed(rotated))[:, None]
        products, pair_of = _pair_products(rotated)

        def weighted_gram(weights: Array) -> Array:
            return np.take(weights @ transposed(products), pair_of, axis=-1) + outside

        def forms(smoothing: Array, exact: bool) -> Forms:
            eigenvalues, damping = self._spectrum(smoothing)
            gram = weighted_gram(eigenvalues)
            log_det = self._log_det(smoothing, damping)
            if not exact:
                return Forms(gram, log_det)
            squared = weighted_gram(eigenvalues**2)
            trace = (1 - eigenvalues).sum(axis=-1)
            return Forms(gram, log_det, squared, trace)

        return forms

    def _log_det(self, smoothing: Array, damping: Array) -> Array:
        """`Forms.log_det`, as `Σ log(damping · λ₀/λ)` over the penalised modes."""
        penalised = damping[..., : self._n_penalised]
        return _sum_of_logs(penalised) - penalised.shape[-1] * np.log(smoothing / self.reference)

    def field(self, values: Array, smoothing: Array) -> Array:
        return self.field_of(self.coordinates(values), smoothing)

    def field_of(self, rotated: Array, smoothing: Array) -> Array:
        """From the coordinates `Uᵀv`. The field at λ is the field at λ₀ of the damped modes."""
        damped = rotated / self._spectrum(smoothing)[1]
        if self._vectors is not None:
            return damped @ self._vectors.T @ self._fields.T
        return (damped * self.shares) @ self._fields.T

    def residuals(self, values: Array, smoothing: Array) -> Array:
        """`Λv` for each row v."""
        if self._vectors is not None:
            return (self.coordinates(values) * self.eigenvalues(smoothing)) @ self._vectors.T
        fitted = (self.basis @ self.field(values, smoothing).T).T
        return values - fitted

    def eigenvalues(self, smoothing: Array) -> Array:
        """Of Λ, for each λ."""
        return self._spectrum(smoothing)[0]

    def damping(self, smoothing: Array) -> Array:
        """`s₀/s(λ)` for each mode."""
        return self._spectrum(smoothing)[1]

    def modes_at(self, basis: Sparse) -> Array:
        """For observation space: the field that each mode gives at λ₀, at some other places."""
        return basis @ self._fields @ self.rows(slice(None))

    def eigenfields(self, above: float) -> Array:
        """For node space: the fields whose values at the observations are eigenvectors.

        Only those with an eigenvalue well `above` rounding error are orthogonal.
        """
        return self._fields[:, self.shares > above]


def _pair_products(rotated: Array) -> tuple[Array, Array]:
    """The product of each pair of columns, as (slice, pair, mode), and a table of the pairs.

    Each pair is held once. The table gives its number for two columns in either order.
    """
    n_slices, n_columns, n_modes = rotated.shape
    first, second = np.triu_indices(n_columns)
    numbers = np.arange(len(first))
    pair_of = np.empty((n_columns, n_columns), int)
    pair_of[first, second] = numbers
    pair_of[second, first] = numbers

    products = np.empty((n_slices, len(numbers), n_modes))
    for column in range(n_columns):  # this loop is several times quicker than fancy indexing
        start = pair_of[column, column]
        stop = start + n_columns - column
        np.multiply(rotated[:, column, None], rotated[:, column:], out=products[:, start:stop])
    return products, pair_of


def _sum_of_logs(values: Array) -> Array:
    """Along the last axis. Multiplying in groups first saves most of the logarithms."""
    n_groups = values.shape[-1] // _LOG_GROUP
    n_grouped = _LOG_GROUP * n_groups
    shape = (*values.shape[:-1], _LOG_GROUP, n_groups)
    products = values[..., :n_grouped].reshape(shape).prod(axis=-2)
    left_over = values[..., n_grouped:]
    return np.log(products).sum(axis=-1) + np.log(left_over).sum(axis=-1)


def _smoothed_impulses(
    system: SaddleSystem, basis: Sparse, smoothing: float, keep_fields: bool
) -> tuple[Array, Array]:
    """The smoother `Ψ(A + λP)⁻¹Ψᵀ` and, if they are to be kept, the fields behind its columns.

    Each column is the fit to an impulse: data that are 1 at one observation and 0 at the others.
    """
    factor = system.factor(smoothing)
    n_obs, n_nodes = basis.shape
    smoother = np.empty((n_obs, n_obs))
    fields = np.empty((n_nodes if keep_fields else 0, n_obs))
    for block in blocks(n_obs, _IMPULSE_BLOCK):
        solved = factor.solve(basis[block].toarray().T)
        smoother[block] = (basis @ solved).T
        if keep_fields:
            fields[:, block] = solved
    symmetric = (smoother + smoother.T) / 2
    return symmetric, fields


def _dense_penalty(fixed: PenaltyBlocks, gram: Sparse) -> Array:
    """`P = R₁ᵀR₀⁻¹R₁`, anchored on the pieces that have no data."""
    penalty = fixed.penalty
    over_mass = factorise(penalty.mass, fixed.light).solve(penalty.operator.toarray())
    holds = fixed.anchoring(gram) + sp.diags_array(fixed.slight_hold)
    second_scale = penalty.roughening * penalty.operator
    return penalty.operator.T @ over_mass + second_scale + holds


def _node_space(fixed: PenaltyBlocks, gram: Sparse, smoothing: float) -> tuple[Array, Array]:
    """The shares s and the fields v that solve `Av = s (A + λP) v`."""
    system = smoothing * _dense_penalty(fixed, gram) + gram
    return scipy.linalg.eigh(
        gram.toarray(), system, overwrite_a=True, overwrite_b=True, check_finite=False
    )
