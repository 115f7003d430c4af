"""The root document of a store: what the result is, and which files make it up."""

import hashlib
import json
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, TypedDict

import google_crc32c
import numpy as np
import xarray as xr
import zarr
from numcodecs import Blosc
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec
from zarr.storage import MemoryStore

from jaxpop.scans.grid import Regions
from jaxpop.scans.memory import Blueprint
from jaxpop.scans.store.location import Location
from jaxpop.scans.variables import Variable

FORMAT = 2
ROOT = "zarr.json"
#: The attribute that marks a store as written chunk by chunk. It is no part of the Dataset.
LAYOUT = "jaxpop_layout"
#: The variable that is written last. Its file is what marks a chunk as done.
MARKER = "kind"
#: The attribute that says what the fingerprint digests, and its value.
FINGERPRINT_OF, DEFINITION = "fingerprint_of", "definition"
#: Attributes that say how a result was made, without deciding it.
INCIDENTAL = ("model", "versions", "failure", "device", "kernel")

_AXIS_CHUNK = 2**20
#: How Zarr 3's specification names and encodes a chunk. Every array declares these, whatever the
#: library's defaults, and only a store that does is read or written file by file.
_KEYS = {"name": "default", "configuration": {"separator": "/"}}
_CODECS = ["bytes", "blosc", "crc32c"]


class Outline(TypedDict):
    """What a store records of a coordinate."""

    count: int
    first: float | str
    last: float | str
    digest: str


class VariableLayout(TypedDict):
    sizes: dict[str, int]
    dtype: str


class Manifest:
    def __init__(self, document: Mapping[str, Any]) -> None:
        self.attrs = dict(document["attributes"])
        layout = json.loads(self.attrs.pop(LAYOUT))
        #: A digest of all that decides the values.
        self.identity: str = layout["identity"]
        self.coords: dict[str, Outline] = layout["coords"]
        self.variables: dict[str, VariableLayout] = layout["variables"]
        self.regions = Regions(tuple(layout["shape"]), tuple(layout["chunk"]))

    def key(self, name: str, number: int) -> str:
        """Return the file that holds a variable in a chunk. Further dimensions are never cut."""
        place = self.regions.place(number)
        further = (0,) * (len(self.variables[name]["sizes"]) - len(place))
        return "/".join([name, "c", *map(str, place + further)])

    def number(self, key: str) -> int | None:
        """Return the chunk that a file of a variable belongs to; None for any other key."""
        name, _, place = key.partition("/c/")
        parts = place.split("/")[: len(self.regions.counts)]
        if name not in self.variables or not all(part.isdecimal() for part in parts):
            return None
        try:
            number = int(np.ravel_multi_index([int(part) for part in parts], self.regions.counts))
        except ValueError:
            return None
        return number if key == self.key(name, number) else None

    def holds_coordinates(self, key: str) -> bool:
        return key.partition("/c/")[0] in self.coords

    def marked(self, location: Location) -> np.ndarray:
        """Return, for each chunk, whether it is marked as done."""
        done = np.zeros(len(self.regions), bool)
        numbers = map(self.number, location.keys(f"{MARKER}/"))
        done[[number for number in numbers if number is not None]] = True
        return done

    def is_in(self, root: bytes | None) -> bool:
        """Return whether a root document still describes this result."""
        return root is not None and self.identity.encode() in root


def identifies_its_model(attrs: Mapping[str, object]) -> bool:
    """Return whether a result's fingerprint can be compared with a model's.

    An unmarked one digests the solver of the jaxpop that wrote it as well.
    """
    return attrs.get(FINGERPRINT_OF) == DEFINITION


def read_root(location: Location) -> dict[str, Any] | None:
    """Return the root document, if it is that of a jaxpop result. A newer format is refused."""
    content = location.read(ROOT)
    if content is None:
        return None
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        raise ValueError(
            f"{location.path_of(ROOT)} is damaged, so nothing says what the store holds; "
            "restore that file, or choose another path"
        ) from None
    attrs = document.get("attributes") if isinstance(document, dict) else None
    stored = attrs.get("jaxpop_format") if isinstance(attrs, dict) else None
    if not isinstance(stored, int):
        return None
    if stored > FORMAT:
        raise ValueError(
            f"{location} has format {stored}, which is newer than this jaxpop's format {FORMAT}; "
            "upgrade jaxpop"
        )
    return document


def manifest_in(document: Mapping[str, Any]) -> Manifest | None:
    """Return the manifest; None for another program's copy, whose files are laid out otherwise."""
    if LAYOUT not in document["attributes"]:
        return None
    manifest = Manifest(document)
    arrays = (document.get("consolidated_metadata") or {}).get("metadata", {})
    # xarray adds this to what it saves, and leaves out the chunks that hold nothing else.
    if any("_FillValue" in array.get("attributes", {}) for array in arrays.values()):
        return None
    if not all(_is_as_written(arrays.get(name, {})) for name in manifest.variables):
        return None
    marker, axes = arrays.get(MARKER, {}), len(manifest.regions.shape)
    chunk = marker.get("chunk_grid", {}).get("configuration", {}).get("chunk_shape", [])
    found = tuple(marker.get("shape", [])[:axes]), tuple(chunk[:axes])
    return manifest if found == (manifest.regions.shape, manifest.regions.chunk) else None


