"""Warnings and errors that name the cause and the cure."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)
_SIMILAR = 0.5  # difflib's likeness, from 0 to 1, above which a name is worth suggesting
_MOST_CHOICES = 20


def warn(message: str) -> None:
    """Warn at the line of the user's own code."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, quoted, and how many more there are."""
    items = list(items)
    shown = ", ".join(repr(str(item)) for item in items[:most])
    if len(items) <= most:
        return shown
    return f"{shown} and {len(items) - most:,} more"


def suggestion(name: object, valid: Iterable[object]) -> str:
    """The nearest valid name, if one is near, and then the others."""
    by_lower_case = {str(item).lower(): str(item) for item in valid}
    if not by_lower_case:
        return "There is none to choose."

    choices = f"Choose from {listing(by_lower_case.values(), _MOST_CHOICES)}."
    near = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=_SIMILAR)
    if not near:
        return choices
    return f"Did you mean {by_lower_case[near[0]]!r}? {choices}"


def check_choice(argument: str, value: object, valid: Iterable[str]) -> None:
    valid = list(valid)
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"{argument}={value!r} is not known. {suggestion(value, valid)}")


def check_positive(argument: str, value: object, *, zero: bool = False) -> None:
    """Refuse all but a finite number above 0, or 0 itself if `zero`."""
    # Python counts True and False as numbers.
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
        too_small = value < 0 if zero else value <= 0
        if not too_small:
            return
    wanted = "zero or a positive number" if zero else "a positive number"
    raise ValueError(f"{argument} must be {wanted}, not {value!r}.")


def check_count(argument: str, value: object, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
