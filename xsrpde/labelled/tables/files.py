"""From a text file or a workbook to a frame of cells, indexed by line.

The header is found by what it says: it is the row that names the coordinates. That also tells the
delimiter of a text file and the sheet of a workbook, and passes over any title above the table.
"""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from xsrpde.limits import MAX_TABLE_BYTES
from xsrpde.messages import listing

if TYPE_CHECKING:
    import openpyxl.cell

# The space is last, because a title may name the coordinates too, but only as words.
_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_LINES = 200  # searched for the header
_HEADER_CHARACTERS = 500_000  # the same
_QUOTED_CHARACTERS = 100  # of a file's first line, in a message
_BLANKS_AT_LINE_ENDS = r"(?m)^[ \t]+|[ \t]+(?=\r?$)"
_DROP_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\x1a\x00")

# UTF-32's mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UTF16_SAMPLE_BYTES = 2000
_CODE_PAGE_SAMPLE_BYTES = 100_000
_NON_ASCII_IN_A_WORD = r"(?<=[a-z])[^\x00-\x7f]|[^\x00-\x7f](?=[a-z])|\ufffd"
_MISPLACED_CAPITAL_OR_POWER = r"[a-z][À-ÖØ-ÞŠŽŒŸ]|[²³][a-z]"
_USUAL_SYMBOLS = "’‘“”«»°²³–—\xa0€"

#: A line's number and its cells. An empty cell is None.
Row: TypeAlias = tuple[int, list[object]]
IsHeader: TypeAlias = Callable[[list[str]], bool]


@dataclass(frozen=True)
class Cells:
    """A table whose columns have no types yet, and its delimiter if it was a text file."""

    frame: pd.DataFrame
    delimiter: str | None = None


def tidy(cell: object) -> object:
    """Text without its padding and invisible characters, or None if that leaves nothing."""
    if not isinstance(cell, str):
        return cell
    text = cell.translate(_DROP_INVISIBLE).strip()
    return text if text else None


def check_size(path: Path) -> None:
    size = path.stat().st_size
    if size > MAX_TABLE_BYTES:
        raise ValueError(
            f"{path.name} has {size / 1e6:,.0f} MB, and the limit is {MAX_TABLE_BYTES / 1e6:,.0f}. "
            "Read it with pandas, and pass the DataFrame."
        )


def decode(data: bytes, encoding: str | None) -> str:
    """The text in the given encoding, or else in Unicode, or else in Windows-1252."""
    if not encoding:
        encoding = _evident_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    except LookupError:  # there is no such encoding
        line = 1

    if encoding is None and _is_windows_1252(data):
        return data.decode("cp1252")
    tried = encoding or "UTF-8 or Windows-1252"
    raise ValueError(
        f"Line {line} is not {tried} text. Save the file as UTF-8, or pass its "
        "encoding, as in encoding='cp1250'."
    )


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding

    # UTF-16 without a mark has a zero on one side of most characters. Stray zeros, or padding,
    # fall on both sides alike.
    start = data[:_UTF16_SAMPLE_BYTES]
    zeros_after = start[1::2].count(0)
    zeros_before = start[::2].count(0)
    if abs(zeros_after - zeros_before) <= len(start) / 10:
        return None
    return "utf-16-le" if zeros_after > zeros_before else "utf-16-be"


def _is_windows_1252(data: bytes) -> bool:
    """A few names cannot tell code pages apart, so only the usual one is tried."""
    from charset_normalizer import from_bytes

    if not from_bytes(data, cp_isolation=["cp1252"]).best():
        return False
    telling_lines = b"\n".join(line for line in data.splitlines() if not line.isascii())
    sample = telling_lines[:_CODE_PAGE_SAMPLE_BYTES].decode("cp1252", "replace")

    # Another code page read as Windows-1252 puts symbols, or accented capitals, inside words.
    if re.search(_MISPLACED_CAPITAL_OR_POWER, sample):
        return False
    in_words = re.findall(_NON_ASCII_IN_A_WORD, sample)
    return all(character.isalpha() or character in _USUAL_SYMBOLS for character in in_words)


def read_text(path: Path, encoding: str | None, is_header: IsHeader) -> Cells:
    text = decode(path.read_bytes(), encoding)
    header_lines = {}
    for delimiter in _DELIMITERS:
        first_rows = _text_rows(text[:_HEADER_CHARACTERS], delimiter)
        header_lines[delimiter] = _find_header(first_rows, is_header)

    for delimiter, header_line in header_lines.items():
        if header_line is not None:
            rows = _text_rows(text, delimiter)
            frame = _frame(rows, header_line, split_at_spaces=delimiter == " ")
            return Cells(frame, delimiter)
    raise _no_header(path, text.strip().splitlines())


def _text_rows(text: str, delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        text = re.sub(_BLANKS_AT_LINE_ENDS, "", text.replace("\t", " "))
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=delimiter != "\t"
    )
    try:
        for cells in reader:
            yield reader.line_num, [tidy(cell) for cell in cells]
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num} cannot be read ({error}). Look for a quote that is not closed."
        ) from None


