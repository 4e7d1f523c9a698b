"""The 3D grain map, as both front ends show it, and what it predicts on the frame that is shown."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from psygnal import Signal

from napari_laueot.outputs.predictions import has_predictions, outlines, simulated_frame
from napari_laueot.outputs.style import MAP_COLOURS, grain_colours
from napari_laueot.outputs.summary import about_map
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.workbench.session import Session

if TYPE_CHECKING:
    from napari_laueot.formats.maps import GrainMap

PICTURES = {"": "as measured", "simulated": "simulated", "difference": "measured − simulated (σ)"}
DIFFERENCE_SIGMAS = 6.0  # at either end of the colours


def measure(session: Session, then: Callable[[], None] | None = None) -> None:
    """Measure the shapes. With `then`, only if there is no map that is up to date, and go on."""

    def begin() -> None:
        run, device = session.shown()[0], session.draft.entries.settings["device"]

        def finish(outcome: Future[Any]) -> str:
            outcome.result()
            session.show(run)
            if then:
                then()
            return words_of(session.snapshot)

        session.start(
            run.mapped if then else lambda each: run.shapes(device=device, progress=each), finish
        )

    session.attempt(begin)


def words_of(snapshot: Snapshot | None) -> str:
    lines = about_map(snapshot) if snapshot else []
    return "\n".join(lines) or "No shapes have been measured. Until then, the map is an estimate."


def map_source(snapshot: Snapshot | None) -> object:
    """Changes when the map does. None if there is none."""
    if not (snapshot and snapshot.state.fit and any(snapshot.state.setup.sample_size_mm)):
        return None
    state = snapshot.state
    tokens = state.fitted.attrs["token"], state.map and state.map.attrs["token"]
    return (
        None if state.experiment.scan else (tokens, snapshot.ids.tolist(), state.root["experiment"])
    )


_grids: dict[str, tuple[object, GrainMap]] = {}


def grid_of(snapshot: Snapshot) -> GrainMap:
    """The run's map, which is made again only when it has changed."""
    from napari_laueot.outputs.grain_map import build_map

    source, known = map_source(snapshot), _grids.get("last")
    if not known or known[0] != source:
        known = _grids["last"] = source, build_map(snapshot)
    return known[1]


def map_colours(snapshot: Snapshot | None) -> dict[str, str]:
    """By name, the labels of those that the map has."""
    is_measured = snapshot and snapshot.shapes and snapshot.shapes.check
    return {
        name: label for name, label in MAP_COLOURS.items() if is_measured or name != "confidence"
    }


def click_cell(
    session: Session, grid: GrainMap, cell: tuple[int, ...] | None, adding: bool
) -> None:
    """Choose a cell's grain, beside the chosen ones if `adding`, and show its spots alone."""
    row = -1 if cell is None else grid.row[cell]
    grains = set(session.selection.grains if adding else ())
    grains ^= {int(grid.ids[row])} if row >= 0 else set()
    session.selection.choose_grains(sorted(grains), solo=True)


class _Found(NamedTuple):
    pictures: list[np.ndarray]  # of each detector, or none
    vectors: np.ndarray  # (n, 2, 2) of the outlines, on the canvas
    grain: np.ndarray  # (n,)


NOTHING = _Found([], np.zeros((0, 2, 2)), np.zeros(0, int))


class Predicted:
    """What the map predicts on the frame that is shown, as far as the selection asks for it.
    That is worked out in the background, and until then there is nothing."""

    changed = Signal()

    def __init__(self, session: Session) -> None:
        self._session, self._found = session, NOTHING
        self.request: Any = None
        for signal in (session.changed, session.selection.view_changed):
            signal.connect(self._renew)

    @property
    def pictures(self) -> list[np.ndarray]:
        return self._found.pictures

    def limits(self, picture: np.ndarray) -> tuple[float, float]:
        if self._session.selection.picture == "difference":
            return -DIFFERENCE_SIGMAS, DIFFERENCE_SIGMAS
        return 0.0, max(float(np.quantile(picture[::2, ::2], 0.998)), 1e-6)

    def outlines(self) -> tuple[np.ndarray, np.ndarray]:
        """Vectors (n, 2, 2) on the canvas and their colours (n, 4), for the grains in view."""
        solo, grain = self._session.selection.solo, self._found.grain
        is_shown = np.isin(grain, solo) | (not solo)
        return self._found.vectors[is_shown], grain_colours(grain[is_shown])

    def _renew(self) -> None:
        snapshot, selection = self._session.snapshot, self._session.selection
        frame, name, has_outlines = selection.frame, selection.picture, selection.has_outlines
        is_wanted = (name or has_outlines) and not selection.stacked and has_predictions(snapshot)
        request = (snapshot, frame, name, has_outlines) if is_wanted else None
        if request == self.request:
            return
        self.request, self._found = request, NOTHING
        self.changed.emit()

        def find() -> _Found:
            if snapshot is None or request != self.request:
                return NOTHING
            views = range(len(snapshot.state.setup.detectors) if name else 0)
            pictures = [
                np.nan_to_num(simulated_frame(snapshot, each, frame)[name].values) for each in views
            ]
            return _Found(pictures, *outlines(snapshot, frame) if has_outlines else NOTHING[1:])

        def show(outcome: Future[_Found]) -> None:
            if request == self.request:
                self._found = outcome.result()
                self.changed.emit()

        if request:
            self._session.jobs.glance(find, show)
