"""Solving with the factor: up the tree with L, and back down with `S Lᵀ`."""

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
