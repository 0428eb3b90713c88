"""Cholesky's factor of a matrix of dense blocks, in which a spline meets only its neighbours.

A symmetric matrix is held as panels, (spline, offset, row, column). The panel of spline k has the
blocks between the splines `k + offset` and k. Those that lie beyond the last spline are 0.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from xsrpde.arrays import Array
from xsrpde.solvers.factor import SingularError

OFFSETS = 4  # a cubic spline overlaps itself and the next three

_LOST = 1e-10  # a pivot this far below its diagonal entry has fewer than six digits left


def bands_of(matrix: Array) -> Array:
    """(spline, offset): the entries of a banded matrix, laid out as the panels are."""
    bands = np.zeros((len(matrix), OFFSETS))
    for offset in range(OFFSETS):
        bands[: len(matrix) - offset, offset] = np.diagonal(matrix, -offset)
    return bands


class BandedFactor:
    def __init__(self, panels: Array) -> None:
        """It overwrites `panels`, and raises `SingularError` if a pivot fails."""
        n_splines, _, size, _ = panels.shape
        diagonal = np.einsum("kii->ki", panels[:, 0]).copy()
        tall = panels.reshape(n_splines, OFFSETS * size, size)
        #: The inverse of each diagonal block of the factor, and the blocks below it.
        self._tops = tall[:, :size]
        self._belows = tall[:, size:]

        for spline, (top, below) in enumerate(zip(self._tops, self._belows, strict=True)):
            root, failed = lapack.dpotrf(top, lower=True, clean=True)
            if failed or not (np.diag(root) ** 2 > _LOST * diagonal[spline]).all():
                raise SingularError
            top[:] = lapack.dtrtri(root, lower=True)[0]
            below[:] = below @ top.T
            for offset in range(1, min(OFFSETS, n_splines - spline)):
                rest = below[(offset - 1) * size :]
                tall[spline + offset, : len(rest)] -= rest @ rest[:size].T

    def solve(self, right: Array) -> Array:
        """For right-hand sides as (spline, row, side)."""
        n_splines, _, n_sides = right.shape
        values = np.pad(right, ((0, OFFSETS - 1), (0, 0), (0, 0)))

        def following(spline: int) -> Array:
            return values[spline + 1 : spline + OFFSETS]

        for spline in range(n_splines):
            values[spline] = self._tops[spline] @ values[spline]
            later = following(spline)
            later -= (self._belows[spline] @ values[spline]).reshape(later.shape)
        for spline in reversed(range(n_splines)):
            known = self._belows[spline].T @ following(spline).reshape(-1, n_sides)
            values[spline] = self._tops[spline].T @ (values[spline] - known)
        return values[:n_splines]

    def inverse(self) -> Iterator[tuple[int, Array]]:
        """Each spline with its panel of the inverse, from the last, by Takahashi's recursion."""
        n_splines, size, _ = self._tops.shape
        among_later = np.zeros(((OFFSETS - 1) * size,) * 2)
        for spline in reversed(range(n_splines)):
            top = self._tops[spline]
            multipliers = self._belows[spline] @ top
            with_later = -among_later @ multipliers
            own = top.T @ top - multipliers.T @ with_later
            yield spline, np.vstack([own, with_later]).reshape(OFFSETS, size, size)

            kept = with_later[:-size]
            among_later = np.block([[own, kept.T], [kept, among_later[:-size, :-size]]])
