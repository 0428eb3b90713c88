"""Mass and operator matrices of linear triangles, whose integrals have closed forms.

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

from xsrpde.arrays import Array, Sparse
from xsrpde.geometry.triangulation import Triangulation

_MEAN_PRODUCTS = (1 + np.eye(3)) / 12  # of two corners' basis functions, over any triangle
_STIFFEST = 1e7  # times the penalty at a typical node
_MOST_BALLAST = 1e-3  # of a typical node's mass; much more would loosen the penalty


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Of `Lf = -div(K∇f) + b·∇f + cf` and the forcing u, for each triangle. None is the default."""

    diffusion: Array | None = None  # (triangle, 2, 2)
    advection: Array | None = None  # (triangle, 2)
    reaction: Array | None = None  # (triangle,)
    forcing: Array | None = None  # (triangle,)
    dirichlet: Array | None = None  # (node,), NaN where the value is free
    #: δ, which adds `δ∫ f Lf` to the penalty. It needs a reaction, and no advection or forcing.
    roughening: float = 0.0
    #: Whether the covariates carry the level, which a reaction takes from the field.
    has_intercept: bool = False


class Assembler:
    """Integrates each triangle alone, in its own east-north frame, on plane and globe alike."""

    def __init__(self, mesh: Triangulation) -> None:
        self._mesh = mesh
        # ∇ψ is at right angles to the edge that faces ψ's corner, and is one over the height.
        facing = mesh.shapes[:, [2, 0, 1]] - mesh.shapes[:, [1, 2, 0]]
        turned = np.stack([-facing[..., 1], facing[..., 0]], axis=-1)
        self._gradients = turned / (2 * mesh.signed_areas[:, None, None])

    def mass(self) -> Sparse:
        """R₀, not lumped."""
        return self._assembled(_MEAN_PRODUCTS)

    def ballast(self) -> Array:
        """Mass to add at each node, which is 0 but at the specks and slivers of a ragged shore.

        The penalty divides by the mass, so it can be so stiff there that the rest is lost in its
        rounding. A little mass cures that, and leaves the field as it is.
        """
        mesh = self._mesh
        on_diagonal = (self._gradients**2).sum(axis=2) * mesh.areas[:, None]
        squares = np.bincount(mesh.triangles.ravel(), on_diagonal.ravel()) ** 2
        masses = mesh.node_areas / 2
        needed = squares / (_STIFFEST * np.median(squares / masses))
        return np.clip(needed - masses, 0, _MOST_BALLAST * np.median(masses))

    def operator(self, coefficients: Coefficients) -> Sparse:
        """R₁, with a row for each test function."""
        gradients = self._gradients  # (triangle, corner, 2)
        fluxes = gradients if coefficients.diffusion is None else gradients @ coefficients.diffusion
        means = fluxes[:, :, None, 0] * gradients[:, None, :, 0]
        means += fluxes[:, :, None, 1] * gradients[:, None, :, 1]
        if coefficients.advection is not None:
            along_flow = np.einsum("tki,ti->tk", gradients, coefficients.advection)
            means = means + along_flow[:, None, :] / 3  # the mean of a basis function is a third
        if coefficients.reaction is not None:
            means = means + coefficients.reaction[:, None, None] * _MEAN_PRODUCTS
        if not len(self._mesh.bridges.ends):
            return self._assembled(means)
        across = self._bridge_root(coefficients)
        return self._assembled(means) + across @ across.T

    def _bridge_root(self, coefficients: Coefficients) -> Sparse:
        """A column for each bridge: its ends' difference, times the root of its conductance."""
        ends, conductances = self._mesh.bridges
        if coefficients.diffusion is not None:
            conductances = conductances * np.trace(coefficients.diffusion.mean(axis=0)) / 2
        signed = np.outer(np.sqrt(conductances), [1, -1])
        entries = (signed.ravel(), ends.ravel(), np.arange(0, ends.size + 1, 2))
        return sp.csc_array(entries, shape=(len(self._mesh.nodes), len(ends)))

    def operator_root(self, coefficients: Coefficients) -> Sparse:
        """B with `BBᵀ = R₁`, for a diffusion and a reaction that are the same everywhere."""
        assert coefficients.diffusion is not None and coefficients.reaction is not None
        mesh = self._mesh
        fluxes = self._gradients @ np.linalg.cholesky(coefficients.diffusion[0])
        of_stiffness = [_by_triangle(mesh, fluxes[..., axis]) for axis in range(2)]
        of_reaction = np.sqrt(coefficients.reaction[0]) * mass_root(mesh)
        of_bridges = self._bridge_root(coefficients)
        return sp.hstack([*of_stiffness, of_reaction, of_bridges], format="csr")

    def _assembled(self, means: Array) -> Sparse:
        """From an integrand's mean on each triangle, for each pair of its corners."""
        mesh = self._mesh
        integrals = means * mesh.areas[:, None, None]
        corners = mesh.triangles.astype(np.int32, copy=False)
        rows = np.repeat(corners, 3, axis=1).ravel()
        columns = np.tile(corners, 3).ravel()
        n_nodes = len(mesh.nodes)
        return sp.csr_array((integrals.ravel(), (rows, columns)), shape=(n_nodes, n_nodes))


def mass_root(mesh: Triangulation) -> Sparse:
    """B with `BBᵀ = R₀`. It has a column for each node, and then one for each triangle."""
    on_diagonal = sp.diags_array(np.sqrt(mesh.node_areas / 4))
    on_corners = _by_triangle(mesh, np.full(3, np.sqrt(1 / 12)))
    return sp.hstack([on_diagonal, on_corners], format="csr")


def _by_triangle(mesh: Triangulation, at_corners: Array) -> Sparse:
    """A column for each triangle, with its corners' values times the root of its area."""
    values = (at_corners * np.sqrt(mesh.areas)[:, None]).ravel()
    starts = np.arange(0, len(values) + 1, 3)
    shape = (len(mesh.nodes), len(mesh.triangles))
    return sp.csc_array((values, mesh.triangles.ravel(), starts), shape)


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
