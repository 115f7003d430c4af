"""Checks on the names that users give, with messages that say what to do."""

import difflib
import keyword
from collections.abc import Iterable


def unknown_name(what: str, name: object, known: Iterable[str], owner: str) -> str:
    """The message for a name that is not among `known`, with the nearest that is."""
    known = list(known)
    lowered = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    hint = f"; did you mean {lowered[nearest[0]]!r}?" if nearest else ";"
    return f"unknown {what} {name!r}{hint} {owner} has {', '.join(known) or 'none'}"


def check_identifier(what: str, name: object) -> None:
    """Refuse a name that could not be read as `s.name` or `p.name`."""
    if not isinstance(name, str):
        raise TypeError(f"a {what} name must be a string, not {name!r}")
    if not name.isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
        raise ValueError(
            f"{name!r} cannot name a {what}: use letters, digits and underscores, begin with "
            "a letter, and avoid Python keywords"
        )
