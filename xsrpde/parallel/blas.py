"""One BLAS thread while tasks run, because they already run side by side."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> tuple[Any, Any]:
    """Those whose limit holds for the whole process, and those where it holds for one thread."""
    controller = ThreadpoolController()
    return controller.select(internal_api=["openblas", "blis", "flexiblas"]), controller.select(
        internal_api="mkl"
    )


class _Holder(threading.Thread):
    """Holds the process-wide limit. threadpoolctl wants it lifted by the thread that set it, and the first
    task to start is seldom the last to end."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.held, self.released = threading.Event(), threading.Event()

    def run(self) -> None:
        try:
            with _libraries()[0].limit(limits=1):
                self.held.set()
                self.released.wait()
        finally:
            self.held.set()


_LOCK = threading.Lock()
_USERS: list[_Holder] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    per_thread = _libraries()[1]
    with _LOCK:
        holder = _USERS[0] if _USERS else _Holder()
        if not _USERS:
            holder.start()
        _USERS.append(holder)
    try:
        holder.held.wait()
        with per_thread.limit(limits=1):
            yield
    finally:
        with _LOCK:
            _USERS.pop()
            if not _USERS:
                holder.released.set()
                holder.join()
