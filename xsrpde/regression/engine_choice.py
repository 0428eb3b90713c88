"""Giving each problem the engine that solves it soonest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xsrpde.arrays import Array, Sparse, blocks
from xsrpde.regression.placement import Placement
from xsrpde.regression.problem import Batch, Problem
from xsrpde.regression.smoothing import Smoothing, searches
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.costs import prefers_gaps, prefers_spectral
from xsrpde.solvers.engine import Engine
from xsrpde.solvers.gaps import GappedEngine
from xsrpde.solvers.sparse import SparseEngine
from xsrpde.solvers.spectral import SpectralEngine

_PRODUCTS = 1_500_000  # of pairs of columns, held at once for a group of slices


@dataclass(frozen=True)
class Decomposition:
    """The spectral engine for all the sites of a stack."""

    engine: SpectralEngine
    rows: Array


def spectral_engine(
    space: FieldSpace, basis: Sparse, weights: Array, smoothing: Smoothing, *, fields: bool = True
) -> SpectralEngine:
    if isinstance(smoothing, str):
        low, high = space.log_bounds(len(weights), weights.sum())
        reference = 0.55 * low + 0.45 * high
    else:
        reference = np.log(smoothing).mean()
    return SpectralEngine(space.penalty, basis, float(np.exp(reference)), fields=fields)


def decompose(
    space: FieldSpace, triangle: Array, barycentric: Array, weights: Array, smoothing: Smoothing
) -> Decomposition | None:
    placement = Placement.of_points(space, triangle, barycentric)
    weights = weights.ravel()
    rows = np.flatnonzero(placement.usable & np.isfinite(weights) & (weights > 0))
    if len(rows) < 3:
        return None
    basis = placement.weighted_basis(rows, np.sqrt(weights[rows]))
    return Decomposition(spectral_engine(space, basis, weights[rows], smoothing), rows)


def problems(
    space: FieldSpace, batch: Batch, smoothing: Smoothing, shared: Decomposition | None
) -> Iterator[tuple[Array, Problem, Decomposition | None]]:
    """The valid slices in groups that are solved together, each with the decomposition that it borrows.

    The choice rests on each slice alone, so that it does not depend on how a stack is chunked.
    """
    left = ~np.broadcast_to(batch.invalid, len(batch))
    if shared is not None:
        placement, n_sites = batch.placement(space, 0), len(shared.rows)
        present = np.broadcast_to(batch.present[:, shared.rows], (len(batch), n_sites))
        n_gaps, whole = n_sites - present.sum(axis=1), left.copy()
        for piece in np.unique(placement.piece[shared.rows]):  # gaps may not empty a piece
            whole &= present[:, placement.piece[shared.rows] == piece].any(axis=1)
        for count in np.unique(n_gaps[whole]):
            if count == 0 or prefers_gaps(count, n_sites, space.penalty.size, searches(smoothing)):
                members = np.flatnonzero(whole & (n_gaps == count))
                left[members] = False
                products = (count + batch.design.shape[2] + 1) ** 2 * len(shared.engine.shares) / 2
                for block in blocks(len(members), _PRODUCTS / products):
                    yield (
                        members[block],
                        batch.problem(placement, members[block], shared.rows, count > 0),
                        shared,
                    )
    for members, problem in batch.problems(space, np.flatnonzero(left)):
        yield members, problem, None


def engine_for(
    problem: Problem, chosen: Array, smoothing: Smoothing, borrowed: Decomposition | None
) -> Engine:
    space = problem.space
    if borrowed is not None:
        return (
            GappedEngine(borrowed.engine, problem.gaps[chosen])
            if problem.gaps.size
            else borrowed.engine
        )
    if searches(smoothing) and prefers_spectral(problem.n_obs, space.penalty.size, 1, True):
        return spectral_engine(space, problem.basis, problem.weights, smoothing)
    return SparseEngine(space.penalty, problem.basis, space.blocks)
