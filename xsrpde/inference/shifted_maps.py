"""A covariate as it lies under fixed sites after a shift, and its dependence on the residuals there."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import fft

from xsrpde.arrays import Array, blocks
from xsrpde.geometry.shifts import Shifter

_BLOCK_VALUES = 60_000  # pairs of shift and site at a time; more fall out of the cache


class ShiftedMap(Protocol):
    n_sites: int

    def statistics(self, shifts: Array) -> Array:
        """For each shift, the raw statistic and the number of sites that it rests on."""


def dependence(statistic: str, residual: Array, shifted: Array) -> Array:
    """For each row of `shifted`, which is NaN where a site is lost. `residual` is sorted and centred."""
    kept = ~np.isnan(shifted)
    counts = kept.sum(axis=1)
    if statistic == "covariance":
        filled = np.where(kept, shifted, 0.0)
        products = filled @ residual - filled.sum(axis=1) * (kept @ residual) / np.maximum(
            counts, 1
        )
        return np.column_stack([products / np.maximum(counts - 1, 1), counts])
    from xsrpde.inference import dependence as compiled

    measure, values = (
        compiled.kendall if statistic == "kendall" else compiled.distance_covariance,
        np.zeros(len(kept)),
    )
    for index in np.flatnonzero(counts > 1):
        at = np.flatnonzero(kept[index])
        own = shifted[index, at]
        values[index] = measure(residual[at], own, own.argsort())
    return np.column_stack([values, counts])


class ScatteredMap:
    """`read` gives the covariate at any points. It must not smooth: that would make the test invalid."""

    def __init__(
        self,
        statistic: str,
        shifter: Shifter,
        xy: Array,
        residual: Array,
        read: Callable[[Array], Array],
    ):
        order = np.argsort(residual)
        self._statistic, self._shifter, self._read, self.n_sites = statistic, shifter, read, len(xy)
        self._xy, self._residual, self._mean = (
            xy[order],
            residual[order] - residual.mean(),
            np.nanmean(read(xy)),
        )

    def statistics(self, shifts: Array) -> Array:
        found = []
        for block in blocks(len(shifts), _BLOCK_VALUES / self.n_sites):
            points, inside = self._shifter.sources(self._xy, shifts[block])
            if not shifts[
                block
            ].any():  # unshifted, a station that was snapped to the shore still counts
                inside[:] = True
            values, at = np.full(len(points), np.nan), np.flatnonzero(inside)
            values[at] = self._read(points.take(at, axis=0)) - self._mean
            found.append(
                dependence(self._statistic, self._residual, values.reshape(-1, self.n_sites))
            )
        return np.concatenate(found)


class GridMap:
    """Residuals and a covariate on one regular grid, NaN where missing. Shifts are rounded to whole cells."""

    def __init__(
        self, statistic: str, shifter: Shifter, steps: Array, residual: Array, covariate: Array
    ) -> None:
        """`steps` are the signed spacings along x and y. The arrays are (y, x)."""
        self._statistic, self._torus, self._steps = (
            statistic,
            shifter.torus,
            steps * shifter.lengths,
        )
        residual, covariate = residual - np.nanmean(residual), covariate - np.nanmean(covariate)
        self._shape, self.n_sites = (
            np.array(residual.shape),
            int(np.count_nonzero(~np.isnan(residual))),
        )
        self._reach = np.minimum(
            np.ceil(shifter.radius / np.abs(self._steps[::-1])).astype(int), self._shape
        )
        if statistic == "covariance":
            self._table = self._every_covariance(residual, covariate)
        else:
            order = np.argsort(residual, axis=None)[: self.n_sites]
            self._residual, self._cells = (
                residual.ravel()[order],
                np.unravel_index(order, residual.shape),
            )
            self._covariate = np.pad(covariate, (0, 1), constant_values=np.nan)

    def _every_covariance(self, residual: Array, covariate: Array) -> Array:
        """At every shift, from four cross-correlations of the values and their masks."""
        shape = (
            list(self._shape)
            if self._torus
            else [fft.next_fast_len(int(n), True) for n in self._shape + self._reach]
        )

        def spectra(values: Array) -> tuple[Array, Array]:
            return fft.rfft2(np.nan_to_num(values), shape), fft.rfft2(~np.isnan(values), shape)

        (r, r_mask), (x, x_mask) = spectra(residual), map(np.conj, spectra(covariate))
        counts, r_sums, x_sums, products = (
            fft.irfft2(a * b, shape)
            for a, b in ((r_mask, x_mask), (r, x_mask), (r_mask, x), (r, x))
        )
        counts = np.rint(counts)
        return np.stack(
            [
                (products - r_sums * x_sums / np.maximum(counts, 1)) / np.maximum(counts - 1, 1),
                counts,
            ],
            axis=-1,
        )

    def statistics(self, shifts: Array) -> Array:
        offsets = np.rint(shifts / self._steps).astype(int)[:, ::-1]
        offsets = offsets if self._torus else np.clip(offsets, -self._reach, self._reach)
        if self._statistic == "covariance":
            return self._table[tuple((offsets % self._table.shape[:2]).T)]
        found = []
        for block in blocks(len(shifts), _BLOCK_VALUES / self.n_sites):
            index: Any = [own - offsets[block, k, None] for k, own in enumerate(self._cells)]
            index = [
                at % n if self._torus else np.clip(at, -1, n) for at, n in zip(index, self._shape)
            ]
            found.append(dependence(self._statistic, self._residual, self._covariate[tuple(index)]))
        return np.concatenate(found)
