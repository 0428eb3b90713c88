"""The area that a grid's valid cells cover."""

import numpy as np
import shapely
from scipy import ndimage

from xsrpde.arrays import Array, Geometry, blocks
from xsrpde.geometry import globe
from xsrpde.geometry.polygons import polygon_parts, polygonal, repaired
from xsrpde.geometry.region import Region
from xsrpde.geometry.surface import Surface

_TILE = 12  # cells; a tile of a global grid is small enough to unwrap by itself
_SLIVER = 0.1  # of a cell; a grid that folds onto itself leaves gaps up to this wide


def cell_edges(centres: Array) -> Array:
    """Along the first axis: midpoints, with half a cell added at each end."""
    padded = np.concatenate(
        [2 * centres[:1] - centres[1:2], centres, 2 * centres[-1:] - centres[-2:-1]]
    )
    return (padded[1:] + padded[:-1]) / 2


def _cells(valid: Array) -> Geometry:
    """The valid cells as one polygon, in (column, row) indices of their corners."""
    change = np.diff(np.pad(valid, ((0, 0), (1, 1))).astype(np.int8), axis=1)
    row, start = np.nonzero(change == 1)
    return shapely.union_all(shapely.box(start, row, np.nonzero(change == -1)[1], row + 1))


def rectilinear_footprint(x: Array, y: Array, valid: Array, surface: Surface) -> Region:
    """For 1-D axes, and `valid` of shape (y, x)."""
    x_order, y_order = np.argsort(x), np.argsort(y)
    x, y, valid = x[x_order], y[y_order], valid[np.ix_(y_order, x_order)]
    if surface.curved:
        steps = np.diff(np.r_[x, x[0] + 360])
        if steps.max() > 2 * np.median(steps) and steps[-1] >= 0:  # a region that the seam splits
            first = (int(steps.argmax()) + 1) % len(x)
            x, valid = np.r_[x[first:], x[:first] + 360], np.roll(valid, -first, axis=1)
    x_edges, y_edges = cell_edges(x), cell_edges(y)
    if surface.curved:
        if abs(x_edges[-1] - x_edges[0] - 360) < np.median(np.diff(x)) / 2:
            x_edges[-1] = x_edges[0] + 360
        near_pole = 90 - np.abs(y_edges) < np.median(np.diff(y)) / 4
        y_edges = np.where(near_pole, np.copysign(90, y_edges), y_edges)

    def place(index: Array) -> Array:
        return np.column_stack([x_edges[index[:, 0].astype(int)], y_edges[index[:, 1].astype(int)]])

    return Region.of(repaired(shapely.transform(_cells(valid), place)), surface)


def curvilinear_footprint(xy: Array, valid: Array, surface: Surface) -> Region:
    """For 2-D coordinates `xy` of shape (row, column, 2), which may be NaN."""
    centres = _filled(surface.embed(xy))
    corners = cell_edges(cell_edges(centres).swapaxes(0, 1)).swapaxes(0, 1)
    corners = surface.coordinates(corners)

    def placed(cells: Geometry, offset: tuple[int, int]) -> Geometry:
        def place(index: Array) -> Array:
            column, row = (np.rint(index).astype(int) + offset).T
            return corners[row, column]

        return shapely.transform(shapely.segmentize(cells, 1.0), place)

    if not surface.curved:
        return Region(repaired(placed(_cells(valid), (0, 0))), surface)
    tiles = [
        globe.unwrapped(placed(_cells(valid[rows, columns]), (columns.start, rows.start)))
        for rows in blocks(valid.shape[0], _TILE)
        for columns in blocks(valid.shape[1], _TILE)
        if valid[rows, columns].any()
    ]
    polygon = globe.contiguous(polygonal(shapely.union_all(tiles)))
    return Region(_without_slivers(polygon, _SLIVER * np.sqrt(polygon.area / valid.sum())), surface)


def _without_slivers(polygon: Geometry, width: float) -> Geometry:
    """Close the long, thin gaps where the grid's ends meet. Cells that touch at a corner stay apart."""
    closed = polygon.buffer(width / 2, join_style="mitre").buffer(-width / 2, join_style="mitre")
    gaps = polygon_parts(closed.difference(polygon))
    # Rounding leaves hairs along every shore too, but a sliver has water on both sides.
    grown = shapely.buffer(gaps, width * 1e-3, join_style="mitre")
    long = shapely.minimum_bounding_radius(gaps) > 2 * width
    flanked = shapely.length(
        shapely.intersection(shapely.boundary(grown[long]), polygon)
    ) > 0.7 * shapely.length(grown[long])
    return globe.contiguous(polygonal(shapely.union_all([polygon, *grown[long][flanked]])))


def _filled(positions: Array) -> Array:
    """Positions with the missing ones continued in a straight line from their neighbours."""
    positions = positions.copy()
    for axis in (0, 1, 0, 1):
        view = positions.swapaxes(0, axis)
        for ordered in (view, view[::-1]):
            guess = 2 * ordered[1:-1] - ordered[:-2]
            np.copyto(ordered[2:], guess, where=np.isnan(ordered[2:]))
    missing = np.isnan(positions).any(axis=-1)
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return positions[tuple(nearest)]
