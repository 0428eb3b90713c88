"""The work on each unit of a mixed model. Only small matrices leave these functions, but for the last."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xsrpde.arrays import Array, row, transposed
from xsrpde.regression.problem import Batch, Problem
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.sparse import SparseEngine


class Units:
    """A batch of units, ready for many passes. It holds no factorisation, so it may move between workers.

    The design's first `n_random` columns, V, have a slope in each unit, and the others, W, share one.
    """

    def __init__(self, space: FieldSpace, batch: Batch, n_random: int) -> None:
        self.space, self.batch, self.n_random = space, batch, n_random
        self.invalid = np.broadcast_to(batch.invalid, len(batch))
        self._groups = [
            (members, problem, SparseEngine(space.penalty, problem.basis, space.blocks))
            for members, problem in batch.problems(space, np.flatnonzero(~self.invalid))
            if problem.n_obs > n_random + problem.null_dim
        ]

    def __len__(self) -> int:
        return len(self.batch)

    def groups(self) -> Iterator[tuple[Array, Problem, SparseEngine, Array]]:
        """Units with the same sites, an engine of this pass's own, and their centred `[V, W, z]`."""
        for members, problem, engine in self._groups:
            design = problem.design * np.where(problem.flat_columns, 0.0, problem.scales)[:, None]
            design = np.broadcast_to(design, (len(members), *design.shape[1:]))
            yield (
                members,
                problem,
                copy.copy(engine),
                np.concatenate([design, problem.response[..., None]], axis=2),
            )

    def zeros(self, *shape: int) -> Array:
        return np.zeros((len(self), *shape))


@dataclass(frozen=True)
class Scaled:
    """The arguments of a pass. Columns are divided by `scale`, so that small systems are well conditioned."""

    smoothing: float
    scale: Array


def survey(units: Units) -> dict[str, Array]:
    """What does not depend on λ. `loads` is the Gram matrix of `Ψᵀ[V, W, z]`."""
    k = units.batch.design.shape[2] + 1
    found = {"plain": units.zeros(k, k), "loads": units.zeros(k, k), "null_dim": units.zeros()}
    found.update(
        usable=units.zeros() > 0,
        weight=units.zeros(),
        invalid=units.invalid,
        log_smoothing=units.zeros(4),
    )
    found["n_obs"] = np.broadcast_to(units.batch.present.sum(axis=1), len(units))
    for members, problem, _, columns in units.groups():
        loads = np.array([problem.basis.T @ own for own in columns])
        found["plain"][members], found["loads"][members] = (
            transposed(columns) @ columns,
            transposed(loads) @ loads,
        )
        found["usable"][members], found["null_dim"][members] = True, problem.null_dim
        space, weight, most = (
            units.space,
            problem.total_weight[0],
            min(problem.n_obs, units.space.penalty.size),
        )
        guesses = [space.log_smoothing_for(edf, weight) for edf in (most**0.6, most / 2)]
        found["log_smoothing"][members] = [*space.log_bounds(problem.n_obs, weight), *guesses]
    return found


def forms(units: Units, at: Scaled, exact: bool) -> dict[str, Array]:
    k = len(at.scale)
    found = {"gram": units.zeros(k, k), "log_det": units.zeros()}
    found.update({"squared": units.zeros(k, k), "trace": units.zeros()} if exact else {})
    for members, _, engine, columns in units.groups():
        own = engine.curve(columns / at.scale)(np.array([[at.smoothing]]), exact)
        for name in found:
            found[name][members] = getattr(own, name)[:, 0]
    return found


def fields(units: Units, smoothing: float, slopes: Array) -> dict[str, Array]:
    """Each unit's field and fitted values, given its slopes."""
    found = {
        "field": units.zeros(len(units.space.floating)),
        "fitted": units.zeros(units.batch.response.shape[1]),
    }
    found = {name: values + np.nan for name, values in found.items()}
    for members, problem, engine, columns in units.groups():
        own = slopes[members]
        partial = columns[..., -1] - (columns[..., :-1] @ own[..., None])[..., 0]
        smooth = engine.field(partial, np.full(len(members), smoothing))
        found["field"][members] = field = problem.nodal_field(np.arange(len(members)), own, smooth)
        found["fitted"][members] = problem.placement.predictor(
            field, row(units.batch.design, members), own
        )
    return found
