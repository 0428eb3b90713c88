"""Selected inversion: the inverse Z wherever the factor has an entry, from the roots down.

A front is handed `Z₂₂`, the inverse on its border. With `U = L₂₁L₁₁⁻¹`, the rest of it is

    Z₂₁ = -Z₂₂U        Z₁₁ = L₁₁⁻ᵀ S L₁₁⁻¹ - UᵀZ₂₁

It then hands each child its own part, in the place where that child's update was. So no more of Z
is held at once than the factorisation held of its updates.
"""

import numpy as np

from xsrpde.arrays import Array
from xsrpde.caching import compiled
from xsrpde.solvers.multifrontal import blas
from xsrpde.solvers.multifrontal.blas import LEFT, LOWER, NOT_UNIT, PLAIN, RIGHT, TRANSPOSED
from xsrpde.solvers.multifrontal.elimination import count_pivots
from xsrpde.solvers.multifrontal.fronts import Fronts, lower_index, sizes


@compiled()
def invert(
    fronts: Fronts,
    panels: Array,
    found: Array,
    borders: Array,
    slots: Array,
    scratch: Array,
    start: int,
    stop: int,
) -> None:
    """For each of some fronts' entries, put into `found` the inverse at its nodes' last unknowns.

    `scratch` has two rows, each as long as the largest of their panels.
    """
    last = fronts.in_panel.shape[1] - 1
    factor = scratch[0]
    inverse = scratch[1]
    failure = np.full(1, 0, np.int32)
    for front in range(stop - 1, start - 1, -1):
        width, n_border = sizes(fronts, front)
        height = width + n_border
        panel = panels[fronts.panel_start[front] : fronts.panel_start[front + 1]]
        on_border = borders[slots[front] :]

        for at in range(len(panel)):
            factor[at] = panel[at]
        _invert_front(factor, on_border, inverse, fronts.n_negative[front], width, height, failure)
        for at in range(fronts.entry_start[front], fronts.entry_start[front + 1]):
            found[at] = inverse[fronts.in_panel[at, last, last]]

        child = fronts.first_child[front]
        while child >= 0:
            rows = fronts.in_parent[fronts.border_start[child] : fronts.border_start[child + 1]]
            _hand_down(inverse, on_border, width, height, rows, borders[slots[child] :])
            child = fronts.next_sibling[child]


@compiled()
def _invert_front(
    factor: Array,
    on_border: Array,
    inverse: Array,
    n_negative: int,
    width: int,
    height: int,
    failure: Array,
) -> None:
    """`inverse` becomes the panel `[Z₁₁; Z₂₁]`, and `factor` becomes `[L₁₁⁻¹; U]`."""
    n_border = height - width
    top = (factor, 0)
    bottom = (factor, width)
    blas.trtri(LOWER, NOT_UNIT, width, top, height, (failure, 0))
    for column in range(width):
        for row in range(width):
            sign = -1.0 if row < n_negative else 1.0
            at = row + column * height
            inverse[at] = sign * factor[at] if row >= column else 0.0
    blas.trmm(
        LEFT, LOWER, TRANSPOSED, NOT_UNIT, width, width, 1.0, top, height, (inverse, 0), height
    )
    if not n_border:
        return

    blas.trmm(RIGHT, LOWER, PLAIN, NOT_UNIT, n_border, width, 1.0, top, height, bottom, height)
    blas.symm(
        LEFT, LOWER, n_border, width,
        -1.0, (on_border, 0), n_border, bottom, height, 0.0, (inverse, width), height,
    )  # fmt: skip
    blas.gemm(
        TRANSPOSED, PLAIN, width, width, n_border,
        -1.0, bottom, height, (inverse, width), height, 1.0, (inverse, 0), height,
    )  # fmt: skip


@compiled()
def _hand_down(
    panel: Array, on_border: Array, width: int, height: int, rows: Array, child: Array
) -> None:
    """The lower triangle of the inverse on a child's border, which is `rows` of this front."""
    size = len(rows)
    n_pivots = count_pivots(rows, width)
    for column in range(n_pivots):
        for row in range(column, n_pivots):
            child[row + column * size] = panel[lower_index(rows[row], rows[column], height)]
        _gather(panel, rows[column] * height, rows, n_pivots, child, column * size)
    for column in range(n_pivots, size):
        offset = (rows[column] - width) * (height - width) - width
        _gather(on_border, offset, rows, column, child, column * size)


@compiled(inline="always")
def _gather(source: Array, offset: int, rows: Array, first: int, target: Array, start: int) -> None:
    # An unsigned index spares numba its test for a negative one.
    for row in range(first, len(rows)):
        target[np.uint64(start + row)] = source[np.uint64(offset + rows[np.uint64(row)])]
