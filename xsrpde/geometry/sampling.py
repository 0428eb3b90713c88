"""Reading a grid's values at points.

A point's stencil is the four cells round it, each with a weight. It depends only on the grid's
coordinates, so one stencil serves every slice of the values. A point off the grid has NaN weights.
"""

import numpy as np
from scipy.spatial import cKDTree

from xsrpde.arrays import Array, finite_rows
from xsrpde.geometry.footprint import cell_edges
from xsrpde.geometry.surface import Surface, seam_opposite, wrap

_STENCIL = 4  # cells
_ON_CENTRE = 1e-6  # of a cell: a point this near a cell's centre takes that cell's value exactly
_UNEVEN = 0.01  # of a cell: the furthest that a centre may be from its place on an even axis
_SAME_LONGITUDE = 1e-6  # degrees
_WIDEST_SEAM = 1.5  # cells between an axis's two ends, below which it goes round the globe
_CELL_REACH = 0.6  # of a cell's diagonal: a point further than this from every centre is outside
_TINY = 1e-200


def regular_step(centres: Array) -> float | None:
    """The spacing of an axis, if it is even but for single-precision rounding."""
    step = (centres[-1] - centres[0]) / (len(centres) - 1)
    departures = np.abs(centres - centres[0] - step * np.arange(len(centres)))
    if departures.max() < _UNEVEN * abs(step):
        return float(step)
    return None


class Axis:
    """Cell centres along one direction, in any order. A longitude may wrap round the globe."""

    def __init__(self, centres: Array, longitude: bool = False) -> None:
        self._longitude = longitude
        if longitude:
            centres = np.unwrap(centres, period=360)
        #: The centres in rising order, and the index that each has in the grid.
        self.centres, self.cells = np.unique(centres, return_index=True)
        if longitude and self._ends_are_neighbours():
            # Repeat the first cell a turn on, so that points between the ends have one each side.
            self.centres = np.r_[self.centres, self.centres[0] + 360]
            self.cells = np.r_[self.cells, self.cells[0]]

    def _ends_are_neighbours(self) -> bool:
        gap = self.centres[0] + 360 - self.centres[-1]
        steps = np.diff(self.centres)
        return bool(_SAME_LONGITUDE < gap < _WIDEST_SEAM * np.median(steps))

    def neighbours(self, at: Array) -> tuple[Array, Array]:
        """The two cells round each position, and their weights: NaN beyond the outer edges."""
        edges = cell_edges(self.centres)
        if self._longitude:
            at = wrap(at, seam_opposite(edges[0], edges[-1]))

        position = self._fractional_index(at)
        last_pair = len(self.centres) - 2
        lower = np.minimum(np.nan_to_num(position).astype(int), last_pair)
        cells = self.cells[np.column_stack([lower, lower + 1])]

        slack = _ON_CENTRE * (edges[1] - edges[0])
        inside = (at >= edges[0] - slack) & (at <= edges[-1] + slack)
        share = np.where(inside, position - lower, np.nan)
        return cells, np.column_stack([1 - share, share])

    def _fractional_index(self, at: Array) -> Array:
        position = np.interp(at, self.centres, np.arange(len(self.centres)))
        nearest = np.rint(position)
        return np.where(np.abs(position - nearest) < _ON_CENTRE, nearest, position)


def nearest_cell(values: Array, x: Array, y: Array, surface: Surface, xy: Array) -> Array:
    """The value of the cell that each point is in. Even axes need no search."""
    x_step = regular_step(x) if x.ndim == 1 else None
    y_step = regular_step(y) if x.ndim == 1 else None
    if x_step is None or y_step is None:
        cells, weights = stencil(x, y, surface, xy)
        return sample(values.ravel(), cells, weights, nearest=True)

    at_x, at_y = xy.T
    if surface.curved:
        at_x = wrap(at_x, seam_opposite(x[0], x[-1]))
    column, inside_x = _cell_on_even_axis(at_x, x, x_step)
    row, inside_y = _cell_on_even_axis(at_y, y, y_step)
    return np.where(inside_x & inside_y, values.take(row * len(x) + column), np.nan)


def _cell_on_even_axis(at: Array, centres: Array, step: float) -> tuple[Array, Array]:
    """A valid index for each position, and whether the position is really in that cell."""
    position = (at - centres[0]) / step + 0.5
    inside = (position >= 0) & (position <= len(centres))
    # Unlike `clip`, these turn NaN into a valid index too.
    index = np.fmin(np.fmax(position, 0), len(centres) - 1).astype(np.intp)
    return index, inside


def stencil(x: Array, y: Array, surface: Surface, xy: Array) -> tuple[Array, Array]:
    """For each point, cells of the flattened (y, x) grid and their weights."""
    if x.ndim == 1:
        return _bilinear_stencil(Axis(x, longitude=surface.curved), Axis(y), len(x), xy)
    centres = surface.embed(np.stack([x, y], axis=-1))
    return _scattered_stencil(centres, surface.embed(xy))


def _bilinear_stencil(x: Axis, y: Axis, n_columns: int, xy: Array) -> tuple[Array, Array]:
    columns, column_weights = x.neighbours(xy[:, 0])
    rows, row_weights = y.neighbours(xy[:, 1])
    cells = rows[:, :, None] * n_columns + columns[:, None, :]
    weights = row_weights[:, :, None] * column_weights[:, None, :]
    return cells.reshape(-1, _STENCIL), weights.reshape(-1, _STENCIL)


def _scattered_stencil(centres: Array, points: Array) -> tuple[Array, Array]:
    """For 2-D coordinates: the four nearest cells, by inverse squared distance."""
    flat = centres.reshape(-1, centres.shape[-1])
    known = np.flatnonzero(finite_rows(flat))
    # The tree refuses NaN, so such points are looked up at the origin and discarded below.
    finite = finite_rows(points)[:, None]
    distance, near = cKDTree(flat[known]).query(np.where(finite, points, 0.0), k=_STENCIL)

    to_nearest = distance[:, :1]
    diagonal = _cell_diagonals(centres, known)[near[:, :1]]
    on_centre = to_nearest < _ON_CENTRE * diagonal
    on_grid = finite & (to_nearest <= _CELL_REACH * diagonal)

    only_nearest = np.arange(_STENCIL) == 0
    weights = np.where(on_centre, only_nearest, 1 / (distance**2 + _TINY))
    return known[near], np.where(on_grid, weights, np.nan)


def _cell_diagonals(centres: Array, known: Array) -> Array:
    """For the known cells. One beside a cell with no coordinates gets the median."""

    def sides(axis: int) -> Array:
        return np.linalg.norm(np.gradient(centres, axis=axis), axis=-1).ravel()[known]

    diagonals = np.hypot(sides(0), sides(1))
    return np.where(np.isnan(diagonals), np.nanmedian(diagonals), diagonals)


def sample(values: Array, cells: Array, weights: Array, nearest: bool = False) -> Array:
    """Values (..., cell) at the points. Beside a missing cell, the others share its weight."""
    found = values[..., cells]
    weights = np.where(np.isnan(found) | np.isnan(weights), 0.0, weights)
    if nearest:
        heaviest = np.arange(weights.shape[-1]) == weights.argmax(axis=-1)[..., None]
        weights = heaviest & (weights > 0)

    total_weight = weights.sum(axis=-1)
    # A weight of zero would not cancel a NaN.
    weighted_sum = (np.where(weights > 0, found, 0.0) * weights).sum(axis=-1)
    missing = np.full(total_weight.shape, np.nan)
    return np.divide(weighted_sum, total_weight, out=missing, where=total_weight > 0)
