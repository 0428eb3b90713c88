"""Type aliases and small array helpers that every layer shares."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse array; SciPy ships no types
Geometry: TypeAlias = Any  # a shapely geometry

#: Its multiples, less their whole parts, spread evenly and fall in with no period.
GOLDEN = (np.sqrt(5) - 1) / 2


def blocks(length: int, size: float) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `range(length)`."""
    size = max(int(size), 1)
    starts = range(0, length, size)
    return (slice(start, min(start + size, length)) for start in starts)


def spread_over(count: int, most: int) -> Array:
    """Some positions below `count`, which fall in with no season."""
    if count <= most:
        return np.arange(count)
    return np.unique((np.arange(most) * GOLDEN % 1 * count).astype(int))


def transposed(matrices: Array) -> Array:
    """Each matrix of a stack, transposed."""
    return np.swapaxes(matrices, -1, -2)


def held(gram: Array) -> Array:
    """Gram matrices with 1 on the diagonal for a column of zeros, whose coefficient is then 0."""
    is_zero = np.diagonal(gram, axis1=-2, axis2=-1) == 0
    if not is_zero.any():
        return gram
    return gram + is_zero[..., None] * np.eye(*gram.shape[-2:])


def row(values: Array, index: int | np.integer | Array) -> Any:
    """`values[index]`, where a leading axis of length 1 stands for every slice."""
    if len(values) > 1:
        return values[index]
    if np.ndim(index) == 0:
        return values[0]
    # The axis stays, to broadcast against the chosen slices without a copy for each.
    return values


def finite_rows(values: Array) -> Array:
    """Whether each row is finite throughout."""
    return np.asarray(np.isfinite(values).all(axis=-1))


def summed_by(group: Array, columns: Array, n_groups: int = 0) -> Array:
    """The sum of the rows of each group, of which there are at least `n_groups`."""
    sums = [np.bincount(group, weights=column, minlength=n_groups) for column in columns.T]
    return np.column_stack(sums)
