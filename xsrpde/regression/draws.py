"""Random draws of a fitted slice, each of which follows from its own number alone.

Given λ and β, the field's covariance is `σ²(A + λP)⁻¹`. Noise of covariance `A + λP` on the
right-hand side of the fit's own system gives exactly that, with one solve for each draw.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from xsrpde.arrays import Array, blocks
from xsrpde.fem.assembly import Assembler, mass_root
from xsrpde.regression.fitted_slice import FittedSlice

SOLVED_TOGETHER = 32  # a fixed number, so that rounding does not depend on the tasks' sizes

_OWN, _SHARED = range(2)  # kinds of stream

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
        key = (kind, self.shared if kind == _SHARED else self.own, int(draw))
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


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
    basis = fitted.problem.basis
    factor = fitted.factor
    root = mass_root(space.mesh)[space.penalty.free] / np.sqrt(factor.smoothing)
    on_field = basis.T
    if space.pde.roughening:  # the penalty's second term needs noise of its own
        second = Assembler(space.mesh).operator_root(space.pde)[space.penalty.free]
        on_field = sp.hstack([on_field, np.sqrt(factor.smoothing * space.pde.roughening) * second])
    cuts = np.cumsum([len(is_shared), on_field.shape[1]])

    field = np.empty((len(numbers), len(space.mesh.nodes)))
    scores = np.empty((len(numbers), len(is_shared)))
    for block in blocks(len(numbers), SOLVED_TOGETHER):
        noise = np.empty((block.stop - block.start, cuts[-1] + root.shape[1]))
        for own, number in zip(noise, numbers[block], strict=True):
            streams.generator(_OWN, number).standard_normal(out=own)
        of_coef, of_data, of_penalty = np.split(np.ascontiguousarray(noise.T), cuts)
        free_values, _ = factor.solve_both(on_field @ of_data, root @ of_penalty)
        field[block] = deviation * space.nodal(free_values.T)
        scores[block] = of_coef.T

    if is_shared.any():
        for own, number in zip(scores, numbers, strict=True):
            own[is_shared] = streams.generator(_SHARED, number).standard_normal(is_shared.sum())
    coef = _correlated(scores, coef_covariance, is_shared)
    # What a larger coefficient explains, the field gives up.
    return field - coef @ fitted.covariate_fields(), coef


def _correlated(scores: Array, covariance: Array, is_shared: Array) -> Array:
    """The shared columns go first in Cholesky's factor, and so depend on their own scores alone."""
    if not covariance.any():  # there are no covariates, or there is no noise
        return np.zeros_like(scores)
    order = np.argsort(~is_shared, kind="stable")
    root = scipy.linalg.cholesky(covariance[np.ix_(order, order)])
    return (scores[:, order] @ root)[:, np.argsort(order)]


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
