"""Compiled loops of the selected inversion. Importing this module loads numba."""

import numba
import numpy as np

from xsrpde.arrays import Array


@numba.njit(cache=True, nogil=True)
def filled_pattern(starts: Array, rows: Array) -> tuple[Array, Array]:
    """The strictly lower pattern of the Cholesky factor of a symmetric pattern, with sorted columns.

    SuperLU drops exact zeros from its own factor, but the recurrence needs them.
    """
    size = len(starts) - 1
    parent, seen = np.full(size, -1, np.int32), np.full(size, -1, np.int32)
    filled_starts = np.zeros(size + 1, np.int64)
    for row in range(size):  # a row's entries are its paths up the elimination tree
        seen[row] = row
        for column in rows[starts[row] : starts[row + 1]]:
            while column < row and seen[column] != row:
                if parent[column] < 0:
                    parent[column] = row
                seen[column] = row
                filled_starts[column + 1] += 1
                column = parent[column]
    filled_starts = np.cumsum(filled_starts)
    filled_rows, cursor = np.empty(filled_starts[-1], np.int32), filled_starts[:-1].copy()
    seen[:] = -1
    for row in range(size):
        seen[row] = row
        for column in rows[starts[row] : starts[row + 1]]:
            while column < row and seen[column] != row:
                seen[column] = row
                filled_rows[cursor[column]] = row
                cursor[column] += 1
                column = parent[column]
    return filled_starts, filled_rows


@numba.njit(cache=True, nogil=True, fastmath=True)
def invert_on_pattern(
    starts: Array, rows: Array, lower_starts: Array, lower_rows: Array, lower: Array, pivots: Array
) -> tuple[Array, Array]:
    """Takahashi's recurrence for `(LDLᵀ)⁻¹`: its diagonal, and its entries on the filled pattern."""
    size = len(pivots)
    inverse, diagonal = np.zeros(len(rows)), np.zeros(size)
    factor, total = np.zeros(size), np.zeros(size)
    for column in range(size - 1, -1, -1):
        for at in range(lower_starts[column], lower_starts[column + 1]):
            factor[lower_rows[at]] = lower[at]
        below = rows[starts[column] : starts[column + 1]]
        total[below] = 0.0
        for other in below:
            weight, own = factor[other], factor[other] * diagonal[other]
            for at in range(starts[other], starts[other + 1]):
                row = rows[at]
                if row > below[-1]:
                    break
                total[row] += inverse[at] * weight
                own += inverse[at] * factor[row]
            total[other] += own
        diagonal[column] = 1.0 / pivots[column]
        for index, row in enumerate(below):
            inverse[starts[column] + index] = -total[row]
            diagonal[column] += factor[row] * total[row]
        for at in range(lower_starts[column], lower_starts[column + 1]):
            factor[lower_rows[at]] = 0.0
    return diagonal, inverse


@numba.njit(cache=True, nogil=True)
def entries(starts: Array, rows: Array, values: Array, first: Array, second: Array) -> Array:
    """Off-diagonal entries of a symmetric matrix that is stored as its lower part."""
    found = np.empty(len(first))
    for index in range(len(first)):
        column, row = min(first[index], second[index]), max(first[index], second[index])
        found[index] = values[
            starts[column] + np.searchsorted(rows[starts[column] : starts[column + 1]], row)
        ]
    return found
