"""The bytes of a table's file, which may be compressed or in a zip archive."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from xsrpde.limits import MAX_TABLE_BYTES
from xsrpde.messages import listing

VECTOR_SUFFIXES = {".gpkg", ".shp", ".geojson", ".json", ".fgb", ".gml", ".kml"}
TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".rdb", ".xlsx"}
COMPRESSED_SUFFIXES = {".gz", ".bz2", ".xz"}

# The first bytes of a file tell its format, whatever it is called.
ZIP_SIGNATURE = b"PK\x03\x04"
_DECOMPRESSORS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_TAR_SIGNATURE = b"ustar"
_TAR_SIGNATURE_START = 257
_WORKBOOK_MEMBER = "[Content_Types].xml"
_COMPANION = re.compile(r"(?i)\.|read_?me|licen[cs]e|citation|metadata")
# zipfile raises RuntimeError for a password or an unknown method.
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_BLOCK_BYTES = 2**24


class Content(NamedTuple):
    """A file's bytes, and the user's `sheet=` unless that chose the file."""

    data: bytes
    sheet: str | None


def is_vector_file(path: Path) -> bool:
    """Whether it is for geopandas, which reads a zipped shapefile too."""
    if path.suffix.lower() != ".zip":
        return path.suffix.lower() in VECTOR_SUFFIXES
    try:
        with zipfile.ZipFile(path) as archive:
            members = [PurePosixPath(name.lower()) for name in archive.namelist()]
    except _DAMAGE:
        return False  # `read_content` says what is wrong
    suffixes = {member.suffix for member in members}
    suffixes |= {member.parent.suffix for member in members}  # a geodatabase is a folder
    if suffixes & TABLE_SUFFIXES:
        suffixes.discard(".json")  # beside a table, that describes it
    return bool(suffixes & {*VECTOR_SUFFIXES, ".gdb", ".mif", ".map"})


def read_content(path: Path, sheet: str | None) -> Content:
    size = path.stat().st_size
    if size > MAX_TABLE_BYTES:
        raise _too_large(path, f"{size / 1e6:,.0f} MB")
    data = path.read_bytes()
    try:
        content = _unpacked(data, path, sheet)
    except _DAMAGE as error:
        raise ValueError(
            f"{path.name} cannot be unpacked ({error}). Fetch it again, or unpack it first."
        ) from None
    if content.data.startswith(_TAR_SIGNATURE, _TAR_SIGNATURE_START):
        raise ValueError(f"{path.name} is a tar archive. Unpack it, and pass the table's file.")
    return content


def _unpacked(data: bytes, path: Path, sheet: str | None) -> Content:
    for signature, opener in _DECOMPRESSORS.items():
        if data.startswith(signature):
            with opener(io.BytesIO(data)) as file:  # type: ignore[operator]
                return Content(_read_within_limit(file, path), sheet)
    if not data.startswith(ZIP_SIGNATURE):
        return Content(data, sheet)

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [member.filename for member in archive.infolist() if not member.is_dir()]
        if _WORKBOOK_MEMBER in names:
            return Content(data, sheet)
        name = sheet if sheet in names else _only_table(names, path)
        with archive.open(name) as file:
            return Content(_read_within_limit(file, path), None if name == sheet else sheet)


def _only_table(names: list[str], path: Path) -> str:
    """The one file of an archive that is not a note about the data."""
    if "mimetype" in names:
        raise ValueError(f"{path.name} is in OpenDocument format. Save it as xlsx or CSV.")
    files = [name for name in names if not _COMPANION.match(PurePosixPath(name).name)]
    tables = [name for name in files if PurePosixPath(name).suffix.lower() in TABLE_SUFFIXES]
    candidates = tables or files or names
    if len(candidates) != 1:
        raise ValueError(f"{path.name} holds {listing(candidates)}. Choose one with sheet=.")
    return candidates[0]


def _read_within_limit(file: IO[bytes], path: Path) -> bytes:
    """In blocks, because a compressed file does not reliably say how large it will be."""
    content = io.BytesIO()
    while block := file.read(_BLOCK_BYTES):
        content.write(block)
        if content.tell() > MAX_TABLE_BYTES:
            raise _too_large(path, f"over {MAX_TABLE_BYTES / 1e6:,.0f} MB when unpacked")
    return content.getvalue()


def _too_large(path: Path, size: str) -> ValueError:
    return ValueError(
        f"{path.name} has {size}, and the limit is {MAX_TABLE_BYTES / 1e6:,.0f}. "
        "Read it with pandas, and pass the DataFrame."
    )
