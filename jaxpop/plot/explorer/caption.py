"""A line of text under the map, which can change without drawing the whole figure again."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.backend_bases import Event
from matplotlib.transforms import Bbox

from jaxpop.plot.canvas import SMALL_TEXT, literal

_PITCH, _FIRST_DROP = 14, 42  # points


class Caption:
    def __init__(self, ax: Axes, row: int, colour: str) -> None:
        self._ax, self._canvas = ax, ax.figure.canvas
        self._drop = _FIRST_DROP + row * _PITCH
        self._background: object = None
        style: dict[str, Any] = {"fontsize": SMALL_TEXT + 1, "color": colour, "va": "top"}
        self.text = ax.annotate(
            "", (0, 0), (0, -self._drop), "axes fraction", "offset points", **style
        )
        self.text.set_in_layout(False)
        if self._canvas.supports_blit:
            self.text.set_animated(True)
            self._canvas.mpl_connect("draw_event", self._on_draw)

    def write(self, words: str) -> None:
        if self.text.get_text() == literal(words):
            return
        self.text.set_text(literal(words))
        if self._background is None:
            self._canvas.draw_idle()
            return
        self._canvas.restore_region(self._background)  # type: ignore[attr-defined]
        self._ax.draw_artist(self.text)
        self._canvas.blit(self._strip())

    def _on_draw(self, event: Event) -> None:
        self._background = None
        if event.canvas is self._canvas and not event.canvas.is_saving():
            self._background = event.canvas.copy_from_bbox(self._strip())  # type: ignore[attr-defined]
            self._ax.draw_artist(self.text)

    def _strip(self) -> Bbox:
        figure = self._canvas.figure
        top = self._ax.bbox.y0 - (self._drop - 2) * figure.dpi / 72
        return Bbox.from_extents(0, top - _PITCH * figure.dpi / 72, figure.bbox.width, top)
