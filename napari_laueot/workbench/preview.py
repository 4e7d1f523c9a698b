"""What Detect would find on the frame that is shown, with the forms as they are."""

from __future__ import annotations

from concurrent.futures import Future

import numpy as np
from psygnal import Signal

from laueot.runtime.errors import InputError
from napari_laueot.formats.text import counted
from napari_laueot.outputs.layers import Layout
from napari_laueot.workbench.blanks import completed
from napari_laueot.workbench.session import Session
from napari_laueot.workbench.wording import in_form_words


class Preview:
    """`places` (S, 3) are on the canvas, and None while there is nothing to show."""

    changed = Signal()

    def __init__(self, session: Session) -> None:
        self._session = session
        self._latest: object = None
        self.places: np.ndarray | None = None
        self.words = ""

    def _set(self, places: np.ndarray | None, words: str) -> None:
        self.places, self.words = places, words
        self.changed.emit()

    def follow(self, is_wanted: bool) -> None:
        """Ask anew if the frame or the forms have changed. Only the latest request is answered."""
        session = self._session
        run, snapshot, frame = session.run, session.snapshot, session.selection.frame
        is_possible = run and snapshot and snapshot.frames and session.draft.is_of_the_run
        if not (run and snapshot and is_wanted and is_possible) or session.jobs.busy:
            if self._latest:
                self._latest = None
                self._set(None, "")
            return
        entries, layout = session.draft.frozen(), Layout.of(snapshot.state.setup)
        request = snapshot.state.root, frame, entries.experiment, entries.detection
        if request == self._latest:
            return
        self._latest = request
        self._set(None, "Looking for spots on this frame…")

        def find() -> np.ndarray:
            found, keys = [np.zeros((0, 3))], completed(entries.experiment)
            for detector in range(len(layout.left)):
                if request is self._latest:
                    spots = run.preview(detector, frame, experiment=keys, **entries.detection)
                    on = np.tile([detector, frame], (spots.sizes["spot"], 1))
                    found.append(layout.place(on[:, 0], on[:, 1], np.c_[spots.row, spots.col]))
            return np.concatenate(found)

        def show(outcome: Future[np.ndarray]) -> None:
            try:
                places = outcome.result()
                answer = places, f"{counted(len(places), 'spot')} on this frame"
            except InputError as error:
                answer = np.zeros((0, 3)), in_form_words(f"No preview: {error}")
            if request is self._latest:
                self._set(*answer)

        session.jobs.glance(find, show)
