"""Operators on arrays of (time or spline, place, right-hand side), along one axis each."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from xsrpde.arrays import Array, Sparse

Linear: TypeAlias = Callable[[Array], Array]


def in_time(matrix: Array | Sparse, values: Array) -> Array:
    """A matrix, applied along the first axis."""
    product = matrix @ values.reshape(len(values), -1)
    return product.reshape(len(product), *values.shape[1:])


def in_space(operator: Linear, values: Array) -> Array:
    """An operator on columns, applied along the second axis in one call."""
    n_rows, n_places, n_sides = values.shape
    columns = np.ascontiguousarray(values.transpose(1, 0, 2)).reshape(n_places, -1)
    result = operator(columns).reshape(-1, n_rows, n_sides)
    return np.ascontiguousarray(result.transpose(1, 0, 2))


def dot(first: Array, second: Array) -> Array:
    """For each right-hand side."""
    return np.einsum("knc,knc->c", first, second)
