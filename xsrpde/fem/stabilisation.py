"""Streamline diffusion, for advection that the mesh cannot resolve. It is zero where the mesh can."""

from dataclasses import replace

import numpy as np

from xsrpde.arrays import Array
from xsrpde.fem.assembly import Coefficients
from xsrpde.geometry.triangulation import Triangulation


def _along_flow(mesh: Triangulation, pde: Coefficients) -> tuple[Array, Array, Array]:
    """The flow's direction, the diffusion that it needs, and the diffusion that it has."""
    assert pde.advection is not None
    speed = np.linalg.norm(pde.advection, axis=1)
    direction = pde.advection / np.where(speed > 0, speed, 1.0)[:, None]
    length = np.ptp((mesh.shapes @ direction[..., None])[..., 0], axis=1)
    present = np.ones(len(speed))
    if pde.diffusion is not None:
        present = np.where(speed > 0, np.einsum("ti,tij,tj->t", direction, pde.diffusion, direction), 1.0)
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
    added = np.maximum(needed - present, 0)[:, None, None] * direction[:, :, None] * direction[:, None, :]
    return replace(pde, diffusion=added + (np.eye(2) if pde.diffusion is None else pde.diffusion))
