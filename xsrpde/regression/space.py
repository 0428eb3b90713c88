"""A mesh with its penalty, and a set of sites on it."""

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse
from xsrpde.fem.assembly import Assembler, Coefficients, stabilised
from xsrpde.fem.penalty import assemble_penalty
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.solvers.ordering import elimination_order
from xsrpde.solvers.saddle import SaddleSystem, penalty_blocks

_MARGIN = 1e3  # at the bounds of λ, the fit is within about 1/margin of its limit
_GRADING = 16


class FieldSpace:
    """Everything about a field that does not depend on the data. Build it once and share it."""

    def __init__(
        self,
        mesh: Triangulation,
        pde: Coefficients | None = None,
        order: Array | None = None,
        assembler: Assembler | None = None,
    ) -> None:
        self.mesh, self.pde = mesh, pde or Coefficients()
        self.order = elimination_order(mesh.graph) if order is None else order
        self.penalty = assemble_penalty(
            assembler or Assembler(mesh), mesh, stabilised(mesh, self.pde), self.order
        )
        self.blocks = penalty_blocks(self.penalty)
        self.floating = np.full(len(mesh.nodes), -1)
        self.floating[self.penalty.free] = self.penalty.floating
        self.pieces = mesh.pieces
        self.lift = self._lift()
        self._spectrum = self._spectrum_ends()

    def system(self, gram: Sparse) -> SaddleSystem:
        return SaddleSystem(self.penalty, gram, self.blocks)

    def _lift(self) -> Array:
        """f₀, a minimiser of the penalty alone. The rest of the field then has no forcing."""
        lift = (
            np.zeros(len(self.floating))
            if self.pde.dirichlet is None
            else self.pde.dirichlet.copy()
        )
        lift[self.penalty.free] = 0.0
        if self.penalty.load.any():
            factor = self.system(sp.csr_array(self.penalty.mass.shape)).factor(1.0)
            lift[self.penalty.free] = factor.solve_both(
                np.zeros(self.penalty.size), self.penalty.load
            )[0]
        return lift

    def _spectrum_ends(self) -> tuple[float, float, float, float]:
        """Roughly the operator's smallest eigenvalue; its largest on an even mesh of this size, and on this one;
        and the area."""
        mesh, pde, area = self.mesh, self.pde, self.mesh.areas.sum()
        slowest = (
            1.0 if pde.diffusion is None else np.quantile(_smaller_eigenvalues(pde.diffusion), 0.1)
        )
        reaction = 0.0 if pde.reaction is None else float(pde.reaction.min())
        rows = abs(self.penalty.operator).sum(axis=1)
        even = np.median(rows) * len(mesh.nodes) / area
        # The tiny triangles of a ragged shore say nothing about the data.
        largest = min(np.quantile(rows / mesh.node_areas[self.penalty.free], 0.9), _GRADING * even)
        return slowest * (np.pi / mesh.extent) ** 2 + reaction, even, largest, area

    def log_bounds(self, n_obs: int, total_weight: float) -> tuple[float, float]:
        """The range of log λ over which the fit goes from interpolation to its smoothest."""
        smallest, _, largest, area = self._spectrum
        largest = smallest + largest * min(1.0, 10 * n_obs / self.penalty.size)
        density = total_weight / area
        return np.log(density / largest**2 / _MARGIN), np.log(density / smallest**2 * _MARGIN)

    def log_smoothing_for(self, edf: float, total_weight: float) -> float:
        """About the log λ that leaves `edf` degrees of freedom, by Weyl's law."""
        smallest, even, _, area = self._spectrum
        return float(np.log(total_weight / area / (smallest + even * edf / self.penalty.size) ** 2))

    def nodal(self, free_values: Array) -> Array:
        """Values at the free nodes, laid out on the whole mesh with 0 at Dirichlet nodes."""
        values = np.zeros((*free_values.shape[:-1], len(self.floating)))
        values[..., self.penalty.free] = free_values
        return values


def _smaller_eigenvalues(tensors: Array) -> Array:
    xx, xy, yy = tensors[:, 0, 0], tensors[:, 0, 1], tensors[:, 1, 1]
    return (xx * yy - xy**2) / ((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy))
