"""The values that tasks share.

A job runs either at once or as a Dask graph. `as_value` gives an argument in the form for the
first, and `as_node` in the form for the second.
"""

import uuid
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import xarray as xr

from xsrpde.caching import cached_property
from xsrpde.parallel.blas import one_blas_thread

if TYPE_CHECKING:
    from dask.delayed import Delayed

Result = TypeVar("Result")


def call(function: Callable[..., Result], *arguments: Any) -> Result:
    """As one of a graph's tasks."""
    with one_blas_thread():
        return function(*arguments)


def call_here(function: Callable[..., Result], *arguments: Any) -> Result:
    """As the whole of a job."""
    with one_blas_thread(whole_job=True):
        return function(*arguments)


def fresh_name(label: str) -> str:
    """A random key. Hashing meshes and data for one would cost more than it could save."""
    return f"{label.strip('_')}-{uuid.uuid4().hex}"


class Shared:
    """`function(*arguments)`, computed once however many tasks need it, and never if none does."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._function = function
        self._arguments = arguments

    @property
    def lazy(self) -> bool:
        return any(is_lazy(argument) for argument in self._arguments)

    @cached_property
    def value(self) -> Any:
        values = [as_value(argument) for argument in self._arguments]
        return call_here(self._function, *values)

    @cached_property
    def node(self) -> "Delayed":
        import dask

        key = fresh_name(self._function.__name__)
        nodes = [as_node(argument) for argument in self._arguments]
        return dask.delayed(call)(self._function, *nodes, dask_key_name=key)


def is_lazy(item: object) -> bool:
    """Whether the item is, or needs, an array that is not in memory yet."""
    if isinstance(item, Shared):
        return item.lazy
    return isinstance(item, xr.Variable) and item.chunks is not None


def as_value(item: object) -> Any:
    if isinstance(item, xr.Variable):
        return item.values
    if isinstance(item, Shared):
        return item.value
    return item


def as_node(item: object) -> "Delayed":
    """The item as one key of the graph, which Dask does not look inside."""
    import dask

    if isinstance(item, Shared):
        return item.node
    if isinstance(item, xr.Variable) and is_lazy(item):
        one_chunk = item.data.rechunk(-1)
        return one_chunk.to_delayed().item()
    return dask.delayed(as_value(item), name=fresh_name("shared"), traverse=False)
