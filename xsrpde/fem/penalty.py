"""The discrete penalty `∫ (Lf - u)²`, as the sparse matrices that stand for P = R₁ᵀR₀⁻¹R₁."""

from dataclasses import dataclass

import numpy as np

from xsrpde.arrays import Array, Sparse
from xsrpde.fem.assembly import Assembler, Coefficients, load_vector
from xsrpde.geometry.triangulation import Triangulation


@dataclass(frozen=True, eq=False)
class Penalty:
    """Everything is indexed by the free nodes, in the order in which the solver eliminates them."""

    free: Array  # their indices in the mesh
    mass: Sparse
    operator: Sparse
    load: Array  # the forcing, less what the Dirichlet values contribute
    floating: Array  # a number for each piece whose constant the penalty ignores, and -1 elsewhere

    @property
    def size(self) -> int:
        return len(self.free)

    @property
    def n_floating(self) -> int:
        return int(self.floating.max()) + 1

    @property
    def anchors(self) -> Array:
        """The last node of each floating piece."""
        last = np.zeros(self.n_floating + 1, int)
        np.maximum.at(last, self.floating, np.arange(self.size))
        return last[:-1]


def assemble_penalty(
    assembler: Assembler, mesh: Triangulation, pde: Coefficients, order: Array
) -> Penalty:
    values = np.full(len(mesh.nodes), np.nan) if pde.dirichlet is None else pde.dirichlet
    pinned = np.isfinite(values)
    free = order[~pinned[order]]
    operator = assembler.operator(pde)
    load = -(operator @ np.where(pinned, values, 0.0))
    if pde.forcing is not None:
        load += load_vector(mesh, pde.forcing)
    held = np.zeros(mesh.pieces.max() + 1, bool)
    held[mesh.pieces[pinned]] = True
    if pde.reaction is not None:
        held[mesh.pieces[mesh.triangles[pde.reaction != 0, 0]]] = True
    floating = np.where(held, -1, np.cumsum(~held) - 1)[mesh.pieces[free]]
    return Penalty(
        free, assembler.mass()[free][:, free], operator[free][:, free], load[free], floating
    )
