"""Mass and operator matrices of linear triangles, by scikit-fem."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem

from xsrpde.arrays import Array, Sparse
from xsrpde.geometry.triangulation import Triangulation


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Of `Lf = -div(K∇f) + b·∇f + cf` and the forcing u, for each triangle. None is the default."""

    diffusion: Array | None = None  # (triangle, 2, 2)
    advection: Array | None = None  # (triangle, 2)
    reaction: Array | None = None  # (triangle,)
    forcing: Array | None = None  # (triangle,)
    dirichlet: Array | None = None  # (node,), NaN where the value is free


@skfem.BilinearForm
def _mass(u: Any, v: Any, _: Any) -> Any:
    return u * v


@skfem.BilinearForm
def _operator(u: Any, v: Any, w: Any) -> Any:
    du, dv = u.grad, v.grad
    if "xx" in w:
        total = w.xx * du[0] * dv[0] + w.xy * (du[0] * dv[1] + du[1] * dv[0]) + w.yy * du[1] * dv[1]
    else:
        total = du[0] * dv[0] + du[1] * dv[1]
    if "east" in w:
        total = total + (w.east * du[0] + w.north * du[1]) * v
    return total + w.reaction * u * v if "reaction" in w else total


class Assembler:
    """Each triangle is integrated alone, in its own east-north frame, so one path serves plane and globe."""

    def __init__(self, mesh: Triangulation) -> None:
        self._mesh = mesh
        corners = np.arange(mesh.triangles.size).reshape(-1, 3)
        apart = skfem.MeshTri(mesh.shapes.reshape(-1, 2).T.copy(), corners.T.copy())
        self._basis = skfem.Basis(apart, skfem.ElementTriP1(), intorder=2)

    def mass(self) -> Sparse:
        return self._joined(_mass)

    def operator(self, coefficients: Coefficients) -> Sparse:
        """R₁, with a row for each test function."""
        fields: dict[str, Array] = {}
        if (tensor := coefficients.diffusion) is not None:
            fields.update(xx=tensor[:, 0, 0], xy=tensor[:, 0, 1], yy=tensor[:, 1, 1])
        if (velocity := coefficients.advection) is not None:
            fields.update(east=velocity[:, 0], north=velocity[:, 1])
        if coefficients.reaction is not None:
            fields.update(reaction=coefficients.reaction)
        shape = self._basis.dx.shape
        at_points = {name: np.broadcast_to(value[:, None], shape) for name, value in fields.items()}
        return self._joined(_operator, **at_points)

    def _joined(self, form: Any, **fields: Array) -> Sparse:
        parts = form.elemental(self._basis, **fields)
        rows, columns = self._mesh.triangles.ravel().astype(np.int32)[parts.indices]
        return sp.csr_array((parts.data, (rows, columns)), shape=(len(self._mesh.nodes),) * 2)


def load_vector(mesh: Triangulation, forcing: Array) -> Array:
    """∫ u ψ for each basis function ψ, with u constant on each triangle."""
    return np.bincount(
        mesh.triangles.ravel(), np.repeat(forcing * mesh.areas / 3, 3), len(mesh.nodes)
    )


def _along_flow(mesh: Triangulation, pde: Coefficients) -> tuple[Array, Array, Array]:
    """The flow's direction, the diffusion that it needs, and the diffusion that it has."""
    assert pde.advection is not None
    speed = np.linalg.norm(pde.advection, axis=1)
    direction = pde.advection / np.where(speed > 0, speed, 1.0)[:, None]
    length = np.ptp((mesh.shapes @ direction[..., None])[..., 0], axis=1)
    present = np.ones(len(speed))
    if pde.diffusion is not None:
        present = np.where(
            speed > 0, np.einsum("ti,tij,tj->t", direction, pde.diffusion, direction), 1.0
        )
    return direction, speed * length / 2, present


def peclet_numbers(mesh: Triangulation, pde: Coefficients) -> Array:
    if pde.advection is None:
        return np.zeros(len(mesh.triangles))
    _, needed, present = _along_flow(mesh, pde)
    return needed / present


def stabilised(mesh: Triangulation, pde: Coefficients) -> Coefficients:
    if pde.advection is None:
        return pde
    direction, needed, present = _along_flow(mesh, pde)
    added = (
        np.maximum(needed - present, 0)[:, None, None]
        * direction[:, :, None]
        * direction[:, None, :]
    )
    return replace(pde, diffusion=added + (np.eye(2) if pde.diffusion is None else pde.diffusion))
