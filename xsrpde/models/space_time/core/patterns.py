"""The smoothest patterns in space, and the system for a field that is made of those alone.

A gap in the data leaves only the smooth patterns loose, for the penalty holds the rough ones
anyway. So the smooth ones are what slows an iteration, and they carry most of the field's variance.
They are few, and their system can be factored. system.py has the symbols.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse
from xsrpde.models.space_time.core.banded import OFFSETS, BandedFactor, bands_of
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.factor import factorise

_SWEEPS = 3  # of inverse iteration; any basis is valid, so the patterns need not be exact
_SPARE = 1.25  # patterns that are iterated, for each that is kept


@dataclass(frozen=True)
class Patterns:
    """Z, with `ZᵀR₀Z = I`. Its columns are about the first eigenvectors of the penalty."""

    maps: Array  # Z, as (free node, pattern)
    penalty: Array  # ZᵀPZ
    #: Whether they span every field, so that their system is the whole one.
    complete: bool

    @classmethod
    def smoothest(cls, space: FieldSpace, active: Array, count: int) -> "Patterns":
        """They are 0 but at the `active` free nodes, which make up whole pieces of the mesh."""
        mass = space.penalty.mass
        mass_factor = factorise(mass, space.blocks.light)

        def penalty_among(maps: Array) -> Array:
            operated = space.penalty.operator @ maps
            return operated.T @ mass_factor.solve(operated)

        nodes = np.flatnonzero(active)
        if _SPARE * count < len(nodes):
            span = _smooth_span(space, nodes, int(_SPARE * count))
        else:
            span = np.zeros((len(active), len(nodes)))
            span[nodes, np.arange(len(nodes))] = 1.0
        _, rotation = scipy.linalg.eigh(penalty_among(span), span.T @ (mass @ span))
        maps = span @ rotation[:, :count]
        # The eigenvalues would not do: the small ones are lost in the rounding of the large.
        return cls(maps, penalty_among(maps), complete=count >= len(nodes))


def _smooth_span(space: FieldSpace, nodes: Array, count: int) -> Array:
    """Orthonormal columns, from noise that is smoothed again and again."""
    mass = space.penalty.mass
    smoothing = np.exp(space.log_smoothing_for(count / 4, mass.sum()))
    smoother = space.system(mass).factor(smoothing)
    span = np.zeros((space.penalty.size, count))
    span[nodes] = np.random.default_rng(0).standard_normal((len(nodes), count))
    for _ in range(_SWEEPS):
        smoothed = smoother.solve(mass @ span)
        span[nodes] = scipy.linalg.qr(smoothed[nodes], mode="economic")[0]
    return span


class PatternSystem:
    """`ZᵀKZ`, for the system's matrix K, at any λ."""

    def __init__(self, patterns: Patterns, basis: Sparse, in_time: Array, weights: Array) -> None:
        """`basis` is (site, node), `in_time` is (time, spline) and `weights` is (time, site)."""
        self._patterns = patterns
        count = patterns.maps.shape[1]
        self._from_data = np.zeros((in_time.shape[1], OFFSETS, count, count))
        for splines, site_weights in zip(in_time, weights, strict=True):
            gram = _gram(patterns.maps, basis, site_weights)
            used = np.flatnonzero(splines)
            for spline in used:
                for later in used[used >= spline]:
                    product = splines[spline] * splines[later]
                    self._from_data[spline, later - spline] += product * gram

    def factor(self, overlap: Array, curvature: Array) -> BandedFactor:
        """For `λM_t` and `λ_t P_t`."""
        panels = np.multiply.outer(bands_of(overlap), self._patterns.penalty)
        panels += self._from_data
        diagonal = np.arange(panels.shape[-1])
        panels[..., diagonal, diagonal] += bands_of(curvature)[..., None]
        return BandedFactor(panels)


def _gram(maps: Array, basis: Sparse, weights: Array) -> Array:
    """`ZᵀΨᵀWΨZ` at one time, as a sum over its sites or over the nodes, whichever are fewer."""
    seen = np.flatnonzero(weights)
    rooted = sp.diags_array(np.sqrt(weights[seen])) @ basis[seen]
    if len(seen) > len(maps):
        return maps.T @ ((rooted.T @ rooted) @ maps)
    at_sites = rooted @ maps
    return at_sites.T @ at_sites
