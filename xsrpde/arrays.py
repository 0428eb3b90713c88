"""Type aliases and small array helpers that every layer shares."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse array; SciPy ships no types
Geometry: TypeAlias = Any  # a shapely geometry


def blocks(length: int, size: float) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `range(length)`."""
    size = max(int(size), 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def transposed(matrices: Array) -> Array:
    """Each matrix of a stack, transposed."""
    return np.swapaxes(matrices, -1, -2)


def row(values: Array, index: Any) -> Any:
    """`values[index]`, where a leading axis of length 1 stands for every slice."""
    if len(values) > 1:
        return values[index]
    return values[0] if np.ndim(index) == 0 else values


def finite_rows(values: Array) -> Array:
    return np.asarray(np.isfinite(values).all(axis=-1))


def summed_by(group: Array, columns: Array) -> Array:
    """The sum of the rows of each group."""
    return np.column_stack([np.bincount(group, column) for column in columns.T])
