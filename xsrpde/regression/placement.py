"""Where the observations lie on a field's mesh.

The field is known by its values f at the nodes. An observation sees a weighted sum of them, so all
the observations together see Ψf, where Ψ has a row for each. The fitting code asks a `Placement`
for what it needs of Ψ, and so never depends on an observation being a point.
"""

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse
from xsrpde.caching import cached_property
from xsrpde.geometry.locate import Located, basis_matrix, nearest_corner
from xsrpde.geometry.supports import SupportedMesh
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.border import PolygonBasis
from xsrpde.solvers.saddle import Factor
from xsrpde.solvers.selected import quadratic_form, selected_inverse


class Placement:
    """Observations on a `FieldSpace`.

    A point's row of Ψ has three weights, one for each corner. A polygon's has the mean of each
    basis function over it, and a point inside it stands for its place.
    """

    def __init__(self, space: FieldSpace, located: Located) -> None:
        self.space = space
        self._given = located
        self._polygon = None
        if isinstance(space.mesh, SupportedMesh):
            located, self._polygon = space.mesh.as_points(located)
        self._located = located
        #: Ψ.
        self.basis = basis_matrix(space.mesh, located)
        if isinstance(space.mesh, SupportedMesh) and self._polygon is not None:
            n_rows = len(self._polygon)
            rows = np.where(self._polygon >= 0, n_rows + self._polygon, np.arange(n_rows))
            self.basis = sp.vstack([self.basis, space.mesh.means], format="csr")[rows]
        #: Which observations are on the mesh. What follows means nothing for the others.
        self.usable = located.triangle >= 0
        corner = space.mesh.triangles[located.triangle, 0]
        #: The connected piece of the mesh that each is on.
        self.piece = space.pieces[corner]
        #: The same among the pieces whose level the penalty leaves free, or -1 on the others.
        self.floating = space.floating[corner]
        #: What each sees of the field that the operator alone would give.
        self.lift = self.basis @ space.lift

    @classmethod
    def of_points(cls, space: FieldSpace, triangle: Array, barycentric: Array) -> "Placement":
        """From the arrays that a task is sent, whose points may lie along several axes."""
        return cls(space, Located(triangle.ravel(), barycentric.reshape(-1, 3)))

    def on(self, space: FieldSpace) -> "Placement":
        """The same observations, on a space with the same mesh and another operator."""
        return Placement(space, self._given)

    @cached_property
    def nearest_node(self) -> Array:
        """A node that stands for each observation. It is never across a barrier."""
        return nearest_corner(self.space.mesh, self._located)

    @cached_property
    def centres(self) -> Array:
        """Where each observation is, in a space whose distances are true ones."""
        mesh = self.space.mesh
        return self.basis @ mesh.surface.embed(mesh.nodes)

    @property
    def sort_keys(self) -> tuple[Array, ...]:
        """Keys for `np.lexsort` that order the observations by place alone.

        Seeded tests flip the observations in this order, so it must not change.
        """
        first, second, _ = self._given.barycentric.T
        return first, second, self._given.triangle

    @cached_property
    def _free_basis(self) -> Sparse:
        return self.basis[:, self.space.penalty.free]

    def weighted_basis(self, rows: Array, root_weights: Array) -> Sparse:
        """Some rows of Ψ, each times its √weight, over the free nodes in the solver's order."""
        basis = self._free_basis[rows]
        entries_in_row = np.diff(basis.indptr)
        basis.data *= np.repeat(root_weights, entries_in_row)
        if self._polygon is not None:
            basis = PolygonBasis(basis)
            basis.polygon = self._polygon[rows]
            basis.weights = root_weights**2
        return basis

    def variances(self, rows: Array, factor: Factor) -> Array:
        """The diagonal of `Ψ(A + λP)⁻¹Ψᵀ`, for some rows."""
        mesh = self.space.mesh
        inverse = selected_inverse(mesh, self.space.penalty, factor)
        located = Located(self._located.triangle[rows], self._located.barycentric[rows])
        variances = quadratic_form(mesh, located, inverse)
        if self._polygon is not None:
            polygon = self._polygon[rows]
            variances[polygon >= 0] = factor.polygon_variances(polygon[polygon >= 0])
        return variances

    def predictor(self, field: Array, design: Array, coef: Array) -> Array:
        """`Ψf + Wβ` at every observation, for each slice."""
        from_field = (self.basis @ field.T).T
        from_covariates = (design @ coef[..., None])[..., 0]
        return np.where(self.usable, from_field + from_covariates, np.nan)

    def is_alone(self, rows: Array) -> Array:
        """Which of these rows would leave its piece of the mesh unknown, if it were left out."""
        piece = self.piece[rows]
        has_no_other = np.bincount(piece)[piece] == 1
        without_any = self.unobserved_nodes(rows[:0])
        return has_no_other & without_any[self.nearest_node[rows]]

    def unobserved_nodes(self, rows: Array) -> Array:
        """The nodes of the pieces that neither these rows nor a Dirichlet value tell about."""
        pieces = self.space.pieces
        dirichlet = self.space.pde.dirichlet
        known = np.bincount(self.piece[rows], minlength=pieces.max() + 1) > 0
        if dirichlet is not None:
            known[pieces[np.isfinite(dirichlet)]] = True
        return ~known[pieces]
