"""The area that a grid's valid cells cover.

The cells are joined in index space, where their corners are whole numbers and so meet exactly.
Only then are the corners moved to their coordinates.
"""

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
_OVERLAP = 1e-3  # of a sliver's width; enough to bridge rounding
_FLANKED = 0.7  # the share of a sliver's outline, at least, that runs through valid cells


def cell_edges(centres: Array) -> Array:
    """Along the first axis: midpoints, with half a cell added at each end."""
    before_first = 2 * centres[:1] - centres[1:2]
    after_last = 2 * centres[-1:] - centres[-2:-1]
    padded = np.concatenate([before_first, centres, after_last])
    return (padded[1:] + padded[:-1]) / 2


def _joined_cells(valid: Array) -> Geometry:
    """The valid cells as one polygon, in (column, row) indices of their corners."""
    # A box for each run of valid cells in a row makes far fewer to join than a box for each cell.
    change = np.diff(np.pad(valid, ((0, 0), (1, 1))).astype(np.int8), axis=1)
    row, start = np.nonzero(change == 1)
    _, stop = np.nonzero(change == -1)
    return shapely.union_all(shapely.box(start, row, stop, row + 1))


def rectilinear_footprint(x: Array, y: Array, valid: Array, surface: Surface) -> Region:
    """For 1-D axes, and `valid` of shape (y, x)."""
    x_order = np.argsort(x)
    y_order = np.argsort(y)
    x = x[x_order]
    y = y[y_order]
    valid = valid[np.ix_(y_order, x_order)]

    if surface.curved:
        x, valid = _rejoined_across_seam(x, valid)
        x_edges = _longitude_edges(x)
        y_edges = _latitude_edges(y)
    else:
        x_edges = cell_edges(x)
        y_edges = cell_edges(y)

    def place(index: Array) -> Array:
        column, row = index.astype(int).T
        return np.column_stack([x_edges[column], y_edges[row]])

    polygon = shapely.transform(_joined_cells(valid), place)
    return Region.of(repaired(polygon), surface)


def _rejoined_across_seam(longitude: Array, valid: Array) -> tuple[Array, Array]:
    """Sorting leaves a gap in a region that the seam splits. Start the columns after that gap."""
    steps = np.diff(np.r_[longitude, longitude[0] + 360])
    has_gap = steps.max() > 2 * np.median(steps)
    within_one_turn = steps[-1] >= 0
    if not (has_gap and within_one_turn):
        return longitude, valid
    first = (int(steps.argmax()) + 1) % len(longitude)
    rejoined = np.r_[longitude[first:], longitude[:first] + 360]
    return rejoined, np.roll(valid, -first, axis=1)


def _longitude_edges(longitude: Array) -> Array:
    """Ends that are within half a cell of meeting round the globe are made to meet exactly."""
    edges = cell_edges(longitude)
    cell = np.median(np.diff(longitude))
    if abs(edges[-1] - edges[0] - 360) < cell / 2:
        edges[-1] = edges[0] + 360
    return edges


def _latitude_edges(latitude: Array) -> Array:
    """An edge that is past a pole, or within a quarter of a cell of it, is put on it."""
    edges = cell_edges(latitude)
    cell = np.median(np.diff(latitude))
    near_pole = 90 - np.abs(edges) < cell / 4
    return np.where(near_pole, np.copysign(90, edges), edges)


def curvilinear_footprint(xy: Array, valid: Array, surface: Surface) -> Region:
    """For 2-D coordinates `xy` of shape (row, column, 2), which may be NaN."""
    corners = _cell_corners(xy, surface)
    if not surface.curved:
        return Region(repaired(_placed_cells(valid, corners)), surface)

    tiles = []
    for rows in blocks(valid.shape[0], _TILE):
        for columns in blocks(valid.shape[1], _TILE):
            if valid[rows, columns].any():
                tile = _placed_cells(valid[rows, columns], corners[rows.start :, columns.start :])
                tiles.append(globe.unwrapped(tile))
    polygon = globe.contiguous(polygonal(shapely.union_all(tiles)))
    cell = np.sqrt(polygon.area / valid.sum())
    return Region(_without_slivers(polygon, _SLIVER * cell), surface)


def _cell_corners(xy: Array, surface: Surface) -> Array:
    """(row + 1, column + 1, 2). Positions are averaged, as longitudes jump at the seam."""
    centres = _filled(surface.embed(xy))
    corners = cell_edges(cell_edges(centres).swapaxes(0, 1)).swapaxes(0, 1)
    return surface.coordinates(corners)


def _placed_cells(valid: Array, corners: Array) -> Geometry:
    """The valid cells as one polygon, in coordinates. Both arrays start at the same cell."""

    def place(index: Array) -> Array:
        column, row = np.rint(index).astype(int).T
        return corners[row, column]

    # The grid's lines bend, so the outline needs a vertex at every corner that it passes.
    outline = shapely.segmentize(_joined_cells(valid), 1.0)
    return shapely.transform(outline, place)


def _without_slivers(polygon: Geometry, width: float) -> Geometry:
    """Close the long, thin gaps where the grid's ends meet.

    Cells that touch at a corner stay apart, as the gaps beside that corner are short.
    """
    closed = polygon.buffer(width / 2, join_style="mitre").buffer(-width / 2, join_style="mitre")
    gaps = polygon_parts(closed.difference(polygon))
    long_gaps = gaps[shapely.minimum_bounding_radius(gaps) > 2 * width]
    patches = shapely.buffer(long_gaps, width * _OVERLAP, join_style="mitre")

    # Rounding leaves hairs along every shore too, but a sliver has valid cells on both sides.
    outline_inside = shapely.intersection(shapely.boundary(patches), polygon)
    flanked = shapely.length(outline_inside) > _FLANKED * shapely.length(patches)
    patched = shapely.union_all([polygon, *patches[flanked]])
    return globe.contiguous(polygonal(patched))


def _filled(positions: Array) -> Array:
    """Positions with the missing ones continued in a straight line from their neighbours."""
    positions = positions.copy()
    # A pass fills one more cell in each direction, and writes through the views.
    for axis in (0, 1, 0, 1):
        forwards = positions.swapaxes(0, axis)
        for view in (forwards, forwards[::-1]):
            continued = 2 * view[1:-1] - view[:-2]
            np.copyto(view[2:], continued, where=np.isnan(view[2:]))

    # Those further from any known position only have to be finite.
    missing = np.isnan(positions).any(axis=-1)
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return positions[tuple(nearest)]
