"""The model `zₜ(s) = wᵀβ + m(s) + uₛ + aₜ + fₜ(s) + ε`, and the priors of its two kinds of field.

m is the field that lasts, uₛ a site's own offset, aₜ the level of slice t, and fₜ its anomaly. The
slices see m and u only through their sum at the sites, `g = Ψm + u`. So the lasting part is solved
for as g and β, and m is then smoothed from g.

Throughout the core, variances are in units of the noise's.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse, blocks
from xsrpde.caching import cached_property
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.regression.known_sites import KnownSites
from xsrpde.regression.shapes import Shape, anisotropy, open_variance, squared_scales, with_shape
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.transforms import MOST_VARIANCE
from xsrpde.solvers.saddle import Factor
from xsrpde.solvers.selected import products_on_entries, selected_inverse

_LEAST_OFFSETS = 1e-7  # of the lasting variance. With none at all, g would have no inverse prior
_SOLVED_TOGETHER = 256


class Part(NamedTuple):
    """Of a field with the two-scale penalty."""

    variance: float  # as it would be in the open plane
    correlation_range: float
    roughness: float

    @property
    def shape(self) -> Shape:
        scales = {"correlation_range": self.correlation_range, "roughness": self.roughness}
        return {**anisotropy(0.0, 0.0), **scales}

    @property
    def smoothing(self) -> float:
        return open_variance(self.shape) / self.variance

    def shrinking(self, variances: Array, mesh: Triangulation) -> Array:
        """The factor that keeps these variances of the field within a ceiling.

        A barrier reflects variance, so an islet or an inlet could otherwise have any amount.
        """
        first, second = squared_scales(self.shape)
        mainland = np.bincount(mesh.pieces, mesh.node_areas).max()
        of_its_level = 1 / (self.smoothing * first * second * mainland)
        ceiling = MOST_VARIANCE * (self.variance + of_its_level)
        return np.sqrt(ceiling / np.maximum(variances, ceiling))


class Variances(NamedTuple):
    anomaly: Part
    lasting: Part
    site: float

    @property
    def offsets(self) -> float:
        """The variance of u, as the solvers take it."""
        return max(self.site, _LEAST_OFFSETS * self.lasting.variance)


class Field:
    """A field's prior, and how the sites see it."""

    def __init__(self, base: FieldSpace, sites: KnownSites, part: Part, dense: bool) -> None:
        """If `dense`, the covariance between all the sites is kept."""
        self.space = with_shape(base, part.shape)
        self.sites = sites
        self.smoothing = part.smoothing
        mesh = base.mesh
        free = self.space.penalty.free
        #: Of the prior's precision.
        self.factor = self.factor_with(sp.csr_array((0, len(free))))
        variances = selected_inverse(mesh, self.space.penalty, self.factor)[: len(mesh.nodes)]
        self._shrinking = part.shrinking(variances, mesh)
        #: From the unknowns to the field at the nodes, and at the sites.
        self.to_nodes = sp.diags_array(self._shrinking, format="csr")[:, free]
        self.to_sites = (sites.basis @ self.to_nodes).tocsr()
        self.covariance = self._covariance() if dense else None

    def factor_with(self, weighted_basis: Sparse) -> Factor:
        """Of the precision, once these rows have been observed."""
        return self.space.system_of(weighted_basis).factor(self.smoothing)

    def _covariance(self) -> Array:
        covariance = np.empty((len(self.sites),) * 2)
        for block in blocks(len(covariance), _SOLVED_TOGETHER):
            impulses = self.to_sites[block].toarray().T
            covariance[:, block] = self.to_sites @ self.factor.solve(impulses)
        return (covariance + covariance.T) / 2

    @cached_property
    def _on_entries(self) -> Array:
        return products_on_entries(self.space.mesh, self._shrinking[:, None])

    def inverse(self, factor: Factor) -> Array:
        """The field's covariance on nodes and edges, for a factor of its precision."""
        return selected_inverse(self.space.mesh, self.space.penalty, factor) * self._on_entries