def read_workbook(path: Path, sheet: str | None, is_header: IsHeader) -> Cells:
    sheets = _rows_by_sheet(path)
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"{path.name} has no sheet {sheet!r}. It has {listing(sheets)}.")

    searched = list(sheets) if sheet is None else [sheet]
    header_lines = {}
    for name in searched:
        line = _find_header(sheets[name], is_header)
        if line is not None:
            header_lines[name] = line
    if not header_lines:
        filled_rows = (cells for rows in sheets.values() for _, cells in rows if any(cells))
        raise _no_header(path, filled_rows)
    if len(header_lines) > 1:
        raise ValueError(
            f"{path.name} has tables on the sheets {listing(header_lines)}. Choose one with sheet=."
        )

    name, header_line = header_lines.popitem()
    return Cells(_frame(iter(sheets[name]), header_line, split_at_spaces=False))


def _rows_by_sheet(path: Path) -> dict[str, list[Row]]:
    import openpyxl

    # Given a path instead of a file, openpyxl would judge it by its extension.
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, data_only=True)
    sheets = {}
    for sheet in book.worksheets:
        rows: list[Row] = []
        for cells in sheet.iter_rows():
            line = cells[0].row
            rows.append((line, [_as_shown(cell) for cell in cells]))
        sheets[sheet.title] = rows
    return sheets


def _as_shown(cell: "openpyxl.cell.Cell") -> object:
    """A code such as 00433 may be a number with a format."""
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return tidy(cell.value)


def _no_header(path: Path, lines: Iterable[object]) -> ValueError:
    first = next(iter(lines), None)
    start = "nothing" if first is None else listing([str(first)[:_QUOTED_CHARACTERS]])
    return ValueError(
        f"No coordinates were found in {path.name}, which starts with {start}. "
        "Its header must name lon and lat, or x and y; or pass x= and y=."
    )


def _is_comment_or_blank(cells: list[object]) -> bool:
    first = next((cell for cell in cells if cell is not None), None)
    if first is None:
        return True
    if not isinstance(first, str) or not first.startswith("#"):
        return False
    return not re.match(r"#[\dA-Z]", first)  # #12 and #N/A are values


def _as_names(cells: list[object]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in cells]


def _find_header(rows: Iterable[Row], is_header: IsHeader) -> int | None:
    """The line of the last row that names the coordinates before one that holds numbers."""
    header_line = None
    for line, cells in rows:
        if is_header(_as_names(cells)):
            header_line = line
            continue
        data_has_begun = header_line is not None and not _is_comment_or_blank(cells)
        if data_has_begun or line > _HEADER_LINES:
            break
    return header_line


def _frame(rows: Iterator[Row], header_line: int, split_at_spaces: bool) -> pd.DataFrame:
    # This uses up the rows as far as the header, and leaves those below it.
    header = next(cells for line, cells in rows if line == header_line)
    names = _column_names(header, split_at_spaces)
    width = len(names)

    body = {}
    for line, cells in rows:
        if not _holds_data(cells, names, split_at_spaces):
            continue
        too_long = any(cell is not None for cell in cells[width:])
        # Between spaces an empty cell leaves no trace, so nothing tells which one is missing.
        too_short = split_at_spaces and len(cells) < width
        if too_long or too_short:
            raise ValueError(
                f"Line {line} has {len(cells)} cells, and the header has {width}. "
                "Quote any cell that holds the delimiter, and write NA in an empty one."
            )
        padding = [None] * (width - len(cells))
        body[line] = cells[:width] + padding

    frame = pd.DataFrame(list(body.values()), index=list(body), columns=range(width), dtype=object)
    return _with_names(frame, names)


def _column_names(header: list[object], split_at_spaces: bool) -> list[str]:
    """The header's names, without the # of a header that is written as a comment."""
    names = _as_names(header)
    if split_at_spaces and names[0] == "#":
        names = names[1:]
    uncommented = names[0].lstrip("# ")
    if uncommented:
        names[0] = uncommented
    return names


def _holds_data(cells: list[object], names: list[str], split_at_spaces: bool) -> bool:
    """False for a blank line, a comment, or a repeat of the header."""
    n_filled = sum(cell is not None for cell in cells)
    if n_filled == 0:
        return False
    if _is_comment_or_blank(cells):
        # A row that fills most columns is data despite its #, unless its cells are just words.
        fills_few = n_filled < len(names) / 2 + 1
        if fills_few or split_at_spaces:
            return False
    return _as_names(cells) != names


def _with_names(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A column that has no name is given one if it holds anything, and is dropped if not."""
    kept = {}
    for position, name in enumerate(names):
        if name:
            kept[position] = name
        elif frame[position].notna().any():
            kept[position] = f"column_{position + 1}"
    return frame[list(kept)].set_axis(list(kept.values()), axis=1)
