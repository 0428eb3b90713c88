"""From cells to numbers, dates and text. Each Series is indexed by line, for the messages."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

MISSING = {"na", "n/a", "n.a.", "nan", "null", "-", "--", "–", "—", "#n/a", "<na>"}
_TRUTHS = {"true": True, "false": False}
_SPACED = r"(?<=\d)[ \xa0\u202f\u2009'’](?=\d{3}(?!\d))"
_DAY_AND_MONTH = r"^(\d{1,2})[./\- ]+(\d{1,2})[./\- ]+(\d{4}|\d{2})(?!\d)(.*)$"


def _grouped(mark: str) -> str:
    """A whole number with `mark` between its thousands."""
    return rf"[+-]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+"


def _other(mark: str) -> str:
    return "." if mark == "," else ","


def _refuse(cells: pd.Series, bad: pd.Series, problem: str) -> None:
    if bad.any():
        line = bad.idxmax()
        raise ValueError(
            f"Line {line} has {cells[line]!r} in the column {cells.name!r}, which {problem}"
        )


def without_missing(cells: pd.Series) -> pd.Series:
    return cells[cells.notna() & ~cells.astype(str).str.lower().isin(MISSING)]


def _texts(cells: pd.Series) -> pd.Series:
    """The cells that are text, with their minus signs and thousands made plain."""
    texts = cells[cells.map(lambda cell: isinstance(cell, str)).astype(bool)].astype(object)
    return texts.str.replace("^[−–]", "-", regex=True).str.replace(_SPACED, "", regex=True)


def decimal_marks(cells: pd.Series) -> set[str]:
    """The marks that some cell can only have as its decimal mark."""
    texts, marks = _texts(without_missing(cells)), set()
    for mark in ".,":
        number = texts.str.fullmatch(
            rf"(?:{_grouped(_other(mark))}|[+-]?\d*)\{mark}\d+(?:[eE][+-]?\d+)?"
        ).astype(bool)
        if (number & ~texts.str.fullmatch(_grouped(mark)).astype(bool)).any():
            marks.add(mark)
    return marks


def _decimal_mark(
    cells: pd.Series,
    texts: pd.Series,
    in_file: set[str],
    delimiter: str | None,
    decimal: str | None,
) -> str:
    if len(own := decimal_marks(cells)) == 1:
        return own.pop()
    if decimal is not None:
        return decimal
    unclear = {mark: texts.str.fullmatch(_grouped(mark)).astype(bool) for mark in ".,"}
    cure = "Write it one way, or pass decimal='.' or decimal=','."
    if own:
        _refuse(
            cells,
            texts.str.contains(",", regex=False).astype(bool),
            f"also has numbers with a decimal point. {cure}",
        )
    likely = in_file or {"," if delimiter == ";" and unclear[","].any() else "."}
    thousands = delimiter == "," and likely == {"."}  # a spreadsheet quotes them
    for mark, found in unclear.items():
        if likely != {mark} and not (mark == "," and thousands and in_file) and found.any():
            _refuse(cells, found, f"may be a decimal or may have a thousands separator. {cure}")
    return "," if likely == {","} else "."


def as_values(
    cells: pd.Series, in_file: set[str], delimiter: str | None, decimal: str | None, numeric: bool
) -> pd.Series:
    """Numbers if most cells are, or if they must be `numeric`; else booleans or text."""
    known = without_missing(cells)
    words, texts = known.astype(str).str.lower(), _texts(known)
    if len(known) and words.isin(_TRUTHS).all() and not numeric:
        truths = words.map(_TRUTHS).reindex(cells.index)
        return truths.astype(bool if len(known) == len(cells) else float)
    looks = texts.str.fullmatch(r"[+-]?[\d.,]*\d[\d.,]*(?:[eE][+-]?\d+)?").astype(bool)
    typed = pd.to_numeric(
        known.drop(texts.index).map(
            lambda cell: cell if isinstance(cell, int | float | np.number) else None
        )
    )
    code = len(texts) and texts.str.fullmatch(r"\d{3,}").all() and texts.str.startswith("0").any()
    if not numeric and (code or 2 * (looks.sum() + typed.count()) < len(known)):
        return known.map(as_text).reindex(cells.index).astype(object)
    mark = _decimal_mark(known, texts, in_file, delimiter, decimal)
    grouped = texts.str.fullmatch(rf"{_grouped(_other(mark))}(?:\{mark}\d*)?").astype(bool)
    plain = texts.where(~grouped, texts.str.replace(_other(mark), "", regex=False))
    plain = plain.where(looks & ~plain.str.contains(_other(mark), regex=False).astype(bool))
    numbers = pd.concat(
        [typed, pd.to_numeric(plain.str.replace(mark, ".", regex=False), errors="coerce")]
    ).reindex(known.index)
    _refuse(
        known,
        numbers.isna(),
        "holds numbers. Correct it, or write NA or nothing for a missing value.",
    )
    return numbers.reindex(cells.index).astype(float)


def as_text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def as_codes(cells: pd.Series) -> pd.Series:
    """Station codes: whole numbers if that loses nothing, and otherwise text."""
    _refuse(cells.fillna(""), cells.isna(), "names the stations. Give every row its station.")
    texts = cells.map(as_text).astype(object)
    return texts.astype(np.int64) if texts.str.fullmatch(r"0|[1-9]\d{0,17}").all() else texts


def as_times(cells: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Dates in common spellings, or plain numbers such as years."""
    known = without_missing(cells)
    texts = known.map(as_text).astype(object)
    if (
        texts.str.fullmatch(r"-?\d+(?:\.\d+)?").all()
        and not texts.str.fullmatch(r"[12]\d{3}[01]\d(?:[0-3]\d(?:\d\d){0,3})?").all()
    ):
        numbers = pd.to_numeric(texts)
        if (
            "date" in str(cells.name).lower() and numbers.between(10_000, 80_000).all()
        ):  # a spreadsheet's day numbers
            days = pd.Timestamp("1899-12-30") + pd.to_timedelta(numbers, "D").dt.round("s")
            return days.reindex(cells.index).astype("datetime64[ns]")
        return numbers.reindex(cells.index)
    texts = _year_first(
        texts.str.replace(r"^(\d{4})(\d\d)$", r"\1-\2", regex=True).str.replace(
            r"^(\d{8})(\d\d)$", r"\1T\2", regex=True
        ),
        dayfirst,
    )
    distinct = pd.Index(texts.unique())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # pandas' notes on how it read each spelling
        dates = texts.map(
            pd.Series(
                pd.to_datetime(distinct, format="mixed", errors="coerce", utc=True).tz_localize(
                    None
                ),
                distinct,
            )
        )
    yearless = ~texts.str.contains(r"\d{4}|\d+\D+\w+\D+\d\d", regex=True).astype(bool)
    _refuse(known, dates.isna() | yearless, "holds dates. Write it as year-month-day.")
    return dates.reindex(cells.index).astype(
        "datetime64[ns]" if dates.dt.year.between(1680, 2260).all() else "datetime64[s]"
    )


