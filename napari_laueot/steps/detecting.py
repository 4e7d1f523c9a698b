"""The spots of all the frames in a store."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache, partial
from itertools import filterfalse, islice

import numpy as np

from laueot.model.stage import stage_angles_deg
from laueot.model.tables import Spots, joined
from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers
from napari_laueot.detection.background import Background
from napari_laueot.detection.frame import (
    BLIND_CELLS,
    FIRST_WIDTHS_PX,
    MASK_INVERTED,
    blind_cells,
    learn_habits,
    with_still,
)
from napari_laueot.detection.search import Found, Habits, levelled, search
from napari_laueot.detection.settings import Detection
from napari_laueot.detection.still import frames_apart, subtract_still
from napari_laueot.detection.values import Corrections
from napari_laueot.steps.corrections import Shelf
from napari_laueot.store import groups, records
from napari_laueot.store.edits import Curation, carry_over, with_frames_moved
from napari_laueot.store.groups import Attrs
from napari_laueot.store.outdated import outdated
from napari_laueot.store.provenance import spot_inputs
from napari_laueot.store.state import State, StateReader

SAMPLE_FRAMES = 2  # that show a detector's habits, and its dead areas


def _is_blank(image: np.ndarray) -> bool:
    """One value throughout, as with a closed shutter. Its first row settles it for most others."""
    return bool((image[0] == image[0, 0]).all() and image.min() == image.max())


class FrameSearch:
    """One detector's frames, with what is known of its pixels. Two are equal if those are."""

    def __init__(self, state: State, detector: int, shelf: Shelf) -> None:
        state.require_import()
        if not state.root["frames"]:
            raise InputError(f"{state.path}: was made from a spot list, and has no images")
        if state.root.get("watched", {}).get("rewriting"):
            raise InputError(
                f"{state.path}: a watch is replacing its frames: wait for the update or, if the "
                "watch was stopped, repeat it"
            )
        self.images = groups.open_array(state.frames_group(detector), "image")
        stored, geometry = state.root["corrections"][detector], state.setup.detectors[detector]
        dark, flat, mask = (shelf.read(kind, stored.get(kind)) for kind in ("dark", "flat", "mask"))
        down_px, across_px = (geometry.hole_radius_mm / geometry.pixel_mm).tolist()
        radius_px = down_px if down_px == across_px else (down_px, across_px)
        self.corrections = Corrections(dark, flat, mask, radius_px)
        missing = state.root["missing_frames"][detector]
        present = np.delete(np.arange(len(state.setup.omega_deg)), missing)
        spread = np.arange(1, SAMPLE_FRAMES + 1) * len(present) // (SAMPLE_FRAMES + 1)
        self._present, self._samples = present.tolist(), present[np.unique(spread)].tolist()
        omega_deg = max(stage_angles_deg(state.setup).values(), key=np.ptp)[present]
        self._apart = present[frames_apart(omega_deg, int(np.prod(geometry.shape)))].tolist()
        source = state.frames_group(detector), state.root["fingerprint"]
        self._key = repr((source, stored, radius_px, self._apart))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FrameSearch) and self._key == other._key

    def _read(self, frame: int) -> np.ndarray:
        return groups.read_frame(self.images, frame)

    def learn(self, settings: Detection) -> tuple[Habits, np.ndarray]:
        """The detector's habits, and its blind cells."""
        frames = [self._read(frame) for frame in self._samples]
        if all(map(_is_blank, frames)):
            others = (self._read(frame) for frame in self._present if frame not in self._samples)
            frames = list(islice(filterfalse(_is_blank, others), SAMPLE_FRAMES))
        if not frames:
            habits = Habits(self.corrections, settings.width_px or FIRST_WIDTHS_PX[0], False)
            return habits, np.zeros((BLIND_CELLS, BLIND_CELLS), bool)
        habits = learn_habits(frames, settings, self.corrections)
        blind = blind_cells(frames, habits.corrections)
        return with_still(habits, map(self._read, self._apart)), blind

    def find(self, habits: Habits, threshold: float, frame: int) -> Found:
        if _is_blank(image := self._read(frame)):
            return Found(np.zeros((0, 2)), *np.zeros((3, 0)), *np.zeros((2, 0, 2, 2)))
        return search(image, habits, threshold)

    def preview(self, settings: Detection, frame: int) -> Found:
        """Learns the habits only once while the user steps through frames and thresholds."""
        return self.find(self.habits(settings), settings.threshold, frame)

    def habits(self, settings: Detection) -> Habits:
        return _remembered_habits(self, replace(settings, threshold=Detection.threshold))

    def unbinned_habits(self, settings: Detection, record: Attrs | None) -> Habits:
        """From the `record` that detection kept, if it is of a release that keeps one."""
        record = dict(record or _record(self.habits(settings)))
        corrections, has_still = self.corrections, record.pop("has_still")
        if record.pop("is_mask_inverted") and corrections.mask is not None:
            corrections = replace(corrections, mask=~corrections.mask)
        habits = replace(Habits(corrections, **record), binning=1)
        return with_still(habits, map(self._read, self._apart)) if has_still else habits

    def levelled(self, habits: Habits, frame: int) -> tuple[np.ndarray, Background]:
        """Without its background, its spikes and what stands still."""
        image, background = levelled(self._read(frame), habits)
        if habits.still is not None:
            subtract_still(image, habits.still)
        return image, background


