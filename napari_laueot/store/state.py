"""All the records of a store at one moment, and the reader that renews them when it changes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from laueot.model.geometry import Setup
from laueot.model.tables import Spots
from laueot.runtime.errors import InputError
from napari_laueot.detection.settings import Detection
from napari_laueot.formats import atomic
from napari_laueot.formats.experiment import Experiment, parse_experiment
from napari_laueot.store import groups, migrations, records
from napari_laueot.store.calibration import calibrated_keys
from napari_laueot.store.edits import Curated, Curation, replay
from napari_laueot.store.groups import Attrs
from napari_laueot.store.maps import MapRecord, read_map

Value = TypeVar("Value")
MAX_REREADS = 20


def frames_taken(marks: Sequence[Sequence[str]]) -> int:
    return sum(map(all, zip(*marks, strict=True)))


@dataclass(frozen=True, eq=False)
class State:
    """`detected` and `curation` are None until there are spots, and `fit` until there is one."""

    path: Path
    root: Attrs
    experiment: Experiment  # as calibrated, and without its data
    spots_attrs: Attrs | None
    detected: Spots | None
    curation: Curation | None
    fit: records.FitRecord | None
    map: MapRecord | None = None

    @property
    def setup(self) -> Setup:
        return self.experiment.setup

    @cached_property
    def stated_setup(self) -> Setup:
        """As it was before any calibration."""
        return parse_experiment(self.root["experiment"], self.path, with_data=False).setup

    @property
    def stage(self) -> str:
        """The last step that is complete."""
        if not self.root["imported"]:
            return "incomplete"
        return (
            "imported" if self.detected is None else "detected" if self.fit is None else "indexed"
        )

    @property
    def frames_taken(self) -> int:
        """On all detectors, of a run that is being watched."""
        return frames_taken(self.root["watched"]["frames"])

    def with_records(self, root: Attrs, fit: records.FitRecord | None) -> State:
        """As it would be with these. Nothing is written."""
        keys = root["experiment"] | calibrated_keys(root["experiment"], fit.attrs if fit else None)
        experiment = parse_experiment(keys, self.path, with_data=False)
        return replace(self, root=root, experiment=experiment, fit=fit)

    def frames_group(self, detector: int) -> Path:
        return atomic.last_whole(self.path) / "frames" / self.root["frames"][detector]

    def require_import(self) -> None:
        if self.stage == "incomplete":
            raise InputError(
                f"{self.path}: the import is incomplete: repeat it, and it will resume"
            )

    def require_spots(self) -> Curation:
        self.require_import()
        if self.curation is None:
            raise InputError(f"{self.path}: has no spots yet: detect them first")
        return self.curation

    @property
    def detection(self) -> Detection | None:
        """The settings that the spots were detected with, if they were."""
        used = (self.spots_attrs or {}).get("detection")
        names = [each.name for each in fields(Detection)]  # version 1 had no polarity
        return used and Detection(**{name: used[name] for name in names if name in used})

    @property
    def lasting_settings(self) -> Attrs:
        """The solver's settings that carry over from the last fit, if there is one. The device
        belongs to a machine, and the grain count to one search."""
        used = self.fit.attrs["settings"] if self.fit else {}
        return {name: used[name] for name in used if name not in ("device", "grain_count")}

    @property
    def lineage(self) -> str | None:
        """Names the numbering of the grains. A refit keeps it, and a fresh fit begins a new one."""
        return self.fit.attrs["lineage"] if self.fit else None

    @cached_property
    def curated(self) -> Curated:
        edits = self.require_spots().active
        assert self.detected is not None
        return replay(self.detected, edits, self.lineage)

    @property
    def fitted(self) -> records.FitRecord:
        self.require_import()
        if self.fit is None:
            raise InputError(f"{self.path}: has not been indexed yet")
        return self.fit

    @property
    def has_no_grain(self) -> bool:
        """Whether it has been indexed in vain, as opposed to having had its grains deleted."""
        return bool(self.fit and not (len(self.fit.roster.ids) or self.fit.attrs["retired"]["ids"]))

    @property
    def fit_has_these_spots(self) -> bool:
        return bool(
            self.fit and self.spots_attrs and self.fit.attrs["spots"] == self.spots_attrs["token"]
        )


class StateReader:
    """Readers take no lock. They read again if a writer replaced a group under them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._cache: dict[str, tuple[Any, Any]] = {}

    def remember(self, name: str, key: Any, value: Any) -> None:
        """Spare the reading of what has just been written."""
        self._cache[name] = key, value

    def _cached(self, name: str, key: Any, make: Callable[[], Value]) -> Value:
        known = self._cache.get(name)
        if known is None or known[0] != key:
            known = self._cache[name] = key, make()
        return known[1]

    def _group(self, name: str) -> Path:
        return atomic.last_whole(atomic.last_whole(self.path) / name)

    def _heads(self) -> tuple[Any, ...]:
        spots = self._group("spots")
        below = (spots, spots / "curation", self._group("fit"), self._group("map"))
        return groups.root_attrs(self.path), *map(groups.read_attrs, below)

    def read(self) -> State:
        for _ in range(MAX_REREADS):
            heads = self._heads()
            if (known := self._cache.get("state")) and known[0] == heads:
                return known[1]
            try:
                state = self._load(*heads)
            except (InputError, KeyError) as error:
                if self._heads() != heads:
                    continue
                if isinstance(error, InputError):
                    raise
                raise InputError(f"{self.path}: is damaged: it lacks {error}") from None
            if self._heads() == heads:
                self.remember("state", heads, state)
                return state
            self._cache.clear()
        raise InputError(f"{self.path}: changes faster than it can be read")

    def _load(
        self,
        root: Attrs,
        spots: Attrs | None,
        curation: Attrs | None,
        fit: Attrs | None,
        mapped: Attrs | None,
    ) -> State:
        root, spots = migrations.upgraded(self.path, root, spots)
        content = root["experiment"] | calibrated_keys(root["experiment"], fit)
        experiment = self._cached(
            "experiment", content, lambda: parse_experiment(content, self.path, with_data=False)
        )
        if (spots is None) != (curation is None):
            raise KeyError("spots/curation")
        return State(
            self.path,
            root,
            experiment,
            spots,
            self._cached("spots", spots["token"], lambda: records.read_spots(self._group("spots")))
            if spots
            else None,
            Curation(**curation) if curation else None,
            self._cached("fit", fit["token"], lambda: records.read_fit(self._group("fit"), fit))
            if fit
            else None,
            self._cached("map", mapped["token"], lambda: read_map(self._group("map"), mapped))
            if mapped
            else None,
        )
