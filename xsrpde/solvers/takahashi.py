"""Compiled loops of the selected inversion. Importing this module loads numba.

Takahashi's recurrence finds the inverse of `LDLᵀ` wherever L has an entry, and needs no other part
of that dense inverse. Matrices are stored by column: the entries of column j are at the places
`starts[j]` to `starts[j + 1]`, and `rows` says which row each is in.
"""

import numpy as np

from xsrpde.arrays import Array
from xsrpde.caching import compiled


@compiled()
def filled_pattern(starts: Array, rows: Array) -> tuple[Array, Array]:
    """The strictly lower pattern of a symmetric pattern's Cholesky factor, with sorted columns.

    SuperLU drops exact zeros from its own factor, but the recurrence needs them.

    A column's parent in the elimination tree is the first row below the diagonal where the factor
    has an entry. A row of the factor has entries all along the paths up that tree from its entries
    in the matrix.
    """
    size = len(starts) - 1
    parent = np.full(size, -1, np.int32)
    last_visitor = np.full(size, -1, np.int32)  # the latest row whose paths reached each column

    # The first walk builds the tree, and counts the entries of each column.
    counts = np.zeros(size + 1, np.int64)
    for row in range(size):
        last_visitor[row] = row
        for column in rows[starts[row] : starts[row + 1]]:
            while column < row and last_visitor[column] != row:
                if parent[column] < 0:
                    parent[column] = row
                last_visitor[column] = row
                counts[column + 1] += 1
                column = parent[column]
    filled_starts = np.cumsum(counts)

    # The second walk writes the entries down. The rows come in order, so each column is sorted.
    filled_rows = np.empty(filled_starts[-1], np.int32)
    next_place = filled_starts[:-1].copy()
    last_visitor[:] = -1
    for row in range(size):
        last_visitor[row] = row
        for column in rows[starts[row] : starts[row + 1]]:
            while column < row and last_visitor[column] != row:
                last_visitor[column] = row
                filled_rows[next_place[column]] = row
                next_place[column] += 1
                column = parent[column]
    return filled_starts, filled_rows


@compiled(fastmath=True)
def invert_on_pattern(
    starts: Array, rows: Array, lower_starts: Array, lower_rows: Array, lower: Array, pivots: Array
) -> tuple[Array, Array]:
    """`Z = (LDLᵀ)⁻¹`: its diagonal, and its entries on the filled pattern of `starts` and `rows`.

    Column j follows from the later ones. With i and k among its rows below the diagonal,
    `Zᵢⱼ = -Σₖ Zᵢₖ Lₖⱼ` and `Zⱼⱼ = 1/Dⱼ - Σₖ Lₖⱼ Zₖⱼ`.
    """
    size = len(pivots)
    inverse = np.zeros(len(rows))
    diagonal = np.zeros(size)
    factor_column = np.zeros(size)  # column j of L, with its zeros written out
    sums = np.zeros(size)  # Σₖ Zᵢₖ Lₖⱼ, for each i
    for column in range(size - 1, -1, -1):
        for at in range(lower_starts[column], lower_starts[column + 1]):
            factor_column[lower_rows[at]] = lower[at]

        below = rows[starts[column] : starts[column + 1]]
        sums[below] = 0.0
        for other in below:
            weight = factor_column[other]
            own_sum = weight * diagonal[other]
            # Only Z's lower half is stored, so each entry serves both its row and its column.
            for at in range(starts[other], starts[other + 1]):
                row = rows[at]
                if row > below[-1]:
                    break
                sums[row] += inverse[at] * weight
                own_sum += inverse[at] * factor_column[row]
            sums[other] += own_sum

        diagonal[column] = 1.0 / pivots[column]
        for index, row in enumerate(below):
            inverse[starts[column] + index] = -sums[row]
            diagonal[column] += factor_column[row] * sums[row]

        for at in range(lower_starts[column], lower_starts[column + 1]):
            factor_column[lower_rows[at]] = 0.0
    return diagonal, inverse


@compiled()
def entries(starts: Array, rows: Array, values: Array, first: Array, second: Array) -> Array:
    """Off-diagonal entries of a symmetric matrix that is stored as its lower part."""
    found = np.empty(len(first))
    for index in range(len(first)):
        column = min(first[index], second[index])
        row = max(first[index], second[index])
        rows_of_column = rows[starts[column] : starts[column + 1]]
        found[index] = values[starts[column] + np.searchsorted(rows_of_column, row)]
    return found
