"""From the bytes of a text file to its text."""

import codecs
import re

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

_WORD = r"[A-Za-z\x80-\U0010ffff]+"
# What may stand between two letters, or beside an accented one.
_JOINERS = "’‘´–—\xa0°·"
_QUOTES = "“”«»„"
_LONGEST_ACCENTED_RUN = 3  # as in Icelandic


def decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    """The text and its encoding: the given one, or else Unicode, or else Windows-1252."""
    if not encoding:
        encoding = _evident_encoding(data)
    try:
        return data.decode(encoding or "utf-8"), encoding or "utf-8"
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    except LookupError:  # there is no such encoding
        line = 1

    if encoding is None and _is_windows_1252(data):
        return data.decode("cp1252"), "cp1252"
    tried = encoding or "UTF-8 or Windows-1252"
    raise ValueError(
        f"Line {line} is not {tried} text. Save the file as UTF-8, or pass its "
        "encoding, as in encoding='cp1250' (Central Europe), 'cp1251' (Cyrillic), 'cp932' (Japan), "
        "'cp949' (Korea) or 'gbk' (China)."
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
    if any(_is_garbled(word) for word in set(re.findall(_WORD, sample))):
        return False
    in_words = re.findall(_NON_ASCII_IN_A_WORD, sample)
    return all(character.isalpha() or character in _USUAL_SYMBOLS for character in in_words)


def _is_garbled(word: str) -> bool:
    """Western words are mostly ASCII. Other scripts come out as runs of accents and symbols."""
    if any(character in _QUOTES for character in word[1:-1].strip("\xa0")) and "\xa0" not in word:
        return True
    for part in re.split(f"[{_JOINERS}]", word.strip(_QUOTES)):
        for run in re.findall(r"[^\x00-\x7f]{2,}", part):
            is_whole_word = run == part and len(word) > 2
            if len(run) > _LONGEST_ACCENTED_RUN or is_whole_word or not run.isalpha():
                return True
    return False
