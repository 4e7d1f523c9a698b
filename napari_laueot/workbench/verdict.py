"""The top of the workbench: what comes next or the verdict, and the notes with their remedies."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from laueot.model.notes import Note
from napari_laueot.formats.pose import pose_of
from napari_laueot.outputs.summary import notes
from napari_laueot.outputs.verdict import Level, level_of, result_verdict
from napari_laueot.workbench import curating, running
from napari_laueot.workbench.blanks import AXES, Keys, completed
from napari_laueot.workbench.guidance import next_step
from napari_laueot.workbench.session import Session
from napari_laueot.workbench.wording import in_form_words


@dataclass(frozen=True)
class Remedy:
    label: str
    apply: Callable[[], None]


@dataclass(frozen=True)
class Advice:
    words: str
    level: Level
    remedies: tuple[Remedy, ...]


def verdict(session: Session) -> tuple[Level, str]:
    """While there is no result to judge, what comes next."""
    snapshot, step = session.snapshot, next_step(session).words
    if session.is_busy_elsewhere:
        return (
            "plain",
            "Another window or program is working on this run. Its result will show here.",
        )
    if snapshot is None or snapshot.state.fit is None:
        return "plain", step
    if step:
        return "caution" if len(snapshot.ids) else "bad", step
    return result_verdict(snapshot)


def _change(experiment: Keys, changes: Mapping[str, Any]) -> None:
    for entry in experiment["detectors"]:
        if "distance_scale" in changes:
            entry["center_mm"] = [changes["distance_scale"] * x for x in entry["center_mm"]]
        elif entry["name"] == changes.get("detector"):
            entry.update({key: changes[key] for key in AXES if key in changes})
    if "add_phase" in changes:
        experiment["phases"].append(dict(changes["add_phase"]))
    elif not changes.keys() & {"distance_scale", "detector"}:
        experiment.update(changes)
        for key in (key for key, value in changes.items() if value is None):
            del experiment[key]


def _label_of_change(experiment: Keys, changes: Mapping[str, Any]) -> str:
    if "distance_scale" in changes:
        return f"Scale the distances by {changes['distance_scale']:g}"
    if "add_phase" in changes:
        return "Add that phase"
    if "detector" in changes:
        (entry,) = (each for each in experiment["detectors"] if each["name"] == changes["detector"])
        pose = pose_of(entry | dict(changes))
        flips = {"rows": pose.flip_rows, "cols": pose.flip_cols, "swap": pose.transposed}
        return f"Set the flips to: {', '.join(name for name in flips if flips[name]) or 'none'}"
    return "Estimate the noise" if "noise_deg" in changes else "Reverse the stage axis"


def _describe(session: Session, changes: Mapping[str, Any]) -> None:
    """The form takes the change, so that the user sees it, and can take it back."""

    def change_and_fit() -> None:
        session.jobs.require_idle()
        completed(session.draft.entries.experiment)
        _change(session.draft.entries.experiment, changes)
        session.draft.changed.emit()
        (running.refit if "noise_deg" in changes else running.index)(session)

    session.attempt(change_and_fit)


def _fit(session: Session, press: Callable[[Session], None], settings: Mapping[str, Any]) -> None:
    session.draft.entries.settings.update(settings)
    session.draft.changed.emit()
    press(session)


def _on_grains(session: Session, grains: list[int], act: Callable[[Session], None]) -> None:
    session.selection.choose_grains(grains, solo=False)
    act(session)


def _remedies(session: Session, note: Note) -> Iterator[Remedy]:
    assert session.snapshot
    grains = [grain for grain in note.grains if grain in session.snapshot.ids]
    for remedy in note.remedies:
        action, settings = remedy["action"], remedy.get("settings", {})
        if action == "describe":
            changes, described = remedy["changes"], session.snapshot.state.experiment.describe()
            yield Remedy(_label_of_change(described, changes), partial(_describe, session, changes))
        elif action == "merge" and len(grains) > 1:
            yield Remedy("Merge them", partial(_on_grains, session, grains, curating.merge_grains))
        elif action in ("refit", "index", "detect"):
            label = "Refine the strain" if "strain" in settings else action.capitalize()
            label = "Calibrate" if "calibrate" in settings else label
            yield Remedy(label, partial(_fit, session, getattr(running, action), settings))
    if grains:
        yield Remedy("Show them", partial(session.selection.choose_grains, grains, solo=True))
    if grains and note.kind in ("outside", "doubtful"):
        yield Remedy("Delete them", partial(_on_grains, session, grains, curating.delete_grains))
    if note.kind == "unexplained":
        yield Remedy("Search again", partial(running.search_again, session))
    if note.kind == "convergence":
        yield Remedy("Refit", partial(running.refit, session))


def advice(session: Session) -> list[Advice]:
    """The gravest first."""
    found = notes(session.snapshot) if session.snapshot else []
    found.sort(key=lambda note: ("bad", "caution", "plain").index(level_of(note)))
    return [
        Advice(in_form_words(note.text), level_of(note), tuple(_remedies(session, note)))
        for note in found
    ]
