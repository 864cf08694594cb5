"""Reading a user's text file, whatever its encoding and its line ends."""

import codecs
from pathlib import Path

from fem_crista.errors import InputError
from fem_crista.inputs.limits import MAX_MESH_BYTES, size_text

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: str | Path, limit: int = MAX_MESH_BYTES) -> str:
    """Return a file's text with "\\n" line ends, whichever encoding it was saved in.

    Raises InputError if the file cannot be read, has more than `limit` bytes, or is not text.
    """
    path = Path(path)
    too_large = f"{path}: the file is larger than the limit of {size_text(limit)} for its kind."
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            # A pipe reports no size, so there the read itself is bounded.
            data = b"" if size > limit else file.read(size or limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if max(size, len(data)) > limit:
        raise InputError(too_large)
    try:
        text = _decode(data).rstrip("\x1a\0")  # the end-of-file marks of old Windows programs
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as plain text or CSV.")
    # Joined files carry a byte-order mark in the middle too.
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    return text.replace("\r", "\n")


def _decode(data: bytes) -> str:
    """Decode a file's bytes as UTF-32, UTF-16, UTF-8 or Windows-1252, whichever they look like."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    # Unmarked UTF-16 of mostly ASCII has a zero in every other byte.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return data.decode("utf-16-le" if odd > even else "utf-16-be")
    # The code page matters only for µ, Å, ², · and ×. Read wrongly, they make no known unit.
    try:
        return data.decode()
    except UnicodeDecodeError:
        return "\n".join(map(_decode_line, data.split(b"\n")))


def _decode_line(line: bytes) -> str:
    """Decode one line as UTF-8, or else as Windows-1252.

    Lines are decoded one by one, since two editors may each have left their encoding in one file.
    """
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")
