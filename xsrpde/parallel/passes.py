"""Many passes over the same batches, which are sent to the workers once."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xsrpde.arrays import Array
from xsrpde.parallel.compute import compute
from xsrpde.parallel.tasks import Shared, as_node, call, call_here, fresh_name


def _call_with(
    function: Callable[..., dict[str, Array]],
    batch: object,
    arguments: tuple[object, ...],
    named: dict[str, Array],
) -> dict[str, Array]:
    return function(batch, *arguments, **named)


class Passes:
    """The `map` that a model is handed.

    A cluster keeps each batch, and rebuilds it if a worker is lost. A lone batch needs no graph.
    """

    def __init__(
        self, batches: Sequence[Shared], sizes: Sequence[int], progress: bool | None
    ) -> None:
        """`sizes` are the numbers of items in the batches."""
        self._cuts = np.cumsum(sizes)[:-1]
        self._progress = progress
        self._only_batch = batches[0].value if len(batches) == 1 else None
        if self._only_batch is None:
            import dask

            self._batches = dask.persist(*(batch.node for batch in batches))

    def __call__(
        self, function: Callable[..., dict[str, Array]], *arguments: Any, **per_item: Array
    ) -> dict[str, Any]:
        """`function(batch, *arguments, **per_item)` for each batch, with the results joined.

        Arrays in `per_item` are divided between the batches. Results of unequal shapes come as
        lists.
        """
        if self._only_batch is not None:
            return call_here(_call_with, function, self._only_batch, arguments, per_item)
        import dask

        common = as_node(arguments)
        divided = {name: np.split(values, self._cuts) for name, values in per_item.items()}
        tasks = []
        for index, batch in enumerate(self._batches):
            own = as_node({name: parts[index] for name, parts in divided.items()})
            key = fresh_name(function.__name__)
            task = dask.delayed(call)(_call_with, function, batch, common, own, dask_key_name=key)
            tasks.append(task)
        results = compute(tasks, self._progress)

        joined = {}
        for name in results[0]:
            joined[name] = _joined([result[name] for result in results])
        return joined


def _joined(parts: list[Array]) -> Array | list[Array]:
    item_shapes = {part.shape[1:] for part in parts}
    if len(item_shapes) == 1:
        return np.concatenate(parts)
    return [item for part in parts for item in part]
