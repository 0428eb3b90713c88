"""Folds for cross-validating a density, which keep together the events that are recorded at one place."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from xsrpde.arrays import Array

_CROWDED = 0.1  # the share of events in shared cells above which chance does not explain it


def heaps(positions: Array, area: float, resolution: float) -> Array:
    """A number for each event, shared by those that are far closer than a mesh edge and than chance puts them.

    Split between folds, a heap would predict itself, and the best smoothing would be none.
    """
    reach = min(0.05 * resolution, 0.1 * np.sqrt(area / len(positions)))
    cells = np.floor((positions - positions.min(axis=0)) / reach).astype(np.int64)
    keys = cells[:, 0]
    for axis in cells.T[1:]:
        keys = (
            keys * (axis.max() + 1) + axis
        )  # overflow only merges two cells, once in a great while
    _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) > (1 - _CROWDED / 2) * len(positions):
        return cell
    pairs = cKDTree(positions[first]).query_pairs(reach, output_type="ndarray")
    links = sp.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(first),) * 2)
    return connected_components(links, directed=False)[1][cell]


def heaped_share(heap: Array) -> float:
    """The share of events that are in heaps of three or more."""
    sizes = np.bincount(heap)
    return float(sizes[sizes > 2].sum() / len(heap))


def assign_folds(heap: Array, n_folds: int, rng: np.random.Generator) -> Array:
    return (rng.permutation(heap.max() + 1) % n_folds).astype(np.int16)[heap]
