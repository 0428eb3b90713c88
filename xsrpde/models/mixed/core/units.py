"""The work on each unit of a mixed model.

`survey`, `forms` and `fields` each make one pass over a batch of units, and give arrays with a row
for each unit. Only small matrices leave them, but for the last.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xsrpde.arrays import Array, row, transposed
from xsrpde.regression.problem import Batch, Problem
from xsrpde.regression.smoothing import ROUGH_SHARE, START_POWER
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.sparse import SparseEngine


class Units:
    """A batch of units, ready for many passes.

    It holds no factorisation, so it may move between workers. The design's first `n_random`
    columns, V, have a slope in each unit, and the others, W, share one. The response is z.
    """

    def __init__(self, space: FieldSpace, batch: Batch, n_random: int) -> None:
        self.space = space
        self.batch = batch
        self.n_random = n_random
        self.invalid = np.broadcast_to(batch.invalid, len(batch))
        self._groups: list[tuple[Array, Problem, SparseEngine]] = []
        for members, problem in batch.problems(space, np.flatnonzero(~self.invalid)):
            # A unit is of use if its own slopes and levels leave it an observation to spare.
            if problem.n_obs > n_random + problem.null_dim:
                engine = SparseEngine(space.blocks, problem.basis)
                self._groups.append((members, problem, engine))

    def __len__(self) -> int:
        return len(self.batch)

    def groups(self) -> Iterator[tuple[Array, Problem, SparseEngine, Array]]:
        """Usable units with the same sites: their indices, problem, engine and `[V, W, z]`."""
        for members, problem, engine in self._groups:
            # An engine keeps its latest factorisation, so each pass works on a copy.
            yield members, problem, copy.copy(engine), _columns(problem, len(members))

    def zeros(self, *shape: int) -> Array:
        """An array of this shape for each unit."""
        return np.zeros((len(self), *shape))


def _columns(problem: Problem, n_units: int) -> Array:
    """The centred `[V, W, z]`, without the problem's scaling, which differs between units."""
    scales = np.where(problem.flat_columns, 0.0, problem.scales)
    design = problem.design * scales[:, None]
    design = np.broadcast_to(design, (n_units, *design.shape[1:]))
    return np.concatenate([design, problem.response[..., None]], axis=2)


@dataclass(frozen=True)
class Scaled:
    """The arguments of a pass."""

    smoothing: float
    scale: Array  # what the columns are divided by, so that small systems are well conditioned


def survey(units: Units) -> dict[str, Array]:
    """What does not depend on λ.

    `plain` is the Gram matrix of `[V, W, z]`. `loads` is that of `Ψᵀ[V, W, z]`, which are the same
    columns spread onto the mesh's nodes.
    """
    n_columns = units.batch.design.shape[2] + 1
    found = {
        "plain": units.zeros(n_columns, n_columns),
        "loads": units.zeros(n_columns, n_columns),
        "null_dim": units.zeros(),
        "usable": np.zeros(len(units), bool),
        "invalid": units.invalid,
        "log_smoothing": units.zeros(4),  # as `_search_points` gives them
        "n_obs": np.broadcast_to(units.batch.present.sum(axis=1), len(units)),
    }
    for members, problem, _, columns in units.groups():
        loads = np.array([problem.basis.T @ own for own in columns])
        found["plain"][members] = transposed(columns) @ columns
        found["loads"][members] = transposed(loads) @ loads
        found["null_dim"][members] = problem.null_dim
        found["usable"][members] = True
        found["log_smoothing"][members] = _search_points(problem)
    return found


def _search_points(problem: Problem) -> list[float]:
    """The `low`, `high`, `start` and `rough` log λ that `walk` would take for one unit alone."""
    space = problem.space
    weight = problem.total_weight[0]
    low, high = space.log_bounds(problem.n_obs, weight)
    most_edf = min(problem.n_obs, space.penalty.size)
    start = space.log_smoothing_for(most_edf**START_POWER, weight)
    rough = space.log_smoothing_for(most_edf * ROUGH_SHARE, weight)
    return [low, high, start, rough]


def forms(units: Units, at: Scaled, exact: bool) -> dict[str, Array]:
    """The fields of each unit's `Forms`, for its scaled `[V, W, z]`."""
    n_columns = len(at.scale)
    found = {name: units.zeros(n_columns, n_columns) for name in ("gram", "squared")}
    found["log_det"] = units.zeros()
    if exact:
        found["trace"] = units.zeros()
    one_trial = np.array([[at.smoothing]])
    for members, _, engine, columns in units.groups():
        own = engine.curve(columns / at.scale)(one_trial, exact)
        for name, values in found.items():
            values[members] = getattr(own, name)[:, 0]
    return found


def fields(units: Units, smoothing: float, slopes: Array) -> dict[str, Array]:
    """Each unit's field and fitted values, given its slopes."""
    n_nodes = len(units.space.mesh.nodes)
    n_sites = units.batch.response.shape[1]
    found = {
        "field": np.full((len(units), n_nodes), np.nan),
        "fitted": np.full((len(units), n_sites), np.nan),
    }
    for members, problem, engine, columns in units.groups():
        own_slopes = slopes[members]
        left_for_field = columns[..., -1] - (columns[..., :-1] @ own_slopes[..., None])[..., 0]
        free_values = engine.field(left_for_field, np.full(len(members), smoothing))
        field = problem.nodal_field(np.arange(len(members)), own_slopes, free_values)
        found["field"][members] = field
        found["fitted"][members] = problem.placement.predictor(
            field, row(units.batch.design, members), own_slopes
        )
    return found
