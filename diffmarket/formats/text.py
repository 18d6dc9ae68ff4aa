"""Reading a user's file, in whichever encoding it was saved."""

import codecs
import os

from diffmarket.errors import InputError
from diffmarket.formats.paths import as_path

MEBIBYTE = 2**20
MOST_TEXT_BYTES = 512 * MEBIBYTE

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file, without a byte-order mark and with every line ending in "\\n"."""
    text = decode(read_bytes(path, MOST_TEXT_BYTES), str(path))
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: str | os.PathLike[str], most: int) -> bytes:
    """The content of a file or a pipe, which may hold at most `most` bytes."""
    path = as_path(os.path.expanduser(as_path(path)))
    if any(mark < " " for mark in str(path)) and not os.path.exists(path):
        hint = "A backslash in quotation marks starts an escape: write / between folders."
        raise InputError(f"cannot read {str(path)!r}: there is no such file. {hint}")
    try:
        if path.is_dir():
            raise InputError(f"cannot read {path}: it is a folder")
        with path.open("rb") as file:
            if path.is_file():
                require_size(path.stat().st_size, most, str(path))
                return file.read()
            content = bytearray()
            while block := file.read(MEBIBYTE):
                content += block
                require_size(len(content), most, str(path))
            return bytes(content)
    except FileNotFoundError:
        raise InputError(f"cannot read {path}: there is no such file") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error


def require_size(size: int, most: int, source: str) -> None:
    if size > most:
        raise InputError(f"{source} is too large: the limit is {most // MEBIBYTE:,} MiB")


def decode(content: bytes, source: str) -> str:
    """Text from UTF-8, UTF-16 or UTF-32, or from Windows-1252 where it is none of those."""
    if content.startswith((b"PK\x03\x04", b"MATLAB 5", b"MATLAB 7")) and b"\0" in content:
        kind = "a workbook or an archive" if content.startswith(b"PK") else "a binary MATLAB file"
        raise InputError(f"{source} is {kind}, where a text file is needed")
    declared = _declared_encoding(content)
    try:
        try:
            text = content.decode(declared or "utf-8")
        except UnicodeDecodeError:
            if declared or _mostly_utf8(content):
                raise
            text = content.decode("cp1252")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        expected = declared.upper() if declared else "UTF-8, UTF-16 or Windows-1252"
        raise InputError(f"{source}, line {line}: not {expected} text. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{source} is not a text file: it holds zero bytes")
    return text.lstrip("\ufeff").removesuffix("\x1a")  # DOS tools end a file with Ctrl-Z


def _mostly_utf8(content: bytes) -> bool:
    """Whether stray bytes spoil UTF-8 text, all of whose accents Windows-1252 would garble."""
    text = content.decode("utf-8", "replace")
    stray = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - stray > stray


def _declared_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows itself: in Latin text, every other byte is zero.
    even, odd = content[0:512:2].count(0), content[1:512:2].count(0)
    if max(even, odd) > min(len(content), 512) / 4 and min(even, odd) <= max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
