"""Overwriting a store: the new scan is written inside it, and takes its place once it is whole.

Moving the root document is the moment of change. Before it the draft is a store of its own, and
after it the draft holds only arrays that the root already describes. So after a kill at any
moment, the next run can tell what is left to do.
"""

from contextlib import suppress

from jaxpop.files import PARTIAL
from jaxpop.inputs.entries import whole_of
from jaxpop.scans.store.location import Location
from jaxpop.scans.store.manifest import MARKER, ROOT, Manifest, manifest_in, read_root

#: No array has a dot in its name.
_DRAFT = f"replacement{PARTIAL}"
_LAST_MOVED = f"{MARKER}/{ROOT}"


class Replacement:
    def __init__(self, target: Location) -> None:
        self.target, self.draft = target, target.inside(_DRAFT)

    def manifest(self) -> Manifest | None:
        """Return the scan that was begun in the draft, if one was."""
        document = read_root(self.draft)
        return None if document is None else manifest_in(document)

    def begin(self, stored: Manifest) -> None:
        """Make room for a new draft. What could not be replaced is refused now, not at the end."""
        self._arrays(stored)
        self._discard()

    def finish(self, earlier: Manifest | None, new: Manifest) -> None:
        """Put the whole draft in the place of the earlier result."""
        # The marks go first and come last, so that two scans are never read as one.
        for name in self._arrays(earlier) if earlier else ():
            self.target.delete_all(name)
        self.draft.move(ROOT, self.target)
        self._move_arrays(new)

    def recover(self, stored: Manifest) -> None:
        """Complete a `finish` that was cut short after it had moved the root."""
        if not self.draft.has(ROOT) and self.draft.has(_LAST_MOVED):
            self._move_arrays(stored)

    def discard_if_unused(self) -> bool:
        """Remove a draft in which no chunk is done, and return whether it is gone."""
        with suppress(OSError):
            if not self.draft.keys(f"{MARKER}/c/"):
                self._discard()
                return True
        return False

    def _discard(self) -> None:
        self.draft.delete(_LAST_MOVED)  # First, or `recover` would take the rest for whole.
        self.draft.delete(ROOT)
        self.target.delete_all(_DRAFT)

    def _move_arrays(self, manifest: Manifest) -> None:
        for name in reversed(self._arrays(manifest)):
            self.draft.move(name, self.target)
        self.target.delete_all(_DRAFT)

    def _arrays(self, manifest: Manifest) -> list[str]:
        names = list(dict.fromkeys([MARKER, *manifest.variables, *manifest.coords]))
        for name in names:
            if not whole_of(name).isidentifier():
                raise ValueError(f"{self.target} lists a strange array {name!r}; remove it by hand")
        return names