def _year_first(texts: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Spellings such as 01/02/2024 rewritten as year-month-day, with one reading for the whole column."""
    parts = texts.str.extract(_DAY_AND_MONTH).dropna()
    if parts.empty:
        return texts
    first, second, year = (parts[k].astype(int) for k in range(3))
    if dayfirst is None:
        if (first > 12).any() == (second > 12).any():
            _refuse(
                texts,
                (first > 12) if (first > 12).any() else (first != second),
                "does not tell day from month. Pass dayfirst=True or dayfirst=False.",
            )
        dayfirst = bool((first > 12).any())
    day, month = (first, second) if dayfirst else (second, first)
    _refuse(texts, month > 12, f"is no date with dayfirst={dayfirst}.")
    year = year.where(year > 99, year + 2000 - 100 * (year + 2000 > pd.Timestamp.now().year + 5))
    texts = texts.copy()
    texts[parts.index] = (
        year.astype(str)
        + "-"
        + month.astype(str).str.zfill(2)
        + "-"
        + day.astype(str).str.zfill(2)
        + parts[3]
    )
    return texts


def is_date(name: str) -> bool:
    return bool(
        re.fullmatch(
            r"\d{4}[-/]\d\d(?:[-/]\d\d(?:[ T][\d:]+)?)?|\d{1,2}[./-]\d{1,2}[./-]\d{4}", name
        )
    )
