"""The explorer's window: what the mouse does, and what is drawn when work comes back."""

import functools

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backend_bases import MouseButton, MouseEvent

from jaxpop.plot.atlas import boundaries
from jaxpop.plot.explorer.background import BackgroundWork
from jaxpop.plot.explorer.caption import Caption
from jaxpop.plot.explorer.panels import Panels, held_in_place
from jaxpop.plot.explorer.sources import Live, Probe, Recorded
from jaxpop.plot.explorer.view import View, Window, verdict
from jaxpop.plot.plane import tongues

_TICK = 100  # milliseconds between looks at the background work
_CLICK_REACH = 4  # pixels that a click may slip
_WHEEL_ZOOM = 1.4  # for each notch
_HINT = "Hover to read a point, click for its orbit, scroll to zoom."
_NO_MODEL = "Orbits and new scans need the model: open the scan with model= (--model)."


class Explorer:
    """The state of one window.

    Attributes:
        ax: The map.
        boundaries: The curves that are drawn over it, or None.
        portrait, timeline: The Axes of the clicked point's orbit.
        point, orbit: That point's classification and its orbit, or None.
    """

    def __init__(
        self,
        axes: list[Axes],
        source: Live | Recorded,
        first: View,
        is_final: bool,
        curves: xr.Dataset | None,
    ) -> None:
        self.ax, self.portrait, self.timeline = axes
        self.boundaries = curves
        self.point: xr.Dataset | None = None
        self.orbit: xr.Dataset | None = None
        self._source, self._panels = source, Panels(self.portrait, self.timeline)
        self._scans, self._probes = BackgroundWork[View](), BackgroundWork[Probe]()
        self._canvas = self.ax.figure.canvas
        self._home = source.window if isinstance(source, Live) and not is_final else first.window
        #: The finest picture of the whole map, which going home shows at once.
        self._overview = first if is_final else None
        #: The window that was last asked for, and the one at the last tick.
        self._wanted = self._seen = self._home
        self._pressed: tuple[float, float] | None = None
        self._mark: tuple[float, ...] | None = None
        self._place = self._problem = ""
        self._readout, self._status = Caption(self.ax, 0, "black"), Caption(self.ax, 1, "#555555")

        self._show(first, self._home)
        self._panels.say("", "Click a point of the map." if isinstance(source, Live) else _NO_MODEL)
        if not is_final:
            self._rescan(self._home)
        self._report()
        self._canvas.mpl_connect("motion_notify_event", self._on_move)
        self._canvas.mpl_connect("button_press_event", self._on_press)
        self._canvas.mpl_connect("button_release_event", self._on_release)
        self._canvas.mpl_connect("scroll_event", self._on_scroll)
        self._canvas.mpl_connect("close_event", self._on_close)
        self._timer = self._canvas.new_timer(interval=_TICK)
        self._timer.add_callback(self._tick)
        self._timer.start()

    @property
    def visible(self) -> xr.Dataset:
        """The kind, period, rotation and exponent of the picture that is shown."""
        return self._view.ds

    def wait(self) -> None:
        """Finish and draw all work, as a script must before it saves the figure."""
        self._pressed, self._seen = None, self._window()
        self._tick()
        while self._scans.is_busy or self._probes.is_busy:
            (self._scans if self._scans.is_busy else self._probes).wait(_TICK / 1000)
            self._tick()

    def _tick(self) -> None:
        window, before = self._window(), self._seen
        self._seen = window
        # A scan starts once the window has stood still for a tick.
        if window != self._wanted and window == before and self._pressed is None:
            self._rescan(window)
        try:
            for probe in self._probes.collect():
                self.point, self.orbit = probe.point, probe.yearly
                self._panels.show(f"{self._place}\n{verdict(probe.point)}", probe)
                self._canvas.draw_idle()
        except Exception as error:
            # An exception in a timer would stop it, and with it the whole window.
            self._panels.say(self._place, f"No orbit: {error}")
            self._canvas.draw_idle()
        try:
            for view in [*self._scans.collect()][-1:] if self._pressed is None else []:
                self._show(view, window)
        except Exception as error:
            self._problem = f"The scan failed: {error}"
        if self._wanted == self._home and not (self._scans.is_busy or self._problem):
            self._overview = self._view
        self._report()

    def _window(self) -> Window:
        ends = self.ax.get_xlim(), self.ax.get_ylim()
        return tuple((float(min(each)), float(max(each))) for each in ends)

    def _rescan(self, window: Window) -> None:
        self._wanted, self._problem = window, ""
        if window == self._home and self._overview is not None:
            self._scans.cancel()
            self._show(self._overview, window)
        else:
            cells_shown = self._view.cells_across(window)
            self._scans.start(functools.partial(self._source.views, window, cells_shown))

    def _show(self, view: View, window: Window) -> None:
        ax, self._view = self.ax, view
        texts = [text for text in ax.texts if text not in (self._readout.text, self._status.text)]
        for artist in (*ax.images, *ax.collections, *ax.patches, *ax.lines, *ax.child_axes, *texts):
            artist.remove()
        with held_in_place(ax):
            tongues(view.ds, ax)
        ax.set(xlim=window[0], ylim=window[1])
        if self.boundaries is not None:
            boundaries(self.boundaries, ax, legend=False)
        for picture in (*ax.images, *ax.collections):
            picture.set_mouseover(False)  # the toolbar would print its red, green and blue
        ax.format_coord = self._describe  # type: ignore[method-assign]
        (self._marker,) = ax.plot([], [], "o", ms=9, mfc="none", mec="red", mew=1.5, zorder=9)
        if self._mark is not None:
            self._marker.set_data(*np.array(self._mark)[:, None])
        self._canvas.draw_idle()

    def _report(self) -> None:
        size = " × ".join(str(len(each.values)) for each in self._view.sides)
        doing = "Refining…" if self._scans.is_busy else _HINT
        self._status.write(self._problem or f"{size} points. {doing}")

    def _describe(self, x: float, y: float) -> str:
        cell = self._view.cell(x, y)
        return "" if cell is None else f"{self._view.place(cell)}: {verdict(cell)}"

    def _over_map(self, event: MouseEvent) -> tuple[float, float] | None:
        if event.inaxes is not self.ax or event.xdata is None or event.ydata is None:
            return None
        return event.xdata, event.ydata

    def _on_move(self, event: MouseEvent) -> None:
        place = self._over_map(event)
        self._readout.write("" if place is None else self._describe(*place))

    def _on_press(self, event: MouseEvent) -> None:
        if self._canvas.widgetlock.locked():
            # The toolbar zooms or pans, unless the mouse comes up where it went down.
            self._pressed = event.x, event.y
        else:
            self._select(event)

    def _on_release(self, event: MouseEvent) -> None:
        pressed, self._pressed = self._pressed, None
        if pressed and np.hypot(event.x - pressed[0], event.y - pressed[1]) <= _CLICK_REACH:
            self._select(event)

    def _select(self, event: MouseEvent) -> None:
        place = self._over_map(event) if event.button == MouseButton.LEFT else None
        if place is None or (cell := self._view.cell(*place)) is None:
            return
        centre = {name: float(cell[name]) for name in self._view.names}
        self._mark, self._place = tuple(centre.values()), self._view.place(cell)
        self._marker.set_data(*np.array(self._mark)[:, None])
        self.point, self.orbit, source = cell, None, self._source
        is_live = isinstance(source, Live)
        self._panels.say(f"{self._place}\n{verdict(cell)}", "Running…" if is_live else _NO_MODEL)
        if isinstance(source, Live):
            self._probes.start(lambda stop: [source.probe(centre)])
        self._canvas.draw_idle()

    def _on_scroll(self, event: MouseEvent) -> None:
        # With Ctrl held, newer matplotlib zooms by itself.
        if self._over_map(event) is None or event.key == "control":
            return
        toolbar = self._canvas.toolbar
        if toolbar is not None and self._window() == self._home:
            toolbar.push_current()  # or its Home button would not know the way back
        # In pixels, which are even on a log axis too.
        pointer = np.array([event.x, event.y])
        corners = pointer + (self.ax.bbox.get_points() - pointer) / _WHEEL_ZOOM**event.step
        (left, bottom), (right, top) = self.ax.transData.inverted().transform(corners)
        self.ax.set(xlim=(left, right), ylim=(bottom, top))
        self._canvas.draw_idle()

    def _on_close(self, event: object) -> None:
        self._timer.stop()
        self._scans.close()
        self._probes.close()
