"""A progress bar that shows only when someone is watching and the work is long."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_DELAY = 1.0  # seconds of work before a bar appears
_COUNTER: ContextVar[Any] = ContextVar("counter", default=None)


def _watched() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if hasattr(shell, "kernel"):
        return True
    return all(stream is not None and stream.isatty() for stream in (sys.stdout, sys.stderr))


@contextmanager
def progress_bar(progress: bool | None, total: int | None, unit: str) -> Iterator[Any]:
    """A tqdm bar, or None if it is not wanted. `progress=None` means: if there is a screen."""
    if not (_watched() if progress is None else progress):
        yield None
        return
    # The text bar also draws in notebooks, where the widget would need ipywidgets.
    from tqdm import tqdm

    with tqdm(total=total, desc="xsrpde", unit=f" {unit}", delay=0 if progress else _DELAY) as bar:
        yield bar


@contextmanager
def counting_steps(progress: bool | None) -> Iterator[None]:
    """Show the `tick`s of one long computation, whose length is not known beforehand."""
    with progress_bar(progress, None, "steps") as bar:
        token = _COUNTER.set(bar)
        try:
            yield
        finally:
            _COUNTER.reset(token)


def tick() -> None:
    if (bar := _COUNTER.get()) is not None:
        bar.update()
