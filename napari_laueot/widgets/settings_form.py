"""Controls that show a part of the draft, and write to it only what the user changes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from napari_laueot.workbench.draft import Draft, Keys


class SettingsForm:
    """`part` is the field of the entries: "detection" or "settings"."""

    def __init__(self, draft: Draft, part: str) -> None:
        self._draft, self._part, self._filling = draft, part, False
        self._shows: list[Callable[[], None]] = []
        draft.changed.connect(self._on_draft)

    @property
    def _keys(self) -> Keys:
        return getattr(self._draft.entries, self._part)

    def bind(self, name: str, control: Any, blank: Any = None) -> None:
        """One control for one setting. It shows `blank` for None."""

        def show(value: Any) -> None:
            control.value = blank if value is None else value

        def read() -> Any:
            return control.value if blank is None else control.value or None

        self.bind_several(name, [control], show, read)

    def bind_several(
        self, name: str, controls: list[Any], show: Callable[[Any], None], read: Callable[[], Any]
    ) -> None:
        def write() -> None:
            if not self._filling:
                self._keys[name] = read()
                self._draft.changed.emit(self)

        self._shows.append(lambda: show(self._keys[name]))
        self._shows[-1]()
        for control in controls:
            control.changed.connect(write)

    def _on_draft(self, author: object) -> None:
        self._filling = True
        try:
            for show in self._shows if author is not self else ():
                show()
        finally:
            self._filling = False
