"""The factorisation itself, from the leaves of the tree to its roots."""

import numpy as np

from xsrpde.arrays import Array
from xsrpde.caching import compiled
from xsrpde.solvers.multifrontal import blas
from xsrpde.solvers.multifrontal.blas import LOWER, NOT_UNIT, PLAIN, RIGHT, TRANSPOSED
from xsrpde.solvers.multifrontal.fronts import Fronts, lower_index, sizes


@compiled()
def eliminate(
    fronts: Fronts,
    blocks: Array,
    panels: Array,
    pivots: Array,
    updates: Array,
    slots: Array,
    start: int,
    stop: int,
) -> None:
    """Fill in the `panels` and the `pivots` of some fronts. Pivots of the wrong sign give NaN."""
    per_node = blocks.shape[1]
    failure = np.full(1, 0, np.int32)
    for front in range(start, stop):
        width, n_border = sizes(fronts, front)
        height = width + n_border
        n_negative = fronts.n_negative[front]
        panel = panels[fronts.panel_start[front] : fronts.panel_start[front + 1]]
        update = updates[slots[front] :]

        for at in range(len(panel)):
            panel[at] = 0.0
        for at in range(fronts.entry_start[front], fronts.entry_start[front + 1]):
            for first in range(per_node):
                for second in range(per_node):
                    value = blocks[fronts.entry[at], first, second]
                    panel[fronts.in_panel[at, first, second]] = value
        child = fronts.first_child[front]
        while child >= 0:
            rows = fronts.in_parent[fronts.border_start[child] : fronts.border_start[child + 1]]
            _add_to_panel(updates[slots[child] :], rows, panel, width, height)
            child = fronts.next_sibling[child]

        succeeded = _factor_front(panel, update, n_negative, width, height, failure)
        for index in range(width):
            sign = -1.0 if index < n_negative else 1.0
            pivot = sign * panel[index + index * height] ** 2
            pivots[fronts.pivot_start[front] + index] = pivot if succeeded else np.nan

        # The rest of the children's updates is added only now, so that ours needs no zeroing.
        child = fronts.first_child[front]
        while child >= 0:
            rows = fronts.in_parent[fronts.border_start[child] : fronts.border_start[child + 1]]
            _add_to_update(updates[slots[child] :], rows, update, width, n_border)
            child = fronts.next_sibling[child]


@compiled()
def _factor_front(
    panel: Array, update: Array, n_negative: int, width: int, height: int, failure: Array
) -> bool:
    """Two Cholesky factorisations: of minus the first block, and of what that leaves of the rest.

    It overwrites `update` with `-L₂₁ S L₂₁ᵀ`, and gives whether both succeeded.
    """
    n_positive = width - n_negative
    n_border = height - width
    corner = n_negative + n_negative * height  # of the positive block
    for at in range(n_negative * height):
        panel[at] = -panel[at]
    first_succeeded = _cholesky(panel, 0, n_negative, height, height, failure)

    below = (panel, n_negative)
    n_below = height - n_negative
    blas.gemm(
        PLAIN, TRANSPOSED, n_below, n_positive, n_negative,
        1.0, below, height, below, height, 1.0, (panel, corner), height,
    )  # fmt: skip
    second_succeeded = _cholesky(panel, corner, n_positive, n_below, height, failure)

    if n_border:
        target = (update, 0)
        negative = (panel, width)
        positive = (panel, corner + n_positive)
        blas.syrk(LOWER, PLAIN, n_border, n_positive, -1.0, positive, height, 0.0, target, n_border)
        blas.syrk(LOWER, PLAIN, n_border, n_negative, 1.0, negative, height, 1.0, target, n_border)
    return first_succeeded and second_succeeded


@compiled()
def _cholesky(
    panel: Array, corner: int, width: int, n_rows: int, height: int, failure: Array
) -> bool:
    """Of `width` columns that start on the diagonal, with the rows below them."""
    blas.potrf(LOWER, width, (panel, corner), height, (failure, 0))
    blas.trsm(
        RIGHT, LOWER, TRANSPOSED, NOT_UNIT, n_rows - width, width,
        1.0, (panel, corner), height, (panel, corner + width), height,
    )  # fmt: skip
    return failure[0] == 0


@compiled()
def _add_to_panel(child: Array, rows: Array, panel: Array, width: int, height: int) -> None:
    """The columns of a child's update that belong to pivots. They are its first ones."""
    size = len(rows)
    n_pivots = count_pivots(rows, width)
    for column in range(n_pivots):
        # Pivots are in another order than borders are, so an entry may cross the diagonal.
        for row in range(column, n_pivots):
            panel[lower_index(rows[row], rows[column], height)] += child[row + column * size]
        _scatter(child, column * size, rows, n_pivots, panel, rows[column] * height)


@compiled()
def _add_to_update(child: Array, rows: Array, update: Array, width: int, n_border: int) -> None:
    size = len(rows)
    for column in range(count_pivots(rows, width), size):
        offset = (rows[column] - width) * n_border - width
        _scatter(child, column * size, rows, column, update, offset)


@compiled(inline="always")
def _scatter(
    source: Array, start: int, rows: Array, first: int, target: Array, offset: int
) -> None:
    # An unsigned index spares numba its test for a negative one.
    for row in range(first, len(rows)):
        target[np.uint64(offset + rows[np.uint64(row)])] += source[np.uint64(start + row)]


@compiled()
def count_pivots(rows: Array, width: int) -> int:
    """How many of a child's border are pivots of its parent."""
    count = 0
    while count < len(rows) and rows[count] < width:
        count += 1
    return count
