"""Slices with a few gaps, on the decomposition of all the sites.

Leaving out an observation is the same as giving it an indicator covariate of its own: a column that
is 1 there and 0 elsewhere. Whatever value stands in the gap then has no effect.
"""

from dataclasses import replace

import numpy as np

from xsrpde.arrays import Array, transposed
from xsrpde.solvers.engine import Curve, Forms
from xsrpde.solvers.spectral import SpectralEngine


class GappedEngine:
    sweeps = True

    def __init__(self, whole: SpectralEngine, gaps: Array) -> None:
        """`gaps` has a row of positions for each slice. The values there must be 0."""
        self._whole = whole
        self._n_gaps = gaps.shape[1]
        # An indicator's coordinates in the eigenbasis U are a row of U. Axes: slice, gap, mode.
        self._indicators = whole.rows(gaps.ravel()).reshape(*gaps.shape, -1)

    def curve(self, columns: Array) -> Curve:
        n_slices, n_sites, n_columns = columns.shape
        rotated = self._whole.coordinates(transposed(columns).reshape(-1, n_sites))
        rotated = rotated.reshape(n_slices, n_columns, -1)
        plain = None if self._whole.complete else self._plain_gram(columns)
        augmented = self._whole.curve_of(np.concatenate([self._indicators, rotated], axis=1), plain)

        def forms(smoothing: Array, exact: bool) -> Forms:
            result = augmented(smoothing, exact).absorb(self._n_gaps)
            if result.trace is None:
                return result
            # Each indicator spends one degree of freedom, on an observation that is not there.
            return replace(result, trace=result.trace - self._n_gaps)

        return forms

    def _plain_gram(self, columns: Array) -> Array:
        """`VᵀV` for the indicators and then the columns, which are 0 wherever an indicator is 1."""
        n_slices, _, n_columns = columns.shape
        gram = np.tile(np.eye(self._n_gaps + n_columns), (n_slices, 1, 1))
        gram[:, self._n_gaps :, self._n_gaps :] = transposed(columns) @ columns
        return gram

    def field(self, values: Array, smoothing: Array) -> Array:
        """Each gap is first filled with the value that the smoother itself predicts there.

        With E the indicators, the fills g leave no residual in the gaps: `EᵀΛ(v + Eg) = 0`.
        """
        rotated = self._whole.coordinates(values)
        eigenvalues = self._whole.eigenvalues(smoothing)
        outside = np.zeros((self._n_gaps, self._n_gaps))
        if not self._whole.complete:  # Λ is the identity, less what the modes keep
            eigenvalues = eigenvalues - 1
            outside = np.eye(self._n_gaps)
        rough_indicators = self._indicators * eigenvalues[:, None, :]
        system = outside + rough_indicators @ transposed(self._indicators)
        fills = -np.linalg.solve(system, rough_indicators @ rotated[..., None])
        filled = rotated + (transposed(fills) @ self._indicators)[:, 0]
        return self._whole.field_of(filled, smoothing)
