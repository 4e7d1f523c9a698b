"""A new description for the data that a run already holds."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from laueot.model.crystal import Phase
from laueot.runtime.errors import InputError
from napari_laueot.formats.experiment import CORRECTIONS, Experiment, read_experiment
from napari_laueot.steps.corrections import Shelf
from napari_laueot.store import groups, migrations
from napari_laueot.store.calibration import calibrated_keys
from napari_laueot.store.groups import Attrs
from napari_laueot.store.inputs import with_inputs
from napari_laueot.store.state import State

Description = str | Path | Mapping[str, Any]


def _check_same_data(state: State, experiment: Experiment) -> None:
    old, new = state.setup, experiment.setup
    if [(d.name, d.shape) for d in old.detectors] != [(d.name, d.shape) for d in new.detectors]:
        raise InputError("the detectors' names and shapes must stay: make a new run for other data")
    is_scan, was_scan = bool(experiment.scan), bool(state.experiment.scan)
    if len(old.omega_deg) != len(new.omega_deg) or is_scan != was_scan:
        raise InputError(
            f"the run's {len(old.omega_deg)} frames must stay: make a new run for other data"
        )
    if experiment.sources.get("omega_deg") not in (None, state.root["sources"].get("omega_deg")):
        raise InputError("the angles were not read from such file names: make a new run for them")
    if state.fit and len(new.phases) < len(old.phases):
        raise InputError("a phase cannot be taken from an indexed run: make a new run")


def _unlikeness(old: Phase, new: Phase) -> float:
    """The name counts first, then the space group, and then the cell."""
    cell = np.abs(np.log(np.divide(new.cell, old.cell))).sum()
    is_other_group = new.group.number != old.group.number
    return 1e6 * (new.name != old.name) + 1e3 * is_other_group + float(cell)


def _in_fitted_order(state: State, experiment: Experiment) -> Experiment:
    """A grain knows its phase by its place in the list, so each phase keeps that place."""
    old, new = state.setup.phases, experiment.setup.phases
    if state.fit is None or len(new) == 1:
        return experiment
    from scipy.optimize import linear_sum_assignment

    order = linear_sum_assignment([[_unlikeness(a, b) for b in new] for a in old])[1].tolist()
    order += [place for place in range(len(new)) if place not in order]
    phases = tuple(new[place] for place in order)
    return replace(experiment, setup=replace(experiment.setup, phases=phases))


def _detector_sources(old: Attrs, new: Attrs) -> Attrs:
    """The images stay. A description that leaves them out is one of the geometry alone, so the
    corrections that it does not name stay too."""
    geometry_only = "images" in old and "images" not in new
    kept = {key: old[key] for key in old if geometry_only or key not in CORRECTIONS}
    return kept | {key: new[key] for key in CORRECTIONS if key in new}


def _sources(state: State, experiment: Experiment) -> Attrs:
    old, new = state.root["sources"], experiment.sources
    detectors = {
        each.name: _detector_sources(
            old.get("detectors", {}).get(each.name, {}), new.get("detectors", {}).get(each.name, {})
        )
        for each in state.setup.detectors
    }
    sources = old | {"detectors": detectors}
    if experiment.setup.omega_deg != state.setup.omega_deg:
        sources.pop("omega_deg", None)  # the files' names no longer give them
    return sources


def _remarks(state: State, experiment: Experiment) -> Attrs:
    """Those on a CIF hold for as long as the structure that was read from it."""
    old, new = (
        {(phase.name, phase.space_group, phase.atoms) for phase in each.setup.phases}
        for each in (state, experiment)
    )
    same = {name for name, *_ in old & new}
    kept = {name: words for name, words in state.root.get("remarks", {}).items() if name in same}
    return kept | dict(experiment.remarks)


def described(state: State, description: Description) -> tuple[State, Shelf]:
    """The run as it would be under this description, and its corrections. Nothing is written."""
    state.require_import()
    experiment = read_experiment(description, with_data=False, like=state.setup)
    _check_same_data(state, experiment)
    experiment = _in_fitted_order(state, experiment)
    keys = experiment.describe()
    stated = state.root["experiment"]
    for key, value in calibrated_keys(stated, state.fit.attrs if state.fit else None).items():
        if keys.get(key) == value:  # a calibration stays one
            keys[key] = stated.get(key)
    keys = {key: value for key, value in keys.items() if value is not None}
    shelf, sources = Shelf(state.path), _sources(state, experiment)
    corrections = [
        shelf.take(
            detector,
            sources["detectors"][detector.name],
            state.root["sources"]["detectors"][detector.name],
            before,
        )
        for detector, before in zip(
            experiment.setup.detectors, state.root["corrections"], strict=False
        )
    ]
    root = state.root | {"experiment": keys, "sources": sources, "corrections": corrections}
    if (remarks := _remarks(state, experiment)) != root.get("remarks", {}):
        root["remarks"] = remarks
    return replace(state, root=root, experiment=experiment), shelf


def describe(state: State, description: Description) -> None:
    """Store the description. For the holder of the lock."""
    new, shelf = described(state, description)
    if new.root != state.root:
        migrations.upgrade_on_disk(state.path)
        shelf.save()
        groups.write_attrs(state.path, _with_inputs(new, new.experiment.inputs))
        shelf.drop_unused(new.root)


def _with_inputs(state: State, inputs: Iterable[Path]) -> Attrs:
    return state.root | {"inputs": with_inputs(state.root.get("inputs", []), inputs, state.path)}


def note_input(state: State, file: Path) -> None:
    """Keep exports off this file. For the holder of the lock."""
    migrations.upgrade_on_disk(state.path)
    groups.write_attrs(state.path, _with_inputs(state, [file]))
