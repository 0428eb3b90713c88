"""The spectral engine: one decomposition, after which every λ and every slice is a matrix product.

The smoother `I - Λ = U diag(s) Uᵀ` is decomposed at one reference λ₀. Its eigenvectors do not depend
on λ, and `s(λ) = s₀ / (s₀ + (1 - s₀) λ/λ₀)`. Unlike the kernel's, these eigenvalues lie in [0, 1] for
every operator, and a λ₀ in the middle of the range halves the digits that its ends lose.
"""

import numpy as np
import scipy.linalg

from xsrpde.arrays import Array, Sparse, blocks, transposed
from xsrpde.fem.penalty import Penalty
from xsrpde.solvers.engine import Curve, Forms
from xsrpde.solvers.factor import factorise
from xsrpde.solvers.saddle import SaddleSystem, anchoring

_NEGLIGIBLE = 1e-14  # an eigenvalue that is rounding error
_OBSERVATION_SPACE = 1.5  # is cheaper up to this many observations for each node


def decomposed_size(n_obs: int, n_nodes: int) -> int:
    return n_obs if n_obs <= max(n_nodes, min(_OBSERVATION_SPACE * n_nodes, 6_000)) else n_nodes


class SpectralEngine:
    """Holds arrays only, so that one decomposition can be sent to every worker."""

    sweeps = True

    def __init__(
        self, penalty: Penalty, basis: Sparse, reference: float, *, fields: bool = True
    ) -> None:
        """Without `fields` it may give no `field`, and then holds nothing as large as the mesh."""
        self.basis, self.reference = basis, reference
        gram = basis.T @ basis
        system = SaddleSystem(penalty, gram)
        self._vectors: Array | None = None
        if decomposed_size(*basis.shape) == basis.shape[0]:
            # Columns of `_fields` are (A + λ₀P)⁻¹Ψᵀ, and `_vectors` is U.
            smoother, self._fields = _smoothed_impulses(system, basis, reference, fields)
            shares, self._vectors = np.linalg.eigh(smoother)
        else:
            # Columns of `_fields` are the fields whose values at the observations are U.
            shares, modes = _node_space(penalty, gram, reference)
            kept = shares > _NEGLIGIBLE
            shares = shares[kept]
            self._fields = modes[:, kept] / np.sqrt(shares)
        self.shares = np.clip(shares, 0.0, 1.0)
        self.shares[len(shares) - system.null_dim :] = 1.0
        self._penalised = slice(len(shares) - system.null_dim)

    @property
    def complete(self) -> bool:
        """Whether U is square."""
        return self._vectors is not None

    def coordinates(self, values: Array) -> Array:
        """`Uᵀv` for each row v."""
        if self._vectors is not None:
            return values @ self._vectors
        return (self.basis.T @ values.T).T @ self._fields

    def rows(self, observations: Array | slice) -> Array:
        """Rows of U."""
        if self._vectors is not None:
            return self._vectors[observations]
        return self.basis[observations] @ self._fields

    def _weights(self, smoothing: Array) -> tuple[Array, Array]:
        """The eigenvalues of Λ, and `s₀/s(λ)`."""
        rough = (1 - self.shares) * (smoothing[..., None] / self.reference)
        total = self.shares + rough
        return np.divide(rough, total, out=rough), total

    def curve(self, columns: Array) -> Curve:
        stacked = transposed(columns)
        rotated = self.coordinates(stacked.reshape(-1, columns.shape[1])).reshape(
            *stacked.shape[:2], -1
        )
        return self.curve_of(rotated, None if self.complete else stacked @ columns)

    def curve_of(self, rotated: Array, plain: Array | None) -> Curve:
        """From the columns' coordinates (slice, column, mode) and, unless U is square, their `VᵀV`."""
        count = rotated.shape[1]
        rest = 0.0 if plain is None else (plain - rotated @ transposed(rotated))[:, None]
        first, second = np.triu_indices(count)
        pair = np.empty((count, count), int)
        pair[first, second] = pair[second, first] = np.arange(len(first))
        products = np.empty((len(rotated), len(first), rotated.shape[2]))
        for column in range(count):  # row by row is several times quicker than fancy indexing
            start = pair[column, column]
            np.multiply(
                rotated[:, column, None],
                rotated[:, column:],
                out=products[:, start : start + count - column],
            )

        def summed(weights: Array) -> Array:
            return np.take(weights @ transposed(products), pair, axis=-1) + rest

        def forms(smoothing: Array, exact: bool) -> Forms:
            kept, total = self._weights(smoothing)
            gram = summed(kept)
            penalised = total[..., self._penalised]
            log_det = _sum_of_logs(penalised) - penalised.shape[-1] * np.log(
                smoothing / self.reference
            )
            if not exact:
                return Forms(gram, log_det)
            return Forms(gram, log_det, summed(kept**2), (1 - kept).sum(axis=-1))

        return forms

    def field(self, values: Array, smoothing: Array) -> Array:
        return self.field_of(self.coordinates(values), smoothing)

    def field_of(self, rotated: Array, smoothing: Array) -> Array:
        scaled = rotated / self._weights(smoothing)[1]
        if self._vectors is not None:
            return scaled @ self._vectors.T @ self._fields.T
        return (scaled * self.shares) @ self._fields.T

    def residuals(self, values: Array, smoothing: Array) -> Array:
        """`Λv` for each row v."""
        if self._vectors is None:
            return values - (self.basis @ self.field(values, smoothing).T).T
        return (self.coordinates(values) * self.eigenvalues(smoothing)) @ self._vectors.T

    def eigenvalues(self, smoothing: Array) -> Array:
        """Of Λ, for each λ."""
        return self._weights(smoothing)[0]

    def eigenfields(self, above: float) -> Array:
        """For node space: the fields whose values at the observations are eigenvectors. Only those with an
        eigenvalue well `above` rounding error are orthogonal."""
        return self._fields[:, self.shares > above]


def _sum_of_logs(values: Array) -> Array:
    """Along the last axis. Multiplying in eights first saves most of the logarithms."""
    step = values.shape[-1] // 8
    grouped = values[..., : 8 * step].reshape(*values.shape[:-1], 8, step).prod(axis=-2)
    return np.log(grouped).sum(axis=-1) + np.log(values[..., 8 * step :]).sum(axis=-1)


def _smoothed_impulses(
    system: SaddleSystem, basis: Sparse, smoothing: float, keep: bool
) -> tuple[Array, Array]:
    """The smoother's matrix and, if they are to be kept, the fields behind its columns."""
    factor, (n_obs, n_nodes) = system.factor(smoothing), basis.shape
    smoother, fields = np.empty((n_obs, n_obs)), np.empty((n_nodes if keep else 0, n_obs))
    for block in blocks(n_obs, 32):
        solved = factor.solve(basis[block].toarray().T)
        smoother[block] = (basis @ solved).T
        if keep:
            fields[:, block] = solved
    return (smoother + smoother.T) / 2, fields


def _node_space(penalty: Penalty, gram: Sparse, smoothing: float) -> tuple[Array, Array]:
    """Solve `Av = s (A + λP) v`."""
    spread = factorise(penalty.mass.tocsc()).solve(penalty.operator.toarray())
    system = smoothing * (penalty.operator.T @ spread + anchoring(penalty, gram)) + gram
    return scipy.linalg.eigh(
        gram.toarray(), system, overwrite_a=True, overwrite_b=True, check_finite=False
    )
