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
from xsrpde.parallel.tasks import Shared, as_node

_TASKS = 32  # with at least this many batches of slices, their replicates are not divided further

Prepared = tuple[Sequence[Resampler | None], Sizes]


def seed_from(rng: Any) -> int:
    """One number that stands for the user's `rng`, read as `scipy.stats` reads it."""
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(f"rng must be None, a whole number from 0, or a numpy Generator, not {rng!r}.") from None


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
            return [np.concatenate([drawn(test, n) for n in numbers]) if test else None for test in prepared[0]]


@dataclass(frozen=True)
class _Finish:
    outputs: Mapping[str, Output]

    def __call__(self, prepared: Prepared, draws: list[list[Any]]) -> tuple[dict[str, Array], Sizes]:
        tests, sizes = prepared
        results = {name: np.full((len(tests), *out.sizes.values()), np.nan) for name, out in self.outputs.items()}
        with one_blas_thread():
            for index, test in enumerate(tests):
                found = test.finish(np.concatenate([part[index] for part in draws])) if test else {}
                for name in results.keys() & found.keys():
                    # A shorter output keeps the first replicates, which are a random sample of them.
                    results[name][index] = found[name][tuple(map(slice, results[name].shape[1:]))]
        return results, sizes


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
    import dask.array as da

    call, finish = slices.make_call(prepare, inputs, plan, shared), _Finish(outputs)
    numbers, ndim = np.arange(replicates.n_blocks), len(plan.slices)
    index = tuple(range(ndim))
    if slices.runs_here(inputs, plan, shared):
        ready = slices.run_here(call, inputs, shared)
        if len(numbers) == 1:
            return slices.unfolded(finish(ready, [replicates.draw(ready, numbers)]), outputs, plan)
        shape = da.empty(tuple(plan.slices.values()), chunks=-1)
        prepared = slices.blockwise(_same, "prepared", ndim, as_node(Shared(_same, ready)), None, shape, index)
    else:
        prepared = slices.graph_of(call, inputs, shared)
    per_task = -(-len(numbers) // max(1, _TASKS // math.prod(prepared.numblocks)))
    groups = da.from_array(numbers, per_task, name=False)
    draws = slices.blockwise(replicates.draw, "replicates", ndim + 1, prepared, index, groups, (ndim,))
    results = slices.blockwise(finish, "pvalues", ndim, prepared, index, draws, (*index, ndim), concatenate=False)
    return slices.lazy_outputs(results, outputs, plan)