@lru_cache(maxsize=4)
def _remembered_habits(frames: FrameSearch, settings: Detection) -> Habits:
    return frames.learn(settings)[0]


def _record(habits: Habits) -> Attrs:
    """All but the arrays."""
    names = "width_px", "despike", "sharpest_px", "dark_spots", "binning"
    return {name: np.asarray(getattr(habits, name)).item() for name in names} | {
        "has_still": habits.still is not None,
        "is_mask_inverted": MASK_INVERTED in habits.remarks,
    }


def _as_spots(found: Found, detector: int, frame: int) -> Spots:
    count = len(found.pixel)
    shapes = found.moments_px2.astype(np.float32), found.error_px2.astype(np.float32)
    view = np.full(count, detector), np.full(count, frame)
    return Spots(*view, found.pixel, found.intensity, *shapes)


def _detect(
    searches: Sequence[FrameSearch],
    habits: Sequence[Habits],
    threshold: float,
    frames: Sequence[Sequence[int]],
    progress: Progress,
    workers: Workers,
) -> list[Spots]:
    """Of these `frames` of each detector."""
    parts: list[Spots] = []
    for detector, wanted in enumerate(frames):
        find = partial(searches[detector].find, habits[detector], threshold)
        for frame, found in zip(wanted, workers(find, wanted), strict=True):
            parts.append(_as_spots(found, detector, frame))
            progress("Detecting spots", len(parts) / sum(map(len, frames)))
    return parts


@dataclass(frozen=True)
class Findings:
    """Spots that have been detected, and not yet stored. If a watch has moved frames, `moves` has
    the new number of each."""

    spots: Spots
    attrs: Attrs
    habits: Sequence[Habits]
    blind: np.ndarray
    moves: np.ndarray | None = None

    def within(self, state: State) -> State:
        """The run as it would be with these spots, and its edits carried over."""
        curation = Curation([], 0, len(self.spots))
        if state.curation and state.detected is not None:
            curation, old = state.curation, state.detected
            if self.moves is not None:
                curation = with_frames_moved(curation, self.moves)
                old = replace(old, frame=self.moves[old.frame])
            curation = carry_over(curation, old, self.spots)
        return replace(state, spots_attrs=self.attrs, detected=self.spots, curation=curation)

    def save(self, reader: StateReader, state: State) -> None:
        """For the holder of the lock."""
        curation = self.within(state).require_spots()
        records.write_spots(state.path, self.spots, curation, self.attrs, self.blind)
        reader.remember("spots", self.attrs["token"], self.spots)


def frame_searches(state: State) -> list[FrameSearch]:
    shelf = Shelf(state.path)
    return [FrameSearch(state, index, shelf) for index in range(len(state.setup.detectors))]


def _attrs(state: State, detection: Attrs) -> Attrs:
    watched = {"frames": state.root["watched"]["frames"]} if "watched" in state.root else {}
    return records.spots_attrs(detection, spot_inputs(state.root)) | watched


def find_all(state: State, settings: Detection, progress: Progress, workers: Workers) -> Findings:
    searches = frame_searches(state)
    progress("Measuring the spots' width", 0)
    habits, blind = zip(
        *workers(partial(FrameSearch.learn, settings=settings), searches), strict=True
    )
    frames = [range(len(state.setup.omega_deg))] * len(searches)
    spots = joined(_detect(searches, habits, settings.threshold, frames, progress, workers))
    used = asdict(settings) | {
        "measured_width_px": [each.width_px for each in habits],
        "habits": [_record(each) for each in habits],
        "remarks": [list(each.remarks) for each in habits],
        "versions": records.versions(),
    }
    return Findings(spots, _attrs(state, used), habits, np.array(blind))


def find_more(
    state: State, known: Findings, moves: np.ndarray, progress: Progress, workers: Workers
) -> Findings:
    """Of a watched run: with the frames searched that are new or have changed, under the habits
    that are `known`. `moves` has the new number of each known frame."""
    spots = replace(known.spots, frame=moves[known.spots.frame])
    used, frames, is_stale = known.attrs["detection"], [], np.zeros(len(spots), bool)
    for detector, marks in enumerate(state.root["watched"]["frames"]):
        searched = set(zip(moves.tolist(), known.attrs["frames"][detector], strict=True))
        frames.append([each[0] for each in enumerate(marks) if each not in searched])
        is_stale |= (spots.detector == detector) & np.isin(spots.frame, frames[-1])
    more = _detect(
        frame_searches(state), known.habits, used["threshold"], frames, progress, workers
    )
    return replace(known, spots=joined([spots[~is_stale], *more]), attrs=_attrs(state, used))


def _same(one: Spots, other: Spots) -> bool:
    return all(
        map(partial(np.array_equal, equal_nan=True), vars(one).values(), vars(other).values())
    )


def detect(reader: StateReader, settings: Detection, progress: Progress, workers: Workers) -> None:
    """Replace the spots, and carry the edits over. For the holder of the lock."""
    state = reader.read()
    findings = find_all(state, settings, progress, workers)
    if (
        state.detected is None
        or outdated(state, settings).spots
        or not _same(state.detected, findings.spots)
    ):
        findings.save(reader, state)  # and otherwise the fit stays up to date
