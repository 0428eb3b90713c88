"""How many threads one factorisation may use. The layer that runs the tasks decides."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# It is asked each time, because other tasks may have started or ended in the meantime.
_ALLOWANCE: ContextVar[Callable[[], int]] = ContextVar("allowance", default=lambda: 1)


def spare_threads() -> int:
    return _ALLOWANCE.get()()


@contextmanager
def allowing_threads(allowance: Callable[[], int]) -> Iterator[None]:
    token = _ALLOWANCE.set(allowance)
    try:
        yield
    finally:
        _ALLOWANCE.reset(token)
