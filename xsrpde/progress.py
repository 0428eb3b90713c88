"""A progress bar that shows only when someone is watching and the work is long."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_DELAY = 1.0  # seconds of work before a bar appears

# The bar that `tick` advances. It is kept here so that the solvers need not be handed one.
_COUNTER: ContextVar["tqdm | None"] = ContextVar("counter", default=None)
# Every bar that is open, as a task on another thread may have something to say.
_OPEN: list["tqdm"] = []


def _in_notebook() -> bool:
    # A notebook has imported IPython already, so there is no need to import it here.
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return get_ipython is not None and hasattr(get_ipython(), "kernel")


def _in_terminal() -> bool:
    return all(stream is not None and stream.isatty() for stream in (sys.stdout, sys.stderr))


@contextmanager
def progress_bar(progress: bool | None, total: int | None, unit: str) -> Iterator["tqdm | None"]:
    """A tqdm bar, or None if it is not wanted. `progress=None` means: if there is a screen."""
    if progress is None:
        wanted = _in_notebook() or _in_terminal()
        delay = _DELAY
    else:
        wanted = progress
        delay = 0
    if not wanted:
        yield None
        return

    # The text bar also draws in notebooks, where the widget would need ipywidgets.
    from tqdm import tqdm

    with tqdm(total=total, desc="xsrpde", unit=f" {unit}", delay=delay) as bar:
        _OPEN.append(bar)
        try:
            yield bar
        finally:
            # By identity, since tqdm compares bars by their places on the screen.
            _OPEN[:] = [other for other in _OPEN if other is not bar]


def announce(text: str) -> None:
    """Put a remark on the open bars, and show them at once. An empty one takes it away."""
    for bar in list(_OPEN):
        bar.delay = 0
        bar.set_postfix_str(text)


@contextmanager
def counting_steps(progress: bool | None) -> Iterator[None]:
    """Show the `tick`s of one long computation, whose length is not known beforehand."""
    with progress_bar(progress, total=None, unit="steps") as bar:
        token = _COUNTER.set(bar)
        try:
            yield
        finally:
            _COUNTER.reset(token)


def tick() -> None:
    """Count a step, if `counting_steps` is showing them."""
    bar = _COUNTER.get()
    if bar is not None:
        bar.update()
