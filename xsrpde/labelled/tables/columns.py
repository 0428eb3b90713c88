"""From a column of cells to numbers, dates or text.

A cell may be ambiguous: 1.540 is a decimal or a number in the thousands, and 01/02/2024 is in
January or in February. The rest of its column usually settles that. Where nothing does, the cell is
refused rather than guessed at. Each Series is indexed by line, so that a message can name the line.
"""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

MISSING = {"na", "n/a", "n.a.", "nan", "null", "-", "--", "–", "—", "#n/a", "<na>"}
_TRUTHS = {"true": True, "false": False}

_DECIMAL_MARKS = (".", ",")
_TYPESET_MINUS = "^[−–]"
_THOUSANDS_SPACE = r"(?<=\d)[ \xa0\u202f\u2009'’](?=\d{3}(?!\d))"  # as in 1 200 and 1'200
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_LIKE_A_NUMBER = rf"[+-]?[\d.,]*\d[\d.,]*{_EXPONENT}"
_PLAIN_NUMBER = r"-?\d+(?:\.\d+)?"
_LOSSLESS_INTEGER = r"0|[1-9]\d{0,17}"  # has no leading zero, and fits 64 bits

_DIGITS_ONLY_DATE = r"[12]\d{3}[01]\d(?:[0-3]\d(?:\d\d){0,3})?"  # 202401 to 20240131235959
_YEAR_FIRST_DATE = r"\d{4}[-/]\d\d(?:[-/]\d\d(?:[ T][\d:]+)?)?"
_YEAR_LAST_DATE = r"\d{1,2}[./-]\d{1,2}[./-]\d{4}"
# The groups: day and month in either order, the year, and whatever follows.
_YEAR_LAST_PARTS = r"^(\d{1,2})[./\- ]+(\d{1,2})[./\- ]+(\d{4}|\d{2})(?!\d)(.*)$"
_HAS_A_YEAR = r"\d{4}|\d+\D+\w+\D+\d\d"  # four digits, or two that follow a day and a month
_MOST_YEARS_AHEAD = 5  # a two-digit year that would be later than this is in the 1900s
_NANOSECOND_YEARS = (1680, 2260)  # what datetime64[ns] can hold
_SPREADSHEET_EPOCH = "1899-12-30"
_SPREADSHEET_DAYS = (10_000, 80_000)  # from 1927 to 2119


@dataclass(frozen=True)
class DecimalClues:
    """What tells the decimal mark of a column whose own numbers do not show it."""

    #: The user's `decimal=`.
    given: str | None
    #: The marks that the table's columns do show.
    in_table: set[str]
    delimiter: str | None


def _refuse(cells: pd.Series, bad: pd.Series, problem: str) -> None:
    """Raise for the first bad cell, if there is one."""
    if bad.any():
        line = bad.idxmax()
        raise ValueError(
            f"Line {line} has {cells[line]!r} in the column {cells.name!r}, which {problem}"
        )


def _matches(texts: pd.Series, pattern: str) -> pd.Series:
    return texts.str.fullmatch(pattern).astype(bool)


def _contains(texts: pd.Series, mark: str) -> pd.Series:
    return texts.str.contains(mark, regex=False).astype(bool)


def without_missing(cells: pd.Series) -> pd.Series:
    says_missing = cells.astype(str).str.lower().isin(MISSING)
    return cells[cells.notna() & ~says_missing]


