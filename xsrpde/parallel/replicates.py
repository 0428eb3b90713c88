"""Fanning out random replicates in blocks of a fixed size, each with its own generator.

How blocks are grouped into tasks depends on the job, but the draws do not. So one seed gives one
p-value, on any scheduler and with any number of workers.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xsrpde.arrays import Array, blocks
from xsrpde.inference.hypothesis import Resampler
from xsrpde.parallel import slices
from xsrpde.parallel.blas import one_blas_thread
from xsrpde.parallel.slices import Output, Plan, Sizes, Variables
from xsrpde.parallel.tasks import as_node

_TASKS = 32  # with at least this many batches of slices, their replicates are not divided further

Prepared = tuple[Sequence[Resampler | None], Sizes]


def seed_from(rng: Any) -> int:
    """One number that stands for the user's `rng`, read as `scipy.stats` reads it."""
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be None, a whole number from 0, or a numpy Generator, not {rng!r}."
        ) from None


@dataclass(frozen=True)
class Replicates:
    count: int
    seed: int
    block: int = 1000

    @property
    def n_blocks(self) -> int:
        return -(-self.count // self.block)

    def draw(self, prepared: Prepared, numbers: Array) -> list[Array | None]:
        """For each slice, the replicates of the blocks with these numbers."""
        sizes = [block.stop - block.start for block in blocks(self.count, self.block)]

        def drawn(test: Resampler, number: int) -> Array:
            rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(int(number),)))
            return test.draw(rng, sizes[number])

        with one_blas_thread():
            return [
                np.concatenate([drawn(test, n) for n in numbers]) if test else None
                for test in prepared[0]
            ]


@dataclass(frozen=True)
class _Finish:
    outputs: Mapping[str, Output]

    def __call__(
        self, prepared: Prepared, draws: list[list[Any]]
    ) -> tuple[dict[str, Array], Sizes]:
        tests, sizes = prepared
        with one_blas_thread():
            found: list[dict[str, Array]] = [
                test.finish(np.concatenate(own)) if test else {}
                for test, *own in zip(tests, *draws)
            ]
        return slices.stacked(found, self.outputs), sizes


def _same(item: Any, *_: Any) -> Any:
    return item


def map_resampled(
    prepare: Callable[..., Sequence[Resampler | None]],
    inputs: Variables,
    outputs: Mapping[str, Output],
    plan: Plan,
    replicates: Replicates,
    **shared: Any,
) -> Variables:
    """Like `map_slices`, for a task that gives each slice a `Resampler`, or None for results of NaN."""
    call = slices.make_call(prepare, inputs, plan, shared)
    if slices.runs_here(inputs, plan, shared):
        return resample_each(slices.run_here(call, inputs, shared)[0], outputs, plan, replicates)
    return _fan_out(slices.graph_of(call, inputs, shared), outputs, plan, replicates)


def resample_each(
    tests: Sequence[Resampler | None],
    outputs: Mapping[str, Output],
    plan: Plan,
    replicates: Replicates,
) -> Variables:
    """The results of tests that are already prepared, one for each slice."""
    ready, ndim = (tests, plan.slices), len(plan.slices)
    if replicates.n_blocks == 1:
        return slices.unfolded(
            _Finish(outputs)(ready, [replicates.draw(ready, np.arange(1))]), outputs, plan
        )
    import dask.array as da

    shape = da.empty(tuple(plan.slices.values()), chunks=-1)
    prepared = slices.blockwise(
        _same, "prepared", ndim, as_node(ready), None, shape, tuple(range(ndim))
    )
    return _fan_out(prepared, outputs, plan, replicates)


def _fan_out(
    prepared: Any, outputs: Mapping[str, Output], plan: Plan, replicates: Replicates
) -> Variables:
    import dask.array as da

    ndim, index = prepared.ndim, tuple(range(prepared.ndim))
    per_task = -(-replicates.n_blocks // max(1, _TASKS // math.prod(prepared.numblocks)))
    groups = da.from_array(np.arange(replicates.n_blocks), per_task, name=False)
    draws = slices.blockwise(
        replicates.draw, "replicates", ndim + 1, prepared, index, groups, (ndim,)
    )
    arguments = (prepared, index, draws, (*index, ndim))
    results = slices.blockwise(_Finish(outputs), "pvalues", ndim, *arguments, concatenate=False)
    return slices.lazy_outputs(results, outputs, plan)
