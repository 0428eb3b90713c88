"""From a column of cells to numbers, codes or text.

1.540 is a decimal or a number in the thousands. The rest of its column usually settles that, and
where nothing does, the cell is refused rather than guessed at.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from xsrpde.labelled.tables.cells import as_text, matches, refuse, without_missing, words_of

_TRUTHS = {"true": True, "false": False}

_DECIMAL_MARKS = (".", ",")
_TYPESET_MINUS = "^[−–]"
_THOUSANDS_SPACE = r"(?<=\d)[ \xa0\u202f\u2009'’](?=\d{3}(?!\d))"  # as in 1 200 and 1'200
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_LIKE_A_NUMBER = rf"[+-]?[.,]*[0-9][0-9.,]*{_EXPONENT}"
_LOSSLESS_INTEGER = r"0|[1-9]\d{0,17}"  # has no leading zero, and fits 64 bits

# These mean no value among numbers, and may mean something among words.
GAP_AMONG_NUMBERS = r"MM|(?i:missing|none|no ?data)|\.|-{3,}"
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，－＋", "0123456789.,-+")
_FORTRAN_EXPONENT = r"(?<=\d)[dD](?=[+-]\d+$)"
_TRAILING_MINUS = r"^([\d.,]+)-$"

_MOST_CODES_SHOWN = 8

_PADDED = r"0\d{2,}"
_TOO_LONG_FOR_A_FLOAT = r"[1-9]\d{15,}"
_FLAG_WORDS = {"flag", "flags", "qc", "qa", "qflag", "mflag", "sflag", "qualifier", "attributes"}
# The last word of the name of a column that labels its rows.
_CODE_WORDS = {
    *("code", "cd", "id", "no", "nr", "plot", "sample", "site", "well", "label", "name"),
    *("class", "type", "category", "zone", "status", "quality", "source", "remark", "remarks"),
}


@dataclass(frozen=True)
class DecimalClues:
    """What tells the decimal mark of a column whose own numbers do not show it."""

    #: The user's `decimal=`.
    given: str | None
    #: The marks that the table's columns do show.
    in_table: set[str]
    delimiter: str | None


def _contains(texts: pd.Series, mark: str) -> pd.Series:
    return texts.str.contains(mark, regex=False).astype(bool)


def as_codes(cells: pd.Series) -> pd.Series:
    """Station codes: whole numbers if that loses nothing, and otherwise text."""
    refuse(cells.fillna(""), cells.isna(), "names the stations. Give every row its station.")
    texts = cells.map(as_text).astype(object)
    if matches(texts, _LOSSLESS_INTEGER).all():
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
    like_a_number = matches(texts, _LIKE_A_NUMBER)
    n_numbers = like_a_number.sum() + real_numbers.count()
    others = texts[~like_a_number]
    gaps = others.index[matches(others, GAP_AMONG_NUMBERS)]
    n_words = len(known) - n_numbers
    only_gaps = n_numbers > 0 and n_words == len(gaps)
    mostly_words = n_words > n_numbers and not only_gaps
    if not numeric and (mostly_words or _are_codes(known.drop(gaps))):
        return known.map(as_text).reindex(cells.index).astype(object)

    mark = _decimal_mark(known, texts, clues)
    parsed = _parse_numbers(texts, like_a_number, mark)
    numbers = pd.concat([real_numbers, parsed]).reindex(known.index).drop(gaps)
    _refuse_words(known[numbers.index[numbers.isna()]])
    return numbers.reindex(cells.index).astype(float)


def _refuse_words(words: pd.Series) -> None:
    """Raise for the first of the cells that are no numbers, in a column of numbers."""
    if words.empty:
        return
    spellings = words.map(as_text).unique().tolist()
    codes = spellings[0] if len(spellings) == 1 else spellings[:_MOST_CODES_SHOWN]
    refuse(
        words,
        words.notna(),
        "holds numbers. Write the plain number that it stands for or, if it means that there is "
        f"no value, pass missing={codes!r}.",
    )


def rough_numbers(cells: pd.Series) -> pd.Series:
    """The likeliest numbers, and NaN for the other cells. Nothing is refused."""
    texts = _text_cells(cells.dropna().map(as_text))
    mark = "," if decimal_marks(texts) == {","} else "."
    numbers = _parse_numbers(texts, matches(texts, _LIKE_A_NUMBER), mark)
    return numbers.reindex(cells.index).astype(float)


def _text_cells(cells: pd.Series) -> pd.Series:
    """The cells that are text, with plain minus signs and no spaces between thousands."""
    is_text = cells.map(lambda cell: isinstance(cell, str)).astype(bool)
    texts = cells[is_text].astype(object)
    unusual = texts[~matches(texts, _LIKE_A_NUMBER)].str.translate(_FULL_WIDTH)
    unusual = unusual.str.replace(_TYPESET_MINUS, "-", regex=True)
    unusual = unusual.str.replace(_THOUSANDS_SPACE, "", regex=True)
    unusual = unusual.str.replace(_FORTRAN_EXPONENT, "e", regex=True)
    texts.loc[unusual.index] = unusual.str.replace(_TRAILING_MINUS, r"-\1", regex=True)
    return texts


def _number_or_none(cell: object) -> float | np.number | None:
    return cell if isinstance(cell, int | float | np.number) else None


def _are_codes(cells: pd.Series) -> bool:
    """Whether cells that mostly look like numbers are labels, which numbers would spoil."""
    texts = pd.Series(cells.unique(), dtype=object).map(as_text).astype(object)
    name = words_of(cells.name)
    if texts.empty:
        return False
    if _FLAG_WORDS.intersection(name) and matches(texts, r"[^\W\d].*").any():
        return True
    if not matches(texts, r"\w[\w/-]*").all():  # measurements have signs and decimal marks
        return False

    is_whole = matches(texts, r"\d+")
    is_padded = matches(texts, _PADDED).any()
    is_called_code = bool(_CODE_WORDS.intersection(name[-1:]))
    if is_called_code and (is_padded or not is_whole.all()):
        return True
    if is_whole.all():
        all_are_long = texts.str.len().min() >= 3
        has_lost_digits = matches(texts, _TOO_LONG_FOR_A_FLOAT).any()
        return bool(is_padded and all_are_long or has_lost_digits)

    # One letter among digits may be T for a trace. Several are a scheme of flags.
    lettered = texts[~is_whole]
    if (texts.str.len() == 1).all():
        return len(set(lettered) - {"T", "M"}) > 1
    return bool(is_padded and lettered.str.contains(r"\d").all())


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
        may_be_decimal = matches(texts, rf"{whole_part}\{mark}\d+{_EXPONENT}")
        may_be_thousands = matches(texts, _in_thousands(mark))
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
        refuse(cells, _contains(texts, ","), f"also has numbers with a decimal point. {cure}")

    ambiguous = {mark: matches(texts, _in_thousands(mark)) for mark in _DECIMAL_MARKS}
    if clues.in_table:
        likely = clues.in_table
    elif clues.delimiter == ";" and ambiguous[","].any():
        likely = {","}  # decimal commas are the usual reason for semicolons
    else:
        likely = {"."}

    # A spreadsheet that writes decimal points puts "1,540" in quotes, and means thousands.
    commas_are_thousands = clues.delimiter == "," and clues.in_table == {"."}
    # Beside 556, and in a table of decimal commas, 1.553 is in the thousands.
    written = cells.map(as_text).astype(object)
    has_hundreds = matches(written, r"-?[1-9]\d\d").any()
    among_hundreds = has_hundreds and not matches(written, r"-?\d{4,}").any()
    for mark, in_doubt in ambiguous.items():
        is_decimal = likely == {mark}
        is_thousands = mark == "," and commas_are_thousands
        is_thousands |= bool(among_hundreds) and clues.in_table == {_other_mark(mark)}
        if not is_decimal and not is_thousands:
            refuse(cells, in_doubt, f"may be a decimal or may have a thousands separator. {cure}")
    return "," if likely == {","} else "."


def _parse_numbers(texts: pd.Series, like_a_number: pd.Series, mark: str) -> pd.Series:
    """The numbers that the texts spell with this decimal mark, and NaN where they spell none."""
    separator = _other_mark(mark)
    well_grouped = matches(texts, rf"{_in_thousands(separator)}(?:\{mark}\d*)?")
    plain = texts.where(~well_grouped, texts.str.replace(separator, "", regex=False))
    # A separator that is left over was not between thousands.
    plain = plain.where(like_a_number & ~_contains(plain, separator))
    return pd.to_numeric(plain.str.replace(mark, ".", regex=False), errors="coerce")
