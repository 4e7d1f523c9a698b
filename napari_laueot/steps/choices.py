"""The settings of a step: the user's keywords, over those that were last used."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from laueot.model.settings import Settings
from laueot.runtime.errors import InputError
from napari_laueot.detection.settings import Detection
from napari_laueot.formats.text import suggestion
from napari_laueot.store.state import State


def _check_names(changes: Mapping[str, Any], known: Sequence[str]) -> None:
    for name in changes.keys() - known:
        raise InputError(f"unknown setting {name!r}: {suggestion(name, known)}")


def with_changes(detection: Detection, changes: Mapping[str, Any]) -> Detection:
    _check_names(changes, list(asdict(detection)))
    return replace(detection, **changes)


def last_settings(state: State) -> dict[str, Any]:
    return asdict(Settings()) | state.lasting_settings


def chosen(
    last: Detection | None, defaults: Mapping[str, Any], changes: Mapping[str, Any]
) -> tuple[Detection, Settings]:
    """The `last` detection settings and the solver's `defaults`, with `changes` to either."""
    detection, solver = asdict(last or Detection()), asdict(Settings(**defaults))
    _check_names(changes, [*solver, *detection])
    if changes.get("transport", solver["transport"]) != solver["transport"]:
        solver["transport_parameter"] = None  # it means something else to each transport
    for name, value in changes.items():
        (detection if name in detection else solver)[name] = value
    return Detection(**detection), Settings(**solver)
