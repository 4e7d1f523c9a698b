"""The experiment as a form. It edits the keys of an experiment file, and only those that the user
touches, so that loading and saving loses no digit and no key that the form does not show."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from magicgui.widgets import Container
from psygnal import Signal

from napari_laueot.formats.presets import falcon
from napari_laueot.widgets.controls import Fold, column
from napari_laueot.widgets.form.beam import Beam
from napari_laueot.widgets.form.detectors import Detectors
from napari_laueot.widgets.form.phases import Phases
from napari_laueot.widgets.form.section import Entry


class ExperimentForm:
    """`content` holds the keys of an experiment file. A detector may name a `layer` besides."""

    edited = Signal()

    def __init__(self, layer_names: Callable[[], list[str]]) -> None:
        self.layer_names, self.filling = layer_names, False
        self.content: Entry = falcon()
        self.detectors, self.phases, self.beam = Detectors(self), Phases(self), Beam(self)
        self.widget: Container = column(
            Fold("Detectors and images", self.detectors.widget, unfolded=True),
            Fold("Crystal", self.phases.widget, unfolded=True),
            Fold("Beam, angles and sample", self.beam.widget, unfolded=True),
            Fold("Expert", column(self.beam.expert, self.detectors.corrections, labels=False)),
            labels=False,
        )
        self.fill()

    def refill(self, *_: Any) -> None:
        if not self.filling:
            self.fill()

    def fill(self, content: Entry | None = None) -> None:
        """Show `content`, or what the form holds already."""
        self.content, self.filling = content or self.content, True
        try:
            for section in (self.detectors, self.phases, self.beam):
                section.fill()
        finally:
            self.filling = False
