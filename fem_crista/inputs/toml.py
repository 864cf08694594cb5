"""A forgiving TOML parser for case files: a value that lacks its quotes is read as text."""

import re
import tomllib
from typing import Any

from fem_crista.inputs.limits import MAX_CASE_KEYS
from fem_crista.inputs.numerals import short_repr

_QUOTES = str.maketrans("“”„«»‘’‚\xa0\u202f\u2009", '"""""\'\'\'   ')
_ASSIGNMENT = re.compile(r"""(\s*[\w.]+\s*=\s*)([^\s"'\[{#][^"'#]*|"[^"']*"\s*)(#.*)?""")
_MAX_LINE = 1000  # of a line that is not an array


def parse_toml(text: str) -> dict[str, Any]:
    """Parse a case file's TOML. If it is invalid, repair common slips and try once more.

    Raises ValueError with the line and the cause.
    """
    if text.count("=") > MAX_CASE_KEYS:
        raise ValueError(f"it has more than the limit of {MAX_CASE_KEYS:,} keys")
    lines = text.split("\n")
    # tomllib's time grows with the square of the parts of one dotted key.
    if any(len(line) > _MAX_LINE and re.match(r"[^=#,]{1000}", line.strip()) for line in lines):
        raise ValueError("this is not a TOML case file: a key is too long")
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            if len(lines) > 20_000:
                raise
            return tomllib.loads("\n".join(map(_repair_line, lines)))
    except RecursionError:
        raise ValueError("this is not a TOML case file: its brackets nest too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        quoted = f": {short_repr(lines[int(place[1]) - 1].strip())}" if place else ""
        raise ValueError(f"this is not valid TOML. {str(error)[:200]}{quoted}") from None


def parse_value(text: str) -> Any:
    """Parse one value from the command line as TOML, or return its text if it is not TOML."""
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        return text.strip()
    if "#" in text and isinstance(value, int | float):
        return text.strip()  # TOML would drop the rest of "1#2" as a comment
    return value


def _repair_line(line: str) -> str:
    """Repair a line that is not valid TOML, where the intention is clear.

    That covers curly quotes, a Windows path, and bare text such as `length = 150 nm` or `−0.35`.
    Any other line is returned for the parser to refuse.
    """
    if line.startswith("```"):  # copied from a page of Markdown
        return ""
    if len(line) > _MAX_LINE or _is_toml(line):
        return line
    line = line.translate(_QUOTES)
    if _is_toml(line) or not (match := _ASSIGNMENT.fullmatch(line)):
        return line
    value = match[2].strip().strip('"')
    return f"{match[1]}'{value}'"


def _is_toml(line: str) -> bool:
    """Return whether a line is valid TOML by itself."""
    try:
        tomllib.loads(line)
    except ValueError:
        return False
    return True
