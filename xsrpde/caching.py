"""Keeping what is slow to make: a property's value, and compiled code."""

import sys
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

from xsrpde.progress import announce

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property  # noqa: TID251
else:

    class cached_property:
        """Python 3.11's own has one lock for all instances, so threads would factorise in turn.

        With no lock, two threads may both work out a value that they share. That only wastes time.
        """

        def __init__(self, function: Callable[[Any], Any]) -> None:
            self._function = function
            self.__doc__ = function.__doc__

        def __set_name__(self, owner: type, name: str) -> None:
            self._name = name

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            # The instance's own entry hides this descriptor from then on.
            return instance.__dict__.setdefault(self._name, self._function(instance))


@cache
def _announce_compiling() -> None:
    """numba tells its listeners of each function that it compiles, but not of one that it loads."""
    from numba.core import event

    class Announcer(event.Listener):
        depth = 0  # compiling a function compiles those that it calls

        def on_start(self, _: event.Event) -> None:
            self.depth += 1
            announce("compiling the fast loops, once")

        def on_end(self, _: event.Event) -> None:
            self.depth -= 1
            if not self.depth:
                announce("")

    event.register("numba:compile", Announcer())


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`numba.njit`, with no GIL, and cached on disk if there is anywhere to write."""
    import numba

    _announce_compiling()

    def compile_function(function: Callable[..., Any]) -> Callable[..., Any]:
        try:
            return numba.njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # a read-only install, for a user with no home
            return numba.njit(nogil=True, **options)(function)

    return compile_function
