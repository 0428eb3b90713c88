"""Reading a grid's values at points."""

import numpy as np
from scipy.spatial import cKDTree

from xsrpde.arrays import Array, finite_rows
from xsrpde.geometry.footprint import cell_edges
from xsrpde.geometry.surface import Surface, wrap

_ON_CENTRE = 1e-6  # of a cell: a point this near a cell's centre takes that cell's value exactly


def regular_step(centres: Array) -> float | None:
    """The spacing of an axis, if it is even but for single-precision rounding."""
    step = (centres[-1] - centres[0]) / (len(centres) - 1)
    return (
        float(step)
        if np.abs(centres - centres[0] - step * np.arange(len(centres))).max() < 0.01 * abs(step)
        else None
    )


class Axis:
    """Cell centres along one direction, in any order. A longitude may wrap round the globe."""

    def __init__(self, centres: Array, longitude: bool = False) -> None:
        self._longitude = longitude
        if longitude:
            centres = np.unwrap(centres, period=360)
        self.centres, self.cells = np.unique(centres, return_index=True)
        steps = np.diff(self.centres)
        if longitude and 1e-6 < self.centres[0] + 360 - self.centres[-1] < 1.5 * np.median(steps):
            self.centres, self.cells = (
                np.r_[self.centres, self.centres[0] + 360],
                np.r_[self.cells, self.cells[0]],
            )

    def neighbours(self, at: Array) -> tuple[Array, Array]:
        """The two cells round each position, and their weights. Beyond the outer edges these are NaN."""
        edges = cell_edges(self.centres)
        if self._longitude:
            at = wrap(at, (edges[0] + edges[-1]) / 2 - 180)
        position = np.interp(at, self.centres, np.arange(len(self.centres)))
        position = np.where(
            np.abs(position - np.rint(position)) < _ON_CENTRE, np.rint(position), position
        )
        lower = np.minimum(np.nan_to_num(position).astype(int), len(self.centres) - 2)
        slack = _ON_CENTRE * (edges[1] - edges[0])
        share = np.where(
            (at >= edges[0] - slack) & (at <= edges[-1] + slack), position - lower, np.nan
        )
        return self.cells[np.column_stack([lower, lower + 1])], np.column_stack([1 - share, share])


def nearest_cell(values: Array, x: Array, y: Array, surface: Surface, xy: Array) -> Array:
    """The value of the cell that each point is in. Even axes need no search."""
    steps = [regular_step(axis) for axis in (x, y)] if x.ndim == 1 else [None]
    if None in steps:
        return sample(values.ravel(), *stencil(x, y, surface, xy), nearest=True)
    along = (wrap(xy[:, 0], (x[0] + x[-1]) / 2 - 180) if surface.curved else xy[:, 0], xy[:, 1])
    column, row = ((at - axis[0]) / step + 0.5 for at, axis, step in zip(along, (x, y), steps))
    inside = (column >= 0) & (column <= len(x)) & (row >= 0) & (row <= len(y))
    column, row = (
        np.fmin(np.fmax(at, 0), len(axis) - 1).astype(np.intp)
        for at, axis in ((column, x), (row, y))
    )
    return np.where(inside, values.take(row * len(x) + column), np.nan)


def stencil(x: Array, y: Array, surface: Surface, xy: Array) -> tuple[Array, Array]:
    """For each point, cells of the flattened (y, x) grid and their weights."""
    if x.ndim == 1:
        columns, across = Axis(x, surface.curved).neighbours(xy[:, 0])
        rows, up = Axis(y).neighbours(xy[:, 1])
        cells = rows[:, :, None] * len(x) + columns[:, None, :]
        return cells.reshape(-1, 4), (up[:, :, None] * across[:, None, :]).reshape(-1, 4)
    return _scattered_stencil(surface.embed(np.stack([x, y], axis=-1)), surface.embed(xy))


def _scattered_stencil(centres: Array, points: Array) -> tuple[Array, Array]:
    """For 2-D coordinates: the four nearest cells, by inverse squared distance."""
    flat = centres.reshape(-1, centres.shape[-1])
    known, finite = np.flatnonzero(finite_rows(flat)), finite_rows(points)
    distance, near = cKDTree(flat[known]).query(np.where(finite[:, None], points, 0.0), k=4)
    steps = [
        np.linalg.norm(np.gradient(centres, axis=axis), axis=-1).ravel()[known] for axis in (0, 1)
    ]
    diagonal = np.hypot(*steps)
    diagonal = np.where(np.isnan(diagonal), np.nanmedian(diagonal), diagonal)[near[:, :1]]
    weights = np.where(
        distance[:, :1] < _ON_CENTRE * diagonal, np.arange(4) == 0, 1 / (distance**2 + 1e-200)
    )
    return known[near], np.where(
        finite[:, None] & (distance[:, :1] <= 0.6 * diagonal), weights, np.nan
    )


def sample(values: Array, cells: Array, weights: Array, nearest: bool = False) -> Array:
    """Values (..., cell) at the points. Beside a missing cell, the others share its weight."""
    found = values[..., cells]
    weights = np.where(np.isnan(found) | np.isnan(weights), 0.0, weights)
    if nearest:
        weights = (weights > 0) & (
            np.arange(weights.shape[-1]) == weights.argmax(axis=-1)[..., None]
        )
    total = weights.sum(axis=-1)
    summed = (np.where(weights > 0, found, 0.0) * weights).sum(axis=-1)
    return np.divide(summed, total, out=np.full(total.shape, np.nan), where=total > 0)
