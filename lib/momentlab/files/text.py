"""Text as people hand it in: in any Unicode encoding, with any line ending, or pasted from a word processor."""

import codecs
import re
import unicodedata
from pathlib import Path

from momentlab.errors import ModelError

MAX_FILE_BYTES = 100_000_000  # bytes. No grid or series of counts comes near it, and it is read in about a second.
UNREADABLE = "\ufffd"  # stands for a byte that is not of the file's encoding
SAVE_AS_UTF8 = "this is not UTF-8 or UTF-16 text. Save it as UTF-8."

DASHES = "‐‑‒–—−"  # two hyphens, three dashes and the minus sign
CURLY_QUOTES = "“”„‘’‚«»"
WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how .xlsx, .ods and .docx files begin, and .xls and .doc


def read_text(path: Path) -> str:
    """A file's text, with plain spaces and line endings.

    The bytes do not show which legacy encoding was used, so its letters become UNREADABLE. They do no harm in
    a title or a comment, and the caller refuses them anywhere else.
    """
    # `read` sets aside all the memory that it is asked for, which is slow on Windows. A pipe has no size to go by.
    size = path.stat().st_size if path.is_file() else MAX_FILE_BYTES
    with path.open("rb") as file:
        raw = file.read(min(size, MAX_FILE_BYTES) + 1)
    if len(raw) > MAX_FILE_BYTES:
        raise ModelError(f"{path} is over {MAX_FILE_BYTES // 10**6} MB, which is the limit.")
    if raw.startswith(WORKBOOK_SIGNATURES):
        raise ModelError(f"{path} is a workbook or a document, not text. Save it as CSV or as plain text.")
    text = raw.decode(_encoding(raw), errors="replace")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        text = re.sub("[\xa0\u2009\u202f]", " ", text)  # spaces that are thin or do not break
        text = re.sub("[\ufeff\u200b]", "", text)  # marks of no width
        text = re.sub("[０-９．－]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)  # East Asian digits
    if "```" in text:
        text = re.sub(r"(?m)^```\w*$", "", text)  # the fence around a block that was copied from Markdown
    return text.rstrip("\x1a")  # DOS ends a file with this


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # In UTF-16 with no mark, each ASCII character has a zero byte, whose place gives the order of the bytes.
    first_zero = raw.find(b"\0", 0, 40)
    if first_zero < 0:
        return "utf-8"
    return "utf-16-le" if first_zero % 2 else "utf-16-be"


def plain_dashes(text: str) -> str:
    return re.sub(f"[{DASHES}]", "-", text)


def without_curly_quotes(text: str) -> str:
    """The text between curly quotes, if they are around the whole of it."""
    quoted = re.fullmatch(rf"\s*[{CURLY_QUOTES}]([^{CURLY_QUOTES}]*)[{CURLY_QUOTES}]\s*", text)
    return quoted[1] if quoted else text
