"""What every kind of column needs: tidy cells, the codes for no value, and refusals by line.

Each Series is indexed by line, so that a message can name the line.
"""

import numbers
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

MISSING = {"na", "n/a", "n.a.", "nan", "null", "-", "--", "–", "—", "#n/a", "<na>"}
_DROP_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\x1a\x00")
_WORD_BOUNDARY = r"[\W_]+|(?<=[a-z])(?=[A-Z])"

MissingLike: TypeAlias = str | float | Iterable[str | float]


@dataclass(frozen=True)
class Missing:
    """The user's codes for no value."""

    #: In lower case.
    words: tuple[str, ...] = ()
    numbers: tuple[float, ...] = ()

    def without_words(self, cells: pd.Series) -> pd.Series:
        if not self.words:
            return cells
        return cells.mask(cells.astype(str).str.lower().isin(self.words))

    def without_numbers(self, values: pd.Series) -> pd.Series:
        is_code = self.among(values)
        return values.mask(is_code) if is_code.any() else values

    def among(self, values: pd.Series) -> pd.Series:
        """Where a column holds one of the numbers, however it is spelt."""
        if not self.numbers or values.dtype.kind not in "iufO":
            return pd.Series(False, values.index)
        codes = np.array(self.numbers)
        if values.dtype.kind == "f":
            # -99.9 is another number in single precision.
            with np.errstate(over="ignore"):
                codes = codes.astype(values.dtype)
        return pd.to_numeric(values, errors="coerce").isin(codes)


def parse_missing(missing: MissingLike | None) -> Missing:
    """Text that spells a number counts as that number."""
    if missing is None:
        return Missing()
    is_several = isinstance(missing, Iterable) and not isinstance(missing, str | bytes | dict)
    codes = list(missing) if is_several else [missing]  # type: ignore[arg-type]
    words = []
    values = []
    for code in codes:
        if isinstance(code, bool) or not isinstance(code, str | numbers.Real):
            raise TypeError(f"missing must be text, a number or a list of them, not {missing!r}.")
        try:
            values.append(float(code))
        except ValueError:
            words.append(str(tidy(code)).lower())
    return Missing(tuple(words), tuple(values))


def tidy(cell: object) -> object:
    """Text without its padding and invisible characters, or None if that leaves nothing."""
    if not isinstance(cell, str):
        return cell
    text = cell.translate(_DROP_INVISIBLE).strip()
    if not text.isascii():
        # Names that look alike must be one station.
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
    return text if text else None


def tidied(values: pd.Series) -> pd.Series:
    return values.astype(object).map(tidy).astype(object)


def key_of(name: object) -> str:
    """A name without case or punctuation, so that "Station ID" matches "station_id"."""
    composed = unicodedata.normalize("NFC", str(name))
    return re.sub(r"[\W_]", "", composed).lower()


def words_of(name: object) -> list[str]:
    """The words of a name such as quality_flag or QualityFlag, in lower case."""
    return [word.lower() for word in re.split(_WORD_BOUNDARY, str(name)) if word]


def refuse(cells: pd.Series, bad: pd.Series, problem: str) -> None:
    """Raise for the first bad cell, if there is one."""
    if bad.any():
        line = bad.idxmax()
        raise ValueError(
            f"Line {line} has {cells[line]!r} in the column {cells.name!r}, which {problem}"
        )


def matches(texts: pd.Series, pattern: str) -> pd.Series:
    return texts.str.fullmatch(pattern).astype(bool)


def without_missing(cells: pd.Series) -> pd.Series:
    says_missing = cells.astype(str).str.lower().isin(MISSING)
    return cells[cells.notna() & ~says_missing]


def as_text(cell: object) -> str:
    """A workbook may hold the code 12 as 12.0, which is written back as "12"."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)
