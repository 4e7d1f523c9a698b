"""What was done to a run, in words: its edits, and a paragraph of methods."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from laueot.model.notes import MOST_NAMED, some_of
from napari_laueot.formats.experiment import KEV_ANGSTROM
from napari_laueot.formats.text import counted, listed
from napari_laueot.store.edits import Edit
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.store.state import State

PAPER = "Kacprzak et al., “Laue Indexing with Optimal Transport”, arXiv:2404.06478"
VERBS = {"mark": "excluded", "unmark": "included again", "keep": "kept", "delete": "deleted"}
RULES = {
    "residual_above_px": "a residual above {:g} px",
    "intensity_below": "an intensity below {:g}",
    "probability_below": "a probability below {:g}",
    "reason": "the reason “{}”",
}


def _named(noun: str, ids: Sequence[int]) -> str:
    if not ids:  # detection has lost them since
        return f"no {noun}"
    if len(ids) > MOST_NAMED:
        return f"{counted(len(ids), noun)} ({some_of(ids)})"
    return f"{noun}{'s' * (len(ids) > 1)} {listed(list(map(str, ids)))}"


def edit_in_words(state: State, edit: Edit) -> str:
    """What an edit changes, as in "spots 3 and 5 pinned to grain 8"."""
    if edit["kind"] == "add":
        return f"spot {edit['spot']} added"
    if edit["kind"] == "tolerance":
        return f"rows joined into crystals within {edit['deg']:g}°"
    if edit["kind"] == "join":
        return f"{_named('crystal', edit['grains'])} merged"
    if edit["kind"] == "part":
        return f"{_named('grain', edit['grains'])} split off as a crystal"
    what = _named("grain", edit["grains"]) if "grains" in edit else _named("spot", edit["spots"])
    if "into" in edit:
        return f"{what} merged into grain {edit['into']}"
    if edit["kind"] == "pin":
        return f"{what} pinned to grain {edit['grain']}"
    if "rules" in edit:
        rules = " or ".join(RULES[name].format(value) for name, value in edit["rules"].items())
        return f"{counted(len(edit['spots']), 'spot')} excluded for {rules}"
    if "frames" in edit:
        return (
            f"{counted(len(edit['spots']), 'spot')} excluded on {_named('frame', edit['frames'])}"
        )
    if "region" in edit:
        regions = edit["region"], *edit.get("more_regions", ())
        names = listed([state.setup.detectors[each["detector"]].name for each in regions])
        return (
            f"{counted(len(edit['spots']), 'spot')} excluded in a region of {names}, on all frames"
        )
    return f"{what} {'kept' if edit.get('kept') else VERBS[edit['kind']]}"


def curation_log(state: State) -> Iterator[str]:
    """Each edit that holds, in order, with a region's corners and all of a deletion's grains."""
    for edit in state.require_spots().active:
        words = edit_in_words(state, edit)
        if "region" in edit:
            corners = np.array(edit["region"]["corners"])
            (top, left), (bottom, right) = corners.min(0), corners.max(0)
            words += (
                f", within rows {top:.0f} to {bottom:.0f} and columns {left:.0f} to {right:.0f}"
            )
        if len(edit.get("grains", ())) > MOST_NAMED:
            words += f". They are {listed(list(map(str, edit['grains'])))}"
        if edit.get("lineage", state.lineage) != state.lineage:
            words += ". This has lapsed, since the grains were numbered anew"
        yield f"{words[0].upper()}{words[1:]}."


def _about_measurement(state: State) -> Iterator[str]:
    setup, (shortest_A, longest_A) = state.setup, state.setup.wavelength_A
    beam = {"neutron": "neutron beam", "xray": "X-ray beam"}.get(setup.radiation or "", "beam")
    frames = counted(len(setup.omega_deg), "frame")
    if scan := state.experiment.scan:
        steps = " × ".join(f"{1000 * abs(step):g}" for step in scan.step_mm)
        frames = "A raster scan of {} × {} points".format(*scan.shape) + f" in steps of {steps} µm"
    else:
        frames = f"A Laue measurement of {frames}"
    band = f"{shortest_A:.3g} to {longest_A:.3g} Å"
    if setup.radiation == "xray":
        band = f"{KEV_ANGSTROM / longest_A:.3g} to {KEV_ANGSTROM / shortest_A:.3g} keV"
    detectors = counted(len(setup.detectors), "detector")
    yield f"{frames} on {detectors} was made with a white {beam} of {band}."
    if state.detection:
        yield f"Spots were detected at a significance of {state.detection.threshold:g}σ or more."


def _about_fit(snapshot: Snapshot) -> Iterator[str]:
    state, attrs = snapshot.state, snapshot.state.fitted.attrs
    phases = listed([f"{each.name} ({each.group.xhm()})" for each in state.setup.phases])
    search = (
        "Sobol starts" if attrs["settings"].get("search") == "sobol" else "a pole-figure search"
    )
    version = attrs["versions"].get("napari-laueot", "")
    spots = counted(len(state.curated.ids), "spot")
    yield f"The {spots} were indexed as {phases} with napari-laueot {version}."
    found = f"Grains were found by {search}" if attrs["tries"] else "Given grains were taken"
    yield f"{found}, and refined together by matching spots with optimal transport [1]."
    yield (
        "The geometry was refined on the same data."
        if attrs["calibration"]
        else "The geometry was held as stated."
    )
    if state.fitted.quality.strained.any():
        yield "The deviatoric strain was refined."
    if marked := int(state.curated.marked.sum()):
        yield f"The user excluded {counted(marked, 'spot')}."
    if removed := len(state.curated.removed):
        yield f"The user deleted or merged {counted(removed, 'grain')}."


def _about_result(snapshot: Snapshot) -> Iterator[str]:
    if not len(snapshot.ids):
        return
    columns, share = snapshot.grain_columns, np.mean(snapshot.labels.grain >= 0)
    count = counted(
        len(set(snapshot.colour_ids(snapshot.ids).tolist())),
        "crystal" if snapshot.crystals else "grain",
    )
    turn_deg, shift_mm = (
        np.median(columns[f"sigma_{n}"]) for n in ("orientation_deg", "position_mm")
    )
    yield (
        f"The result is {count} with {share:.0%} of the spots, and a median standard error of "
        f"{turn_deg:.2g}° in orientation"
        + f" and {shift_mm:.2g} mm in position" * bool(shift_mm)
        + "."
    )
    if (shapes := snapshot.measured_shapes) and shapes.check:
        yield (
            f"The grains' shapes were fitted to the pixels of {shapes.check.frames} frames, "
            f"in cells of {1000 * shapes.step_mm[0]:,.1f} µm. Maps from two halves of the frames "
            f"agree in {shapes.check.agreement:.0%} of the cells."
        )


def methods(snapshot: Snapshot) -> str:
    """To paste into a paper. Its [1] is the `PAPER`."""
    return " ".join(
        [*_about_measurement(snapshot.state), *_about_fit(snapshot), *_about_result(snapshot)]
    )
