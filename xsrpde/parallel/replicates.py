"""Fanning out random replicates in blocks of a fixed size, each with its own generator.

How blocks are grouped into tasks depends on the job, but the draws do not. So one seed gives one
p-value, on any scheduler and with any number of workers.

A graph has three stages: prepare the tests of a batch of slices, draw groups of blocks for them,
and finish each test from all its draws.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from xsrpde.arrays import Array, blocks
from xsrpde.inference.hypothesis import Resampler
from xsrpde.parallel import slices
from xsrpde.parallel.blas import one_blas_thread
from xsrpde.parallel.slices import Output, Plan, Sizes, Variables
from xsrpde.parallel.tasks import as_node

if TYPE_CHECKING:
    import dask.array

    from xsrpde.aliases import Seed

_TASKS = 32  # with at least this many batches of slices, their replicates are not divided further
_SEEDS = 2**63

#: The test of each slice of a batch, or None where it has none, and the sizes of the batch.
Prepared: TypeAlias = tuple[Sequence[Resampler | None], Sizes]

#: Replicates for each slice of a batch, or None where it has no test.
_Draws: TypeAlias = list[Array | None]


def seed_from(rng: "Seed | None") -> int:
    """One number that stands for the user's `rng`, read as `scipy.stats` reads it."""
    try:
        return int(np.random.default_rng(rng).integers(_SEEDS))
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be None, a whole number from 0, or a numpy Generator, not {rng!r}."
        ) from None


@dataclass(frozen=True)
class Replicates:
    count: int
    seed: int
    block: int = 1000  # replicates from each generator

    @property
    def n_blocks(self) -> int:
        return math.ceil(self.count / self.block)

    def draw(self, prepared: Prepared, numbers: Array) -> _Draws:
        """For each slice, the replicates of the blocks with these numbers."""
        tests, _ = prepared
        sizes = [block.stop - block.start for block in blocks(self.count, self.block)]

        def drawn(test: Resampler) -> Array:
            parts = [test.draw(self._generator(number), sizes[number]) for number in numbers]
            return np.concatenate(parts)

        with one_blas_thread():
            return [None if test is None else drawn(test) for test in tests]

    def _generator(self, number: int) -> np.random.Generator:
        """Every slice gets the same stream for a block, as the max-statistic needs."""
        stream = np.random.SeedSequence(self.seed, spawn_key=(int(number),))
        return np.random.default_rng(stream)


@dataclass(frozen=True)
class _Finish:
    """The task that turns a batch's tests, and the draws of each group of blocks, into results."""

    outputs: Mapping[str, Output]

    def __call__(self, prepared: Prepared, draws: list[_Draws]) -> tuple[dict[str, Array], Sizes]:
        tests, sizes = prepared
        found: list[dict[str, Array]] = []
        with one_blas_thread():
            for test, *own_draws in zip(tests, *draws, strict=True):
                if test is None:
                    found.append({})
                else:
                    found.append(test.finish(np.concatenate(own_draws)))
        return slices.stacked(found, self.outputs), sizes


def map_resampled(
    prepare: Callable[..., Sequence[Resampler | None]],
    inputs: Variables,
    outputs: Mapping[str, Output],
    plan: Plan,
    replicates: Replicates,
    **shared: Any,
) -> Variables:
    """Like `map_slices`, for a task that gives each slice a `Resampler`.

    A slice that is given None has results of NaN.
    """
    call = slices.make_call(prepare, inputs, plan, shared)
    if slices.runs_here(inputs, plan, shared):
        tests, _ = slices.run_here(call, inputs, shared)
        return resample_each(tests, outputs, plan, replicates)
    prepared = slices.graph_of(call, inputs, shared)
    return _fan_out(prepared, outputs, plan, replicates)


def resample_each(
    tests: Sequence[Resampler | None],
    outputs: Mapping[str, Output],
    plan: Plan,
    replicates: Replicates,
) -> Variables:
    """The results of tests that are already prepared, one for each slice."""
    prepared = (tests, plan.slices)
    if replicates.n_blocks == 1:
        draws = replicates.draw(prepared, np.arange(1))
        result = _Finish(outputs)(prepared, [draws])
        return slices.unfolded(result, outputs, plan)
    return _fan_out(_as_one_block(prepared, plan), outputs, plan, replicates)


def _as_one_block(prepared: Prepared, plan: Plan) -> "dask.array.Array":
    """A Dask array over the slices, as `graph_of` gives, whose only block is `prepared`."""
    import dask.array as da

    ndim = len(plan.slices)
    template = da.empty(tuple(plan.slices.values()), chunks=-1)  # it lends its shape alone
    slice_axes = tuple(range(ndim))
    return slices.blockwise(_first, "prepared", ndim, as_node(prepared), None, template, slice_axes)


def _first(prepared: Prepared, _template: Array) -> Prepared:
    return prepared


def _fan_out(
    prepared: "dask.array.Array", outputs: Mapping[str, Output], plan: Plan, replicates: Replicates
) -> Variables:
    """Draw along one more axis, of groups of blocks, and then gather that axis to finish."""
    import dask.array as da

    n_batches = math.prod(prepared.numblocks)
    tasks_per_batch = max(1, _TASKS // n_batches)
    blocks_per_task = math.ceil(replicates.n_blocks / tasks_per_batch)
    groups = da.from_array(np.arange(replicates.n_blocks), blocks_per_task, name=False)

    ndim = prepared.ndim
    slice_axes = tuple(range(ndim))
    group_axis = ndim
    to_draw = (prepared, slice_axes, groups, (group_axis,))
    draws = slices.blockwise(replicates.draw, "replicates", ndim + 1, *to_draw)
    to_finish = (prepared, slice_axes, draws, (*slice_axes, group_axis))
    results = slices.blockwise(_Finish(outputs), "pvalues", ndim, *to_finish, concatenate=False)
    return slices.lazy_outputs(results, outputs, plan)
