"""A run in a few lines of text."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from napari_laueot.store.tables import Results


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def describe_changes(changes: Mapping[str, Any]) -> str:
    parts = [
        f"{counted(changes[key], noun)} {verb}"
        for key, noun, verb in (
            ("grains_added", "grain", "added"),
            ("grains_removed", "grain", "removed"),
            ("spots_relabelled", "spot", "relabelled"),
        )
        if changes.get(key)
    ]
    moves = (
        f"grains moved by up to {changes['largest_turn_deg']:.4f}° and "
        f"{changes['largest_shift_mm']:.3f} mm"
    )
    return "The refit: " + ", ".join([*parts, moves]) + "."


def _about_fit(results: Results) -> Iterator[str]:
    state, grains = results.state, results.grain_columns
    attrs, spots = state.fitted.attrs, len(state.curated.ids)
    matched, phase = int((results.labels.grain >= 0).sum()), results.crystals.phase
    yield (
        f"{counted(len(phase), 'grain')}, with {matched:,} of the spots "
        f"({matched / max(spots, 1):.1%})"
    )
    for index, (each, d_min_A) in enumerate(
        zip(state.setup.phases, attrs["d_min_A"], strict=False)
    ):
        if count := int((phase == index).sum()):
            yield f"  {each.name}: {counted(count, 'grain')}, spacings down to {d_min_A:.3f} Å"
    if len(phase):
        noise, turn, shift = (
            np.median(grains[name])
            for name in ("noise_deg", "sigma_orientation_deg", "sigma_position_mm")
        )
        held = np.isclose(noise, state.setup.noise_deg or 0)
        yield f"  noise {noise:.3g}° ({'stated' if held else 'estimated'})"
        yield f"  median standard error {turn:.2g}°" + (f" and {shift:.2g} mm" if shift else "")
    if attrs["twins"]:
        yield f"  {counted(len(attrs['twins']), 'twin relation')}"
    if attrs["calibration"]:
        for stated, now in zip(
            state.root["experiment"]["detectors"], state.setup.detectors, strict=True
        ):
            moved = np.linalg.norm(np.subtract(now.center_mm, stated["center_mm"]))
            yield f"  detector {now.name} calibrated: its centre moved by {moved:.2f} mm"
    if attrs["changes"]:
        yield describe_changes(attrs["changes"])


def notes(results: Results) -> list[str]:
    state, found = results.state, []
    for detector, missing in zip(state.setup.detectors, state.root["missing_frames"], strict=False):
        if missing:
            angles = ", ".join(f"{state.setup.omega_deg[frame]:g}°" for frame in missing[:12])
            found.append(
                f"Detector {detector.name} lacks {counted(len(missing), 'frame')} (ω = {angles})."
            )
    if state.stage == "incomplete":
        found.append("The import is incomplete: repeat it, and it will resume.")
    if state.needs_refit:
        found.append("The run has changed since the grains were fitted: refit.")
    return found + (state.fit.attrs["notes"] if state.fit else [])


def facts(results: Results) -> list[str]:
    state = results.state
    lines = [
        f"{state.path.name}: {counted(len(state.setup.omega_deg), 'frame')} on "
        f"{counted(len(state.setup.detectors), 'detector')}"
    ]
    if state.detected is not None:
        marked = int(state.curated.marked.sum())
        lines.append(
            counted(len(state.curated.ids), "spot")
            + (f", {marked:,} marked as outliers" if marked else "")
        )
    return lines + (list(_about_fit(results)) if state.fit else [])
