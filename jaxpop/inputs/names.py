"""Checks on the names that users give, with messages that say what to do."""

import difflib
import keyword
import unicodedata
from collections import namedtuple
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

Item = TypeVar("Item")


def unknown_name(what: str, name: object, known: Iterable[str], owner: str) -> str:
    """Return the message for a name that is not among `known`, with the nearest that is."""
    known = list(known)
    return f"{with_nearest(what, name, known)} {owner} has {', '.join(known) or 'none'}"


def with_nearest(what: str, name: object, known: Iterable[str]) -> str:
    """Return the opening of `unknown_name`, for names too many to list."""
    hint = ";" if (meant := nearest(name, known)) is None else f"; did you mean {meant!r}?"
    return f"unknown {what} {name!r}{hint}"


def nearest(name: object, known: Iterable[str]) -> str | None:
    """Return the known name that may have been meant, if one is spelt much like this."""
    lowered = {option.lower(): option for option in known}
    found = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    return lowered[found[0]] if found else None


def check_choice(what: str, given: object, allowed: tuple[str, ...]) -> None:
    if not isinstance(given, str):
        raise TypeError(f"{what} must be one of the strings {allowed}, not {given!r}")
    if given not in allowed:
        raise ValueError(unknown_name(what, given, allowed, "jaxpop"))


def check_identifier(what: str, name: object) -> None:
    """Refuse a name that could not be read as `s.name` or `p.name`."""
    if not isinstance(name, str):
        raise TypeError(f"a {what} name must be a string, not {name!r}")
    if not name.isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
        raise ValueError(
            f"{name!r} cannot name a {what}: use letters, digits and underscores, begin with "
            "a letter, and avoid Python keywords"
        )


def as_declared(name: str, declared: Iterable[str]) -> str:
    """Return the declared name that Python normalises to `name`, or else `name` itself.

    Python reads `p.µ` with a Greek mu, though the keyboard's key gives the micro sign.
    """
    return next((each for each in declared if unicodedata.normalize("NFKC", each) == name), name)


class UnknownName(AttributeError, ValueError):
    """A user's function read a name that does not exist."""


def named_tuple(what: str, names: Iterable[str], owner: str) -> Any:
    """Return a named-tuple class that answers a misspelt field with the nearest real one."""
    fields, title = tuple(names), what.title().replace(" ", "")
    plain: Any = namedtuple(title, fields)  # type: ignore[misc]

    def missing(self: object, name: str) -> object:
        if (declared := as_declared(name, fields)) != name:
            return getattr(self, declared)
        raise UnknownName(unknown_name(what, name, fields, owner))

    def replace(self: Any, /, **changes: object) -> object:
        return plain._replace(self, **{as_declared(n, fields): v for n, v in changes.items()})

    def item(self: tuple[object, ...], place: int | slice | str) -> object:
        if isinstance(place, str):
            raise TypeError(
                f"a {what} is read with a dot: write {what[0]}.{place}, not {what[0]}[{place!r}]"
            )
        return tuple.__getitem__(self, place)

    def assign(self: object, name: object, value: object) -> None:
        raise TypeError(
            f"a {what} cannot be changed in place; return the new values, as in "
            f"s._replace({name if isinstance(name, str) else fields[0]}=...)"
        )

    methods: dict[str, object] = {"__getattr__": missing, "__getitem__": item, "_replace": replace}
    methods |= dict.fromkeys(("__setattr__", "__setitem__"), assign)
    return type(title, (plain,), {"__slots__": (), **methods})


def as_dict(what: str, given: Mapping[str, Item] | None) -> dict[str, Item]:
    """Return a copy of a keyword that maps names to values."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"{what} must be a dict of name: value, not a {type(given).__name__}")
    return dict(given)
