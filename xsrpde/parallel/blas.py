"""One BLAS thread while tasks run, because they already run side by side.

A task that is the whole of its job may use the threads that BLAS gave up, for its factorisations.
So whatever limits BLAS, such as `OMP_NUM_THREADS` on a cluster's workers, limits those too.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

from threadpoolctl import ThreadpoolController

from xsrpde.threads import allowing_threads


class _Libraries(NamedTuple):
    """The loaded BLAS libraries, by how far a limit on their threads reaches."""

    process_wide: ThreadpoolController
    per_thread: ThreadpoolController


@cache
def _libraries() -> _Libraries:
    controller = ThreadpoolController()
    return _Libraries(
        process_wide=controller.select(internal_api=["openblas", "blis", "flexiblas"]),
        per_thread=controller.select(internal_api="mkl"),
    )


def _threads_of_blas() -> int:
    """Where BLAS does not say, as Apple's does not, it is taken to use every core."""
    libraries = [library for kind in _libraries() for library in kind.lib_controllers]
    return min((library.num_threads for library in libraries), default=os.cpu_count() or 1)


class _Holder(threading.Thread):
    """Holds the process-wide limit.

    threadpoolctl wants it lifted by the thread that set it, and the first task to start is seldom
    the last to end.
    """

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.held = threading.Event()
        self.released = threading.Event()
        self.given_up = _threads_of_blas()

    def run(self) -> None:
        try:
            with _libraries().process_wide.limit(limits=1):
                self.held.set()
                self.released.wait()
        finally:
            self.held.set()  # if the limit fails, no task may be left waiting for it


_LOCK = threading.Lock()
_USERS: list[_Holder] = []  # the one holder, listed once for each task that relies on it


def _join_holder() -> _Holder:
    """The first task starts the holder, and the others share it."""
    with _LOCK:
        if _USERS:
            holder = _USERS[0]
        else:
            holder = _Holder()
            holder.start()
        _USERS.append(holder)
    return holder


def _leave_holder() -> None:
    """The last task waits until the limit is lifted, so that a new holder cannot overlap."""
    with _LOCK:
        holder = _USERS.pop()
        if not _USERS:
            holder.released.set()
            holder.join()


@contextmanager
def one_blas_thread(whole_job: bool = False) -> Iterator[None]:
    per_thread = _libraries().per_thread
    holder = _join_holder()

    def allowance() -> int:
        """Jobs that a user runs from several threads share the cores."""
        return max(holder.given_up // len(_USERS), 1) if whole_job else 1

    try:
        holder.held.wait()
        with per_thread.limit(limits=1), allowing_threads(allowance):
            yield
    finally:
        _leave_holder()
