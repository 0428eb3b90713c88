"""What a fit chose for itself, in plain words."""

import numpy as np
import xarray as xr

from xsrpde.fits.parts import stored_crs
from xsrpde.labelled.crs import length_unit
from xsrpde.regression.transforms import Transform
from xsrpde.studies.scale import FLOOR, KIND, SHIFT

_TRANSFORMS = {Transform.NONE: "none", Transform.SQRT: "square root", Transform.LOG: "logarithm"}
_DIRECTIONS = ("east–west", "northeast–southwest", "north–south", "northwest–southeast")
_ROUGH = 3.0
_STRETCHED = 1.2  # the longest range over the shortest


def choice_facts(numbers: xr.Dataset, fit: xr.Dataset) -> dict[str, str]:
    """`numbers` are the fit's small variables, in memory."""
    facts = {}
    if {"roughness", "anisotropy_ratio"} <= numbers.keys() and numbers["roughness"].notnull().any():
        facts["the field"] = _field(numbers, length_unit(stored_crs(fit)))
    if KIND in numbers.data_vars:
        facts["transform"] = _transform(numbers)
    return facts


def _field(numbers: xr.Dataset, unit: str) -> str:
    """Of the slice whose range is the median."""
    ranges = numbers["correlation_range"].values.ravel()
    middle = np.argsort(ranges)[np.isfinite(ranges).sum() // 2]
    names = ("roughness", "anisotropy_ratio", "anisotropy_angle")
    roughness, ratio, angle = (numbers[name].values.ravel()[middle] for name in names)

    rounded = float(f"{ranges[middle]:.2g}")
    distance = f"{rounded:,.10g} {unit}".strip()
    texture = "rough" if roughness > _ROUGH else "smooth"
    words = f"is {texture} at short distances, and nearly unrelated beyond {distance}"
    if np.sqrt(ratio) > _STRETCHED:
        direction = _DIRECTIONS[round(angle / 45) % 4]
        words += f"; its features are {np.sqrt(ratio):.1f} times as long {direction} as across"
    return words if np.nanmin(ranges) == np.nanmax(ranges) else f"in a typical slice, {words}"


def _transform(numbers: xr.Dataset) -> str:
    kinds, counts = np.unique(numbers[KIND], return_counts=True)
    if len(kinds) > 1:
        tallies = zip(kinds, counts, strict=True)
        return ", ".join(f"{_TRANSFORMS[Transform(kind)]} for {count:,}" for kind, count in tallies)
    if kinds[0] == Transform.NONE:
        if (numbers[FLOOR] < 0).all():
            return "none, as the data has negative values"
        return "none, as neither predicts better"
    shifts = np.unique(numbers[SHIFT])
    plus = " plus a shift for each slice" if len(shifts) > 1 else f" plus {shifts[0]:.3g}"
    words = f"{_TRANSFORMS[Transform(kinds[0])]} of the response{plus if shifts.any() else ''}"
    return f"{words}; the coefficients and the residual standard deviation are on that scale"