def as_text(cell: object) -> str:
    """A workbook may hold the code 12 as 12.0, which is written back as "12"."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)


def as_codes(cells: pd.Series) -> pd.Series:
    """Station codes: whole numbers if that loses nothing, and otherwise text."""
    _refuse(cells.fillna(""), cells.isna(), "names the stations. Give every row its station.")
    texts = cells.map(as_text).astype(object)
    if _matches(texts, _LOSSLESS_INTEGER).all():
        return texts.astype(np.int64)
    return texts


def as_values(cells: pd.Series, clues: DecimalClues, numeric: bool) -> pd.Series:
    """Numbers if most cells are, or if they must be `numeric`; else booleans or text."""
    known = without_missing(cells)
    words = known.astype(str).str.lower()
    if not numeric and len(known) and words.isin(_TRUTHS).all():
        truths = words.map(_TRUTHS).reindex(cells.index)
        has_gaps = len(known) < len(cells)
        return truths.astype(float if has_gaps else bool)

    # In a workbook or a DataFrame, one column can hold both text and real numbers.
    texts = _text_cells(known)
    real_numbers = pd.to_numeric(known.drop(texts.index).map(_number_or_none))
    like_a_number = _matches(texts, _LIKE_A_NUMBER)
    n_numbers = like_a_number.sum() + real_numbers.count()
    mostly_words = 2 * n_numbers < len(known)
    if not numeric and (mostly_words or _are_padded_codes(texts)):
        return known.map(as_text).reindex(cells.index).astype(object)

    mark = _decimal_mark(known, texts, clues)
    parsed = _parse_numbers(texts, like_a_number, mark)
    numbers = pd.concat([real_numbers, parsed]).reindex(known.index)
    _refuse(
        known,
        numbers.isna(),
        "holds numbers. Correct it, or write NA or nothing for a missing value.",
    )
    return numbers.reindex(cells.index).astype(float)


def _text_cells(cells: pd.Series) -> pd.Series:
    """The cells that are text, with plain minus signs and no spaces between thousands."""
    is_text = cells.map(lambda cell: isinstance(cell, str)).astype(bool)
    texts = cells[is_text].astype(object)
    texts = texts.str.replace(_TYPESET_MINUS, "-", regex=True)
    return texts.str.replace(_THOUSANDS_SPACE, "", regex=True)


def _number_or_none(cell: object) -> float | np.number | None:
    return cell if isinstance(cell, int | float | np.number) else None


def _are_padded_codes(texts: pd.Series) -> bool:
    """Codes such as 00433 would lose their zeros as numbers."""
    if texts.empty:
        return False
    return bool(_matches(texts, r"\d{3,}").all() and texts.str.startswith("0").any())


def _other_mark(mark: str) -> str:
    return "." if mark == "," else ","


def _in_thousands(separator: str) -> str:
    """The pattern of a whole number with `separator` between its thousands."""
    return rf"[+-]?[1-9]\d{{0,2}}(?:\{separator}\d{{3}})+"


def decimal_marks(cells: pd.Series) -> set[str]:
    """The marks that some cell can only have as its decimal mark."""
    texts = _text_cells(without_missing(cells))
    marks = set()
    for mark in _DECIMAL_MARKS:
        whole_part = rf"(?:{_in_thousands(_other_mark(mark))}|[+-]?\d*)"
        may_be_decimal = _matches(texts, rf"{whole_part}\{mark}\d+{_EXPONENT}")
        may_be_thousands = _matches(texts, _in_thousands(mark))
        if (may_be_decimal & ~may_be_thousands).any():
            marks.add(mark)
    return marks


def _decimal_mark(cells: pd.Series, texts: pd.Series, clues: DecimalClues) -> str:
    """The column's own evidence comes first, then the user's word, then the rest of the table."""
    shown = decimal_marks(cells)
    if len(shown) == 1:
        return shown.pop()
    if clues.given is not None:
        return clues.given

    cure = "Write it one way, or pass decimal='.' or decimal=','."
    if len(shown) > 1:
        _refuse(cells, _contains(texts, ","), f"also has numbers with a decimal point. {cure}")

    ambiguous = {mark: _matches(texts, _in_thousands(mark)) for mark in _DECIMAL_MARKS}
    if clues.in_table:
        likely = clues.in_table
    elif clues.delimiter == ";" and ambiguous[","].any():
        likely = {","}  # decimal commas are the usual reason for semicolons
    else:
        likely = {"."}

    # A spreadsheet that writes decimal points puts "1,540" in quotes, and means thousands.
    commas_are_thousands = clues.delimiter == "," and clues.in_table == {"."}
    for mark, in_doubt in ambiguous.items():
        is_decimal = likely == {mark}
        is_thousands = mark == "," and commas_are_thousands
        if not is_decimal and not is_thousands:
            _refuse(cells, in_doubt, f"may be a decimal or may have a thousands separator. {cure}")
    return "," if likely == {","} else "."


def _parse_numbers(texts: pd.Series, like_a_number: pd.Series, mark: str) -> pd.Series:
    """The numbers that the texts spell with this decimal mark, and NaN where they spell none."""
    separator = _other_mark(mark)
    well_grouped = _matches(texts, rf"{_in_thousands(separator)}(?:\{mark}\d*)?")
    plain = texts.where(~well_grouped, texts.str.replace(separator, "", regex=False))
    # A separator that is left over was not between thousands.
    plain = plain.where(like_a_number & ~_contains(plain, separator))
    return pd.to_numeric(plain.str.replace(mark, ".", regex=False), errors="coerce")


def is_date(name: str) -> bool:
    return bool(re.fullmatch(f"{_YEAR_FIRST_DATE}|{_YEAR_LAST_DATE}", name))


def as_times(cells: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Dates in common spellings, or plain numbers such as years."""
    known = without_missing(cells)
    texts = known.map(as_text).astype(object)
    if _matches(texts, _PLAIN_NUMBER).all() and not _matches(texts, _DIGITS_ONLY_DATE).all():
        return _numeric_times(cells, pd.to_numeric(texts))

    # pandas needs a separator in 202401 (a month) and in 2024013112 (an hour).
    texts = texts.str.replace(r"^(\d{4})(\d\d)$", r"\1-\2", regex=True)
    texts = texts.str.replace(r"^(\d{8})(\d\d)$", r"\1T\2", regex=True)
    texts = _with_year_first(texts, dayfirst)
    dates = _parse_dates(texts)
    # pandas makes up a year where none is written.
    has_year = texts.str.contains(_HAS_A_YEAR, regex=True).astype(bool)
    _refuse(known, dates.isna() | ~has_year, "holds dates. Write it as year-month-day.")

    fits_nanoseconds = dates.dt.year.between(*_NANOSECOND_YEARS).all()
    dtype = "datetime64[ns]" if fits_nanoseconds else "datetime64[s]"
    return dates.reindex(cells.index).astype(dtype)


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
    year = _with_century(parts[2].astype(int))
    time_of_day = parts[3]

    if dayfirst is None:
        dayfirst = _day_comes_first(texts, first, second)
    day, month = (first, second) if dayfirst else (second, first)
    _refuse(texts, month > 12, f"is no date with dayfirst={dayfirst}.")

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
        _refuse(texts, first > 12, problem)
    if not first_is_day and not second_is_day:
        _refuse(texts, first != second, problem)  # 03/03 is the same either way
    return first_is_day


def _with_century(year: pd.Series) -> pd.Series:
    latest = pd.Timestamp.now().year + _MOST_YEARS_AHEAD
    in_2000s = year + 2000
    completed = in_2000s.where(in_2000s <= latest, year + 1900)
    return year.where(year > 99, completed)
