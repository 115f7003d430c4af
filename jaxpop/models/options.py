"""Checks on the options that choose a model's structure."""

from typing import Any


def one_of(name: str, given: Any, choices: tuple[Any, ...]) -> None:
    if given not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {given!r}")
