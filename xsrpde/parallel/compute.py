"""Computing a graph on the user's scheduler, with a progress bar."""

import sys
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import xarray as xr

from xsrpde.parallel.tasks import Shared
from xsrpde.progress import progress_bar

if TYPE_CHECKING:
    from distributed import Client
    from tqdm import tqdm

Item = TypeVar("Item")

_UNFINISHED = ("ready", "waiting", "running")  # the local scheduler's sets of tasks still to end


def computed(
    result: xr.Dataset, progress: bool | None, names: Iterable[Hashable] | None = None
) -> xr.Dataset:
    """The result with its lazy variables, or those among `names`, in memory."""
    variables = result.variables
    if not names:
        names = variables.keys()
    lazy = {name: variables[name].data for name in names if variables[name].chunks is not None}
    result = result.copy()
    in_memory = compute(list(lazy.values()), progress)
    for name, values in zip(lazy, in_memory, strict=True):
        result.variables[name].data = values
    return result


def map_tasks(
    function: Callable[..., Item], items: Sequence[Any], *shared: Any, progress: bool | None = False
) -> list[Item]:
    """`[function(item, *shared) for item in items]`, as tasks. Any argument may be `Shared`."""
    if len(items) == 1:
        return [Shared(function, items[0], *shared).value]
    sent_once = [_as_shared(argument) for argument in shared]
    tasks = [Shared(function, item, *sent_once).node for item in items]
    return compute(tasks, progress)


def _as_shared(argument: object) -> Shared:
    """One node of the graph for all the tasks, and not a copy for each."""
    return argument if isinstance(argument, Shared) else Shared(_same, argument)


def _same(item: Item) -> Item:
    return item


def compute(collections: list[Any], progress: bool | None) -> list[Any]:
    """The values of Dask arrays or delayed objects, which share whatever tasks they can."""
    if not collections:
        return []
    import dask

    with progress_bar(progress, None, "tasks") as bar:
        if bar is None:
            return list(dask.compute(*collections))
        client = active_client()
        if client is None:
            return _watch_local(collections, bar)
        return _watch_cluster(client, collections, bar)


def active_client() -> "Client | None":
    """The `distributed` client that Dask would use, if any."""
    if "distributed" not in sys.modules:  # then there is no client, and no need to import it
        return None
    from dask.base import get_scheduler

    # On a cluster, the scheduler is a method of the client.
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def _watch_local(collections: list[Any], bar: "tqdm") -> list[Any]:
    import dask
    from dask.callbacks import Callback

    def set_total(_graph: object, state: dict[str, Any]) -> None:
        bar.total = sum(len(state[stage]) for stage in _UNFINISHED)

    def count_task(*_: object) -> None:
        bar.update()

    with Callback(start_state=set_total, posttask=count_task):
        return list(dask.compute(*collections))


def _watch_cluster(client: "Client", collections: list[Any], bar: "tqdm") -> list[Any]:
    """A cluster calls no callbacks, so count the pieces of the result as they arrive."""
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
        client.cancel(futures)  # or the workers would carry on
        raise
