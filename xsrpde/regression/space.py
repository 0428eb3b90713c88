"""A mesh with its penalty, and the range of λ that is worth searching on it.

The penalty is `∫ (Lf - u)²`, for the field f, the operator L and the forcing u. A pattern in the
field on which L has the eigenvalue e is half smoothed away when `λe²` equals the data's weight for
each unit of area. So the ends of L's spectrum tell the ends of λ's range.
"""

import copy
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse
from xsrpde.fem.assembly import Assembler, Coefficients, stabilised
from xsrpde.fem.penalty import assemble_penalty
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.solvers.costs import prefers_light
from xsrpde.solvers.ordering import elimination_order
from xsrpde.solvers.saddle import PenaltyBlocks, SaddleSystem

_MARGIN = 1e3  # at the bounds of λ, the fit is within about 1/margin of its limit
_GRADING = 16  # the most by which small triangles may raise the largest eigenvalue
_SLOW_QUANTILE = 0.1  # of the diffusion over the triangles
_FINE_QUANTILE = 0.9  # of the local eigenvalues over the nodes
_MODES_PER_OBSERVATION = 10  # that it may take to pass through the data


class _Spectrum(NamedTuple):
    """Rough sizes of the operator's eigenvalues, and the area that they are for."""

    smallest: float
    largest: float
    largest_if_even: float  # on a mesh with as many nodes, evenly spread
    area: float


class FieldSpace:
    """Everything about a field that does not depend on the data. Build it once and share it."""

    def __init__(
        self,
        mesh: Triangulation,
        pde: Coefficients | None = None,
        order: Array | None = None,
        assembler: Assembler | None = None,
        like: PenaltyBlocks | None = None,
    ) -> None:
        """The last three arguments may come from another space on the same free nodes."""
        self.mesh = mesh
        self.pde = Coefficients() if pde is None else pde
        #: The order in which the solver eliminates the nodes.
        self.order = elimination_order(mesh.graph) if order is None else order
        self.penalty = assemble_penalty(
            assembler or Assembler(mesh), mesh, stabilised(mesh, self.pde), self.order
        )
        #: The part of the solver's matrix that the penalty gives.
        self.blocks = PenaltyBlocks(self.penalty, like)
        #: The connected piece of the mesh that each node is on.
        self.pieces = mesh.pieces
        #: The same among the pieces whose level the penalty leaves free, or -1 on the others.
        self.floating = np.full(len(mesh.nodes), -1)
        self.floating[self.penalty.free] = self.penalty.floating
        #: A minimiser of the penalty alone. The rest of the field then has no forcing, and is 0
        #: at the Dirichlet nodes.
        self.lift = self._lift()
        self._spectrum = self._estimate_spectrum()

    def system(self, gram: Sparse) -> SaddleSystem:
        """`gram + λP`, ready to be factorised at any λ."""
        return SaddleSystem(self.blocks, gram)

    def system_of(self, basis: Sparse) -> SaddleSystem:
        """The same for a weighted Ψ, whose A need not be formed."""
        return SaddleSystem.of(self.blocks, basis)

    def for_few(self, n_obs: int) -> "FieldSpace":
        """The same space. If a job with so many observations is small, it compiles nothing."""
        if not prefers_light(n_obs, self.penalty.size):
            return self
        space = copy.copy(self)
        space.blocks = self.blocks.lightened()
        return space

    def _lift(self) -> Array:
        penalty = self.penalty
        dirichlet = self.pde.dirichlet
        lift = np.zeros(len(self.mesh.nodes)) if dirichlet is None else dirichlet.copy()
        lift[penalty.free] = 0.0
        if penalty.load.any():
            no_data = sp.csr_array(penalty.mass.shape)
            factor = self.for_few(0).system(no_data).factor(1.0)
            free_values, _ = factor.solve_both(np.zeros(penalty.size), penalty.load)
            lift[penalty.free] = free_values
        return lift

    def _estimate_spectrum(self) -> _Spectrum:
        mesh = self.mesh
        pde = self.pde
        area = mesh.areas.sum()

        # The smoothest pattern is half a wave across the whole mesh.
        slowest_diffusion = 1.0
        if pde.diffusion is not None:
            slowest_diffusion = np.quantile(_smaller_eigenvalues(pde.diffusion), _SLOW_QUANTILE)
        reaction = 0.0 if pde.reaction is None else float(pde.reaction.min())
        smallest = slowest_diffusion * (np.pi / mesh.extent) ** 2 + reaction

        # The roughest is about a row's absolute sum over its node's area (Gershgorin's bound).
        row_sums = abs(self.penalty.operator).sum(axis=1)
        local_eigenvalues = row_sums / mesh.node_areas[self.penalty.free]
        largest_if_even = np.median(row_sums) * len(mesh.nodes) / area
        # The tiny triangles of a ragged shore say nothing about the data.
        largest = min(np.quantile(local_eigenvalues, _FINE_QUANTILE), _GRADING * largest_if_even)
        return _Spectrum(smallest, largest, largest_if_even, area)

    def log_bounds(self, n_obs: int, total_weight: float) -> tuple[float, float]:
        """The range of log λ over which the fit goes from interpolation to its smoothest."""
        spectrum = self._spectrum
        # A few observations are met exactly long before the mesh's finest patterns come in.
        share_needed = min(1.0, _MODES_PER_OBSERVATION * n_obs / self.penalty.size)
        roughest = spectrum.smallest + spectrum.largest * share_needed
        density = total_weight / spectrum.area
        low = np.log(density / self._weight_of(roughest) / _MARGIN)
        high = np.log(density / self._weight_of(spectrum.smallest) * _MARGIN)
        return low, high

    def log_smoothing_for(self, edf: float, total_weight: float) -> float:
        """About the log λ that leaves `edf` degrees of freedom.

        By Weyl's law, the eigenvalues on a surface rise in proportion to their rank.
        """
        spectrum = self._spectrum
        eigenvalue = spectrum.smallest + spectrum.largest_if_even * edf / self.penalty.size
        density = total_weight / spectrum.area
        return float(np.log(density / self._weight_of(eigenvalue)))

    def _weight_of(self, eigenvalue: float) -> float:
        """The penalty on a pattern for which the operator has this eigenvalue."""
        return eigenvalue * (eigenvalue + self.pde.roughening)

    def nodal(self, free_values: Array) -> Array:
        """Values at the free nodes, laid out on the whole mesh with 0 at Dirichlet nodes."""
        values = np.zeros((*free_values.shape[:-1], len(self.mesh.nodes)))
        values[..., self.penalty.free] = free_values
        return values


def _smaller_eigenvalues(tensors: Array) -> Array:
    """Of symmetric 2 x 2 matrices, as the determinant over the larger, which keeps the digits."""
    xx = tensors[:, 0, 0]
    xy = tensors[:, 0, 1]
    yy = tensors[:, 1, 1]
    determinant = xx * yy - xy**2
    larger = (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)
    return determinant / larger
