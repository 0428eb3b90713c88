"""The discrete penalty `∫ (Lf - u)²`, as the sparse matrices that stand for P = R₁ᵀR₀⁻¹R₁.

L is the differential operator and R₁ its matrix, R₀ is the mass matrix, and u is the forcing. P is
dense, so it is not formed. A node with a Dirichlet value is pinned, and the others are free. A
connected piece of the mesh floats if adding a constant to the field there costs nothing.
"""

from dataclasses import dataclass

import numpy as np

from xsrpde.arrays import Array, Sparse
from xsrpde.fem.assembly import Assembler, Coefficients, load_vector
from xsrpde.geometry.supports import SupportedMesh
from xsrpde.geometry.triangulation import Triangulation


@dataclass(frozen=True, eq=False)
class Penalty:
    """Everything is indexed by the free nodes, in the order in which the solver eliminates them."""

    free: Array  # their indices in the mesh
    mass: Sparse
    operator: Sparse
    load: Array  # the forcing, less what the Dirichlet values contribute
    floating: Array  # a number for each piece whose constant the penalty ignores, and -1 elsewhere
    reacting: Array  # the same for each piece that a reaction alone holds
    roughening: float = 0.0  # δ, in a penalty with two scales: `P = R₁ᵀR₀⁻¹R₁ + δR₁`
    means: Sparse | None = None  # (polygon, node), if observations may be means over polygons

    @property
    def size(self) -> int:
        return len(self.free)

    @property
    def pattern(self) -> Sparse:
        """It has an entry wherever two nodes are coupled, which a bridge does with no mass."""
        return self.mass if self.means is None else self.mass + abs(self.operator)

    @property
    def n_floating(self) -> int:
        return int(self.floating.max()) + 1

    @property
    def anchors(self) -> Array:
        """The last node of each floating piece."""
        # A spare slot at the end takes the nodes that are numbered -1.
        last = np.zeros(self.n_floating + 1, int)
        np.maximum.at(last, self.floating, np.arange(self.size))
        return last[:-1]


def assemble_penalty(
    assembler: Assembler, mesh: Triangulation, pde: Coefficients, order: Array
) -> Penalty:
    """`order` lists all the nodes as the solver would eliminate them."""
    dirichlet = np.full(len(mesh.nodes), np.nan) if pde.dirichlet is None else pde.dirichlet
    pinned = np.isfinite(dirichlet)
    free = order[~pinned[order]]

    operator = assembler.operator(pde)
    load = -(operator @ np.where(pinned, dirichlet, 0.0))
    if pde.forcing is not None:
        load += load_vector(mesh, pde.forcing)

    floating_number = _number_floating_pieces(mesh, pinned, pde.reaction)
    only_reaction_holds = (floating_number < 0) & (_number_floating_pieces(mesh, pinned, None) >= 0)
    mass = assembler.mass()
    mass.setdiag(mass.diagonal() + assembler.ballast())
    return Penalty(
        free=free,
        mass=mass[free][:, free],
        operator=operator[free][:, free],
        load=load[free],
        floating=floating_number[mesh.pieces[free]],
        reacting=np.where(only_reaction_holds, np.arange(len(floating_number)), -1)[
            mesh.pieces[free]
        ],
        roughening=pde.roughening,
        means=mesh.means[:, free] if isinstance(mesh, SupportedMesh) else None,
    )


def _number_floating_pieces(mesh: Triangulation, pinned: Array, reaction: Array | None) -> Array:
    """0, 1, 2, ... for the pieces that float, and -1 if a pinned node or a reaction holds one."""
    held = np.zeros(mesh.pieces.max() + 1, bool)
    held[mesh.pieces[pinned]] = True
    if reaction is not None:
        reacting_nodes = mesh.triangles[reaction != 0, 0]
        held[mesh.pieces[reacting_nodes]] = True
    return np.where(held, -1, np.cumsum(~held) - 1)
