"""The key to the marks. Each group can be hidden, and its spots selected."""

from __future__ import annotations

from functools import partial

from magicgui.widgets import Container

from napari_laueot.outputs.style import GROUP_WORDS, SPOT_GROUPS, group_label
from napari_laueot.widgets.controls import button, row, tick
from napari_laueot.widgets.form.section import reveal
from napari_laueot.workbench.session import Session


class Legend(Container):
    def __init__(self, session: Session) -> None:
        self._selection = selection = session.selection
        self.ticks = [tick(words, "Show these marks", True) for words in GROUP_WORDS]
        self.lines = []
        for group, box in enumerate(self.ticks):
            box.changed.connect(partial(self._on_tick, group))
            select = button(
                "select", "Select those in view", partial(selection.choose_group, group)
            )
            select.native.setStyleSheet("padding: 0 6px; min-height: 0;")
            self.lines.append(row(box, select) if group in SPOT_GROUPS else row(box))
            self.lines[-1].native.layout().setStretch(0, 5)
        super().__init__(labels=False, widgets=self.lines)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(1)
        self._on_changed()
        session.changed.connect(self._on_changed)
        selection.view_changed.connect(self._on_view)

    def _on_tick(self, group: int, shown: bool) -> None:
        if shown == (group in self._selection.hidden):
            self._selection.show_group(group, shown)

    def _on_view(self) -> None:
        for group, box in enumerate(self.ticks):
            box.value = group not in self._selection.hidden

    def _on_changed(self) -> None:
        counts = self._selection.overlay.counts
        for group, (box, line) in enumerate(zip(self.ticks, self.lines, strict=True)):
            box.text = group_label(group, counts.get(group, 0))
            reveal(line, group in counts)
        self._on_view()
