"""Where the observations lie on a field's mesh."""

from functools import cached_property

import numpy as np

from xsrpde.arrays import Array, Sparse
from xsrpde.geometry.locate import Located, basis_matrix
from xsrpde.regression.space import FieldSpace


class Placement:
    """Sites on a `FieldSpace`. Those outside the mesh are never `usable`."""

    def __init__(self, space: FieldSpace, located: Located) -> None:
        self.space, self.located = space, located
        self.usable = located.triangle >= 0
        corner = space.mesh.triangles[located.triangle, 0]
        self.piece, self.floating = space.pieces[corner], space.floating[corner]
        self.basis = basis_matrix(space.mesh, located)
        self.lift = self.basis @ space.lift

    @cached_property
    def _free_basis(self) -> Sparse:
        return self.basis[:, self.space.penalty.free]

    def weighted_basis(self, rows: Array, root_weights: Array) -> Sparse:
        basis = self._free_basis[rows]
        basis.data *= np.repeat(root_weights, np.diff(basis.indptr))
        return basis

    def predictor(self, field: Array, design: Array, coef: Array) -> Array:
        """`Wβ + Ψf` at every site, for each slice."""
        return np.where(self.usable, (self.basis @ field.T).T + (design @ coef[..., None])[..., 0], np.nan)

    def unobserved_nodes(self, rows: Array) -> Array:
        """Nodes of the pieces that neither these sites nor a Dirichlet value say anything about."""
        pieces, pde = self.space.pieces, self.space.pde
        known = np.bincount(self.piece[rows], minlength=pieces.max() + 1) > 0
        if pde.dirichlet is not None:
            known[pieces[np.isfinite(pde.dirichlet)]] = True
        return ~known[pieces]
