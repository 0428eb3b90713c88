"""Residuals as a fit would leave them if its model were right.

The hat matrix H takes the weighted response to the fitted values. If the field is as rough as its
penalty expects and the noise is independent, the residuals have the covariance `σ²(I - H)`. So a
replicate is `(I - H)^½ e`. The noise e is a permutation of the standardised residuals, which keeps
their tails.
"""

import numpy as np

from xsrpde.arrays import Array
from xsrpde.inference.hypothesis import permutations

_NEGLIGIBLE = 1e-8  # an eigenvalue of H, or of I - H
_TINY = 1e-300  # keeps a divisor from zero


class SimulatedResiduals:
    """Holds arrays only. Residuals are centred, which changes no difference between two of them."""

    def __init__(self, residuals: Array, hat: Array | None) -> None:
        """`residuals` is (site, coordinate). With no `hat`, they are simply permuted."""
        self.observed = _centred(residuals)
        self._noise = self.observed
        # (I - H)^½ = I - V diag(d) Vᵀ, with a column of V for each mode that the fit takes from.
        self._modes = np.empty((len(residuals), 0))
        self._taken = np.empty(0)
        if hat is None:
            return
        shares, modes = np.linalg.eigh(hat)
        fitted = shares > _NEGLIGIBLE
        self._modes = modes[:, fitted]
        self._taken = 1 - np.sqrt(np.maximum(1 - shares[fitted], 0))

        variances = 1 - np.diag(hat)
        # A site that is fitted exactly, such as one alone on an island, tells nothing of the noise.
        variances = np.where(variances > _NEGLIGIBLE, variances, np.inf)
        self._noise = _centred(residuals / np.sqrt(variances)[:, None])

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """(site, replicate, coordinate). Each replicate has the observed sum of squares."""
        n_sites = len(self._noise)
        noise = self._noise[permutations(rng, n_sites, size).T]
        columns = noise.reshape(n_sites, -1)
        fitted = self._modes @ (self._taken[:, None] * (self._modes.T @ columns))
        residuals = _centred(columns - fitted).reshape(noise.shape)
        lengths = np.sqrt(np.einsum("src,src->r", residuals, residuals))
        scales = np.linalg.norm(self.observed) / np.where(lengths > _TINY, lengths, np.inf)
        return residuals * scales[:, None]


def _centred(values: Array) -> Array:
    return values - values.mean(axis=0)
