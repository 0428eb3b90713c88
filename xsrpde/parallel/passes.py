"""Many passes over the same batches, which are sent to the workers once."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xsrpde.arrays import Array
from xsrpde.parallel.compute import compute
from xsrpde.parallel.tasks import Shared, as_node, call, fresh_name


def _call_with(
    function: Callable[..., Any], batch: Any, arguments: tuple[Any, ...], named: dict[str, Array]
) -> Any:
    return function(batch, *arguments, **named)


class Passes:
    """The `map` that a model is handed. A cluster keeps each batch, and rebuilds it if a worker is lost."""

    def __init__(
        self, batches: Sequence[Shared], sizes: Sequence[int], progress: bool | None
    ) -> None:
        self._ends, self._progress = np.cumsum(sizes)[:-1], progress
        self._here = batches[0].value if len(batches) == 1 else None
        if self._here is None:
            import dask

            self._batches = dask.persist(*(batch.node for batch in batches))

    def __call__(
        self, function: Callable[..., dict[str, Array]], *arguments: Any, **per_item: Array
    ) -> dict[str, Any]:
        """Arrays in `per_item` are divided between the batches. Results of unequal shapes come as lists."""
        if self._here is not None:
            return call(_call_with, function, self._here, arguments, per_item)
        import dask

        common, pieces = (
            as_node(arguments),
            {name: np.split(values, self._ends) for name, values in per_item.items()},
        )
        tasks = [
            dask.delayed(call)(
                _call_with,
                function,
                batch,
                common,
                as_node({name: pieces[name][index] for name in pieces}),
                dask_key_name=fresh_name(function.__name__),
            )
            for index, batch in enumerate(self._batches)
        ]
        results = compute(tasks, self._progress)
        return {name: _joined([result[name] for result in results]) for name in results[0]}


def _joined(parts: list[Array]) -> Any:
    if len({part.shape[1:] for part in parts}) == 1:
        return np.concatenate(parts)
    return [item for part in parts for item in part]
