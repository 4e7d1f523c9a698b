"""The 3D grain map, in a napari window of its own, because its axes are those of the sample."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from magicgui.widgets import CheckBox, Container, Label, Slider

from laueot.runtime.errors import InputError
from napari_laueot.widgets.canvas import keep_to_own_context
from napari_laueot.widgets.controls import FixedChoice, narrow, plain
from napari_laueot.widgets.pointer import CLICK_SCREEN_PX
from napari_laueot.workbench.session import Session
from napari_laueot.workbench.shapes import click_cell, grid_of, map_colours, map_source, words_of

if TYPE_CHECKING:
    from napari_laueot.outputs.figures.sections import ColouredMap

AXES = {"z": 0, "y": 1, "x": 2}


class MapWindow:
    """It follows the run and the chosen grains for as long as it is open."""

    def __init__(self, session: Session) -> None:
        import napari
        from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg

        self._session = session
        self._source = map_source(session.shown()[1])
        self._shown: ColouredMap | None = self._coloured("ipf")
        if self._shown is None:
            raise InputError("a 3D map needs grains with positions: index a sample with a size")
        self.viewer = viewer = napari.Viewer(title="Grain map")
        keep_to_own_context(viewer)
        self.layer = viewer.add_labels(np.zeros((1, 1, 1), np.int32), opacity=1, units=("um",) * 3)
        self.colour = FixedChoice(label="colour", tooltip="What the cells' colours show")
        self.axis = FixedChoice(label="cut across", tooltip="The axis of the cut, and of a slice")
        self.axis.choices, self.colour.choices = list(AXES), [("IPF Z", "ipf")]
        self.depth = Slider(
            label="cut at (%)", value=100, min=1, max=100, tooltip="Hide all beyond this"
        )
        self.slicing = CheckBox(text="one slice", tooltip="Show the section at the cut")
        self.alone = CheckBox(
            text="chosen grains alone", tooltip="Hide the others, once a grain is chosen"
        )
        self.alone.value, self.hovered, self.about = True, Label(), Label()
        for label in (self.hovered, self.about):
            plain(label.native)
        self._key = FigureCanvasQTAgg()
        self._key.setFixedSize(280, 240)
        boxes = self.colour, self.axis, self.depth, self.slicing, self.alone
        self._side = Container(
            widgets=[Container(widgets=list(map(narrow, boxes))), self.hovered, self.about],
            labels=False,
        )
        self._side.native.layout().insertWidget(1, self._key)
        self._side.native.layout().addStretch(1)
        self._side.native.setMaximumWidth(320)
        viewer.window.add_dock_widget(self._side, name="Grain map")
        # napari's own y runs down, which would show the sample's mirror image.
        viewer.scene.camera.orientation = ("towards", "up", "right")
        viewer.canvas.overlays.axes.update({"visible": True, "box": False})
        viewer.canvas.overlays.scale_bar.visible = True
        self.slicing.value = len(self._shown.grid.row) == 1
        self._show_map()
        self._show_view()
        self.colour.changed.connect(self._show_map)
        self.axis.changed.connect(self._show_view)
        self.slicing.changed.connect(self._show_view)
        self.depth.changed.connect(self._show_cells)
        self.alone.changed.connect(self._show_cells)
        viewer.mouse_drag_callbacks.append(self._on_press)
        viewer.mouse_move_callbacks.append(self._on_move)
        session.changed.connect(self._follow)
        session.selection.grains_changed.connect(self._show_cells)

    def _coloured(self, colour: str) -> ColouredMap | None:
        """In this colour or, if the map has lost that, the first."""
        from napari_laueot.outputs.figures.sections import ColouredMap  # slow to load

        snapshot = self._session.snapshot
        colour = colour if colour in map_colours(snapshot) else "ipf"
        return ColouredMap(grid_of(snapshot), colour) if snapshot and map_source(snapshot) else None

    @property
    def is_open(self) -> bool:
        return self.layer in self.viewer.layers and hasattr(self.viewer.window, "_qt_window")

    def _follow(self) -> None:
        if not self.is_open:
            self._session.changed.disconnect(self._follow)
            self._session.selection.grains_changed.disconnect(self._show_cells)
        elif (source := map_source(self._session.snapshot)) != self._source:
            self._source = source
            self._show_map()
        else:
            self.about.value = words_of(self._session.snapshot)

    def _show_map(self) -> None:
        from napari.utils.colormaps import DirectLabelColormap

        self._shown, layer = self._coloured(self.colour.value), self.layer
        self.about.value = words_of(self._session.snapshot)
        self._key.figure.clear()
        if shown := self._shown:
            with self.colour.changed.blocked():
                self.colour.choices = [
                    (label, name) for name, label in map_colours(self._session.snapshot).items()
                ]
                self.colour.value = shown.colour
            colours: dict[int | None, Any] = dict(enumerate(shown.colours))
            layer.colormap = DirectLabelColormap(color_dict=colours | {None: (0, 0, 0, 0)})
            layer.scale = 1000 * shown.grid.step_mm[::-1]
            layer.translate = 1000 * shown.grid.origin_mm[::-1]
            layer.name = "confidence" if shown.colour == "confidence" else "grain id + 1"
            self.viewer.title = shown.grid.title
            self._key.figure.set_layout_engine("constrained")
            shown.draw_key(self._key.figure)
        self._key.draw_idle()
        self._show_cells()

    def _show_cells(self) -> None:
        """Those up to the cut. A slice lies at it, and napari's own slider moves on from there."""
        if not self.is_open:
            return
        if not (shown := self._shown):
            self.layer.data = np.zeros_like(self.layer.data)
            return
        code = shown.code.copy()
        axis = AXES[self.axis.value]
        chosen = self._session.selection.grains
        if chosen and self.alone.value:
            code *= shown.grid.per_cell(np.isin(shown.grid.ids, chosen))
        last = (code.shape[axis] - 1) * self.depth.value // 100
        if not self.slicing.value:
            code.swapaxes(0, axis)[last + 1 :] = 0
        self.layer.data, self.layer.editable = code, False
        if self.slicing.value:
            self.viewer.dims.set_current_step(axis, last)

    def _show_view(self) -> None:
        viewer, axis, is_slice = self.viewer, AXES[self.axis.value], self.slicing.value
        if is_slice and self.depth.value == 100:  # which lies beyond the sample
            self.depth.value = 50
        viewer.dims.order = (axis, *np.delete(range(3), axis)) if is_slice else (0, 1, 2)
        viewer.dims.ndisplay, viewer.dims.axis_labels = 2 if is_slice else 3, tuple(AXES)
        if not is_slice:  # onto the faces that the cuts open
            viewer.scene.camera.set_view_direction((-0.5, -0.55, -0.7), up_direction=(1, 0, 0))
        self._show_cells()
        viewer.fit_to_view(margin=0.1 if is_slice else 0.3)

    def _cell_at(self, event: Any) -> tuple[int, ...] | None:
        """The first that is shown, along the line of sight."""
        ends = (self.layer.world_to_data(event.position),) * 2
        if self.viewer.dims.ndisplay == 3:
            ends = self.layer.get_ray_intersections(
                event.position, event.view_direction, event.dims_displayed
            )
        if ends[0] is None or ends[1] is None:
            return None
        cells = (
            np.linspace(*ends, 2 * int(np.abs(np.subtract(*ends)).max()) + 1).round().astype(int)
        )
        cells = cells[((cells >= 0) & (cells < self.layer.data.shape)).all(1)]
        return next(map(tuple, cells[self.layer.data[tuple(cells.T)] > 0].tolist()), None)

    def _on_move(self, viewer: Any, event: Any) -> None:
        cell = self._cell_at(event)
        self.hovered.value = self._shown.describe(cell) if self._shown and cell else ""

    def _on_press(self, viewer: Any, event: Any) -> Iterator[None]:
        """A drag turns the view, and a click chooses a grain."""
        pressed, cell, is_click = np.array(event.pos), self._cell_at(event), event.button == 1
        yield
        while event.type == "mouse_move":
            is_click &= bool(np.hypot(*(event.pos - pressed)) <= CLICK_SCREEN_PX)
            yield
        if is_click and self._shown:
            click_cell(self._session, self._shown.grid, cell, "Shift" in event.modifiers)
