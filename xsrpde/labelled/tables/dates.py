"""From a column of cells to dates.

01/02/2024 is in January or in February. The rest of its column usually settles that, and where
nothing does, the cell is refused rather than guessed at.
"""

import re
import warnings

import pandas as pd

from xsrpde.labelled.tables.cells import as_text, matches, refuse, without_missing

_PLAIN_NUMBER = r"-?\d+(?:\.\d+)?"
_DIGITS_ONLY_DATE = r"[12]\d{3}[01]\d(?:[0-3]\d(?:\d\d){0,3})?"  # 202401 to 20240131235959
_YEAR_FIRST_DATE = r"\d{4}[-/]\d\d(?:[-/]\d\d(?:[ T][\d:]+)?)?"
_YEAR_LAST_DATE = r"\d{1,2}[./-]\d{1,2}[./-]\d{4}"
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?:{'|'.join(MONTHS)})[a-z]*"
_OTHER_DATE = (
    r"(?i)(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?"
    rf"|\d\d?\W+{_MONTH}\W+\d\d(?:\d\d)?|{_MONTH}\W+(?:\d\d?\W+)?\d{{4}})(?:[ T]\d\d?:.*)?"
)
# The groups: day and month in either order, the year, and whatever follows.
_YEAR_LAST_PARTS = r"^(\d{1,2})[./\- ]+(\d{1,2})[./\- ]+(\d{4}|\d{2})(?!\d)(.*)$"
_HAS_A_YEAR = r"\d{4}|\d+\D+\w+\D+\d\d"  # four digits, or two that follow a day and a month
_MOST_YEARS_AHEAD = 5  # a two-digit year that would be later than this is in the 1900s
_NANOSECOND_YEARS = (1680, 2260)  # what datetime64[ns] can hold
_SPREADSHEET_EPOCH = "1899-12-30"
_SPREADSHEET_DAYS = (10_000, 80_000)  # from 1927 to 2119


def is_date(name: str) -> bool:
    return bool(re.fullmatch(f"{_YEAR_FIRST_DATE}|{_YEAR_LAST_DATE}", name))


def spells_a_date(text: str) -> bool:
    """As `is_date`, and also with a month's name, a short year, or anything after the day."""
    return is_date(text) or bool(re.fullmatch(_OTHER_DATE, text))


def may_be_a_time(name: str) -> bool:
    """Whether a column's heading may be a time, given that the user says that some are."""
    return spells_a_date(name) or bool(re.fullmatch(rf"\d{{4,5}}|{_DIGITS_ONLY_DATE}", name))


def as_times(cells: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Dates in common spellings, or plain numbers such as years."""
    known = without_missing(cells)
    texts = known.map(as_text).astype(object)
    if matches(texts, _PLAIN_NUMBER).all() and not matches(texts, _DIGITS_ONLY_DATE).all():
        return _numeric_times(cells, pd.to_numeric(texts))

    # pandas needs a separator in 202401 (a month) and in 2024013112 (an hour).
    texts = texts.str.replace(r"^(\d{4})(\d\d)$", r"\1-\2", regex=True)
    texts = texts.str.replace(r"^(\d{8})(\d\d)$", r"\1T\2", regex=True)
    texts = _with_year_first(texts, dayfirst)
    dates = _parse_dates(texts)
    # pandas makes up a year where none is written.
    has_year = texts.str.contains(_HAS_A_YEAR, regex=True).astype(bool)
    refuse(known, dates.isna() | ~has_year, "holds dates. Write it as year-month-day.")

    return in_finest_unit(dates).reindex(cells.index)


def in_finest_unit(dates: pd.Series) -> pd.Series:
    fits_nanoseconds = dates.dropna().dt.year.between(*_NANOSECOND_YEARS).all()
    return dates.astype("datetime64[ns]" if fits_nanoseconds else "datetime64[s]")


def _numeric_times(cells: pd.Series, numbers: pd.Series) -> pd.Series:
    """The numbers as they are, unless they are a spreadsheet's count of days."""
    called_date = "date" in str(cells.name).lower()
    if called_date and numbers.between(*_SPREADSHEET_DAYS).all():
        elapsed = pd.to_timedelta(numbers, "D").dt.round("s")
        dates = pd.Timestamp(_SPREADSHEET_EPOCH) + elapsed
        return dates.reindex(cells.index).astype("datetime64[ns]")
    return numbers.reindex(cells.index)


def _parse_dates(texts: pd.Series) -> pd.Series:
    """Times in UTC, and NaT where a text is none."""
    # Parsing is slow, and every station repeats the same dates.
    distinct = pd.Index(texts.unique())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # pandas' notes on how it read each spelling
        parsed = pd.to_datetime(distinct, format="mixed", errors="coerce", utc=True)
        date_of_text = pd.Series(parsed.tz_localize(None), distinct)
        return texts.map(date_of_text)


def _with_year_first(texts: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Spellings such as 01/02/2024 as year-month-day, with one reading for the whole column."""
    parts = texts.str.extract(_YEAR_LAST_PARTS).dropna()
    if parts.empty:
        return texts
    first = parts[0].astype(int)
    second = parts[1].astype(int)
    year = with_century(parts[2].astype(int))
    time_of_day = parts[3]

    if dayfirst is None:
        dayfirst = _day_comes_first(texts, first, second)
    day, month = (first, second) if dayfirst else (second, first)
    refuse(texts, month > 12, f"is no date with dayfirst={dayfirst}.")

    month_text = month.astype(str).str.zfill(2)
    day_text = day.astype(str).str.zfill(2)
    texts = texts.copy()
    texts[parts.index] = year.astype(str) + "-" + month_text + "-" + day_text + time_of_day
    return texts


def _day_comes_first(texts: pd.Series, first: pd.Series, second: pd.Series) -> bool:
    """Only a day can be above 12."""
    first_is_day = bool((first > 12).any())
    second_is_day = bool((second > 12).any())
    problem = "does not tell day from month. Pass dayfirst=True or dayfirst=False."
    if first_is_day and second_is_day:
        refuse(texts, first > 12, problem)
    if not first_is_day and not second_is_day:
        refuse(texts, first != second, problem)  # 03/03 is the same either way
    return first_is_day


def with_century(year: pd.Series) -> pd.Series:
    latest = pd.Timestamp.now().year + _MOST_YEARS_AHEAD
    in_2000s = year + 2000
    completed = in_2000s.where(in_2000s <= latest, year + 1900)
    return year.where(year > 99, completed)