def _is_as_written(array: Mapping[str, Any]) -> bool:
    codecs = [codec.get("name") for codec in array.get("codecs", ())]
    return array.get("chunk_key_encoding") == _KEYS and codecs == _CODECS


def encoded(values: np.ndarray, shape: tuple[int, ...], variable: Variable) -> bytes:
    """Return a chunk's file, padded at the edges. Zarr writes the same, several times slower."""
    chunk = np.full(shape, variable.fill, np.dtype(variable.dtype).newbyteorder("<"))
    chunk[tuple(map(slice, np.shape(values)))] = values
    content = bytes(Blosc("lz4", shuffle=Blosc.SHUFFLE).encode(chunk))
    return content + _checksum(content)


def fault_in(content: bytes | None) -> str | None:
    """Return what is wrong with a chunk file, which ends in the CRC-32C of all before."""
    if content is None:
        return "is missing"
    is_whole = len(content) > 4 and content[-4:] == _checksum(content[:-4])
    return None if is_whole else "is truncated or corrupt"


def _checksum(content: bytes) -> bytes:
    return google_crc32c.value(content).to_bytes(4, "little")


def skeleton(blueprint: Blueprint, chunk: tuple[int, ...]) -> tuple[bytes, dict[str, bytes]]:
    """Return the root document of an empty store, and its other files, coordinates first."""
    files: dict[str, Any] = {}
    store, coords = MemoryStore(files), xr.Coordinates(blueprint.coords).variables
    attrs = {**blueprint.attrs, LAYOUT: json.dumps(_layout(blueprint, coords, chunk))}
    if others := [str(name) for name, coord in coords.items() if coord.dims != (name,)]:
        attrs["coordinates"] = " ".join(others)
    group = zarr.create_group(store, zarr_format=3, attributes=attrs)
    encoding: dict[str, Any] = {
        "compressors": [BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()],
        "chunk_key_encoding": _KEYS,
        "filters": None,
        "config": {"write_empty_chunks": True},
    }
    for name, coord in coords.items():
        group.create_array(
            str(name),
            shape=coord.shape,
            chunks=tuple(min(size, _AXIS_CHUNK) for size in coord.shape),
            dtype=str if coord.dtype.kind in "OTU" else coord.dtype,
            fill_value=np.nan if coord.dtype.kind == "f" else None,
            dimension_names=list(map(str, coord.dims)),
            attributes=coord.attrs,
            **encoding,
        )[...] = coord.values
    for name, variable in blueprint.variables.items():
        group.create_array(
            name,
            shape=tuple(blueprint.dimensions(name).values()),
            chunks=(*chunk, *variable.extra.values()),
            dtype=variable.dtype,
            fill_value=variable.fill,
            dimension_names=list(blueprint.dimensions(name)),
            attributes=variable.attrs,
            serializer=BytesCodec(endian="little"),
            **encoding,
        )
    with warnings.catch_warnings():
        # xarray looks for consolidated metadata first, though Zarr 3 has not specified it.
        warnings.simplefilter("ignore")
        zarr.consolidate_metadata(store)
    return files.pop(ROOT).to_bytes(), {key: content.to_bytes() for key, content in files.items()}


def _layout(
    blueprint: Blueprint, coords: Mapping[Hashable, xr.Variable], chunk: tuple[int, ...]
) -> dict[str, object]:
    layout: dict[str, object] = {
        "shape": list(blueprint.sizes.values()),
        "chunk": list(chunk),
        "coords": {name: _outline(coord.values) for name, coord in coords.items()},
        "variables": {
            name: {"sizes": blueprint.dimensions(name), "dtype": np.dtype(variable.dtype).name}
            for name, variable in blueprint.variables.items()
        },
    }
    deciding = {n: parsed(v) for n, v in blueprint.attrs.items() if n not in INCIDENTAL}
    text = json.dumps([layout, deciding], sort_keys=True)
    return layout | {"identity": hashlib.sha256(text.encode()).hexdigest()[:32]}


def parsed(attribute: object) -> Any:
    """Decode an attribute that is JSON text, and return any other as it is."""
    if isinstance(attribute, str) and attribute.startswith(("{", "[")):
        try:
            return json.loads(attribute)
        except (ValueError, RecursionError):
            pass
    return attribute


def _outline(values: np.ndarray) -> Outline:
    is_text = values.dtype.kind in "OTU"
    content = json.dumps(values.tolist()).encode() if is_text else values.astype("<f8").tobytes()
    first, last = values.ravel()[[0, -1]].tolist()
    digest = hashlib.sha256(content).hexdigest()[:32]
    return {"count": values.size, "first": first, "last": last, "digest": digest}
