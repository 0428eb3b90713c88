"""Mass and operator matrices of linear triangles, by scikit-fem.

Each node i has a basis function ψᵢ, which is 1 there, 0 at the other nodes, and linear inside each
triangle. For the operator `Lf = -div(K∇f) + b·∇f + cf`, with diffusion K, advection b and
reaction c, the two matrices are

    mass      R₀[i, j] = ∫ ψᵢ ψⱼ
    operator  R₁[i, j] = ∫ ∇ψᵢ·K∇ψⱼ + ψᵢ b·∇ψⱼ + c ψᵢ ψⱼ
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.assembly.form.form import FormExtraParams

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
def _mass(trial: skfem.DiscreteField, test: skfem.DiscreteField, _: FormExtraParams) -> Array:
    return trial * test


@skfem.BilinearForm
def _operator(
    trial: skfem.DiscreteField, test: skfem.DiscreteField, given: FormExtraParams
) -> Array:
    """R₁'s integrand, for ψⱼ (`trial`) and ψᵢ (`test`). It skips the terms that are not given."""
    assert trial.grad is not None and test.grad is not None
    trial_x, trial_y = trial.grad
    test_x, test_y = test.grad
    if "xx" in given:
        total = given.xx * trial_x * test_x
        total = total + given.xy * (trial_x * test_y + trial_y * test_x)
        total = total + given.yy * trial_y * test_y
    else:
        total = trial_x * test_x + trial_y * test_y
    if "east" in given:
        total = total + (given.east * trial_x + given.north * trial_y) * test
    if "reaction" in given:
        total = total + given.reaction * trial * test
    return total


class Assembler:
    """Integrates each triangle alone, in its own east-north frame, on plane and globe alike."""

    def __init__(self, mesh: Triangulation) -> None:
        self._mesh = mesh
        # scikit-fem gets triangles that share no corners, in arrays with the short axis first.
        corners = mesh.shapes.reshape(-1, 2)
        triangles = np.arange(len(corners)).reshape(-1, 3)
        apart = skfem.MeshTri(corners.T.copy(), triangles.T.copy())
        self._basis = skfem.Basis(apart, skfem.ElementTriP1(), intorder=2)

    def mass(self) -> Sparse:
        """R₀, not lumped."""
        return self._assembled(_mass)

    def operator(self, coefficients: Coefficients) -> Sparse:
        """R₁, with a row for each test function."""
        fields: dict[str, Array] = {}
        if coefficients.diffusion is not None:
            fields["xx"] = coefficients.diffusion[:, 0, 0]
            fields["xy"] = coefficients.diffusion[:, 0, 1]
            fields["yy"] = coefficients.diffusion[:, 1, 1]
        if coefficients.advection is not None:
            fields["east"] = coefficients.advection[:, 0]
            fields["north"] = coefficients.advection[:, 1]
        if coefficients.reaction is not None:
            fields["reaction"] = coefficients.reaction

        shape = self._basis.dx.shape  # (triangle, quadrature point)
        at_points = {name: np.broadcast_to(value[:, None], shape) for name, value in fields.items()}
        return self._assembled(_operator, **at_points)

    def _assembled(self, form: skfem.BilinearForm, **fields: Array) -> Sparse:
        """The triangles' 3 × 3 matrices, added up at the nodes that they share."""
        entries = form.elemental(self._basis, **fields)
        node_of_corner = self._mesh.triangles.ravel().astype(np.int32, copy=False)
        rows, columns = node_of_corner[entries.indices]
        n_nodes = len(self._mesh.nodes)
        return sp.csr_array((entries.data, (rows, columns)), shape=(n_nodes, n_nodes))


def load_vector(mesh: Triangulation, forcing: Array) -> Array:
    """∫ u ψ for each basis function ψ, with u constant on each triangle."""
    thirds = np.repeat(forcing * mesh.areas / 3, 3)
    return np.bincount(mesh.triangles.ravel(), weights=thirds, minlength=len(mesh.nodes))


class _Flow(NamedTuple):
    """The advection b in each triangle, whose length along the flow is h."""

    direction: Array  # b / |b|, or zero in still water
    needed_diffusion: Array  # |b| h / 2; with less, the field oscillates from node to node
    diffusion: Array  # what K gives in that direction


def _flow(mesh: Triangulation, advection: Array, diffusion: Array | None) -> _Flow:
    speed = np.linalg.norm(advection, axis=1)
    moving = speed > 0
    direction = advection / np.where(moving, speed, 1.0)[:, None]
    corners_downstream = (mesh.shapes @ direction[..., None])[..., 0]
    length = np.ptp(corners_downstream, axis=1)

    if diffusion is None:
        along_flow = np.ones(len(speed))
    else:
        along_flow = np.einsum("ti,tij,tj->t", direction, diffusion, direction)
        along_flow = np.where(moving, along_flow, 1.0)
    return _Flow(direction, speed * length / 2, along_flow)


def peclet_numbers(mesh: Triangulation, pde: Coefficients) -> Array:
    """`|b| h / 2K` along the flow in each triangle. Above 1, the mesh is too coarse for it."""
    if pde.advection is None:
        return np.zeros(len(mesh.triangles))
    flow = _flow(mesh, pde.advection, pde.diffusion)
    return flow.needed_diffusion / flow.diffusion


def stabilised(mesh: Triangulation, pde: Coefficients) -> Coefficients:
    """With just enough diffusion added, along the flow alone, that no Péclet number is over 1."""
    if pde.advection is None:
        return pde
    flow = _flow(mesh, pde.advection, pde.diffusion)
    shortfall = np.maximum(flow.needed_diffusion - flow.diffusion, 0)
    added = shortfall[:, None, None] * flow.direction[:, :, None] * flow.direction[:, None, :]
    given = np.eye(2) if pde.diffusion is None else pde.diffusion
    return replace(pde, diffusion=added + given)
