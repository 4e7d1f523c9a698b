"""Spots and solutions as the tables of the store, and back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from platform import python_version
from typing import Any, TypeVar

import numpy as np

from laueot.model.notes import Note, Reason
from laueot.model.solution import GainCurve, Matches, ModelSpots, Quality
from laueot.model.tables import SHAPES, Grains, Spots, join_grains
from napari_laueot.formats import atomic
from napari_laueot.store import groups
from napari_laueot.store.edits import Curation
from napari_laueot.store.groups import Attrs

Table = TypeVar("Table")
AXES = {
    "pixel": ("pixel_axis",),
    **dict.fromkeys(SHAPES, ("pixel_axis", "pixel_axis_2")),
    "hkl": ("index",),
    "position_mm": ("sample_axis",),
    "orientation": ("sample_axis", "crystal_axis"),
    "strain": ("crystal_axis", "crystal_axis_2"),
    "covariance": ("parameter", "parameter_2"),
    "own_variance": ("rigid_parameter",),
}
PACKAGES = ("napari-laueot", "numpy", "torch", "numba", "gemmi", "xarray", "zarr")


def versions() -> dict[str, str]:
    found = {"python": python_version()}
    for package in PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "unknown"
    return found


def _columns(dimension: str, *tables: Any, **more: np.ndarray) -> groups.Columns:
    columns = {
        column.name: getattr(table, column.name) for table in tables for column in fields(table)
    } | more
    return {
        name: (
            (dimension, *AXES.get(name, ())),
            values.astype(np.int32) if values.dtype.kind == "i" else values,
        )
        for name, values in columns.items()
    }


def _read(group: Path) -> dict[str, np.ndarray]:
    columns = groups.read_table(group).items()
    return {
        name: values.astype(int) if values.dtype.kind == "i" else values for name, values in columns
    }


def _table(kind: type[Table], columns: Mapping[str, np.ndarray]) -> Table:
    return kind(*(columns[column.name] for column in fields(kind)))  # type: ignore[arg-type]


def spots_attrs(detection: Attrs | None = None, made_from: list[Attrs] | None = None) -> Attrs:
    return {"token": groups.new_token(), "detection": detection, "made_from": made_from}


def write_spots(
    run: Path, spots: Spots, curation: Curation, attrs: Attrs, blind: np.ndarray | None = None
) -> None:
    """Curation sits within the spots' group, so that one rename replaces both."""
    unknown = () if spots.has_shape.any() else SHAPES
    columns = {name: each for name, each in _columns("spot", spots).items() if name not in unknown}
    with atomic.new_folder(run / "spots") as staged:
        groups.write_table(staged, columns, attrs)
        write_curation(staged, curation)
        if blind is not None:
            groups.write_table(staged / "blind", {"cells": (("panel", "line", "cell"), blind)})


def write_curation(spots_group: Path, curation: Curation) -> None:
    groups.write_attrs(spots_group / "curation", vars(curation))


def read_blind(spots_group: Path) -> np.ndarray | None:
    """(D, B, B) the masked and the dead cells that detection met, if it recorded them."""
    group = spots_group / "blind"
    return groups.read_array(group, "cells") if group.exists() else None


def read_spots(group: Path) -> Spots:
    return _table(Spots, dict.fromkeys(SHAPES, np.zeros(0)) | _read(group))


@dataclass(frozen=True)
class Roster:
    """Grains with their ids, and what a refit starts from besides."""

    ids: np.ndarray
    grains: Grains
    noise_deg: np.ndarray

    @property
    def frame(self) -> np.ndarray:
        return self.grains.frame

    def __getitem__(self, rows: np.ndarray) -> Roster:
        return Roster(self.ids[rows], self.grains[rows], self.noise_deg[rows])

    def joined(self, more: Roster) -> Roster:
        return Roster(
            np.r_[self.ids, more.ids],
            join_grains([self.grains, more.grains]),
            np.r_[self.noise_deg, more.noise_deg],
        )

    def as_attrs(self) -> Attrs:
        columns = {"ids": self.ids, "noise_deg": self.noise_deg} | asdict(self.grains)
        return {name: values.tolist() for name, values in columns.items()}

    @staticmethod
    def from_attrs(attrs: Attrs) -> Roster:
        grains = Grains(
            np.array(attrs["phase"], int),
            np.reshape(attrs["orientation"], (-1, 3, 3)),
            np.reshape(attrs["position_mm"], (-1, 3)),
            np.reshape(attrs["strain"], (-1, 3, 3)),
            np.array(attrs["frame"], int),
        )
        return Roster(np.array(attrs["ids"], int), grains, np.array(attrs["noise_deg"]))


@dataclass(frozen=True)
class FitRecord:
    """A solution as stored. `matches` and `model_spots` name grains by their ids."""

    attrs: Attrs
    roster: Roster
    quality: Quality
    spot_ids: np.ndarray
    matches: Matches
    model_spots: ModelSpots
    curve: GainCurve

    @property
    def notes(self) -> list[Note]:
        """Version 1 kept only their text."""
        texts = self.attrs["notes"]
        about = self.attrs.get("findings") or [
            {"kind": "other", "remedies": [], "grains": []}
        ] * len(texts)
        return [
            Note(each["kind"], text, tuple(each["remedies"]), tuple(each["grains"]))
            for text, each in zip(texts, about, strict=True)
        ]


def notes_attrs(notes: Sequence[Note]) -> Attrs:
    findings = [
        {"kind": note.kind, "remedies": list(note.remedies), "grains": list(note.grains)}
        for note in notes
    ]
    return {"notes": [note.text for note in notes], "findings": findings}


def write_fit(run: Path, fit: FitRecord) -> None:
    roster = fit.roster
    tables = {
        "grains": _columns("grain", roster.grains, fit.quality, grain=roster.ids),
        "matches": _columns("spot", fit.matches, spot=fit.spot_ids),
        "model_spots": _columns("model_spot", fit.model_spots),
        "candidates": _columns("rank", fit.curve.candidates, gain=fit.curve.gain),
    }
    # A scan has no gain curve.
    tables["candidates"] = {k: v for k, v in tables["candidates"].items() if k != "frame"}
    with atomic.new_folder(run / "fit") as staged:
        for name, table in tables.items():
            groups.write_table(staged / name, table)
        groups.write_attrs(staged, fit.attrs)


def read_fit(group: Path, attrs: Attrs) -> FitRecord:
    grains, matches, model_spots, candidates = (
        _read(group / name) for name in ("grains", "matches", "model_spots", "candidates")
    )
    # Version 1 had none of these.
    matches.setdefault("reason", np.where(matches["grain"] < 0, Reason.UNEXPLAINED, Reason.NONE))
    for name in ("chance", "intensity"):
        model_spots.setdefault(name, np.full(len(model_spots["grain"]), np.nan))
    for name in ("volume_share", "sigma_volume_share", "setting_log_odds"):
        grains.setdefault(name, np.full(len(grains["grain"]), np.nan))
    # Nor did the first release of version 2 have these.
    for name in ("phase_probability", "spread_deg"):
        grains.setdefault(name, np.full(len(grains["grain"]), np.nan))
    grains.setdefault("own_variance", np.full((len(grains["grain"]), 6), np.nan))
    quality = _table(Quality, grains)
    roster = Roster(grains["grain"], _table(Grains, grains), quality.noise_deg)
    curve = GainCurve(_table(Grains, candidates | {"frame": np.zeros(0, int)}), candidates["gain"])
    return FitRecord(
        attrs,
        roster,
        quality,
        matches["spot"],
        _table(Matches, matches),
        _table(ModelSpots, model_spots),
        curve,
    )
