"""A time that is spread over several columns, or that has no customary name."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from xsrpde.labelled.tables import dates
from xsrpde.labelled.tables.cells import as_text, key_of, refuse, tidied
from xsrpde.labelled.tables.roles import Roles, given_column, usual_column

_TIME_OF_DAY = r"\d{1,2}:\d\d(?::\d\d)?"
# From the coarsest part to the finest, and spelt as `key_of` spells them.
_PART_NAMES = {
    "year": ("year", "yr", "yyyy", "yy", "jahr", "anno", "año", "ano", "année", "annee"),
    "month": ("month", "mon", "mo", "mm", "monat", "mese", "mes", "mois"),
    "day": ("day", "dy", "dd", "da", "tag", "giorno", "dia", "día", "jour"),
    "hour": ("hour", "hr", "hh", "stunde"),
    "minute": ("minute", "mn", "mi", "mm"),
    "second": ("second", "ss"),
}
_DAY_OF_YEAR_NAMES = ("doy", "dayofyear", "yday", "jday", "julianday")
_MOST = {"doy": 366, "hour": 24, "minute": 59, "second": 60}
_PATTERN_LETTERS = {"mm", "dd"}  # millimetres and a wind direction, unless they follow YYYY


def with_time_of_day(frame: pd.DataFrame, date: str) -> pd.DataFrame:
    """A date and a time of day in two columns become one."""
    clock = usual_column(frame.columns, ("time",))
    if clock is None or clock == date:
        return frame
    if not frame[clock].dropna().astype(str).str.fullmatch(_TIME_OF_DAY).all():
        return frame

    # A workbook's dates are times at midnight.
    days = frame[date].astype(str).str.removesuffix(" 00:00:00")
    hours = frame[clock].fillna("").astype(str)
    joined = (days + " " + hours).str.strip()
    return frame.assign(**{date: joined}).drop(columns=clock)


def find_parts(names: pd.Index) -> dict[str, str]:
    """The columns of the year, the month and so on, as far as there is no gap between them."""
    parts: dict[str, str] = {}
    for part, keys in _PART_NAMES.items():
        if not key_of(parts.get("year", "")).startswith("yy"):
            keys = tuple(key for key in keys if key not in _PATTERN_LETTERS)
        # Buoy listings have MM for the month, and then mm for the minute.
        name = usual_column(names.drop(list(parts.values())), keys)
        if name is None:
            break
        parts[part] = name
    day_of_year = usual_column(names, _DAY_OF_YEAR_NAMES)
    if day_of_year is not None and "year" in parts and "day" not in parts:
        return {"year": parts["year"], "doy": day_of_year}
    return parts


def with_one_time(
    frame: pd.DataFrame, roles: Roles, time: str | Sequence[str] | None, dayfirst: bool | None
) -> tuple[pd.DataFrame, Roles]:
    """The frame with its time in one column, if it has a time; and the roles that name it."""
    if time is None:
        return _with_found_time(frame, roles, dayfirst)
    return _with_given_time(frame, roles, time)


def _with_given_time(
    frame: pd.DataFrame, roles: Roles, time: str | Sequence[str]
) -> tuple[pd.DataFrame, Roles]:
    """Several columns make a date. So does a day or a month, whose years would else be pooled."""
    if not isinstance(time, str):
        if not 0 < len(time) <= len(_PART_NAMES):
            raise ValueError("time= must be a column, or the columns of year, month, day and hour.")
        names = [given_column(frame.columns, "time", name) for name in time]
        return _with_parts_joined(frame, roles, dict(zip(_PART_NAMES, names, strict=False)))

    parts = find_parts(frame.columns)
    names = list(parts.values())
    if roles.time not in names or frame[roles.time].dtype.kind == "M":
        return frame, roles
    coarser = names[: names.index(roles.time)]
    if all(frame[name].nunique() <= 1 for name in coarser):
        return frame, roles
    if frame[roles.time].max() > 31 and roles.time in (parts.get("month"), parts.get("day")):
        return frame, roles  # a running count
    down_to_time = {part: name for part, name in parts.items() if name in (*coarser, roles.time)}
    return _with_parts_joined(frame, roles, down_to_time)


def _with_found_time(
    frame: pd.DataFrame, roles: Roles, dayfirst: bool | None
) -> tuple[pd.DataFrame, Roles]:
    """Look further for the time of named stations whose rows are not yet told apart."""
    keys = [name for name in (roles.station, roles.time) if name is not None]
    if roles.station is None or not frame.duplicated(keys).any():
        return frame, roles
    if roles.time is not None:
        return _with_hours(frame, roles.time), roles

    def changes(names: list[str]) -> bool:
        distinct = frame.drop_duplicates([roles.station, *names])
        return bool(distinct.duplicated(keys).any())

    others = frame.columns.drop(roles.names)
    dated = [name for name in others if holds_dates(frame[name]) and changes([name])]
    parts = find_parts(others)
    if len(dated) == 1:
        times = _as_times(frame[dated[0]], dayfirst)
        return frame.assign(**{dated[0]: times}), replace(roles, time=dated[0])
    if parts and changes(list(parts.values())):
        return _with_parts_joined(frame, roles, parts)
    return frame, roles


def _as_times(values: pd.Series, dayfirst: bool | None) -> pd.Series:
    return values if values.dtype.kind == "M" else dates.as_times(tidied(values), dayfirst)


def holds_dates(values: pd.Series) -> bool:
    if values.dtype != object:
        return values.dtype.kind == "M"
    known = values.dropna().unique()
    return len(known) > 0 and all(dates.spells_a_date(str(cell)) for cell in known)


def _with_hours(frame: pd.DataFrame, time: str) -> pd.DataFrame:
    hour = usual_column(frame.columns, _PART_NAMES["hour"])
    if hour is None or frame[time].dtype.kind != "M" or frame[hour].dtype.kind not in "iuf":
        return frame
    if (frame[time] != frame[time].dt.normalize()).any():
        return frame
    times = frame[time] + pd.to_timedelta(_part(frame[hour], "hour"), "h")
    return frame.assign(**{time: times}).drop(columns=hour)


def _with_parts_joined(
    frame: pd.DataFrame, roles: Roles, parts: dict[str, str]
) -> tuple[pd.DataFrame, Roles]:
    """Years alone stay numbers. With other parts they give way to one column of dates."""
    year = parts["year"]
    if len(parts) == 1:
        return frame.assign(**{year: _as_times(frame[year], None)}), replace(roles, time=year)

    numbers = {part: _part(frame[name], part) for part, name in parts.items()}
    numbers["year"] = dates.with_century(numbers["year"])
    fields = pd.DataFrame({part: numbers.get(part, 1) for part in ("year", "month", "day")})
    days = pd.to_datetime(fields, errors="coerce")
    finest = parts.get("day") or parts.get("month") or year
    if days.isna().any():
        refuse(frame[finest].map(as_text), days.isna(), "makes no date. Correct or remove the row.")

    times = dates.in_finest_unit(days)
    if "doy" in numbers:
        times = times + pd.to_timedelta(numbers["doy"] - 1, "D")
    for part in ("hour", "minute", "second"):
        if part in numbers:
            times = times + pd.to_timedelta(numbers[part], part)

    frame = frame.drop(columns=list(parts.values()))
    name = next(name for name in ("time", "date", "_".join(parts)) if name not in frame)
    return frame.assign(**{name: times}), replace(roles, time=name)


def _part(values: pd.Series, part: str) -> pd.Series:
    """One part of a date as numbers. A month may be written as its name."""
    numbers = pd.to_numeric(values.astype(object), errors="coerce")
    if part == "month" and numbers.isna().any():
        number_of_month = {name: number for number, name in enumerate(dates.MONTHS, start=1)}
        named = values.astype(object).map(lambda cell: number_of_month.get(key_of(cell)[:3]))
        numbers = numbers.fillna(pd.to_numeric(named))

    is_valid = numbers.between(0, _MOST.get(part, 9999))
    if part in ("year", "month", "day"):
        is_valid &= numbers % 1 == 0
    if not is_valid.all():
        refuse(values.map(as_text), ~is_valid, f"is no {part}. Correct it, or remove the row.")
    return numbers
