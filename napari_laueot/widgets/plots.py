"""The Plots step."""

from __future__ import annotations

from typing import Any

from magicgui.widgets import Container

from napari_laueot.widgets import controls
from napari_laueot.widgets.controls import button, choice, column, row, whole
from napari_laueot.widgets.window import Window
from napari_laueot.workbench import running
from napari_laueot.workbench.plotting import PLOT_NAMES, has_plot


class PlotsStep(Container):
    def __init__(self, window: Window) -> None:
        self.session = session = window.session
        self.which = choice(
            "plot", "What to plot. Grains chosen in the table stand out", list(PLOT_NAMES.items())
        )
        self.grain_count = whole(
            "grain count", "Click the curve, or type how many of its candidates to keep"
        )
        self.count_button = button(
            "Fit this many",
            "Fit that many candidates in place of the present grains",
            self._set_count,
        )
        self.counting = row(column(self.grain_count), self.count_button)
        super().__init__(labels=False, widgets=[column(self.which), self.counting])
        self.canvas: Any = None
        self._line: Any = None
        self.which.changed.connect(self.renew)
        self.grain_count.changed.connect(self._move_line)
        session.changed.connect(self.renew)
        controls.when_shown_or_hidden(self.native, self.renew)

    def renew(self) -> None:
        if not self.native.isVisible():
            return
        from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg  # slow to load
        from matplotlib.figure import Figure

        from napari_laueot.outputs.plots import PLOTS

        if self.canvas is None:
            self.canvas = FigureCanvasQTAgg(Figure(layout="constrained", dpi=80))
            self.canvas.setMinimumHeight(220)
            self.canvas.setToolTip("On the gain curve, click or drag to move the grain count")
            for event in ("button_press_event", "motion_notify_event"):
                self.canvas.mpl_connect(event, self._on_mouse)
            self.native.layout().insertWidget(1, self.canvas, 1)
        snapshot, figure, name = self.session.snapshot, self.canvas.figure, self.which.value
        figure.clear()
        self._line, self.counting.visible = None, name == "gain"
        if snapshot and has_plot(snapshot, name):
            PLOTS[name](figure, snapshot, self.session.selection.solo or None)
            if name == "gain":
                self._line = figure.axes[0].axvline(
                    len(snapshot.ids) + 0.5, color="tab:red", linestyle=":"
                )
                self.grain_count.max = max(len(snapshot.state.fitted.curve.gain), len(snapshot.ids))
                self.grain_count.value = len(snapshot.ids)
        else:
            figure.text(0.5, 0.5, "Nothing to plot yet", ha="center")
        self.canvas.draw_idle()

    def _on_mouse(self, event: Any) -> None:
        if self._line and event.button == 1 and event.xdata is not None:
            self.grain_count.value = int(min(max(event.xdata, 0), self.grain_count.max))

    def _move_line(self, count: int) -> None:
        if self._line:
            self._line.set_xdata([count + 0.5] * 2)
            self.canvas.draw_idle()

    def _set_count(self) -> None:
        running.fit_count(self.session, self.grain_count.value)
