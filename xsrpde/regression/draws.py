"""Random draws of a fitted slice, each of which follows from its own number alone.

Given λ and β, the field's covariance is `σ²(A + λP)⁻¹`. Noise of covariance `A + λP` on the
right-hand side of the fit's own system gives exactly that, with one solve for each draw.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse, blocks, held
from xsrpde.fem.assembly import Assembler, mass_root
from xsrpde.regression.fitted_slice import FittedSlice
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.saddle import Factor

SOLVED_TOGETHER = 32  # a fixed number, so that rounding does not depend on the tasks' sizes

OWN, SHARED = range(2)  # kinds of stream

# SplitMix64, of Steele, Lea and Flood: "Fast splittable pseudorandom number generators".
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))
_SHIFTS = (np.uint64(30), np.uint64(27), np.uint64(31))
_BITS = 52


@dataclass(frozen=True)
class Streams:
    """Where one slice's random numbers come from."""

    seed: int
    own: int
    #: The units of a mixed model have the same, so that they draw the same shared slopes.
    shared: int

    def generator(self, kind: int, draw: int) -> np.random.Generator:
        key = (kind, self.shared if kind == SHARED else self.own, int(draw))
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def normals(self, kind: int, numbers: Array, size: int) -> Array:
        """(size, draw): standard normal variables for the draws with these numbers."""
        noise = np.empty((len(numbers), size))
        for own, number in zip(noise, numbers, strict=True):
            self.generator(kind, number).standard_normal(out=own)
        return np.ascontiguousarray(noise.T)


class Perturbed:
    """Turns standard normal variables into fields whose covariance is `(A + λP)⁻¹`."""

    def __init__(self, space: FieldSpace, basis: Sparse, factor: Factor) -> None:
        """`basis` is times the √weights. The first variables are for its rows."""
        free = space.penalty.free
        self._factor = factor
        self._root = mass_root(space.mesh)[free] / np.sqrt(factor.smoothing)
        self._on_field = basis.T
        if space.pde.roughening:  # the penalty's second term needs noise of its own
            second = Assembler(space.mesh).operator_root(space.pde)[free]
            strength = np.sqrt(factor.smoothing * space.pde.roughening)
            self._on_field = sp.hstack([self._on_field, strength * second])
        #: How many variables one field takes.
        self.size = self._on_field.shape[1] + self._root.shape[1]

    def solve(self, noise: Array) -> Array:
        """From (variable, draw) to (free node, draw)."""
        of_field, of_penalty = np.split(noise, [self._on_field.shape[1]])
        return self._factor.solve_both(self._on_field @ of_field, self._root @ of_penalty)[0]


def departures(
    fitted: FittedSlice,
    deviation: Array,
    coef_covariance: Array,
    is_shared: Array,
    streams: Streams,
    numbers: Array,
) -> tuple[Array, Array]:
    """How far the draws with these numbers are from the fit: (draw, node) and (draw, covariate).

    `deviation` is σ, at each node.
    """
    space = fitted.space
    perturbed = Perturbed(space, fitted.problem.basis, fitted.factor)
    field = np.empty((len(numbers), len(space.mesh.nodes)))
    scores = np.empty((len(numbers), len(is_shared)))
    for block in blocks(len(numbers), SOLVED_TOGETHER):
        noise = streams.normals(OWN, numbers[block], len(is_shared) + perturbed.size)
        of_coef, of_field = np.split(noise, [len(is_shared)])
        field[block] = deviation * space.nodal(perturbed.solve(of_field).T)
        scores[block] = of_coef.T

    if is_shared.any():
        scores[:, is_shared] = streams.normals(SHARED, numbers, is_shared.sum()).T
    coef = _correlated(scores, coef_covariance, is_shared)
    # What a larger coefficient explains, the field gives up.
    return field - coef @ fitted.covariate_fields(), coef


def _correlated(scores: Array, covariance: Array, is_shared: Array) -> Array:
    """The shared columns go first in Cholesky's factor, and so depend on their own scores alone."""
    if not covariance.any():  # there are no covariates, or there is no noise
        return np.zeros_like(scores)
    order = np.argsort(~is_shared, kind="stable")
    root = scipy.linalg.cholesky(held(covariance)[np.ix_(order, order)])
    return (scores[:, order] @ root)[:, np.argsort(order)] * (np.diag(covariance) > 0)


def uniforms(seed: int, *counters: Array) -> Array:
    """A number strictly between 0 and 1 for each combination of the counters, which broadcast.

    No state is carried from one to the next, so a block of a map draws the same wherever it is cut.
    """
    state = np.array([seed], np.uint64)
    for counter in counters:
        state = state + (counter.astype(np.uint64) + np.uint64(1)) * _GOLDEN
        state = (state ^ (state >> _SHIFTS[0])) * _MULTIPLIERS[0]
        state = (state ^ (state >> _SHIFTS[1])) * _MULTIPLIERS[1]
        state ^= state >> _SHIFTS[2]
    return ((state >> np.uint64(64 - _BITS)) + 0.5) / 2**_BITS
