"""Giving each problem the engine that solves it soonest.

The sparse engine factorises once for each λ. The spectral engine makes one dear decomposition,
after which every λ and every slice is cheap. A stack can share the decomposition of all its sites,
and a slice with a few gaps can still borrow it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xsrpde.arrays import Array, Sparse, blocks
from xsrpde.regression.placement import Placement
from xsrpde.regression.problem import FEWEST_SITES, Batch, Problem
from xsrpde.regression.smoothing import Smoothing, searches
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.costs import prefers_gaps, prefers_spectral_alone
from xsrpde.solvers.engine import Engine
from xsrpde.solvers.gaps import GappedEngine
from xsrpde.solvers.sparse import SparseEngine
from xsrpde.solvers.spectral import SpectralEngine

_PRODUCTS = 1_500_000  # of pairs of columns, held at once for a group of slices


@dataclass(frozen=True)
class Decomposition:
    """The spectral engine for all the usable sites of a stack, which are `rows`."""

    engine: SpectralEngine
    rows: Array


def spectral_engine(
    space: FieldSpace, basis: Sparse, weights: Array, smoothing: Smoothing, *, fields: bool = True
) -> SpectralEngine:
    """Decomposed near the middle of the λ that may be tried, as those far from it lose digits."""
    low, high = space.log_bounds(len(weights), weights.sum())
    if isinstance(smoothing, str):
        log_reference = 0.55 * low + 0.45 * high
    else:
        log_reference = np.clip(np.log(smoothing).mean(), low, high)
    return SpectralEngine(space.blocks, basis, float(np.exp(log_reference)), fields=fields)


def decompose(
    space: FieldSpace,
    triangle: Array,
    barycentric: Array,
    weights: Array,
    smoothing: Smoothing,
    fields: bool = True,
) -> Decomposition | None:
    """The decomposition that a stack shares, or None if it has too few sites to fit."""
    placement = Placement.of_points(space, triangle, barycentric)
    weights = weights.ravel()
    rows = np.flatnonzero(placement.usable & np.isfinite(weights) & (weights > 0))
    if len(rows) < FEWEST_SITES:
        return None
    basis = placement.weighted_basis(rows, np.sqrt(weights[rows]))
    engine = spectral_engine(
        space.for_few(len(rows)), basis, weights[rows], smoothing, fields=fields
    )
    return Decomposition(engine, rows)


def problems(
    space: FieldSpace, batch: Batch, smoothing: Smoothing, shared: Decomposition | None
) -> Iterator[tuple[Array, Problem, Decomposition | None]]:
    """The valid slices in groups that are solved together, each with the decomposition it borrows.

    The choice rests on each slice alone, so that it does not depend on how a stack is chunked.
    """
    waiting = ~np.broadcast_to(batch.invalid, len(batch))
    if shared is not None:
        for members, problem in _borrowers(space, batch, smoothing, shared):
            waiting[members] = False
            yield members, problem, shared
    for members, problem in batch.problems(space, np.flatnonzero(waiting)):
        yield members, problem, None


def _borrowers(
    space: FieldSpace, batch: Batch, smoothing: Smoothing, shared: Decomposition
) -> Iterator[tuple[Array, Problem]]:
    """The slices that do best to borrow `shared`, in groups that have equally many gaps."""
    placement = batch.placement(space, 0)
    n_sites = len(shared.rows)
    present = np.broadcast_to(batch.present[:, shared.rows], (len(batch), n_sites))
    gap_counts = n_sites - present.sum(axis=1)

    eligible = ~np.broadcast_to(batch.invalid | batch.absent.any(axis=1), len(batch))
    piece_of_site = placement.piece[shared.rows]
    for piece in np.unique(piece_of_site):
        # If gaps empty a piece, nothing tells its level and the small system is singular.
        eligible &= present[:, piece_of_site == piece].any(axis=1)

    for n_gaps in np.unique(gap_counts[eligible]):
        has_gaps = n_gaps > 0
        if has_gaps and not prefers_gaps(n_gaps, n_sites, space.penalty.size, searches(smoothing)):
            continue
        alike = np.flatnonzero(eligible & (gap_counts == n_gaps))
        n_columns = n_gaps + batch.design.shape[2] + 1  # each gap acts as one more covariate
        products_per_slice = n_columns**2 * len(shared.engine.shares) / 2
        for block in blocks(len(alike), _PRODUCTS / products_per_slice):
            members = alike[block]
            yield members, batch.problem(placement, members, shared.rows, has_gaps)


def engine_for(
    problem: Problem, chosen: Array, smoothing: Smoothing, borrowed: Decomposition | None
) -> Engine:
    """The engine for the `chosen` slices of a problem."""
    if borrowed is not None:
        if problem.gaps.size:
            return GappedEngine(borrowed.engine, problem.gaps[chosen])
        return borrowed.engine
    space = problem.space
    # Costed as for one slice, so that the choice does not depend on how a stack is chunked.
    pays = prefers_spectral_alone(problem.n_obs, space.penalty.size, space.blocks.light)
    if searches(smoothing) and pays:
        return spectral_engine(space, problem.basis, problem.weights, smoothing)
    return SparseEngine(space.blocks, problem.basis)
