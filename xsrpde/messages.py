"""Warnings and errors that name the cause and the cure."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)


def warn(message: str) -> None:
    """Warn at the line of the user's own code."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def listing(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, quoted, and how many more there are."""
    items = list(items)
    shown = ", ".join(repr(str(item)) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def suggestion(name: Any, valid: Iterable[Any]) -> str:
    """The nearest valid name, if one is near, and then the others."""
    names = {str(item).lower(): str(item) for item in valid}
    near = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    guess = f"Did you mean {names[near[0]]!r}? " if near else ""
    return (
        f"{guess}Choose from {listing(names.values(), 20)}."
        if names
        else "There is none to choose."
    )


def check_choice(argument: str, value: Any, valid: Iterable[str]) -> None:
    valid = list(valid)
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"{argument}={value!r} is not known. {suggestion(value, valid)}")


def check_positive(argument: str, value: Any, *, zero: bool = False) -> None:
    number = (
        isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    )
    if not number or value < 0 or (value == 0 and not zero):
        wanted = "zero or a positive number" if zero else "a positive number"
        raise ValueError(f"{argument} must be {wanted}, not {value!r}.")


def check_count(argument: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
