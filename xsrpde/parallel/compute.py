"""Computing a graph on the user's scheduler, with a progress bar."""

import sys
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import xarray as xr

from xsrpde.parallel.tasks import Shared
from xsrpde.progress import progress_bar

Item = TypeVar("Item")


def computed(
    result: xr.Dataset, progress: bool | None, names: Iterable[Hashable] | None = None
) -> xr.Dataset:
    """The result with its lazy variables, or those among `names`, in memory."""
    variables = result.variables
    lazy = {
        name: variables[name].data
        for name in names or variables
        if variables[name].chunks is not None
    }
    result = result.copy()
    for name, values in zip(lazy, compute(list(lazy.values()), progress)):
        result.variables[name].data = values
    return result


def map_tasks(
    function: Callable[..., Item], items: Sequence[Any], *shared: Any, progress: bool | None = False
) -> list[Item]:
    """`[function(item, *shared) for item in items]`, as tasks. Any argument may be `Shared`."""
    if len(items) == 1:
        return [Shared(function, items[0], *shared).value]
    once = [item if isinstance(item, Shared) else Shared(_same, item) for item in shared]
    return compute([Shared(function, item, *once).node for item in items], progress)


def _same(item: Item) -> Item:
    return item


def compute(collections: list[Any], progress: bool | None) -> list[Any]:
    if not collections:
        return []
    import dask

    with progress_bar(progress, None, "tasks") as bar:
        if bar is None:
            return list(dask.compute(*collections))
        if (client := active_client()) is not None:
            return _watch_cluster(client, collections, bar)
        return _watch_local(collections, bar)


def active_client() -> Any:
    """The `distributed` client that Dask would use, if any."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def _watch_local(collections: list[Any], bar: Any) -> list[Any]:
    import dask
    from dask.callbacks import Callback

    def start(_: Any, state: dict[str, Any]) -> None:
        bar.total = sum(len(state[stage]) for stage in ("ready", "waiting", "running"))

    with Callback(start_state=start, posttask=lambda *_: bar.update()):
        return list(dask.compute(*collections))


def _watch_cluster(client: Any, collections: list[Any], bar: Any) -> list[Any]:
    import dask
    from distributed import as_completed, futures_of

    running = dask.persist(*collections)
    futures = futures_of(running)
    bar.total = len(futures)
    try:
        for _ in as_completed(futures):
            bar.update()
        return list(dask.compute(*running))
    except KeyboardInterrupt:
        client.cancel(futures)
        raise
