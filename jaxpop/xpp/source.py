"""From the bytes of a file to its statements as text, each with its place."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxpop.text import clipped, decoded
from jaxpop.xpp.limits import MOST_BYTES

# Byte-order marks, zero-width spaces, and the end-of-file mark of DOS.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))
_DONE = re.compile(r"d|do|don|done(\s+[^\s=('/].*)?", re.IGNORECASE)
_INCLUDE = re.compile(r"#include\s+\S+", re.IGNORECASE)


class Line(NamedTuple):
    """The text of one statement, with the number of the line on which it begins."""

    path: str
    number: int
    text: str

    def about(self, message: str) -> str:
        """Return the message, prefixed with the file and the line."""
        return f"{self.path}, line {self.number}: {clipped(message, 500)}"

    def error(self, message: str) -> ValueError:
        return ValueError(self.about(message))

    def warn(self, message: str, stacklevel: int = 1) -> None:
        warnings.warn(self.about(message), stacklevel=stacklevel + 1)


def read_lines(path: Path) -> Iterator[Line]:
    """Yield each statement before `done`, without comments and with continuation lines joined."""
    for line in _join_continuations(str(path), read_text(path)):
        if _INCLUDE.fullmatch(line.text):
            raise line.error("included files (#include) are not read; paste that file's text here")
        # In an integral, # means convolution. Such a line is refused by what comes before it.
        text = line.text.partition("#")[0].strip()
        if text.startswith("%") and not re.match(r"% ?\[.*\.\.", text):
            text = "%"  # A remark, which also closes an array block.
        if control := re.search(r"[\x00-\x1f]", "" if text.startswith('"') else text):
            raise line.error(
                f"the control character U+{ord(control[0]):04X} has no place in a model; "
                "save the file as plain text, without a terminal's colours"
            )
        if _DONE.fullmatch(text):
            return
        if text and not text.startswith('"'):
            yield line._replace(text=text)


def read_text(path: Path) -> str:
    """Return the text of a file, with any Unicode minus sign replaced by a hyphen."""
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except FileNotFoundError:
        raise ValueError(f"there is no model file {path}; check the path") from None
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; give an .ode file") from None
    if len(content) > MOST_BYTES:
        raise ValueError(
            f"{path} is larger than the size limit of {MOST_BYTES:,} bytes; check that it is the "
            "model, and write repeated lines as an array x[1..n]"
        )
    return decoded(content).replace("\u2212", "-")


def _join_continuations(path: str, text: str) -> Iterator[Line]:
    parts: list[str] = []
    # `splitlines` would also break at characters that a Latin-1 comment may hold.
    # Looking behind keeps a long run of carriage returns from taking quadratic time.
    rows = re.split(r"(?<!\r)\r*\n|\r", text.translate(_INVISIBLE))
    for number, row in enumerate([*rows, ""], 1):
        # As in XPPAUT, a backslash continues even a comment, and a remark may follow it.
        code, remark = row.partition("#")[0].rstrip(), row.rstrip()
        continued = next((each for each in (code, remark) if each.endswith("\\")), None)
        parts.append(row if continued is None else continued[:-1])
        if continued is None:
            yield Line(path, number + 1 - len(parts), " ".join("".join(parts).split()))
            parts = []
