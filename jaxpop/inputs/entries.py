"""Names such as "A[0,1]", for one entry of an array."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpop.inputs.types import Number

_ENTRY = re.compile(r"(\w+)\[( *-?[0-9]{1,9} *(?:, *-?[0-9]{1,9} *)*)\]")


class ArrayEntry(NamedTuple):
    array: str
    place: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.array}[{','.join(map(str, self.place))}]"

    def within(self, shape: tuple[int, ...]) -> "ArrayEntry":
        """Return the same entry with no negative index, or refuse one outside this shape."""
        if not shape:
            raise ValueError(f"{self.array!r} is one number, so it has no entry {self}")
        fits = len(shape) == len(self.place) and all(-n <= k < n for k, n in zip(self.place, shape))
        if not fits:
            last = ArrayEntry(self.array, tuple(n - 1 for n in shape))
            raise ValueError(
                f"there is no {self}: {self.array} has shape {shape}, and ends at {last}"
            )
        return self._replace(place=tuple(k % n for k, n in zip(self.place, shape)))


def entry_in(name: object) -> ArrayEntry | None:
    """Parse a name such as "A[0,1]", and return None for any other."""
    found = _ENTRY.fullmatch(name) if isinstance(name, str) else None
    return found and ArrayEntry(found[1], tuple(map(int, found[2].split(","))))


def whole_of(name: str) -> str:
    """Return "A" for "A[0,1]", and any other name as it is."""
    return entry.array if (entry := entry_in(name)) else name


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return the names of an array's entries in C order; for a number, its own name."""
    return [str(ArrayEntry(name, place)) for place in np.ndindex(shape)] if shape else [name]


def by_entry_name(values: Mapping[str, Number], skipping: str = "") -> dict[str, float]:
    """Return each number in named numbers and arrays under a name of its own."""
    return {
        label: float(number)
        for name, array in values.items()
        for label, number in zip(entry_names(name, np.shape(array)), np.ravel(array))
        if label != skipping
    }
