"""The points of a watched scan that new frames leave as they are."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from laueot import tuning
from laueot.model.solution import Solution
from laueot.model.tables import rows_in
from napari_laueot.store.outdated import outdated
from napari_laueot.store.snapshot import rows_of
from napari_laueot.store.state import State


def _part_of_fit(state: State, frames: np.ndarray) -> Solution:
    """On these frames, with each one's grains in the order of their ids, and their shares of it."""
    fit, roster = state.fitted, state.fitted.roster
    rows = np.lexsort((roster.ids, roster.frame))
    rows = rows[np.isin(roster.frame[rows], frames)]
    ids, points = roster.ids[rows], len(np.unique(roster.frame))
    quality = rows_in(fit.quality, rows)
    share, error = points * quality.volume_share, points * quality.sigma_volume_share

    is_kept = np.isin(fit.model_spots.frame, frames)
    model = rows_in(fit.model_spots, is_kept)
    matches = rows_in(fit.matches, np.isin(state.curated.spots.frame, frames))
    model_spot = np.append(is_kept.cumsum() - 1, -1)[matches.model_spot]

    row = dict(zip(ids.tolist(), range(len(ids)), strict=True))
    notes = [
        replace(note, grains=tuple(row[each] for each in note.grains if each in row))
        for note in fit.notes
        if note.kind != "no grain"
    ]
    return Solution(
        state.setup,
        roster.grains[rows],
        replace(quality, volume_share=share, sigma_volume_share=error),
        replace(matches, grain=rows_of(ids, matches.grain), model_spot=model_spot),
        replace(model, grain=rows_of(ids, model.grain)),
        tuple(fit.attrs["d_min_A"]),
        fit.attrs["converged"],
        twins=tuple((row[a], row[b], law) for a, b, law in fit.attrs["twins"] if a in row),
        findings=tuple(notes),
        spectrum=np.array(fit.attrs["spectrum"]),
    )


def settled_points(before: State, now: State) -> tuple[np.ndarray, Solution] | None:
    """The frames, and their part of the last fit. The latest few are not among them, since the new
    points start from those. None if more has changed than that frames have come."""
    if not (before.fit and before.experiment.scan) or outdated(before).fit:
        return None
    old, new = before.curated.spots, now.curated.spots
    latest = np.unique(before.fitted.roster.frame)[-tuning.SEARCHED_POINTS :]
    frames = np.setdiff1d(old.frame, latest)
    old, new = old[np.isin(old.frame, frames)], new[np.isin(new.frame, frames)]
    if not np.isin(before.fitted.roster.frame, frames).any():
        return None
    return (frames, _part_of_fit(before, frames)) if np.array_equal(old.pixel, new.pixel) else None
