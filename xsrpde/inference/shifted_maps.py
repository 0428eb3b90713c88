"""A covariate as it lies under fixed sites after a shift, and its link to the residuals there.

After a shift v, the site s sees the covariate's value at `s - v`. The site is lost if that place is
outside the domain or has no value.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import fft

from xsrpde.arrays import Array, blocks
from xsrpde.geometry.shifts import Shifter

_BLOCK_VALUES = 60_000  # pairs of shift and site at a time; more fall out of the cache


class ShiftedMap(Protocol):
    n_sites: int

    def statistics(self, shifts: Array) -> Array:
        """For each shift, the raw statistic and the number of sites that it rests on."""


def _covariance(products: Array, first_sums: Array, second_sums: Array, counts: Array) -> Array:
    """`(Σab - Σa Σb / n) / (n - 1)`, from those sums."""
    centred_products = products - first_sums * second_sums / np.maximum(counts, 1)
    return centred_products / np.maximum(counts - 1, 1)


def dependence(statistic: str, residual: Array, shifted: Array) -> Array:
    """The statistic and the count for each row of `shifted`, which is NaN where a site is lost.

    `residual` is sorted and centred.
    """
    kept = ~np.isnan(shifted)
    counts = kept.sum(axis=1)
    if statistic == "covariance":
        filled = np.where(kept, shifted, 0.0)
        values = _covariance(filled @ residual, filled.sum(axis=1), kept @ residual, counts)
        return np.column_stack([values, counts])

    from xsrpde.inference import dependence as compiled  # here, because it loads numba

    measure = compiled.kendall if statistic == "kendall" else compiled.distance_covariance
    values = np.zeros(len(shifted))
    for index in np.flatnonzero(counts > 1):
        sites = np.flatnonzero(kept[index])
        covariate = shifted[index, sites]
        values[index] = measure(residual[sites], covariate, covariate.argsort())
    return np.column_stack([values, counts])


class ScatteredMap:
    """Residuals at sites that lie anywhere."""

    def __init__(
        self,
        statistic: str,
        shifter: Shifter,
        xy: Array,
        residual: Array,
        read: Callable[[Array], Array],
    ) -> None:
        """`read` gives the covariate at any points. If it smoothed, the test would be invalid."""
        self.n_sites = len(xy)
        self._statistic = statistic
        self._shifter = shifter
        self._read = read
        order = np.argsort(residual)
        self._xy = xy[order]
        self._residual = residual[order] - residual.mean()
        self._covariate_mean = np.nanmean(read(xy))

    def statistics(self, shifts: Array) -> Array:
        found = []
        for block in blocks(len(shifts), _BLOCK_VALUES / self.n_sites):
            shifted = self._shifted(shifts[block])
            found.append(dependence(self._statistic, self._residual, shifted))
        return np.concatenate(found)

    def _shifted(self, shifts: Array) -> Array:
        """The centred covariate, as (shift, site)."""
        points, inside = self._shifter.sources(self._xy, shifts)
        if not shifts.any():
            # Unshifted, a station that was snapped to the shore still counts.
            inside[:] = True
        kept = np.flatnonzero(inside)
        values = np.full(len(points), np.nan)
        values[kept] = self._read(points.take(kept, axis=0)) - self._covariate_mean
        return values.reshape(-1, self.n_sites)


class GridMap:
    """Residuals and a covariate on one regular grid, NaN where missing.

    Shifts are rounded to whole cells.
    """

    def __init__(
        self, statistic: str, shifter: Shifter, steps: Array, residual: Array, covariate: Array
    ) -> None:
        """`steps` are the signed spacings along x and y. The arrays are (y, x)."""
        self.n_sites = int(np.count_nonzero(~np.isnan(residual)))
        self._statistic = statistic
        self._torus = shifter.torus
        self._steps = steps * shifter.lengths
        self._shape = np.array(residual.shape)
        # The longest shift that matters, in rows and in columns.
        radius_in_cells = np.ceil(shifter.radius / np.abs(self._steps[::-1])).astype(int)
        self._reach = np.minimum(radius_in_cells, self._shape)

        residual = residual - np.nanmean(residual)
        covariate = covariate - np.nanmean(covariate)
        if statistic == "covariance":
            self._table = self._every_covariance(residual, covariate)
        else:
            order = np.argsort(residual, axis=None)[: self.n_sites]  # NaNs sort last
            self._residual = residual.ravel()[order]
            self._cells = np.unravel_index(order, residual.shape)
            # A last row and a last column of NaN stand for everything beyond the grid.
            self._covariate = np.pad(covariate, (0, 1), constant_values=np.nan)

    def _every_covariance(self, residual: Array, covariate: Array) -> Array:
        """The covariance and the count at every shift, as (rows, columns, 2).

        Each sum that they need is a cross-correlation, of the values or of their masks.
        """
        if self._torus:
            shape = list(self._shape)
        else:
            # The transform wraps round, so pad the grid by the longest shift.
            padded = self._shape + self._reach
            shape = [fft.next_fast_len(int(length), real=True) for length in padded]

        residual_spectrum = fft.rfft2(np.nan_to_num(residual), shape)
        residual_mask = fft.rfft2(~np.isnan(residual), shape)
        covariate_spectrum = np.conj(fft.rfft2(np.nan_to_num(covariate), shape))
        covariate_mask = np.conj(fft.rfft2(~np.isnan(covariate), shape))

        counts = np.rint(fft.irfft2(residual_mask * covariate_mask, shape))
        residual_sums = fft.irfft2(residual_spectrum * covariate_mask, shape)
        covariate_sums = fft.irfft2(residual_mask * covariate_spectrum, shape)
        products = fft.irfft2(residual_spectrum * covariate_spectrum, shape)
        covariances = _covariance(products, residual_sums, covariate_sums, counts)
        return np.stack([covariances, counts], axis=-1)

    def statistics(self, shifts: Array) -> Array:
        offsets = np.rint(shifts / self._steps).astype(int)[:, ::-1]  # in rows and in columns
        if not self._torus:
            offsets = np.clip(offsets, -self._reach, self._reach)
        if self._statistic == "covariance":
            rows, columns = (offsets % self._table.shape[:2]).T
            return self._table[rows, columns]

        found = []
        for block in blocks(len(shifts), _BLOCK_VALUES / self.n_sites):
            rows = self._sources(offsets[block], axis=0)
            columns = self._sources(offsets[block], axis=1)
            shifted = self._covariate[rows, columns]
            found.append(dependence(self._statistic, self._residual, shifted))
        return np.concatenate(found)

    def _sources(self, offsets: Array, axis: int) -> Array:
        """Where along one axis each site reads the covariate, as (shift, site)."""
        sources = self._cells[axis] - offsets[:, axis, None]
        length = self._shape[axis]
        if self._torus:
            return sources % length
        return np.clip(sources, -1, length)  # both ends are the padding
