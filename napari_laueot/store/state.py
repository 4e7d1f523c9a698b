"""A consistent view of a run store, kept in memory and renewed when the store changes."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from laueot.model.geometry import Setup
from laueot.model.tables import Spots
from laueot.runtime.errors import InputError
from napari_laueot.formats import atomic
from napari_laueot.formats.experiment import Experiment, parse_experiment
from napari_laueot.store import groups, records
from napari_laueot.store.edits import Curated, Curation, replay
from napari_laueot.store.groups import Attrs

Value = TypeVar("Value")
MAX_REREADS = 20


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class State:
    """`detected` and `curation` are None until there are spots, and `fit` until there is one."""

    path: Path
    root: Attrs
    experiment: Experiment  # with the detectors as calibrated, and without its data
    spots_attrs: Attrs | None
    detected: Spots | None
    curation: Curation | None
    fit: records.FitRecord | None

    @property
    def setup(self) -> Setup:
        return self.experiment.setup

    @property
    def stage(self) -> str:
        """The last step that is complete."""
        if not self.root["imported"]:
            return "incomplete"
        return (
            "imported" if self.detected is None else "detected" if self.fit is None else "indexed"
        )

    def frames_group(self, detector: int) -> Path:
        return atomic.last_whole(self.path) / "frames" / self.root["frames"][detector]

    def require_import(self) -> None:
        if self.stage == "incomplete":
            raise InputError(
                f"{self.path}: the import is incomplete: repeat it, and it will resume"
            )

    @cached_property
    def curated(self) -> Curated:
        self.require_import()
        if self.detected is None or self.curation is None:
            raise InputError(f"{self.path}: has no spots yet: detect them first")
        return replay(
            self.detected, self.curation.active, self.fit.attrs["lineage"] if self.fit else None
        )

    @property
    def fitted(self) -> records.FitRecord:
        self.require_import()
        if self.fit is None:
            raise InputError(f"{self.path}: has not been indexed yet")
        return self.fit

    @property
    def fit_has_these_spots(self) -> bool:
        return bool(
            self.fit and self.spots_attrs and self.fit.attrs["spots"] == self.spots_attrs["token"]
        )

    def inputs(self) -> str:
        """Stands for all that a fit depends on."""
        assert self.spots_attrs and self.curation
        return digest([self.root["experiment"], self.spots_attrs["token"], self.curation.active])

    @property
    def needs_refit(self) -> bool:
        return bool(self.fit and self.fit.attrs["inputs"] != self.inputs())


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
        below = (spots, spots / "curation", self._group("fit"))
        return groups.root_attrs(self.path), *map(groups.read_attrs, below)

    def read(self) -> State:
        for _ in range(MAX_REREADS):
            heads = self._heads()
            if "state" in self._cache and self._cache["state"][0] == heads:
                return self._cache["state"][1]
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
        self, root: Attrs, spots: Attrs | None, curation: Attrs | None, fit: Attrs | None
    ) -> State:
        content = root["experiment"]
        if fit and fit["calibration"] and fit["calibration"]["of"] == content["detectors"]:
            content = content | {"detectors": fit["calibration"]["detectors"]}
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
        )
