"""Inside a task: the linear predictor, and its variance, at a block of a map's points."""

from dataclasses import dataclass

import numpy as np

from xsrpde.arrays import Array, transposed
from xsrpde.geometry.locate import Located, interpolate
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.labelled.mesh import Mesh, triangulation_of
from xsrpde.solvers.selected import quadratic_form


@dataclass(frozen=True)
class Points:
    """Its methods take arrays over the whole block, and give values at the points `inside`."""

    mesh: Triangulation
    located: Located
    inside: Array
    size: int

    def predictor(
        self, field: Array, design: Array, coef: Array, offset: Array | None
    ) -> tuple[Array, Array]:
        """`ψᵀf`, and `ψᵀf + wᵀβ + offset`."""
        from_field = interpolate(self.mesh, self.located, field)
        linear = from_field + (design[:, self.inside] @ coef[..., None])[..., 0]
        if offset is not None:
            linear = linear + offset[:, self.inside]
        return from_field, linear

    def variance(self, design: Array, inverse: Array, absorbed: Array, covariance: Array) -> Array:
        """`σ² ψᵀ(A + λP)⁻¹ψ + (w - Hψ)ᵀ cov(β) (w - Hψ)`."""
        in_field = transposed(interpolate(self.mesh, self.located, absorbed))
        unabsorbed = design[:, self.inside] - in_field
        from_coefficients = (unabsorbed @ covariance * unabsorbed).sum(axis=2)
        return quadratic_form(self.mesh, self.located, inverse) + from_coefficients

    def spread_out(self, values: Array) -> Array:
        """Values of shape (slice, point inside, ...) over the whole block, with NaN outside."""
        full = np.full((len(values), self.size, *values.shape[2:]), np.nan)
        full[:, self.inside] = values
        return full


def on_mesh(mesh: Mesh, triangle: Array, barycentric: Array) -> Points:
    inside = np.flatnonzero(triangle[0] >= 0)
    located = Located(triangle[0, inside], barycentric[0, inside])
    return Points(triangulation_of(mesh), located, inside, triangle.shape[1])
