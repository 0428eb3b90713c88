"""The covariance between some sites for any range and roughness, with no further solve.

With stiffness matrix G and mass matrix M, a pattern on which `M⁻¹G` has the eigenvalue e has the
variance `1 / (e + κ₁²)(e + κ₂²)`. A sum of terms `c / (e + s)`, over a ladder of shifts s, matches
that to a few digits for every e. And each term's covariance, `Ψ(G + sM)⁻¹Ψᵀ`, is found once.
"""

import numpy as np

from xsrpde.arrays import Array, Sparse, blocks
from xsrpde.fem.assembly import Assembler, Coefficients
from xsrpde.models.anomalies.core.priors import Part
from xsrpde.regression.shapes import squared_scales
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.factor import Analysis

_RUNG = 1.3  # in the log of the shift
_SAMPLES_PER_RUNG = 4
_LOWEST = 0.3  # over the longest range squared: a little below the least κ₁²
_HIGHEST = 100  # over the mesh's edge squared: above the eigenvalues of its usual triangles
_HOLD = 1e-12  # of the diagonal, which keeps a speck of an islet from being singular
_SOLVED_TOGETHER = 128


class Ladder:
    def __init__(self, space: FieldSpace, basis: Sparse, longest_range: float) -> None:
        """`basis` is Ψ."""
        mesh = self._mesh = space.mesh
        low = np.log(_LOWEST / longest_range**2)
        high = np.log(_HIGHEST / mesh.resolution**2)
        self._shifts = np.exp(np.arange(low, high + _RUNG, _RUNG))
        sampled = np.exp(np.arange(low - _RUNG, high + _RUNG, _RUNG / _SAMPLES_PER_RUNG))
        self._eigenvalues = np.r_[0.0, sampled][:, None]

        free = space.penalty.free
        basis = basis[:, free]
        analysis = Analysis(space.penalty.mass)
        stiffness = Assembler(mesh).operator(Coefficients())[free][:, free]
        stiffness.setdiag((1 + _HOLD) * stiffness.diagonal())
        stiffness_values = analysis.values(stiffness)
        mass_values = analysis.values(space.penalty.mass)
        n_sites = basis.shape[0]
        self._rungs = np.empty((len(self._shifts), n_sites, n_sites))
        for rung, shift in zip(self._rungs, self._shifts, strict=True):
            factor = analysis.factorise(stiffness_values + shift * mass_values)
            for block in blocks(n_sites, _SOLVED_TOGETHER):
                rung[block] = (basis @ factor.solve(basis[block].toarray().T)).T

    def covariance(self, part: Part) -> Array:
        first, second = squared_scales(part.shape)
        penalties = (self._eigenvalues + first) * (self._eigenvalues + second)
        relative = penalties / (self._eigenvalues + self._shifts)
        lengths = np.linalg.norm(relative, axis=0)
        shares = np.linalg.lstsq(relative / lengths, np.ones(len(relative)))[0] / lengths
        covariance = np.tensordot(shares / part.smoothing, self._rungs, 1)
        shrinking = part.shrinking(np.diag(covariance), self._mesh)
        return covariance * shrinking * shrinking[:, None]
