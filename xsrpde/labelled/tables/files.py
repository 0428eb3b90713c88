"""From a text file or a workbook to a frame of cells, indexed by line.

The header is found by what it says: it is the row that names the coordinates. That also tells the
delimiter of a text file and the sheet of a workbook, and passes over any title above the table.
"""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from xsrpde.labelled.tables.archives import ZIP_SIGNATURE, read_content
from xsrpde.labelled.tables.cells import tidy
from xsrpde.labelled.tables.decoding import decode
from xsrpde.messages import listing

if TYPE_CHECKING:
    import openpyxl.cell

# The space is last, because a title may name the coordinates too, but only as words.
_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_LINES = 200  # searched for the header
_HEADER_CHARACTERS = 500_000  # the same
_QUOTED_CHARACTERS = 100  # of a file's first line, in a message
_BLANKS_AT_LINE_ENDS = r"(?m)^[ \t]+|[ \t]+(?=\r?$)"
_NUMBER_IN_A_ROW = r"(?<![^\s;|,])-?\d+\.\d+(?![^\s;|,])"
_SAMPLE_ROWS = 20  # that tell the delimiter of the rows
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"

#: A line's number and its cells. An empty cell is None.
Row: TypeAlias = tuple[int, list[object]]
IsHeader: TypeAlias = Callable[[list[str]], bool]


@dataclass(frozen=True)
class Cells:
    """A table whose columns have no types yet, and a text file's delimiter and encoding."""

    frame: pd.DataFrame
    delimiter: str | None = None
    encoding: str | None = None


def read_file(
    path: Path, encoding: str | None, sheet: str | None, header_tests: Sequence[IsHeader]
) -> Cells:
    """The table under the header that passes the earliest of these tests."""
    data, sheet = read_content(path, sheet)
    if data.startswith(_XLS_SIGNATURE):
        raise ValueError(
            f"{path.name} is in the old xls format, or is locked. Save it as xlsx or CSV."
        )
    if data.startswith(ZIP_SIGNATURE):
        return _read_workbook(data, path, sheet, header_tests)
    return _read_text(data, path, encoding, header_tests)


def _read_text(
    data: bytes, path: Path, encoding: str | None, header_tests: Sequence[IsHeader]
) -> Cells:
    text, encoding = decode(data, encoding)
    start = text[:_HEADER_CHARACTERS]
    for is_header in header_tests:
        for header_delimiter in _DELIMITERS:
            header = _find_header(_text_rows(start, header_delimiter), is_header)
            if header is None:
                continue
            line, cells = header
            names = _column_names(cells, split_at_spaces=header_delimiter == " ")
            delimiter = _delimiter_of_rows(start, line, len(names), header_delimiter)
            frame = _frame(_text_rows(text, delimiter), line, names, delimiter == " ")
            return Cells(frame, delimiter, encoding)
    raise _no_header(path, text.strip().splitlines())


def _delimiter_of_rows(text: str, header_line: int, width: int, of_header: str) -> str:
    """The header's own, unless the header was typed over rows that have another."""
    widths = _row_widths(text, header_line, of_header)
    if width in widths:
        return of_header
    for delimiter in _DELIMITERS:
        # Rows that leave out their last cells may have as many words as there are columns.
        if delimiter == " " and widths != {1}:
            continue
        if _row_widths(text, header_line, delimiter) == {width}:
            return delimiter
    return of_header


def _row_widths(text: str, header_line: int, delimiter: str) -> set[int]:
    """The numbers of cells in the first rows that hold a digit."""
    below = (cells for line, cells in _text_rows(text, delimiter) if line > header_line)
    rows = (cells for cells in islice(below, _SAMPLE_ROWS) if not _is_comment_or_blank(cells))
    return {len(cells) for cells in rows if re.search(r"\d", "".join(_as_names(cells)))}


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


def _read_workbook(
    data: bytes, path: Path, sheet: str | None, header_tests: Sequence[IsHeader]
) -> Cells:
    sheets = _rows_by_sheet(data)
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"{path.name} has no sheet {sheet!r}. It has {listing(sheets)}.")

    searched = list(sheets) if sheet is None else [sheet]
    headers = {}
    for is_header in header_tests:
        for name in searched:
            header = _find_header(sheets[name], is_header)
            if header is not None:
                headers[name] = header
        if headers:
            break
    if not headers:
        filled_rows = (cells for rows in sheets.values() for _, cells in rows if any(cells))
        raise _no_header(path, filled_rows)
    if len(headers) > 1:
        raise ValueError(
            f"{path.name} has tables on the sheets {listing(headers)}. Choose one with sheet=."
        )

    name, (line, cells) = headers.popitem()
    names = _column_names(cells, split_at_spaces=False)
    return Cells(_frame(sheets[name], line, names, split_at_spaces=False))


def _rows_by_sheet(data: bytes) -> dict[str, list[Row]]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), data_only=True)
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


def _find_header(rows: Iterable[Row], is_header: IsHeader) -> Row | None:
    """The last row that names the coordinates before one that holds numbers."""
    header = None
    for line, cells in rows:
        if is_header(_as_names(cells)):
            header = (line, cells)
            continue
        data_has_begun = header is not None and not _is_comment_or_blank(cells)
        if data_has_begun or line > _HEADER_LINES:
            break
    return header


def _frame(
    rows: Iterable[Row], header_line: int, names: list[str], split_at_spaces: bool
) -> pd.DataFrame:
    width = len(names)
    body = {}
    for line, cells in rows:
        if line <= header_line or not _holds_data(cells, names, split_at_spaces):
            continue
        # Such a row would pass for a station with a long name and no place.
        is_unsplit = len(cells) == 1 and len(re.findall(_NUMBER_IN_A_ROW, str(cells[0]))) > 1
        if is_unsplit and len(re.split(r"[\s;|,]+", str(cells[0]))) == width:
            raise ValueError(
                f"Line {line} is not delimited as the header is. Use one delimiter throughout."
            )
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
