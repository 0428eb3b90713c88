"""Folds for cross-validating a density.

Events are often recorded at one place, such as an address or the centre of a district. Split
between folds, such a heap would predict itself, and the best smoothing would be none. So each heap
goes into one fold whole.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from xsrpde.arrays import Array

_SHARE_OF_EDGE = 0.05  # events in a heap are within this much of a mesh edge,
_SHARE_OF_SPACING = 0.1  # and within this much of the spacing of evenly spread events
_CROWDED = 0.1  # the share of events in shared cells above which chance does not explain it
_SMALLEST_HEAP = 3  # that is counted, since chance makes pairs


def heaps(positions: Array, area: float, resolution: float) -> Array:
    """A number for each event, which it shares with those that are all but at the same place."""
    even_spacing = np.sqrt(area / len(positions))
    reach = min(_SHARE_OF_EDGE * resolution, _SHARE_OF_SPACING * even_spacing)
    keys = _cell_keys(positions, reach)
    _, first_event, cell_of_event = np.unique(keys, return_index=True, return_inverse=True)
    n_cells = len(first_event)
    # Two events that share a cell make one cell fewer.
    if n_cells > (1 - _CROWDED / 2) * len(positions):
        return cell_of_event

    # A heap may lie across the side of a cell, so join the cells that are within reach.
    pairs = cKDTree(positions[first_event]).query_pairs(reach, output_type="ndarray")
    links = sp.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(n_cells, n_cells))
    _, heap_of_cell = connected_components(links, directed=False)
    return heap_of_cell[cell_of_event]


def _cell_keys(positions: Array, size: float) -> Array:
    """An integer for the cell of a regular grid that each position is in."""
    cells = np.floor((positions - positions.min(axis=0)) / size).astype(np.int64)
    keys = cells[:, 0]
    for along_axis in cells.T[1:]:
        # Overflow only merges two cells, once in a great while.
        keys = keys * (along_axis.max() + 1) + along_axis
    return keys


def heaped_share(heap: Array) -> float:
    """The share of events that are in heaps of three or more."""
    sizes = np.bincount(heap)
    return float(sizes[sizes >= _SMALLEST_HEAP].sum() / len(heap))


def assign_folds(heap: Array, n_folds: int, rng: np.random.Generator) -> Array:
    """Each event's fold. The heaps are dealt out evenly, in a random order."""
    n_heaps = heap.max() + 1
    fold_of_heap = (rng.permutation(n_heaps) % n_folds).astype(np.int32)
    return fold_of_heap[heap]
