"""The distribution of a space-time field given the data and both λ. system.py has the symbols.

Given the slopes β as well, the field's covariance is `σ²K⁻¹`. Noise of covariance K on the
right-hand side of the fit's own system gives exactly that, with one solve for each draw.

The covariance is the sum of two parts: `σ²Z(ZᵀKZ)⁻¹Zᵀ` for the smooth patterns Z, which is exact,
and that of what the patterns leave of a draw, which is averaged over draws. A small system's
patterns leave nothing.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array, Sparse, blocks
from xsrpde.caching import cached_property
from xsrpde.fem.assembly import mass_root
from xsrpde.models.space_time.core.axes import in_space, in_time
from xsrpde.models.space_time.core.banded import OFFSETS
from xsrpde.models.space_time.core.problem import SpaceTimeProblem
from xsrpde.models.space_time.core.solver import TOLERANCE, Solver
from xsrpde.progress import tick
from xsrpde.regression.draws import OWN, Streams

_PATTERNS = 256  # of a system that is too large to be factored whole
_DRAW_ERROR = 1e-7  # the energy of a draw's error, for each unknown, which has 1 of its own
_SOLVED_VALUES = 1_500_000  # unknowns times draws, in one solve
_MOST_SOLVED = 32
_FEWEST_DRAWS = 16  # that can tell how much of a variance is left to the draws
_GATHERED_VALUES = 200_000  # of the pairs' rows at a time, which then stay in the cache
_TINY = 1e-300


class Pairs(NamedTuple):
    """Quantities whose covariances are wanted. The first pairs are each quantity with itself."""

    #: (quantity, node): each is a weighted sum of the field at one time.
    functionals: Sparse
    first: Array
    second: Array


class Posterior:
    """Everything is for σ = 1."""

    def __init__(self, problem: SpaceTimeProblem, smoothing: float, time_smoothing: float) -> None:
        self._problem = problem
        n_active = int(problem.active.sum())
        patterns = problem.patterns(n_active if n_active <= problem.room else _PATTERNS)
        self._system = problem.system(problem.weights, patterns)
        self._solver = Solver(self._system, smoothing, time_smoothing)
        self._n_unknowns = problem.splines.size * n_active

    def covariate_fields(self) -> Array:
        """(covariate, spline, node): H, which is what the field absorbs of each covariate."""
        problem = self._problem
        n_covariates = problem.columns.shape[2] - 1
        fields = np.empty((n_covariates, problem.splines.size, len(problem.space.mesh.nodes)))
        if not n_covariates:
            return fields
        scaled = _converged(*self._solver.smooth(problem.columns[..., :-1], TOLERANCE))
        for column, alone in enumerate(np.eye(n_covariates, n_covariates + 1)):
            detrended = scaled[..., column] * problem.lengths[column]
            fields[column] = problem.spline_field(detrended, alone)
        return fields

    def departures(self, streams: Streams, numbers: Array) -> tuple[Array, Array]:
        """Draws of the field, (draw, spline, node), and of standard scores, (draw, covariate)."""
        problem = self._problem
        fields = np.empty((len(numbers), problem.splines.size, len(problem.space.mesh.nodes)))
        scores = np.empty((len(numbers), problem.columns.shape[2] - 1))
        for block in blocks(len(numbers), self._solved_together):
            loads, scores[block] = self._noise(streams, numbers[block])
            fields[block] = problem.space.nodal(self._solved(loads).transpose(2, 0, 1))
        return fields, scores

    def covariances(self, pairs: Pairs, times: Array, streams: Streams, n_draws: int) -> Array:
        """(time, pair). The variances are as exact as `n_draws` whole draws would make them."""
        problem = self._problem
        pairs = pairs._replace(functionals=pairs.functionals[:, problem.space.penalty.free])
        bands = self._of_patterns(pairs)
        if not self._solver.is_direct:
            bands += self._of_remainders(pairs, bands, streams, n_draws)
        return _products(problem.splines.at(times)) @ bands.reshape(-1, len(pairs.first))

    def _of_patterns(self, pairs: Pairs) -> Array:
        """(spline, offset, pair): the covariance between two splines, as a mean of both orders."""
        bands = np.zeros((self._problem.splines.size, OFFSETS, len(pairs.first)))
        if self._solver.factor is None:
            return bands
        seen = pairs.functionals @ self._system.patterns.maps
        for spline, panel in self._solver.factor.inverse():
            for offset, block in enumerate(panel):
                weighted = seen @ ((block + block.T) / 2)
                for part in blocks(len(pairs.first), _GATHERED_VALUES / len(block)):
                    left = weighted[pairs.first[part]]
                    right = seen[pairs.second[part]]
                    bands[spline, offset, part] = np.einsum("pz,pz->p", left, right)
            tick()
        return bands

    def _of_remainders(self, pairs: Pairs, exact: Array, streams: Streams, n_draws: int) -> Array:
        """The same for what the patterns leave.

        If that is a share s of a variance, then `s² n_draws` draws of it are as good as `n_draws`.
        """
        at_own_times = _products(self._problem.splines.at(self._problem.times))
        n_quantities = pairs.functionals.shape[0]

        def variances(bands: Array) -> Array:
            return at_own_times @ bands[..., :n_quantities].reshape(-1, n_quantities)

        of_patterns = variances(exact)
        total = np.zeros(exact.shape)
        for block in blocks(n_draws, self._solved_together):
            loads, _ = self._noise(streams, np.arange(block.start, block.stop))
            smooth = self._solver.in_patterns(loads)
            remainders = self._solved(loads) - smooth
            _add_products(total, in_space(pairs.functionals.dot, remainders), pairs)

            count = block.stop
            left = variances(total) / count
            share = (left / np.maximum(left + of_patterns, _TINY)).max()
            if count >= max(share**2 * n_draws, _FEWEST_DRAWS):
                break
        return total / count

    @property
    def _solved_together(self) -> int:
        return int(np.clip(_SOLVED_VALUES // self._n_unknowns, 1, _MOST_SOLVED))

    def _solved(self, loads: Array) -> Array:
        allowed = _DRAW_ERROR * self._n_unknowns
        return _converged(*self._solver.solve(loads, lambda *_: allowed))

    @cached_property
    def _mass_root(self) -> Sparse:
        """A matrix that gives R₀ times its own transpose."""
        penalty = self._problem.space.penalty
        root = mass_root(self._problem.space.mesh)[penalty.free]
        ballast = penalty.mass.diagonal() - root.multiply(root).sum(axis=1)
        # The first columns have one entry each, so the ballast can join them there.
        n_nodes = len(self._problem.space.mesh.nodes)
        on_diagonal = root[:, :n_nodes].copy()
        on_diagonal.data = np.sqrt(on_diagonal.data**2 + ballast)
        return sp.hstack([on_diagonal, root[:, n_nodes:]], format="csr")

    @cached_property
    def _time_roots(self) -> tuple[Array, Array]:
        """The same for `λM_t`, and for `λ_t P_t`."""
        solver = self._solver
        overlap_root = np.linalg.cholesky(solver.smoothing * self._system.overlap)
        sizes, curves = np.linalg.eigh(solver.time_smoothing * self._system.curvature)
        sizes[:2] = 0.0  # a constant and a trend
        return overlap_root, curves * np.sqrt(np.maximum(sizes, 0))

    def _noise(self, streams: Streams, numbers: Array) -> tuple[Array, Array]:
        """Loads of covariance K, and scores for the slopes. Each follows from its number alone."""
        system = self._system
        n_splines = system.splines.size
        n_covariates = self._problem.columns.shape[2] - 1
        seen = system.weights > 0
        root = self._mass_root
        overlap_root, curvature_root = self._time_roots

        scores = np.empty((len(numbers), n_covariates))
        values = np.zeros((*seen.shape, len(numbers)))
        of_space, of_time = np.empty((2, n_splines, root.shape[0], len(numbers)))
        for side, number in enumerate(numbers):
            normal = streams.generator(OWN, number).standard_normal
            scores[side] = normal(n_covariates)
            values[seen, side] = normal(seen.sum()) / np.sqrt(system.weights[seen])
            of_space[..., side] = (root @ normal((root.shape[1], n_splines))).T
            of_time[..., side] = (root @ normal((root.shape[1], n_splines))).T

        def through_operator(columns: Array) -> Array:
            return system.space.penalty.operator.T @ system.mass_factor.solve(columns)

        loads = system.loads(values)
        loads += in_time(overlap_root, in_space(through_operator, of_space))
        loads += in_time(curvature_root, of_time)
        loads[:, ~self._problem.active] = 0.0
        return loads, scores


def _converged(solution: Array, converged: bool) -> Array:
    if not converged:
        raise ValueError(
            "The solver did not converge, so this fit's uncertainty is not known. "
            "Fit again with a larger smoothing or time_smoothing, or with fewer knots."
        )
    return solution


def _add_products(total: Array, draws: Array, pairs: Pairs) -> None:
    """Add to (spline, offset, pair), from draws as (spline, quantity, draw)."""
    left = draws[:, pairs.first]
    right = draws[:, pairs.second]
    for offset in range(OFFSETS):
        earlier = slice(len(draws) - offset)
        one_way = np.einsum("kpd,kpd->kp", left[earlier], right[offset:])
        other_way = np.einsum("kpd,kpd->kp", right[earlier], left[offset:])
        total[earlier, offset] += (one_way + other_way) / 2


def _products(splines: Array) -> Sparse:
    """(time, spline and offset): the weight of each band in a covariance at one time."""
    n_times, n_splines = splines.shape
    products = np.zeros((n_times, n_splines, OFFSETS))
    for offset in range(OFFSETS):
        earlier = slice(n_splines - offset)
        products[:, earlier, offset] = splines[:, earlier] * splines[:, offset:]
    products[..., 1:] *= 2  # two splines meet in either order
    return sp.csr_array(products.reshape(n_times, -1))
