"""Reading lines and numbers from a file that may be text or binary. No count is trusted."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fem_crista.frames import Floats
from fem_crista.importing.formats.content import FormatError, as_integers
from fem_crista.importing.formats.fields import FLOAT_INTEGER_LIMIT, Values
from fem_crista.inputs.text import read_text

TRUNCATED_FILE = "the file ends before its data do. Copy or export it again"
_NEXT_LINE = re.compile(rb"\s*+([^\n]*)\n?")
_HEADER_BYTES = 2000  # a format says within its first lines whether it is binary


def parse_floats(words: Sequence[Any]) -> Floats:
    """Convert words, as str or bytes, to floats. Raise FormatError for a word that is no number.

    A decimal comma and a typographic minus are accepted, since some exporters follow the
    computer's language.
    """
    try:
        return np.array(words, dtype=float)
    except ValueError:
        texts = [word.decode() if isinstance(word, bytes) else word for word in words]
    if any("," in text for text in texts) and any("." in text for text in texts):
        raise FormatError("its numbers hold both commas and points. Save them as in 1234.5")
    values = np.empty(len(texts))
    for index, text in enumerate(texts):
        try:
            values[index] = float(text.replace(",", ".").replace("−", "-"))
        except ValueError:
            raise FormatError(f"{text[:30]!r} stands where a number belongs") from None
    return values


def parse_exact_numbers(words: Sequence[Any]) -> Values:
    """Convert words to floats, or to 64-bit integers if they are integers too large for a float."""
    values = parse_floats(words)
    if np.abs(values).max(initial=0) >= FLOAT_INTEGER_LIMIT:
        with suppress(ValueError, OverflowError):
            return np.array([int(word) for word in words], "i8" if values.min() < 0 else "u8")
    return values


def unpack_bits(packed: NDArray[np.uint8], count: int) -> Values:
    """Unpack a VTK bit array, of eight values a byte, into `count` zeros and ones.

    If the number of bytes does not suit `count`, all the bits are returned, so that the caller
    sees the mismatch.
    """
    bits = np.unpackbits(packed)
    return bits[:count] if len(packed) == (count + 7) // 8 else bits


class Cursor:
    """A position in the bytes of a file, which advances as lines and numbers are read.

    `byte_order` is "<" or ">" if the numbers are binary, and None if they are text.
    """

    def __init__(self, data: bytes, byte_order: str | None = None, position: int = 0) -> None:
        self.data = data
        self.byte_order = byte_order
        self.position = position

    @classmethod
    def open(cls, path: Path, binary_pattern: bytes, byte_order: str) -> Self:
        """Load a file: as binary if its header matches the regex `binary_pattern`, else as text."""
        with path.open("rb") as file:
            is_binary = re.search(binary_pattern, file.read(_HEADER_BYTES), re.IGNORECASE)
        return cls(path.read_bytes(), byte_order) if is_binary else cls(read_text(path).encode())

    def read_line(self) -> str:
        """Read the next line that is not blank, stripped. Return "" at the end of the file."""
        match = _NEXT_LINE.match(self.data, self.position)
        assert match
        self.position = match.end()
        return match[1].decode(errors="replace").strip()

    def peek_line(self) -> str:
        """Return the next line that is not blank, without advancing."""
        start = self.position
        line = self.read_line()
        self.position = start
        return line

    def skip_lines(self, count: int) -> None:
        """Advance by `count` lines, blank lines included. Raise FormatError if the file ends."""
        for _ in range(count):
            if self.position >= len(self.data):
                raise FormatError(TRUNCATED_FILE)
            newline = self.data.find(b"\n", self.position)
            self.position = len(self.data) if newline < 0 else newline + 1

    def skip_past(self, pattern: bytes) -> None:
        """Advance to the end of the next match of a regex, ignoring case, or raise FormatError."""
        match = re.compile(pattern, re.IGNORECASE).search(self.data, self.position)
        if not match:
            raise FormatError(TRUNCATED_FILE)
        self.position = match.end()

    def read_array(self, count: int, dtype: Any) -> NDArray[Any]:
        """Read `count` numbers, which a binary file stores as `dtype`.

        Text is parsed as floats, but for integers that are too large for a float. Raises
        FormatError if the file ends first.
        """
        min_bytes_each = np.dtype(dtype).itemsize if self.byte_order else 1
        if not 0 <= int(count) * min_bytes_each <= len(self.data) - self.position:
            raise FormatError(TRUNCATED_FILE)
        if self.byte_order:
            stored = np.dtype(dtype).newbyteorder(self.byte_order)  # type: ignore[call-overload]
            values = np.frombuffer(self.data, stored, count, self.position)
            self.position += values.nbytes
            return values
        next_words = re.compile(rb"(?:\s*+\S++){%d}+" % count).match(self.data, self.position)
        if not next_words:
            raise FormatError(TRUNCATED_FILE)
        self.position = next_words.end()
        parse = parse_exact_numbers if np.dtype(dtype).kind in "iu" else parse_floats
        return parse(next_words[0].split())

    def read_integers(self, count: int, dtype: Any) -> list[int]:
        """Read a list of `count` whole numbers, which a binary file stores as `dtype`."""
        return as_integers(self.read_array(count, dtype)).tolist()

    def read_integer(self, dtype: Any) -> int:
        """Read one whole number, which a binary file stores as `dtype`."""
        return self.read_integers(1, dtype)[0]
