"""Solving with the factor: up the tree with L, and back down with `S Lᵀ`."""

import numpy as np

from xsrpde.arrays import Array
from xsrpde.caching import compiled
from xsrpde.solvers.multifrontal import blas
from xsrpde.solvers.multifrontal.blas import LOWER, NOT_UNIT, PLAIN, RIGHT, TRANSPOSED
from xsrpde.solvers.multifrontal.fronts import Fronts, sizes


@compiled()
def substitute(fronts: Fronts, panels: Array, sides: Array, scratch: Array) -> None:
    """Overwrite `sides`, of shape (unknown, right-hand side), with the solution.

    BLAS sees that array transposed, so the factor is applied from the right. `scratch` has a row
    for each unknown of the longest border.
    """
    n_sides = sides.shape[1]
    on_border = (scratch, 0)
    for front in range(len(fronts.parent)):
        width, n_border = sizes(fronts, front)
        height = width + n_border
        first = fronts.pivot_start[front]
        on_pivots = (sides, first * n_sides)
        top = (panels, fronts.panel_start[front])
        bottom = (panels, fronts.panel_start[front] + width)

        blas.trsm(
            RIGHT, LOWER, TRANSPOSED, NOT_UNIT, n_sides, width, 1.0, top, height, on_pivots, n_sides
        )
        blas.gemm(
            PLAIN, TRANSPOSED, n_sides, n_border, width,
            1.0, on_pivots, n_sides, bottom, height, 0.0, on_border, n_sides,
        )  # fmt: skip
        for index in range(n_border):
            unknown = fronts.border[fronts.border_start[front] + index]
            for side in range(n_sides):
                sides[unknown, side] -= scratch[index, side]
        for unknown in range(first, first + fronts.n_negative[front]):
            for side in range(n_sides):
                sides[unknown, side] = -sides[unknown, side]

    for front in range(len(fronts.parent) - 1, -1, -1):
        width, n_border = sizes(fronts, front)
        height = width + n_border
        on_pivots = (sides, fronts.pivot_start[front] * n_sides)
        top = (panels, fronts.panel_start[front])
        bottom = (panels, fronts.panel_start[front] + width)

        for index in range(n_border):
            unknown = fronts.border[fronts.border_start[front] + index]
            for side in range(n_sides):
                scratch[index, side] = sides[unknown, side]
        blas.gemm(
            PLAIN, PLAIN, n_sides, width, n_border,
            -1.0, on_border, n_sides, bottom, height, 1.0, on_pivots, n_sides,
        )  # fmt: skip
        blas.trsm(
            RIGHT, LOWER, PLAIN, NOT_UNIT, n_sides, width, 1.0, top, height, on_pivots, n_sides
        )


@compiled(fastmath={"reassoc", "contract"})
def substitute_few(fronts: Fronts, panels: Array, sides: Array, scratch: Array) -> None:
    """The same for a few `sides`, of shape (right-hand side, unknown).

    BLAS would spend most of its time on packing the panels. `scratch` has a value for each unknown
    of the largest front.
    """
    for front in range(len(fronts.parent)):
        for side in range(len(sides)):
            _forwards(fronts, front, panels, sides[side], scratch)
    for front in range(len(fronts.parent) - 1, -1, -1):
        for side in range(len(sides)):
            _backwards(fronts, front, panels, sides[side], scratch)


# An unsigned index spares numba its test for a negative one, so the inner loops are vectorised.
@compiled(inline="always")
def _forwards(fronts: Fronts, front: int, panels: Array, side: Array, local: Array) -> None:
    width, n_border = sizes(fronts, front)
    height = width + n_border
    first = fronts.pivot_start[front]
    for index in range(height):
        local[index] = side[first + index] if index < width else 0.0
    for column in range(width):
        start = fronts.panel_start[front] + column * height
        value = local[column] / panels[start + column]
        side[first + column] = -value if column < fronts.n_negative[front] else value
        for row in range(column + 1, height):
            local[np.uint64(row)] -= value * panels[np.uint64(start + row)]
    for index in range(n_border):
        side[fronts.border[fronts.border_start[front] + index]] += local[width + index]


@compiled(inline="always")
def _backwards(fronts: Fronts, front: int, panels: Array, side: Array, local: Array) -> None:
    width, n_border = sizes(fronts, front)
    height = width + n_border
    first = fronts.pivot_start[front]
    for index in range(n_border):
        local[width + index] = side[fronts.border[fronts.border_start[front] + index]]
    for column in range(width - 1, -1, -1):
        start = fronts.panel_start[front] + column * height
        known = 0.0
        for row in range(column + 1, height):
            known += local[np.uint64(row)] * panels[np.uint64(start + row)]
        local[column] = (side[first + column] - known) / panels[start + column]
        side[first + column] = local[column]
