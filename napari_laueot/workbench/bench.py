"""What one view of a session remembers, and what its pages are described from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from napari_laueot.workbench.easel import Easel
from napari_laueot.workbench.preview import Preview
from napari_laueot.workbench.review import EVERY_SUSPECT, Review
from napari_laueot.workbench.session import Session


@dataclass
class Abilities:
    """What only some front ends can do. A page leaves out the controls of the others."""

    draw_mask: Callable[[], str] | None = None
    is_drawing_mask: Callable[[], bool] = bool
    open_3d_map: Callable[[], None] | None = None


@dataclass
class Bench:
    """
    Attributes
    ----------
    phase
        The one that the form shows.
    chosen
        By the key of its control, each value that belongs to this view alone, such as a figure's
        options.
    hovered
        What is under the mouse.
    """

    session: Session
    abilities: Abilities = field(default_factory=Abilities)
    phase: int = 0
    chosen: dict[str, Any] = field(
        default_factory=lambda: {"review": EVERY_SUSPECT, "preview": True}
    )
    hovered: str = ""

    def __post_init__(self) -> None:
        self.preview, self.review = Preview(self.session), Review(self.session)
        self.easel = Easel(self.session)

    def kept(self, key: str, default: Any = None) -> tuple[Any, Callable[[Any], None]]:
        """The value and the action of a control whose value is only remembered here."""
        return self.chosen.get(key, default), lambda value: self.chosen.update({key: value})
