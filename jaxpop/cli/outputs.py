"""Checking where results will go, before any long work, and writing pictures."""

import argparse
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from jaxpop.files import is_stream

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIGNATURES = {".png": b"\x89PNG\r\n\x1a\n", ".pdf": b"%PDF-", ".svg": b"<svg"}
_DPI = 300  # gives each cell of a 1024×1024 map at least one pixel
_DPI_RANGE = range(50, 1201)


def add_picture_arguments(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--dpi", type=_dpi, default=_DPI, metavar="N", help=f"dots per inch (default {_DPI})"
    )
    parser.add_argument("--xlabel", metavar="TEXT", help="words for the horizontal axis")
    parser.add_argument("--ylabel", metavar="TEXT", help="words for the vertical axis")


def picture_path(text: str) -> Path:
    """Return the path for a picture, after checking that it would replace only another picture."""
    path = Path(text).expanduser()
    suffix = path.suffix.lower()
    if suffix not in _SIGNATURES:
        raise ValueError(f"cannot draw {path}: end the name in one of {', '.join(_SIGNATURES)}")
    return replaceable(path, _is_picture, f"is not a {suffix[1:].upper()} picture", overwrite=True)


def store_path(text: str) -> Path:
    """Return the path for a Zarr store. The scan itself checks whatever is already there."""
    path = Path(text).expanduser()
    if not text:
        raise ValueError("-o needs a name, such as scan.zarr, scan.nc or scan.csv")
    if path.suffix.lower() in _SIGNATURES:
        raise ValueError(f"-o names the data (.zarr, .nc or .csv); for a picture use --plot {text}")
    if is_stream(path):
        raise ValueError(
            f"{text} is a pipe or a device, and has no suffix to choose a format; "
            "give it a name that ends in .csv or .nc, as a link does"
        )
    _check_folder(path, path.parent)
    return path


@contextmanager
def picture(path: Path, dpi: int, *axis_labels: str | None) -> Iterator["Axes"]:
    """Yield axes to draw on, and save them to `path` afterwards. No display is needed."""
    from jaxpop.plot.canvas import FIGURE_SIZE, literal
    from jaxpop.plot.saving import AtomicFigure

    figure = AtomicFigure(figsize=FIGURE_SIZE, layout="constrained")
    yield (ax := figure.add_subplot())
    for axis, words in zip((ax.xaxis, ax.yaxis), axis_labels):
        if words is not None:
            axis.set_label_text(literal(words))
    figure.savefig(path, dpi=dpi)


def replaceable(
    path: Path, is_own: Callable[[Path], bool], otherwise: str, overwrite: bool
) -> Path:
    """Return `path`, after checking that it can be written, and holds nothing but a like output.

    `is_own` tells such an output, and `otherwise` says of any other file what it is not.
    """
    if is_stream(path):
        return path
    _check_folder(path, (Path(os.path.realpath(path)) if path.is_symlink() else path).parent)
    if not path.exists():
        return path
    if not os.access(path, os.W_OK):
        raise ValueError(f"{path} is read-only; choose another name")
    if path.is_file() and not path.stat().st_size:  # As `mktemp` leaves it.
        return path
    if not is_own(path):
        raise ValueError(
            f"{path} exists and {otherwise}, so it was left untouched; choose another name"
        )
    if not overwrite:
        raise ValueError(f"{path} exists; choose another name, or replace it with --overwrite")
    return path


def _check_folder(path: Path, folder: Path) -> None:
    if not folder.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {folder}; create it first")
    if not os.access(folder, os.W_OK):
        raise ValueError(f"cannot write {path}: the folder is read-only; choose another")


def _is_picture(path: Path) -> bool:
    suffix = path.suffix.lower()
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(4096)
    if suffix == ".svg" and head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"<?xml", b"<!")):
        return _SIGNATURES[suffix] in head
    return head.startswith(_SIGNATURES[suffix])


def _dpi(text: str) -> int:
    if not text.isdecimal() or int(text) not in _DPI_RANGE:
        raise argparse.ArgumentTypeError(
            f"give a whole number from {_DPI_RANGE[0]} to {_DPI_RANGE[-1]}, not {text!r}"
        )
    return int(text)
