"""From a text file or a workbook to a frame of cells, indexed by line."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from xsrpde.limits import MAX_TABLE_BYTES
from xsrpde.messages import listing

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_LINES = 200  # searched for the header
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a\x00"))

Row = tuple[int, list[Any]]
IsHeader = Callable[[list[str]], bool]


@dataclass(frozen=True)
class Cells:
    frame: pd.DataFrame
    delimiter: str | None = None


def tidy(cell: Any) -> Any:
    return (cell.translate(_INVISIBLE).strip() or None) if isinstance(cell, str) else cell


def check_size(path: Path) -> None:
    if (size := path.stat().st_size) > MAX_TABLE_BYTES:
        raise ValueError(
            f"{path.name} has {size / 1e6:,.0f} MB, and the limit is {MAX_TABLE_BYTES / 1e6:,.0f}. "
            "Read it with pandas, and pass the DataFrame."
        )


def decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if data.startswith(mark)), None
    )
    encoding = encoding or _unmarked_utf16(data[:2000])
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
    from charset_normalizer import from_bytes

    # Code pages cannot be told apart by a few names, so take only the usual one, and only if it reads well.
    sample = b"\n".join(own for own in data.splitlines() if not own.isascii())[:100_000]
    if (
        encoding is None
        and from_bytes(data, cp_isolation=["cp1252"]).best()
        and _reads_well(sample.decode("cp1252", "replace"))
    ):
        return data.decode("cp1252")
    raise ValueError(
        f"Line {line} is not {encoding or 'UTF-8 or Windows-1252'} text. Save the file as UTF-8, or pass its "
        "encoding, as in encoding='cp1250'."
    )


def _unmarked_utf16(start: bytes) -> str | None:
    """UTF-16 has a zero on one side of most characters. Stray zeros, or padding, do not make that pattern."""
    excess = start[1::2].count(0) - start[::2].count(0)
    if abs(excess) <= len(start) / 10:
        return None
    return "utf-16-le" if excess > 0 else "utf-16-be"


def _reads_well(text: str) -> bool:
    """Another code page read as Windows-1252 puts symbols, or accented capitals, inside words."""
    odd = [
        match[0]
        for match in re.finditer(r"(?<=[a-z])[^\x00-\x7f]|[^\x00-\x7f](?=[a-z])|\ufffd", text)
    ]
    misplaced = re.search(r"[a-z][À-ÖØ-ÞŠŽŒŸ]|[²³][a-z]", text)
    return not misplaced and all(mark.isalpha() or mark in "’‘“”«»°²³–—\xa0€" for mark in odd)


def _text_rows(text: str, delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+(?=\r?$)", "", text.replace("\t", " "))
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=delimiter != "\t"
    )
    try:
        yield from ((reader.line_num, [tidy(cell) for cell in cells]) for cells in reader)
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num} cannot be read ({error}). Look for a quote that is not closed."
        ) from None


def read_text(path: Path, encoding: str | None, is_header: IsHeader) -> Cells:
    text = decode(path.read_bytes(), encoding)
    found = {
        delimiter: _find_header(_text_rows(text[:500_000], delimiter), is_header)
        for delimiter in _DELIMITERS
    }
    # A title may name the coordinates too, but only as words.
    for delimiter in sorted(_DELIMITERS, key=lambda own: own == " "):
        if (line := found[delimiter]) is not None:
            return Cells(
                _frame(_text_rows(text, delimiter), line, short_rows=delimiter != " "), delimiter
            )
    raise _no_header(path, text.strip().splitlines()[:1])


def read_workbook(path: Path, sheet: str | None, is_header: IsHeader) -> Cells:
    import openpyxl

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, data_only=True)
    sheets = {
        page.title: [(row[0].row, [_shown(cell) for cell in row]) for row in page.iter_rows()]
        for page in book.worksheets
    }
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"{path.name} has no sheet {sheet!r}. It has {listing(sheets)}.")
    headers = {
        name: _find_header(iter(rows), is_header)
        for name, rows in sheets.items()
        if sheet in (None, name)
    }
    tables = {name: line for name, line in headers.items() if line is not None}
    if len(tables) > 1:
        raise ValueError(
            f"{path.name} has tables on the sheets {listing(tables)}. Choose one with sheet=."
        )
    for name, line in tables.items():
        return Cells(_frame(iter(sheets[name]), line, short_rows=True))
    raise _no_header(
        path, [cells for rows in sheets.values() for _, cells in rows if any(cells)][:1]
    )


def _shown(cell: Any) -> Any:
    """A code such as 00433 may be a number with a format."""
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return tidy(cell.value)


def _no_header(path: Path, first: list[Any]) -> ValueError:
    return ValueError(
        f"No coordinates were found in {path.name}, which starts with "
        f"{listing(str(line)[:100] for line in first) or 'nothing'}. "
        "Its header must name lon and lat, or x and y; or pass x= and y=."
    )


def _is_comment(cells: list[Any]) -> bool:
    first = next((cell for cell in cells if cell is not None), "#")
    return isinstance(first, str) and first.startswith("#") and not re.match(r"#[\dA-Z]", first)


def _names(cells: list[Any]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in cells]


def _find_header(rows: Iterator[Row], is_header: IsHeader) -> int | None:
    """The last row that names the coordinates before one that holds numbers."""
    line = None
    for number, cells in rows:
        if is_header(_names(cells)):
            line = number
        elif number > _HEADER_LINES or (line is not None and not _is_comment(cells)):
            break
    return line


def _frame(rows: Iterator[Row], line: int, short_rows: bool) -> pd.DataFrame:
    names = next(_names(cells) for number, cells in rows if number == line)
    if names[0] == "#" and not short_rows:  # a header that is written as a comment
        names = names[1:]
    names[0] = names[0].lstrip("# ") or names[0]
    body = {}
    for number, cells in rows:
        filled = sum(cell is not None for cell in cells)
        if (
            not filled
            or (_is_comment(cells) and (filled < len(names) / 2 + 1 or not short_rows))
            or _names(cells) == names
        ):
            continue
        if any(cell is not None for cell in cells[len(names) :]) or (
            len(cells) < len(names) and not short_rows
        ):
            raise ValueError(
                f"Line {number} has {len(cells)} cells, and the header has {len(names)}. Quote any cell that holds the "
                "delimiter, and write NA in an empty one."
            )
        body[number] = (cells + [None] * len(names))[: len(names)]
    frame = pd.DataFrame(
        list(body.values()), index=list(body), columns=range(len(names)), dtype=object
    )
    kept = [
        position for position, name in enumerate(names) if name or frame[position].notna().any()
    ]
    return frame[kept].set_axis(
        [names[position] or f"column_{position + 1}" for position in kept], axis=1
    )
