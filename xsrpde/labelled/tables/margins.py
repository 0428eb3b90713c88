"""The rows that are not data: units and formats under the header, and totals at the foot.

Losing a station is worse than a refusal, so a row goes only if it cannot be a station's.
"""

import re

import numpy as np
import pandas as pd

from xsrpde.labelled.tables.cells import MISSING, Missing, as_text, without_missing
from xsrpde.labelled.tables.columns import GAP_AMONG_NUMBERS, rough_numbers
from xsrpde.labelled.tables.roles import Roles

_MOST_ROWS_ON_TOP = 3
_SAMPLE_ROWS = 200  # that tell what a column holds
_NO_UNIT = "-"
# An RDB file's widths and types, or the rule that is drawn under a header.
_FORMAT = re.compile(r"\d*[sdnSDN]|:?[-=]{2,}:?")
# A number, a date or an angle, but not a unit such as 1/s or 0.1 mm.
_DATUM = re.compile(r"[-+−<>(]?[NSEW]? ?[.,]?\d(?:[\d\W]|[eEdD][-+]?\d|T\d|[dm]\d)*[sZ]? ?[NSEW]?")
_UNIT_OF_PLACE = re.compile(r"(?i)[\[(]?(deg|°|decimal|dd\b|k?m\b|met[er]|f(ee)?t\b)")

_NOTE = re.compile(r"(?i)```|(source|notes?):")
_SUMMARY = re.compile(
    r"(?i)(grand )?(totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|count):?"
)
_STATISTICS = ["sum", "mean", "median", "min", "max", "count"]
_ROUNDING = 1e-9


def split_off_units(
    frame: pd.DataFrame, roles: Roles, missing: Missing
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The rows of data, and what a row of units under the header says."""
    units: dict[str, str] = {}
    for _ in range(min(_MOST_ROWS_ON_TOP, len(frame) - 1)):
        row = frame.iloc[0].dropna()
        if not _holds_formats(row):
            if not _holds_units(row, frame.iloc[1:_SAMPLE_ROWS], roles, missing):
                break
            written = row[row != _NO_UNIT].map(as_text)
            units = units or {name: cell.strip("[]()") for name, cell in written.items()}
        frame = frame.iloc[1:]
    return frame, units


def _holds_formats(row: pd.Series) -> bool:
    return all(_FORMAT.fullmatch(str(cell)) for cell in row)


def _is_datum(cell: object) -> bool:
    return not isinstance(cell, str) or bool(_DATUM.fullmatch(cell))


def _holds_units(row: pd.Series, below: pd.DataFrame, roles: Roles, missing: Missing) -> bool:
    """Units are words that stand over numbers, and do not come again as a code for a gap would."""
    place = [str(row.get(name)) for name in roles.place]
    if place and all(_UNIT_OF_PLACE.match(cell) for cell in place):
        return True  # whatever the others say: a unit may be 1 or 1e-3
    if any(_is_datum(cell) for cell in row):
        return False
    lacks_station = roles.station is not None and roles.station not in row
    if lacks_station or (row == _NO_UNIT).all():
        return True
    if place and all(re.fullmatch(GAP_AMONG_NUMBERS, cell) for cell in place):
        return False

    words = missing.without_words(row).dropna()
    words = words[~words.astype(str).str.lower().isin(MISSING)]
    for name, word in words.items():
        column = without_missing(below[name])
        over_numbers = name != roles.station and 2 * column.map(_is_datum).sum() > len(column)
        if over_numbers and word not in set(column):
            return True
    return False


def without_footer(frame: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """Totals and notes at the foot are no stations. A station may be called SUM, though."""
    start = len(frame)
    while start > 1 and _label_column(frame.iloc[start - 1], roles) is not None:
        start -= 1
        if len(frame) - start > _SAMPLE_ROWS:  # those are data
            return frame

    kept = np.arange(len(frame)) < start
    for position in range(start, len(frame)):
        kept[position] = _is_a_station(frame.iloc[position], frame[kept], roles)
    return frame[kept]


def _label_column(row: pd.Series, roles: Roles) -> str | None:
    """The column that calls the row a total or a note, if one does."""
    filled = row.dropna()
    for name in filled.index.intersection([*filled.index[:1], roles.station]):
        if _SUMMARY.fullmatch(str(filled[name])) or _NOTE.match(str(filled[name])):
            return name
    return None


def _is_a_station(row: pd.Series, above: pd.DataFrame, roles: Roles) -> bool:
    """Whether a row that is labelled like a total has come before, or has a place of its own."""
    label = _label_column(row, roles)
    if (above[label] == row[label]).any():
        return True
    position = roles.place or [roles.time]
    if not all(re.search(r"\d", str(row.get(name))) for name in position):
        return False

    # A formula that is dragged along the row sums up the coordinates too.
    statistics = set(_STATISTICS)
    for name in roles.place:
        statistics &= _matching_statistics(row[name], above[name])
    if not re.match("(?i)med|min|max|count", str(row[label])):
        statistics &= {"sum", "mean"}
    return not (roles.place and statistics)


def _matching_statistics(cell: object, above: pd.Series) -> set[str]:
    """Those that the cell equals, as far as its digits go."""
    numbers = rough_numbers(pd.Series([*above, cell], dtype=object))
    statistics = numbers.iloc[:-1].dropna().agg(_STATISTICS)
    decimals = re.search(r"[.,](\d+)$", as_text(cell))
    last_digit = 10.0 ** -len(decimals[1]) if decimals else 1.0
    is_equal = np.isclose(statistics, numbers.iloc[-1], rtol=_ROUNDING, atol=last_digit / 2)
    return set(statistics.index[is_equal])
