"""The values that tasks share."""

import uuid
from collections.abc import Callable
from functools import cached_property
from typing import Any

import xarray as xr

from xsrpde.parallel.blas import one_blas_thread


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    with one_blas_thread():
        return function(*arguments)


def fresh_name(label: str) -> str:
    """Hashing meshes and data for a key would cost more than it could save."""
    return f"{label.strip('_')}-{uuid.uuid4().hex}"


class Shared:
    """`function(*arguments)`, computed once however many tasks need it, and never if none does."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._function, self._arguments = function, arguments

    @property
    def lazy(self) -> bool:
        return any(is_lazy(argument) for argument in self._arguments)

    @cached_property
    def value(self) -> Any:
        return call(self._function, *map(as_value, self._arguments))

    @cached_property
    def node(self) -> Any:
        import dask

        name = fresh_name(self._function.__name__)
        return dask.delayed(call)(
            self._function, *map(as_node, self._arguments), dask_key_name=name
        )


def is_lazy(item: Any) -> bool:
    if isinstance(item, Shared):
        return item.lazy
    return isinstance(item, xr.Variable) and item.chunks is not None


def as_value(item: Any) -> Any:
    if isinstance(item, xr.Variable):
        return item.values
    return item.value if isinstance(item, Shared) else item


def as_node(item: Any) -> Any:
    """The item as one key of the graph, which Dask does not look inside."""
    import dask

    if isinstance(item, Shared):
        return item.node
    if is_lazy(item):
        return item.data.rechunk(-1).to_delayed().item()
    return dask.delayed(as_value(item), name=fresh_name("shared"), traverse=False)
