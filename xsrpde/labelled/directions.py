"""Pointing out a response that is an angle, whose mean across north would be south."""

import math
import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.labelled.row_labels import words_of
from xsrpde.messages import warn

_DIRECTION = re.compile(
    r"\b(\w*direction|(w|wind|wave|cur|current)?dir|m?wd|dd|drct"
    r"|bearing|azimuth|heading|course|aspect|phase)\d*\b"
)
_DEGREES = re.compile(r"(°|deg(ree)?s?)[ _]?(t|true|north|from.*|clockwise.*)?")
_RADIANS = re.compile(r"rad(ian)?s?")
_STEPS = 360  # in a turn
_NARROW = 30  # steps: values that come so near to each other across the seam do cross it


def check_not_circular(values: xr.Variable, name: Hashable, given: xr.Variable) -> None:
    """`values` are the numbers of the variable `given`."""
    titles = (name, given.attrs.get("standard_name", ""), given.attrs.get("long_name", ""))
    if not any(_DIRECTION.search(words_of(title)) for title in titles):
        return
    units = str(given.attrs.get("units", "")).strip().lower()
    in_radians = _RADIANS.fullmatch(units) is not None
    if units and not in_radians and not _DEGREES.fullmatch(units):
        return

    if values.chunks is None:
        crosses = _crosses_the_seam(values.values, 2 * math.pi if in_radians else 360)
    else:  # the values are not known yet, so it takes a unit to confirm the name
        crosses = bool(units)
    if crosses:
        angle = f"ds[{name!r}]" if in_radians else f"np.radians(ds[{name!r}])"
        warn(
            f"{name!r} is a direction, which is circular, but it is fitted as a plain number: the "
            f"mean of 350° and 10° would be 180°. Fit np.sin({angle}) and np.cos({angle}), and "
            "join their maps with np.arctan2."
        )


def _crosses_the_seam(angles: Array, turn: float) -> bool:
    """Angles that keep to one side of the place where they jump are as good as any number."""
    steps = np.unique(np.round(angles[np.isfinite(angles)] * (_STEPS / turn)))
    if len(steps) < 2 or steps[0] < -_STEPS / 2 or steps[-1] > _STEPS:
        return False
    gap_at_seam = _STEPS - (steps[-1] - steps[0])
    return bool(gap_at_seam < max(np.diff(steps).max(), _NARROW))
