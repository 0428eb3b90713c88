"""A number or a category's label in `rasters=`, which holds a covariate constant on a map."""

import os
import re

import numpy as np
import xarray as xr

from xsrpde.labelled.design import Column
from xsrpde.labelled.rasters import is_single_value
from xsrpde.labelled.values import label_of
from xsrpde.messages import suggestion

_AS_IN_A_PATH = re.compile(r"[./\\:]")


def held_constant(source: object, name: str, levels: tuple[str, ...] | None) -> Column | None:
    """The one value that `source` gives the covariate, or None if it is a raster."""
    if isinstance(source, str):
        return _category(source, name, levels) if levels and _is_label(source, levels) else None
    if not is_single_value(source):
        return None
    value = np.asarray(source).item()
    if levels is not None:
        return _category(label_of(value), name, levels)
    if not isinstance(value, int | float) or not np.isfinite(value):
        raise ValueError(
            f"rasters holds {name!r} constant at {value!r}, but it needs a finite number."
        )
    return Column(xr.Variable((), float(value)))


def _is_label(text: str, levels: tuple[str, ...]) -> bool:
    """A misspelt one counts, so that it is not reported as a missing file."""
    could_be_a_file = bool(_AS_IN_A_PATH.search(text)) or os.path.exists(text)
    return text in levels or not could_be_a_file


def _category(label: str, name: str, levels: tuple[str, ...]) -> Column:
    if label not in levels:
        raise ValueError(
            f"rasters holds {name!r} constant at {label!r}, a category that the fit has not seen. "
            f"{suggestion(label, levels)}"
        )
    return Column(xr.Variable((), float(levels.index(label))), levels)
