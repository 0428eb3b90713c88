"""Coordinates as signed decimal degrees.

Tables give minutes and seconds in the cell or in columns of their own, and the hemisphere in the
cell, the header, the row of units or a column of its own.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from xsrpde.labelled.detection import kind_of
from xsrpde.labelled.tables import columns
from xsrpde.labelled.tables.cells import Missing, key_of, matches, refuse, tidied, without_missing


class Axis(NamedTuple):
    """How longitude or latitude is written."""

    stem: str  # of the names of its columns
    positive: str
    negative: str
    most: float
    units: str


LONGITUDE = Axis("lon", "E", "W", 360, "degrees_east")
LATITUDE = Axis("lat", "N", "S", 90, "degrees_north")

_DIRECTION = (
    r"(?:(?:decimal[ _])?(?:deg(?:rees?)?\.?|dd|[°º]),?[ _]*)?(?:positive[ _]|\+)?"
    r"(?P<side>west|east|north|south|[wens])(?:wards?)?(?:[ _]positive)?"
)
_NAME_WITH_DIRECTION = re.compile(rf"(?i)(?P<name>.+?)(?:[ _,.(\[]+|(?=°)){_DIRECTION}[)\]]?")
_DIRECTION_WITH_NAME = re.compile(r"(?i)(?P<side>west|south|[ws])[ _.]+(?P<name>l[ao]\w+)")
_PART = r"\d+(?:[.,]\d+)?"
_SEXAGESIMAL = (
    rf"^(?P<before>[NSEWnsew])?\s*(?P<sign>[-−+])?(?P<degrees>{_PART})"
    rf"(?:(?:\s*[°º˚d:]\s*|[\s-]+)(?P<minutes>{_PART})"
    rf"(?:(?:\s*['′’´m:]\s*|[\s-]+)(?P<seconds>{_PART})(?:\s*(?:[\"″”]|''|′′|’’)|(?<=\d)s)?"
    r"|\s*['′’´m])?|\s*[°º˚])?\s*(?P<after>[NSEWnsew])?$"
)
_SPLIT_DIGITS = r".*\d[\s:dm-]+\d.*"
_MARKED = r".*[°º˚'′].*|[NSEWnsew]\s*\d.*|.*\d\s*[NSEWnsew]"
_MINUTES_PER_DEGREE = 60


def split_direction(name: str) -> tuple[str, str | None]:
    """A header such as "Longitude (°W)" as "Longitude" and "W"."""
    found = _NAME_WITH_DIRECTION.fullmatch(name) or _DIRECTION_WITH_NAME.fullmatch(name)
    if found is None:
        return name, None
    return found["name"], found["side"][0].upper()


def as_coordinates(
    values: pd.Series, axis: Axis, clues: columns.DecimalClues, missing: Missing
) -> pd.Series:
    """Numbers, from a column of either coordinate. One that is not in degrees keeps its unit."""
    if not (isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf"):
        cells = missing.without_words(tidied(values))
        angles = _angles(cells, axis)
        plain = columns.as_values(cells.drop(angles.index), clues, numeric=True)
        values = plain.reindex(cells.index).fillna(angles)

    # A code such as 0 or -99 may also be a true coordinate, among the others.
    is_code = missing.among(values)
    if not is_code.any():
        return values
    others = values[~is_code]
    span = others.max() - others.min()
    is_near = values.between(others.min() - span, others.max() + span)
    return values.mask(is_code & ~is_near)


def _angles(cells: pd.Series, axis: Axis) -> pd.Series:
    """The cells that have a degree sign, minutes or a hemisphere, as signed degrees."""
    texts = without_missing(cells).astype(str).astype(object)
    texts = texts[~matches(texts, r"[-+\d.,]\d*[.,]?\d*(?:[eEdD][-+]?\d+)?")]
    is_geographic = kind_of(split_direction(str(cells.name))[0], {}) in ("longitude", "latitude")
    # In metres, spaces and apostrophes stand between thousands.
    marks = f"{_MARKED}|{_SPLIT_DIGITS}" if is_geographic else r".*[°º˚].*|[\d.,: ]+[NSEW]"
    texts = texts[matches(texts, marks)]

    parts = texts.str.extract(_SEXAGESIMAL).astype(object)
    degrees, minutes, seconds = (
        pd.to_numeric(parts[part].fillna("0").str.replace(",", "."))
        for part in ("degrees", "minutes", "seconds")
    )
    size = degrees + minutes / _MINUTES_PER_DEGREE + seconds / _MINUTES_PER_DEGREE**2
    side = (parts["before"].fillna("") + parts["after"].fillna("")).str.upper()
    has_minus = parts["sign"].isin(["-", "−"])

    is_valid = parts["degrees"].notna() & (size <= axis.most)
    is_valid &= (minutes < _MINUTES_PER_DEGREE) & (seconds <= _MINUTES_PER_DEGREE)
    is_valid &= side.isin(["", axis.positive, axis.negative])
    is_valid &= ~(has_minus & (side == axis.positive))
    refuse(
        texts,
        ~is_valid,
        f"holds coordinates. Write decimal degrees, or degrees and minutes as in "
        f"45°30'{axis.positive} or 45°30'{axis.negative}.",
    )
    return size.where(~has_minus & (side != axis.negative), -size).astype(float)


def with_signed_degrees(
    frame: pd.DataFrame, name: str, axis: Axis, units: dict[str, str], cells: pd.Series
) -> tuple[pd.DataFrame, str]:
    """The frame with what the header and other columns say of a coordinate, and its new name.

    `cells` are the coordinate as it was written. `units` is brought up to date.
    """
    frame = _with_minutes(frame, name, axis, cells)
    values = frame[name]
    bare_name, side = split_direction(name)
    in_units = re.fullmatch(_DIRECTION, units.get(name, ""), re.IGNORECASE)
    if in_units and side is None:
        side = in_units["side"][0].upper()
    if side not in (axis.positive, axis.negative) or values.abs().max() > axis.most:
        side = None

    sides = _hemisphere_column(frame, axis)
    if sides is not None:
        values = values.where(sides != axis.negative, -values.abs())
    elif side == axis.negative and (values > 0).any():
        # Numbers that are all negative have their sign already, as has a cell with a letter.
        has_letter = matches(cells.astype(str), f"(?i)[{axis.positive}{axis.negative}].*|.*[EWNS]")
        values = values.where(has_letter, -values)
    frame = frame.assign(**{name: values})

    # The name must neither contradict the numbers nor hide the coordinate from the verbs.
    is_hidden = side is not None and kind_of(name, {}) is None
    if side == axis.negative or is_hidden:
        units.pop(name, None)
        new_name = name if bare_name in frame else bare_name
        units[new_name] = axis.units
        return frame.rename(columns={name: new_name}), new_name
    return frame, name


def _hemisphere_column(frame: pd.DataFrame, axis: Axis) -> pd.Series | None:
    letters = (axis.positive + axis.negative).lower()
    usual = rf"(?:{axis.stem}\w*)?(?:hem\w*|{letters}|{letters[::-1]})|{axis.stem}\w*(?:dir\w*|ref)"
    for name in frame:
        if re.fullmatch(usual, key_of(name)):
            sides = frame[name].dropna().astype(str).str[:1].str.upper()
            if len(sides) and sides.isin([axis.positive, axis.negative]).all():
                return sides.reindex(frame.index)
    return None


def _with_minutes(frame: pd.DataFrame, name: str, axis: Axis, cells: pd.Series) -> pd.DataFrame:
    """Whole degrees in lat_deg take the minutes in lat_min, and the seconds in lat_sec."""
    stem = re.fullmatch(rf"({axis.stem}\w*?)deg(?:rees)?", key_of(name))
    if stem is None or (frame[name].dropna() % 1 != 0).any():
        return frame
    size = frame[name].abs()
    for power, ending in enumerate(("min(?:utes)?", "sec(?:onds)?"), start=1):
        for other in frame.select_dtypes("number"):
            if re.fullmatch(stem[1] + ending, key_of(other)):
                size = size + frame[other].abs().fillna(0) / _MINUTES_PER_DEGREE**power
    # -0 degrees has its sign only as it was written.
    is_negative = (frame[name] < 0) | cells.astype(str).str.startswith("-")
    return frame.assign(**{name: size.where(~is_negative, -size)})
