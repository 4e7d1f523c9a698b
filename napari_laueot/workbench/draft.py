"""What the forms hold. There is one draft, however many forms show it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from psygnal import Signal

from laueot.model.settings import Settings
from napari_laueot.detection.settings import Detection
from napari_laueot.outputs.export import with_sources
from napari_laueot.store.state import State
from napari_laueot.workbench.blanks import Keys, blank_experiment

DATA_KEYS = ("name", "shape", "images", "layer")  # of a detector: a run cannot take new ones


@dataclass
class Entries:
    """
    Attributes
    ----------
    experiment
        The keys of an experiment file, with any blanks. A detector may name a `layer` in place of
        its `images`.
    store
        The path of the run.
    detection, settings
        The keywords of `Detection` and of `Settings`.
    """

    experiment: Keys = field(default_factory=blank_experiment)
    store: str = ""
    detection: Keys = field(default_factory=lambda: asdict(Detection()))
    settings: Keys = field(default_factory=lambda: asdict(Settings()))


def _data_of(experiment: Keys) -> list[Any]:
    detectors = [[entry.get(key) for key in DATA_KEYS] for entry in experiment["detectors"]]
    return [experiment.get("spots"), detectors]


def _are_blocks(value: Any) -> bool:
    """As the phases and the detectors are. A list of numbers is one value."""
    return isinstance(value, list) and all(isinstance(each, dict) for each in value)


def _merged(base: Any, typed: Any, stored: Any) -> Any:
    """`stored`, apart from what the user has `typed` over `base`."""
    if typed == base:
        return stored
    three = base, typed, stored
    if all(isinstance(each, dict) for each in three):
        merged = {key: _merged(*(each.get(key) for each in three)) for key in stored | typed}
        return {key: value for key, value in merged.items() if value is not None}
    if all(_are_blocks(each) and len(each) == len(typed) for each in (typed, base, stored)):
        return [_merged(*blocks) for blocks in zip(*three, strict=True)]
    return typed


def _merged_settings(base: Keys, typed: Keys, stored: Keys) -> Keys:
    return typed | {name: stored[name] for name in stored if typed[name] == base[name]}


class Draft:
    """
    Attributes
    ----------
    file
        The experiment file that was opened into the form, until it is imported.
    inputs
        That file and those that it names, some of which the form holds only the values of.
    detector
        The one that the form shows.
    suggested_store
        The name that we gave the run. It follows the images until the user types another.
    range_unit
        "Å" or "keV", once the user has typed the energy range or chosen its unit.
    read
        The `images` that have been looked at, and so are not half typed.
    arrays
        Set by the front end: the image stacks that are open, by the name of their layer.
    """

    changed = Signal()

    def __init__(self) -> None:
        self.entries = Entries()
        self.file: Path | None = None
        self.inputs: list[Path] = []
        self.detector, self.suggested_store = 0, ""
        self.range_unit = ""
        self.read: set[str] = set()
        self.arrays: Callable[[], Mapping[str, Any]] = dict
        self._base = Entries()  # the entries as the run has them
        self._source: tuple[Path, str] | None = None

    def frozen(self) -> Entries:
        """A copy, for work that goes on while the user types."""
        return copy.deepcopy(self.entries)

    @property
    def detector_entry(self) -> Keys:
        detectors = self.entries.experiment["detectors"]
        return detectors[min(self.detector, len(detectors) - 1)]

    @property
    def has_run(self) -> bool:
        return self._source is not None

    @property
    def is_of_the_run(self) -> bool:
        """Whether the form names the open run and its data, and not others to import."""
        return (
            self._source is not None
            and Path(self.entries.store.strip()).expanduser().resolve() == self._source[0]
            and _data_of(self.entries.experiment) == _data_of(self._base.experiment)
        )

    @property
    def is_applied(self) -> bool:
        """Whether the run has all that the experiment's form says."""
        return self.is_of_the_run and self.entries.experiment == self._base.experiment

    def follow(self, state: State | None, applied: Mapping[str, Any] | None = None) -> None:
        """Show what the run has stored, but keep what has been typed and not yet applied.

        `applied` are those fields of the entries that the run has just taken, as they were then.
        """
        if state is None:
            self._source = None
            return
        source, typed, base = (state.path, state.root["fingerprint"]), self.entries, self._base
        if source != self._source and not applied:  # another run: the forms show that one
            base = self.frozen()
        base = Entries(**vars(base) | dict(applied or {}))
        stored = Entries(
            with_sources(state.experiment.describe(), state.root["sources"]),
            str(state.path),
            asdict(state.detection) if state.detection else self._base.detection,
            self._base.settings | state.lasting_settings,
        )
        self.entries = Entries(
            copy.deepcopy(_merged(base.experiment, typed.experiment, stored.experiment)),
            _merged(base.store, typed.store, stored.store),
            _merged_settings(base.detection, typed.detection, stored.detection)
            if state.detection
            else typed.detection,
            _merged_settings(base.settings, typed.settings, state.lasting_settings),
        )
        self._base, self._source, self.file = stored, source, None
        if self.entries != typed:
            self.changed.emit()
