"""Integrals of the exponential of a field."""

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse
from xsrpde.geometry.triangulation import Triangulation, triangle_rule


def quadrature(mesh: Triangulation, degree: int) -> tuple[Sparse, Array]:
    """The basis at every triangle's quadrature points, and the area that each point stands for."""
    points, weights = triangle_rule(degree)
    count = len(mesh.triangles) * len(weights)
    entries = np.tile(points, (len(mesh.triangles), 1)).ravel(), np.repeat(mesh.triangles, len(weights), axis=0).ravel()
    basis = sp.csr_array((*entries, np.arange(0, 3 * count + 1, 3)), shape=(count, len(mesh.nodes)))
    return basis, np.outer(mesh.areas, weights).ravel()


def mean_exponential(corners: Array) -> Array:
    """The exact mean of `exp` over triangles, from a linear function's values at their corners."""
    low, middle, high = np.moveaxis(np.sort(corners, axis=-1), -1, 0)

    def chord(start: Array, end: Array) -> Array:
        gap = np.maximum(end - start, 1e-300)
        return -np.exp(end) * np.expm1(-gap) / gap

    # Twice the second divided difference of exp, or its series where that would cancel.
    centre, wide = (low + middle + high) / 3, high - low > 1e-3
    series = np.exp(centre) * (1 + ((corners - centre[..., None]) ** 2).sum(axis=-1) / 24)
    return np.where(wide, 2 * (chord(middle, high) - chord(low, middle)) / np.where(wide, high - low, 1.0), series)
