"""The path that a `file:` URL names."""

import os
import re
from urllib.parse import unquote

_FILE_URL = re.compile(r"file:(?://(?:localhost(?=/))?|(?=/))(.*)", re.IGNORECASE | re.DOTALL)
_DRIVE = re.compile(r"/?([a-z])[:|](?=[/\\]|$)", re.IGNORECASE)
#: `server/share`, as against a path that begins with `.`, `~` or a slash.
_SHARE = re.compile(r"\w[^/\\]*[/\\].")


def without_file_scheme(text: str, is_windows: bool = os.name == "nt") -> str:
    """Return the path in a `file:` URL, and any other text as it is."""
    if (url := _FILE_URL.fullmatch(text)) is None:
        return text
    written, decoded = _local(url[1], is_windows), _local(unquote(url[1]), is_windows)
    # People also put file:// before a plain path, in which % stands for itself.
    is_plain = "%" in written and os.path.exists(_up_to_last_percent(written))
    return written if is_plain and not os.path.exists(decoded) else decoded


def _local(path: str, is_windows: bool) -> str:
    if is_windows and (drive := _DRIVE.match(path)):
        return f"{drive[1]}:{path[drive.end() :]}"
    return f"//{path}" if is_windows and _SHARE.match(path) else path


def _up_to_last_percent(path: str) -> str:
    """Return the last folder or file on the path that has % in its name."""
    before, _, after = path.rpartition("%")
    return f"{before}%{after.partition('/')[0]}"
