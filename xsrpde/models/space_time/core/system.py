"""The matrix `K = BᵀWB + λ (M_t ⊗ P) + λ_t (P_t ⊗ R₀)`, which is applied without being formed.

B takes the unknowns to the observations, whose weights are W. In space, P is the penalty and R₀ the
mass matrix. In time, M_t and P_t are the Gram matrices of the splines and of their curvature. `⊗`
applies one matrix along time and the other along space.

Unknowns are (spline, free node, right-hand side).
"""

import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse
from xsrpde.caching import cached_property
from xsrpde.fem.splines import Splines
from xsrpde.models.space_time.core.axes import in_space, in_time
from xsrpde.models.space_time.core.patterns import Patterns, PatternSystem
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.factor import factorise


class SpaceTimeSystem:
    """The parts that do not depend on λ."""

    def __init__(
        self,
        space: FieldSpace,
        basis: Sparse,
        splines: Splines,
        times: Array,
        weights: Array,
        patterns: Patterns,
    ) -> None:
        self.space = space
        self.splines = splines
        self.patterns = patterns
        #: (site, free node).
        self.basis = basis
        #: (time, spline).
        self.sampling = sp.csr_array(splines.at(times))
        #: (time, site), with 0 in the gaps.
        self.weights = weights
        #: M_t and P_t.
        self.overlap = splines.gram(0)
        self.curvature = splines.gram(2)
        self.mass_factor = factorise(space.penalty.mass, space.blocks.light)

    @cached_property
    def cardinal(self) -> Array:
        """The coefficients of the cardinal splines, each of which is 0 at the others' knots."""
        return self.splines.cardinal()

    @cached_property
    def among_patterns(self) -> PatternSystem:
        return PatternSystem(self.patterns, self.basis, self.sampling.toarray(), self.weights)

    def at_sites(self, coef: Array) -> Array:
        """`B coef`, as (time, site, right-hand side)."""
        return in_space(self.basis.dot, in_time(self.sampling, coef))

    def loads(self, values: Array) -> Array:
        """`BᵀW values`."""
        at_nodes = in_space(self.basis.T.dot, values * self.weights[..., None])
        return in_time(self.sampling.T, at_nodes)

    def apply(self, coef: Array, smoothing: float, time_smoothing: float) -> Array:
        """`K coef`: the data's term, and then each penalty's."""
        overlap = sp.csr_array(smoothing * self.overlap)
        curvature = sp.csr_array(time_smoothing * self.curvature)
        result = self.loads(self.at_sites(coef))
        result += in_space(self._penalised, in_time(overlap, coef))
        result += in_space(self.space.penalty.mass.dot, in_time(curvature, coef))
        return result

    def _penalised(self, values: Array) -> Array:
        """`P values`, where `P = R₁ᵀR₀⁻¹R₁` for the operator's matrix R₁."""
        operator = self.space.penalty.operator
        return operator.T @ self.mass_factor.solve(operator @ values)
