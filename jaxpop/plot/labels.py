"""Writing a few labels on tongues and lines, without overlap."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox
from numpy.typing import NDArray

from jaxpop.plot.canvas import SMALL_TEXT
from jaxpop.plot.palette import Palette, text_colour
from jaxpop.plot.raster import Side

_LEAST_AREA = 12  # square points: anything smaller is a speck, and a label would hide it
#: By default a tongue needs this share of the picture, and a label so many square inches,
_LARGE, _AREA_FOR_EACH = 1e-3, 2.5
#: with the count within these limits.
_FEW = 3, 8
_LEADER_LENGTHS = (5, 11, 20)  # points
_DIRECTIONS = np.array([(0, 1), (0, -1), (-1, 0), (1, 0), *product((-0.8, 0.8), repeat=2)])
_LEADER = {"arrowstyle": "-", "color": "black", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 0}
_HALO = withStroke(linewidth=1.3, foreground="white")  # keeps a leader visible over chaos
_BACKING = {"boxstyle": "round,pad=0.12", "facecolor": "white", "alpha": 0.85, "linewidth": 0}

#: Cells that a label may point at, each with how well it suits, up to 1.
_Anchors = Iterator[tuple[NDArray, float]]


def label_tongues(
    ax: Axes,
    x: Side,
    y: Side,
    period: NDArray,
    rotation: NDArray,
    detail: NDArray,
    most: int | None,
    palette: Palette,
) -> None:
    """Label up to `most` tongues, or else the few that are large. Arrays are (x, y).

    `period` is 0 outside tongues, and `detail` marks what a label should avoid hiding.
    """
    # Work on a grid of one cell per printer's point, so that "widest" means as seen on the page.
    width, height = np.maximum(np.array(ax.bbox.size) * 72 / ax.figure.dpi, 1).astype(int)
    along_x, along_y = _centres(ax, width)[:, 0], _centres(ax, height)[:, 1]
    cells = np.ix_(_cells(x, along_x), _cells(y, along_y))
    detail = detail[cells]

    taken: list[Bbox] = []
    least = _LEAST_AREA if most else max(_LEAST_AREA, _LARGE * width * height)
    most = most or few_labels(ax)
    for text, cycle, region in _tongues(period[cells], rotation[cells], least):
        if (place := _reserve(text, region, _area_anchors(region), detail, taken)) is None:
            continue
        anchor, offset = place
        point = (along_x[anchor[0]], along_y[anchor[1]])
        _write(ax, text, point, offset, palette.period(cycle))
        most -= 1
        if not most:
            return


def few_labels(ax: Axes) -> int:
    """Return how many labels the Axes have room for, without hiding the picture."""
    return int(np.clip(np.prod(ax.bbox.size) / ax.figure.dpi**2 / _AREA_FOR_EACH, *_FEW))


def label_lines(
    ax: Axes, named: Sequence[tuple[str, NDArray]], lines: NDArray, most: float
) -> None:
    """Write each text beside its points, where it hides the least of `lines`, and no other text.

    It stops when the Axes have `most` texts. A tongue that has a label gets no second one.
    """
    ax.get_xlim()  # settles the limits
    point, corner = ax.figure.dpi / 72, ax.bbox.p0
    size = np.maximum(np.array(ax.bbox.size) / point, 1).astype(int)

    def cells_of(points: NDArray) -> NDArray:
        cells = (ax.transData.transform(points.reshape(-1, 2)) - corner) / point
        return cells[np.all((cells >= 0) & (cells < size), axis=1)].astype(int)

    def mask_of(points: NDArray) -> NDArray:
        mask = np.zeros(size, bool)
        mask[*cells_of(points).T] = True
        return mask

    taken: list[Bbox] = []
    for text in list(ax.texts):
        text.get_window_extent()  # places an annotation
        box = Bbox((Text.get_window_extent(text).get_points() - corner) / point)
        # A legend may have shrunk the axes since the map's own labels were placed.
        if isinstance(text, Annotation) and "/" in text.get_text() and box.count_overlaps(taken):
            text.remove()
        else:
            taken.append(box.padded(2))
    written, detail = {text.get_text() for text in ax.texts}, _local_share(mask_of(lines), 2) > 0
    for words, points in named:
        if len(ax.texts) >= most:
            return
        if "/" in words and words in written:
            continue
        region = mask_of(points)
        if (place := _reserve(words, region, _line_anchors(region), detail, taken)) is not None:
            anchor, offset = place
            at = ax.transData.inverted().transform(corner + point * (anchor + 0.5))
            _write(ax, words, (at[0], at[1]), offset, "white")


def _centres(ax: Axes, count: int) -> NDArray:
    """Return data coordinates of `count` evenly spread points on the diagonal of the axes."""
    shares = (np.arange(count) + 0.5) / count
    return (ax.transAxes + ax.transData.inverted()).transform(np.column_stack([shares, shares]))


def _cells(side: Side, values: NDArray) -> NDArray:
    return np.clip(np.searchsorted(side.edges, values) - 1, 0, side.values.size - 1)


def _tongues(
    period: NDArray, rotation: NDArray, least: float
) -> Iterator[tuple[str, int, NDArray]]:
    """Yield the label, period and mask of each tongue, largest first."""
    period = period.astype(np.int64)
    # A cycle with no rotation number gets -1 turns, and is labelled by its period alone.
    turns = np.where(np.isfinite(rotation), np.round(rotation * period), -1).astype(np.int64)
    base = int(period.max()) + 2
    codes = np.where(period > 0, period * base + turns + 1, 0)
    found, areas = np.unique(codes[codes > 0], return_counts=True)
    for index in np.argsort(-areas, kind="stable"):
        if areas[index] < least:
            return
        cycle, rest = divmod(int(found[index]), base)
        yield f"{rest - 1}/{cycle}" if rest else str(cycle), cycle, codes == found[index]


def _reserve(
    text: str, region: NDArray, anchors: _Anchors, detail: NDArray, taken: list[Bbox]
) -> tuple[NDArray, NDArray] | None:
    """Find room for a label, on `region` or else where it hides least, and add it to `taken`.

    Return the cell that it points at and its offset from there, or None if there is no room.
    """
    extent = SMALL_TEXT * np.array([0.64 * len(text) - 0.3, 0.9])
    best, least = None, np.inf
    for anchor, depth in anchors:
        if (_cover(_box(anchor, extent), region, taken) or 0) > 0.97:
            best = anchor, anchor
            break
        for length, direction in product(_LEADER_LENGTHS, _DIRECTIONS):
            centre = anchor + direction * (extent / 2 + length)
            hidden = _cover(_box(centre, extent).padded(2), detail, taken)
            if hidden is None or _between(anchor, centre).count_overlaps(taken):
                continue
            # A short leader that ends on a thick part of the tongue is easiest to follow.
            if (cost := hidden + length / 80 - depth / 3) < least:
                best, least = (anchor, centre), cost
    if best is None:
        return None
    anchor, centre = best
    taken += [_box(centre, extent).padded(3), _between(anchor, centre).padded(1)]
    return anchor, centre - anchor


def _area_anchors(region: NDArray, tries: int = 10) -> _Anchors:
    """Yield cells of `region` that lie well apart, deepest first, with their relative depth."""
    depth = sum(_local_share(region, reach) for reach in (2, 6, 18, 54)) * region
    greatest = depth.max()
    for _ in range(tries):
        i, j = np.unravel_index(np.argmax(depth), depth.shape)
        if depth[i, j] == 0:
            return
        yield np.array([i, j]), depth[i, j] / greatest
        depth[max(i - 12, 0) : i + 13, max(j - 12, 0) : j + 13] = 0


def _line_anchors(region: NDArray, tries: int = 16) -> _Anchors:
    """Yield cells from all along a line. Its middle is preferred a little."""
    cells = np.argwhere(region)
    for share in (np.arange(min(tries, len(cells))) + 0.5) / min(tries, len(cells) or 1):
        yield cells[int(share * len(cells))], 0.2 * (1 - abs(2 * share - 1))


def _local_share(region: NDArray, reach: int) -> NDArray:
    """Return the share of the square within `reach` of each cell that lies in `region`."""
    width = 2 * reach + 1
    sums = np.pad(region, (reach + 1, reach)).cumsum(0, dtype=np.int32).cumsum(1, dtype=np.int32)
    sums = sums[width:] - sums[:-width]
    return (sums[:, width:] - sums[:, :-width]) / width**2


def _cover(box: Bbox, mask: NDArray, taken: list[Bbox]) -> float | None:
    """Return the share of `box` that is on `mask`; None off the axes or over a label."""
    left, bottom, right, top = box.extents
    if min(left, bottom, mask.shape[0] - right, mask.shape[1] - top) < 1:
        return None
    if box.count_overlaps(taken):
        return None
    return float(mask[int(left) : int(right) + 1, int(bottom) : int(top) + 1].mean())


def _box(centre: NDArray, extent: NDArray) -> Bbox:
    return _between(centre - extent / 2, centre + extent / 2)


def _between(one: NDArray, other: NDArray) -> Bbox:
    return Bbox([np.minimum(one, other), np.maximum(one, other)])


def _write(ax: Axes, text: str, point: tuple[float, float], offset: NDArray, colour: str) -> None:
    beside = bool(offset.any())
    label = ax.annotate(
        text,
        point,
        xytext=tuple(offset),
        textcoords="offset points",
        ha="center",
        va="center_baseline",
        fontsize=SMALL_TEXT,
        color="black" if beside else text_colour(colour),
        arrowprops={**_LEADER, "path_effects": [_HALO]} if beside else None,
        bbox=_BACKING if beside else None,
    )
    label.set_in_layout(False)
    guards = [each for each in ax.artists if isinstance(each, _OverlapGuard)]
    if not guards:
        ax.add_artist(guard := _OverlapGuard()).set(zorder=-2, in_layout=False)
        guards = [guard]
    guards[0].labels.append(label)


class _OverlapGuard(Artist):
    """Hides each label that a later change of size or of limits has put over an earlier one."""

    def __init__(self) -> None:
        super().__init__()
        self.labels: list[Annotation] = []
        self._hidden: list[Annotation] = []

    def draw(self, renderer: RendererBase) -> None:
        for label in self._hidden:
            label.set_visible(True)
        taken, self._hidden = list[Bbox](), []
        for label in (each for each in self.labels if each.axes and each.get_visible()):
            label.update_positions(renderer)
            if (box := Text.get_window_extent(label, renderer)).count_overlaps(taken):
                label.set_visible(False)
                self._hidden.append(label)
            else:
                taken.append(box)
