"""The experiment as a form. It edits the keys of an experiment file, and only those that the user
touches, so that loading and saving loses no digit and no key that the form does not show."""

from __future__ import annotations

from typing import Any

from magicgui.widgets import Container

from napari_laueot.widgets.controls import Fold, column
from napari_laueot.widgets.form.beam import Beam
from napari_laueot.widgets.form.detectors import Detectors
from napari_laueot.widgets.form.phases import Phases
from napari_laueot.widgets.form.section import Entry
from napari_laueot.workbench.draft import Draft


class ExperimentForm:
    def __init__(self, draft: Draft, mask_button: Any) -> None:
        self.draft, self.filling = draft, False
        self.detectors, self.phases, self.beam = Detectors(self), Phases(self), Beam(self)
        detectors = column(self.detectors.widget, mask_button, labels=False)
        self.widget: Container = column(
            Fold("Detectors and images", detectors, unfolded=True),
            Fold("Crystal", self.phases.widget, unfolded=True),
            Fold("Beam, angles and sample", self.beam.widget, unfolded=True),
            Fold("Expert", column(self.beam.expert, self.detectors.corrections, labels=False)),
            labels=False,
        )
        self.fill()
        draft.changed.connect(self._on_draft)

    @property
    def content(self) -> Entry:
        return self.draft.entries.experiment

    def edited(self) -> None:
        self.draft.changed.emit(self)

    def _on_draft(self, author: object) -> None:
        if author is None or (isinstance(author, ExperimentForm) and author is not self):
            self.refill()

    def refill(self, *_: Any) -> None:
        if not self.filling:
            self.fill()

    def fill(self) -> None:
        self.filling = True
        try:
            for section in (self.detectors, self.phases, self.beam):
                section.fill()
        finally:
            self.filling = False
