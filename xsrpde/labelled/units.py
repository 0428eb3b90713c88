"""The `units` of coordinates, and the factor that takes them to the unit of a CRS."""

import math
import re
from functools import cache

import pyproj
from pyproj.database import get_units_map

# Spelt as `plain_units` leaves them.
EASTWARDS = ("degreeeast", "degreee")
WESTWARDS = ("degreewest", "degreew")
NORTHWARDS = ("degreenorth", "degreen")
SOUTHWARDS = ("degreesouth",)
_DEGREES = ("degree", "deg", *EASTWARDS, *NORTHWARDS)
_RADIANS = {"rad": 1.0, "radian": 1.0, "microradian": 1e-6, "urad": 1e-6}
_SYNONYMS = {
    "internationalfoot": "foot",
    "surveyfoot": "ussurveyfoot",
    "usfoot": "ussurveyfoot",
    "footus": "ussurveyfoot",
    "ftus": "ussurveyfoot",
    "usft": "ussurveyfoot",
    "mile": "statutemile",
    "nmi": "nauticalmile",
}
_ANY_FOOT = ("ft", "foot")

_MULTIPLE = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?)[\s*]*(.+)")  # "100 km"
_SATELLITE_HEIGHT = "satellite height"  # PROJ's name for the parameter
_SAME = 1e-12  # units that differ by less differ by rounding


def plain_units(units: object) -> str:
    """One spelling for "degrees_east" and "Degree East", or for "meters" and "metre"."""
    words = re.split(r"[\s_-]+", str(units).strip().lower())
    if words[0] in ("degree", "degrees") and words[1:] == ["s"]:
        return SOUTHWARDS[0]  # that "s" is no plural
    joined = "".join(word if word == "us" else word.removesuffix("s") for word in words)
    return joined.replace("meter", "metre").replace("feet", "foot")


def in_radians(units: object) -> bool:
    return plain_units(units) in _RADIANS


def is_angle(units: object) -> bool:
    return plain_units(units) in (*_DEGREES, *WESTWARDS, *SOUTHWARDS, *_RADIANS)


def unit_factor(units: object, crs: pyproj.CRS | None) -> float:
    """What coordinates in `units` are multiplied by to be in the CRS's own unit."""
    if crs is None or not units:
        return 1.0
    plain = plain_units(units)
    own_unit = crs.axis_info[0]
    if crs.is_geographic:
        if plain in (*WESTWARDS, *SOUTHWARDS):
            return -1.0
        size = _RADIANS.get(plain)
    elif plain in _RADIANS:
        size = _scan_length(_RADIANS[plain], crs)
    elif plain in _ANY_FOOT and "foot" in own_unit.unit_name.lower():
        return 1.0  # files seldom say which of the feet they mean
    else:
        size = _metres_in(units)

    if size is None or math.isclose(size, own_unit.unit_conversion_factor, rel_tol=_SAME):
        return 1.0
    return size / own_unit.unit_conversion_factor


def _scan_length(radians: float, crs: pyproj.CRS) -> float | None:
    """A geostationary projection's metres are the scan angles times the satellite's height."""
    projection = (crs.source_crs if crs.is_bound and crs.source_crs else crs).coordinate_operation
    for parameter in projection.params if projection else ():
        if parameter.name.lower() == _SATELLITE_HEIGHT:
            return radians * float(parameter.value) * parameter.unit_conversion_factor
    return None


def _metres_in(units: object) -> float | None:
    multiple = _MULTIPLE.fullmatch(str(units).strip().lower())
    count, unit = multiple.groups() if multiple else (1, units)
    plain = plain_units(unit)
    metres = _lengths().get(_SYNONYMS.get(plain, plain))
    return None if metres is None else float(count) * metres


@cache
def _lengths() -> dict[str, float]:
    """The metres in each unit that PROJ knows, by its name and by its symbol."""
    return {
        plain_units(spelling): unit.conv_factor
        for unit in get_units_map(category="linear").values()
        for spelling in (unit.name, unit.proj_short_name)
        if spelling
    }


def length_name(metres: float) -> str:
    """What a CRS calls the unit of this length."""
    for unit in get_units_map(category="linear").values():
        if math.isclose(unit.conv_factor, metres, rel_tol=_SAME):
            return unit.name
    return f"{metres:.15g} metre"
