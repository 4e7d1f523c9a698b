"""Controls, described without any toolkit. Both front ends build theirs from these.

A page is a function that describes its controls as they are now. It is called again after every
change, so a control keeps no state. While its keys stay the same, a front end keeps its widgets.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from laueot.runtime.errors import InputError

Kind = Literal[
    "text", "choice", "tick", "slider", "button", "file", "words", "picture", "table", "cards"
]
SHOWN_DIGITS = 7


class Mistyped(InputError):
    """What is in a box cannot be read. It stays there, and holds all buttons up."""


@dataclass(frozen=True)
class Browse:
    """`mode` is "open", "folder" or "save"."""

    mode: str
    pattern: str = ""


@dataclass(frozen=True)
class Control:
    """
    Attributes
    ----------
    key
        Its name, which no other control of the workbench has.
    value, act
        What it shows, and what takes the user's new value. A button's takes nothing. A "file" is a
        button that asks for a path, and suggests its `value`. A picture's takes a `Pointing`.
    label
        On a button or beside a tick. In an empty box, it says what that means.
    choices
        The labels of a choice. Its value is one of them.
    colour
        Of a bar beside words, or of the frame of a box that is mistyped.
    """

    key: str
    kind: Kind
    tooltip: str
    value: Any = None
    act: Callable[..., Any] = lambda *_: None
    label: str = ""
    choices: Sequence[str] = ()
    browse: Browse | None = None
    colour: str = ""
    is_shown: bool = True
    is_enabled: bool = True

    def only_if(self, is_shown: Any) -> Control:
        return replace(self, is_shown=bool(is_shown))

    def enabled_if(self, is_enabled: Any) -> Control:
        return replace(self, is_enabled=bool(is_enabled))


@dataclass(frozen=True)
class Pointing:
    """The mouse on a picture. Its place runs from 0 to 1 across it, and from its bottom up."""

    place: Sequence[float]
    is_click: bool
    is_adding: bool


@dataclass(frozen=True)
class Row:
    label: str
    controls: Sequence[Control]

    @property
    def is_shown(self) -> bool:
        return any(control.is_shown for control in self.controls)

    def only_if(self, is_shown: Any) -> Row:
        return self if is_shown else Row(self.label, [c.only_if(False) for c in self.controls])


@dataclass(frozen=True)
class Group:
    """One with a `title` can be folded away. One that `stays` does not scroll out of sight."""

    rows: Sequence[Row] = field(default_factory=list)
    title: str = ""
    is_open: bool = True
    stays: bool = False


Page = list[Group]


def nothing(*_: Any) -> None:
    """The action of a control that has none."""


def controls_in(page: Iterable[Group]) -> Iterator[Control]:
    return (control for group in page for each in group.rows for control in each.controls)


def row(label: str, *controls: Control) -> Row:
    return Row(label, controls)


def line(*controls: Control) -> Row:
    """A row without a label, over the whole width."""
    return Row("", controls)


def text(
    key: str,
    tooltip: str,
    value: Any,
    act: Callable[[str], Any],
    blank: str = "",
    browse: Browse | None = None,
) -> Control:
    shown = "" if value is None else str(value)
    return Control(
        key, "text", tooltip, shown, lambda typed: act(typed.strip()), blank, browse=browse
    )


def read_number(typed: str, is_whole: bool = False) -> float:
    """With a decimal point or comma. 1,000 could be either of two numbers."""
    before, comma, after = typed.partition(",")
    if comma and len(after) == 3 and after.isdigit() and before.strip("+-−0"):
        raise Mistyped(f"{typed} is ambiguous: write {before}{after} or {before}.{after}")
    try:
        value = float(typed.replace(",", ".").replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or (is_whole and value % 1):
        raise Mistyped(f"“{typed}” is not a {'whole ' * is_whole}number")
    return int(value) if is_whole else value


def number(
    key: str,
    tooltip: str,
    value: float | None,
    act: Callable[[Any], Any],
    blank: str = "",
    *,
    least: float = 0,
    is_whole: bool = False,
) -> Control:
    """`act` gets None for an empty box, which is allowed if `blank` says what that means."""

    def take(typed: str) -> Any:
        if not typed and not blank:
            raise Mistyped("a number is needed here")
        found = read_number(typed, is_whole) if typed else None
        if found is not None and found < least:
            raise Mistyped(f"{typed} is too small: the least is {least:g}")
        return act(found)

    shown = (
        ""
        if value is None
        else str(value)
        if is_whole
        else f"{round(value, 9) + 0:.{SHOWN_DIGITS}g}"
    )
    return text(key, tooltip, shown, take, blank)


def choice(
    key: str,
    tooltip: str,
    value: Any,
    act: Callable[[Any], Any],
    choices: Mapping[Any, str] | Sequence[str],
) -> Control:
    """`choices` are the labels by their values. An unknown `value` shows as the first."""
    labels = dict(choices) if isinstance(choices, Mapping) else {each: each for each in choices}
    values = {label: each for each, label in labels.items()}
    shown = labels.get(value, next(iter(values), ""))
    return Control(
        key, "choice", tooltip, shown, lambda label: act(values[label]), choices=list(values)
    )


def tick(key: str, label: str, tooltip: str, value: Any, act: Callable[[bool], Any]) -> Control:
    return Control(key, "tick", tooltip, bool(value), act, label)


def slider(key: str, tooltip: str, percent: int, act: Callable[[int], Any]) -> Control:
    return Control(key, "slider", tooltip, percent, act)


def button(key: str, label: str, tooltip: str, act: Callable[[], Any]) -> Control:
    return Control(key, "button", tooltip, None, act, label)


def file_button(
    key: str, label: str, tooltip: str, browse: Browse, act: Callable[..., Any], suggested: Any = ""
) -> Control:
    """`act` gets a whole `Path`."""

    def take(typed: str) -> Any:
        if not (name := typed.strip().strip("\"'")):
            raise InputError("name a file")
        return act(Path(name).expanduser().absolute())

    return Control(key, "file", tooltip, str(suggested), take, label, browse=browse)


def words(key: str, content: str, colour: str = "") -> Control:
    return Control(key, "words", "", content, colour=colour, is_shown=bool(content))
