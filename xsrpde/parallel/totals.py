"""A pass over a stack that gives one total, so that no more than a few batches are ever held."""

import copy
from collections.abc import Callable
from typing import Any

from xsrpde.arrays import blocks
from xsrpde.parallel.compute import active_client, compute
from xsrpde.parallel.slices import Plan, Variables, graph_of, make_call, run_here, runs_here
from xsrpde.parallel.tasks import Shared, fresh_name

_ADDED_TOGETHER = 4


def total_over_slices(
    task: Callable[..., dict[str, Any]], inputs: Variables, plan: Plan, /, **shared: Any
) -> dict[str, Any]:
    """Like `map_slices`, with the tasks' results added up in the order of the slices."""
    call = make_call(task, inputs, plan, shared)
    if runs_here(inputs, plan, shared):
        return run_here(call, inputs, shared)[0]
    import dask

    results = list(graph_of(call, inputs, shared).to_delayed().ravel())
    while len(results) > 1:
        results = [
            dask.delayed(_added)(*results[block], dask_key_name=fresh_name("total"))
            for block in blocks(len(results), _ADDED_TOGETHER)
        ]
    total, _ = compute(results, plan.progress)[0]
    return total


def _added(*results: tuple[dict[str, Any], object]) -> tuple[dict[str, Any], None]:
    first, *others = (result for result, _ in results)
    return {name: sum((other[name] for other in others), first[name]) for name in first}, None


def kept(shared: Shared) -> Shared:
    """The same value, which is worked out once for many passes, and not once for each."""
    return all_kept([shared], False)[0]


def all_kept(items: list[Shared], progress: bool | None) -> list[Shared]:
    """Like `kept`, for values that are worked out side by side."""
    import dask

    copies = [copy.copy(item) for item in items]
    if active_client() is not None:
        for same, node in zip(copies, dask.persist(*(item.node for item in items)), strict=True):
            same.node = node
        return copies
    is_alone = len(items) == 1
    values = [items[0].value] if is_alone else compute([item.node for item in items], progress)
    for same, value in zip(copies, values, strict=True):
        same.value = value
        same.node = dask.delayed(value, name=fresh_name("kept"), traverse=False)
    return copies
