"""A run in a few lines of text."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from laueot.model.notes import FIT_REASONS, GRAVE, Note, Reason, some_of
from napari_laueot.formats.experiment import CORRECTIONS
from napari_laueot.formats.phase_remarks import phase_remarks
from napari_laueot.formats.text import counted, listed
from napari_laueot.formats.units import band_doubt
from napari_laueot.store.outdated import Outdated, has_current_map, outdated
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.store.state import State

MAP_TITLES = {
    "voxels": "Measured grain map",
    "ellipsoids": "Grain map of measured ellipsoids",
    "estimate": "Estimated grain map",
}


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
    if "spots_relabelled" not in changes:
        parts.insert(0, "the spots were detected again")
    return "The refit: " + ", ".join([*parts, moves]) + "."


def _about_fit(snapshot: Snapshot) -> Iterator[str]:
    state, grains = snapshot.state, snapshot.grain_columns
    attrs, spots = state.fitted.attrs, len(state.curated.ids)
    matched, phase = int((snapshot.labels.grain >= 0).sum()), snapshot.kept_grains.phase
    noun, twins, points = "grain", attrs["twins"], ""
    twins = [each for each in twins if np.isin(each[:2], snapshot.ids).all()]
    if crystals := snapshot.crystals:
        noun, twins = "crystal", crystals.twins
        points = f" at {counted(len(np.unique(grains['frame'])), 'point')}"
        phase = phase[np.unique(crystals.crystal, return_index=True)[1]]
    yield (
        f"{counted(len(phase), noun)}{points}, with {matched:,} of the spots "
        f"({matched / max(spots, 1):.1%})"
    )
    for index, (each, d_min_A) in enumerate(
        zip(state.setup.phases, attrs["d_min_A"], strict=False)
    ):
        if count := int((phase == index).sum()):
            yield f"  {each.name}: {counted(count, noun)}, spacings down to {d_min_A:.3f} Å"
    if len(phase):
        noise, turn, shift = (
            np.median(grains[name])
            for name in ("noise_deg", "sigma_orientation_deg", "sigma_position_mm")
        )
        held = np.isclose(noise, state.setup.noise_deg or 0)
        yield f"  noise {noise:.3g}° ({'stated' if held else 'estimated'})"
        yield f"  median standard error {turn:.2g}°" + (f" and {shift:.2g} mm" if shift else "")
    kinds = zip(Reason, np.bincount(snapshot.reasons, minlength=len(Reason)).tolist(), strict=True)
    outliers = {each.words: count for each, count in kinds if count and each.words in FIT_REASONS}
    if outliers.keys() - {Reason.UNEXPLAINED.words}:
        yield "  outliers: " + ", ".join(f"{count:,} {words}" for words, count in outliers.items())
    if twins:
        pairs = some_of([f"{a} and {b} ({law})" for a, b, law in twins])
        yield f"  {counted(len(twins), 'twin relation')}: {pairs}"
    if len(snapshot.ids) == 1 and not crystals:
        from napari_laueot.outputs.alignment import Crystal

        yield from Crystal(snapshot).words([])
    if attrs["calibration"] and all(note.kind != "calibrated" for note in state.fitted.notes):
        for stated, now in zip(
            state.root["experiment"]["detectors"], state.setup.detectors, strict=True
        ):
            moved = np.linalg.norm(np.subtract(now.center_mm, stated["center_mm"]))
            if moved:
                yield f"  detector {now.name} calibrated: its centre moved by {moved:.2f} mm"
    if attrs.get("history"):
        yield progress_line(state) + "."
    if attrs["changes"]:
        yield describe_changes(attrs["changes"])
    yield from about_map(snapshot)
    if np.isfinite(diameter_um := grains.get("diameter_um", np.zeros(0))).any():
        from napari_laueot.analysis.sizes import percentiles

        diameter_um = diameter_um[np.isfinite(diameter_um)]
        by = (percentiles(diameter_um, diameter_um**power)[1] for power in (0, 3))
        yield "Median diameter: {:,.4g} µm by number and {:,.4g} µm by volume".format(*by)


def about_map(snapshot: Snapshot) -> list[str]:
    """Nothing, if none is stored."""
    if not (shapes := snapshot.shapes):
        return []
    is_current = has_current_map(snapshot.state) and not outdated(snapshot.state).fit
    title = MAP_TITLES[shapes.kind] + ", out of date" * (not is_current)
    if not (check := shapes.check):
        return [f"{title}: from centres and volumes alone, because {shapes.remark}."]
    lengths_mm = shapes.step_mm[0], check.resolution_mm, check.boundaries_apart_mm
    cell, resolution, apart = (f"{float(f'{1000 * each:.2g}'):,g} µm" for each in lengths_mm)
    volume_mm3 = float(f"{np.count_nonzero(shapes.row >= 0) * shapes.step_mm.prod():.3g}")
    lines = [
        f"{title}: {volume_mm3:,g} mm³ in cells of {cell}, from {counted(check.frames, 'frame')}",
        f"  the finest feature that the blur leaves is {resolution} across",
        f"  two halves of the frames agree in {check.agreement:.0%} of the cells, and to {apart}",
        "  χ² a pixel on unseen frames: "
        + ", ".join(f"{value:.2f} for {kind}" for kind, value in check.chi2.items()),
    ]
    if len(lost := np.delete(snapshot.ids, np.unique(shapes.row[shapes.row >= 0]))):
        lines.append(f"  these grains have no cell: {some_of(lost.tolist())}")
    return lines


def progress_line(state: State) -> str:
    """Of a watched run that has been fitted."""
    frames, grains, turn_deg, shift_mm = state.fitted.attrs["history"][-1]
    planned = state.root["watched"]["planned"]
    taken = f"{frames:,} of {planned:,} frames" if planned else counted(frames, "frame")
    errors = f", to {turn_deg:.2g}°" + f" and {shift_mm:.2g} mm" * bool(shift_mm)
    return f"After {taken}: {counted(grains, 'grain')}" + errors * bool(grains)


def outdated_note(changes: Outdated) -> str:
    """Empty if all is up to date."""
    if changes.fit:
        words, what = "The run has changed since the grains were fitted: refit.", changes.fit
    else:
        words, what = "The run has changed since the spots were detected: detect.", changes.spots
    return f"{words} What changed: {listed(what)}." if what else ""


def _about_data(state: State) -> Iterator[str]:
    if state.stage == "incomplete":
        yield "The import is incomplete: repeat it, and it will resume."
    for phase in state.setup.phases:
        of_phase = (*state.root.get("remarks", {}).get(phase.name, ()), *phase_remarks(phase))
        yield from (f"Phase {phase.name}: {remark}" for remark in of_phase)
    if state.fit and any(note.kind == "no grain" for note in state.fit.notes):
        yield from filter(None, [band_doubt(state.setup.wavelength_A)])
    for detector, missing in zip(state.setup.detectors, state.root["missing_frames"], strict=False):
        if missing and state.experiment.scan:
            yield f"Detector {detector.name} lacks the scan's frames {some_of(missing)}."
        elif missing:
            angles = ", ".join(f"{state.setup.omega_deg[frame]:g}°" for frame in missing[:12])
            yield f"Detector {detector.name} lacks {counted(len(missing), 'frame')} (ω = {angles})."
    remarks = ((state.spots_attrs or {}).get("detection") or {}).get("remarks", [])
    for detector, of_detector in zip(state.setup.detectors, remarks, strict=False):
        yield from (f"Detector {detector.name}: {remark}" for remark in of_detector)
    for name, files in state.root["sources"].get("detectors", {}).items():
        unused = [kind for kind in CORRECTIONS if kind in files and not state.root["frames"]]
        if unused:
            yield f"A spot list has no images to apply the {listed(unused)} of detector {name} to."


def notes(snapshot: Snapshot) -> list[Note]:
    """The gravest first."""
    state = snapshot.state
    found = [Note("data", words) for words in _about_data(state)]
    if words := outdated_note(changes := outdated(state)):
        remedy = {"action": "refit", "settings": {}} if changes.fit else {"action": "detect"}
        if state.has_no_grain:  # there is nothing to refit
            words, remedy = words.replace(": refit.", ": index again."), {"action": "index"}
        found.insert(0, Note("outdated", words, (remedy,)))
    found += state.fit.notes if state.fit else []
    return sorted(found, key=lambda note: note.kind not in GRAVE)


def facts(snapshot: Snapshot) -> list[str]:
    state = snapshot.state
    lines = [
        f"{state.path.name}: {counted(len(state.setup.omega_deg), 'frame')} on "
        f"{counted(len(state.setup.detectors), 'detector')}"
    ]
    if state.detected is not None:
        marked = int(state.curated.marked.sum())
        lines.append(
            counted(len(state.curated.ids), "spot") + (f", {marked:,} excluded" if marked else "")
        )
    return lines + (list(_about_fit(snapshot)) if state.fit else [])


def summary(snapshot: Snapshot) -> str:
    """What puts the result in doubt comes before the result."""
    first: list[str] = []
    last: list[str] = []
    for note in notes(snapshot):
        (first if note.kind in GRAVE else last).append(f"Note: {note.text}")
    return "\n".join([*first, *facts(snapshot), *last])
