"""In words, how a stored result differs from the one that is asked for."""

from collections.abc import Iterator, Mapping

from jaxpop.scans.store.manifest import (
    FINGERPRINT_OF,
    INCIDENTAL,
    Manifest,
    Outline,
    identifies_its_model,
    parsed,
)

_TITLES = {
    "fixed": "the fixed parameter",
    "derived": "the derived parameter",
    "initial": "the initial value (start) of",
    "criteria": "in the criteria,",
    "variables": "the model's state",
}
_LONGEST = 80  # characters of one value


def differences(stored: Manifest, wanted: Manifest) -> list[str]:
    """Return how their records differ. Chunks may differ, since the stored shape is kept."""
    there, here = (parsed(each.attrs.get("axes")) for each in (stored, wanted))
    found = [*_code(stored.attrs, wanted.attrs), *_changes("the grid's list of axes", there, here)]
    found += _changes("the precision", *(each.attrs.get("precision") for each in (stored, wanted)))
    if found:
        return found  # Parameters or criteria then differ as a matter of course.
    found += _grid(stored.coords, wanted.coords)
    for name in _names(wanted.attrs, stored.attrs):
        if name not in (*INCIDENTAL, "fingerprint", FINGERPRINT_OF):
            there, here = (parsed(each.attrs.get(name)) for each in (stored, wanted))
            found += _changes(_TITLES.get(name, name), there, here)
    if not found:
        found += _changes("the variable", stored.variables, wanted.variables)
    return found


def _code(stored: Mapping[str, object], wanted: Mapping[str, object]) -> Iterator[str]:
    there, here = (parsed(attrs.get("versions", "{}")) for attrs in (stored, wanted))
    yield from _changes("the version of jaxpop", there.get("jaxpop"), here.get("jaxpop"))
    if stored.get("fingerprint") == wanted.get("fingerprint") or not identifies_its_model(stored):
        return
    if stored.get("model") != wanted.get("model"):
        yield from _changes("the model", stored.get("model"), wanted.get("model"))
        return
    yield f"the code of the model {wanted.get('model')} has changed (its fingerprint differs)"
    # Another JAX may trace the same source to other operations.
    yield from _changes("the version of JAX", there.get("jax"), here.get("jax"))


def _grid(stored: Mapping[str, Outline], wanted: Mapping[str, Outline]) -> Iterator[str]:
    for name in wanted:
        if name in stored and stored[name] != wanted[name]:
            there, here = (
                f"{axis['count']} values from {axis['first']!r} to {axis['last']!r}"
                for axis in (stored[name], wanted[name])
            )
            here = "other values between those ends" if here == there else here
            yield f"the grid's axis {name} has {there} in the store, and {here} now"


def _changes(title: str, there: object, here: object) -> Iterator[str]:
    if isinstance(there, dict) and isinstance(here, dict):
        for name in _names(here, there):
            yield from _changes(f"{title} {name}", there.get(name), here.get(name))
    elif there != here:
        yield f"{title} is {_short(there)} in the store, and {_short(here)} now"


def _names(*mappings: Mapping[str, object]) -> list[str]:
    return list(dict.fromkeys(name for mapping in mappings for name in mapping))


def _short(value: object) -> str:
    text = "absent" if value is None else str(value)
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}..."
