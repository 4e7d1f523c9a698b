"""From a run's fit and frames to its grain map."""

from __future__ import annotations

from dataclasses import replace
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np

from laueot import tuning
from laueot.model.grain_map import Shapes
from laueot.model.solution import ModelSpots
from laueot.model.stage import stage_settings
from laueot.model.tables import Spots, rows_in
from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers, thread_map
from napari_laueot.store.maps import MapRecord
from napari_laueot.store.outdated import has_current_map, map_inputs
from napari_laueot.store.snapshot import Snapshot, rows_of
from napari_laueot.store.state import State

if TYPE_CHECKING:  # The solver's modules load torch, which reading a run does not need.
    from laueot.shapes.sheets import Frame

HIDDEN_SIGMAS = 3.5  # of a marked spot


def estimate(snapshot: Snapshot, cells: int | None = None) -> Shapes:
    from laueot.shapes.estimate import CELLS, estimate_shapes

    size_mm = np.array(snapshot.state.setup.sample_size_mm)
    return estimate_shapes(
        snapshot.kept_grains.position_mm,
        snapshot.microstructure.volume_share,
        size_mm,
        cells or CELLS,
    )


def lit_reflections(snapshot: Snapshot) -> ModelSpots:
    """The model spots that have a spot, or should be as bright as some that do. Each has its
    grain's row, and the intensity to expect."""
    model, match = snapshot.state.fitted.model_spots, snapshot.labels.model
    measured = snapshot.measured_intensity
    intensity = np.fmax(model.intensity, measured)  # a fit comes down sooner than it climbs
    is_seen = np.isin(np.arange(len(measured)), match) & (intensity > 0)
    faintest = np.quantile(intensity[is_seen], tuning.NEGLIGIBLE) if is_seen.any() else np.inf
    model = replace(model, grain=rows_of(snapshot.ids, model.grain), intensity=intensity)
    return rows_in(model, (model.grain >= 0) & (is_seen | (intensity > faintest)))


def _hide(image: np.ndarray, spots: Spots, usual_px: float) -> None:
    from laueot.matching.parts import sigmas_apart

    for centre_px, moments_px2, has_shape in zip(
        spots.pixel, spots.moments_px2, spots.has_shape, strict=True
    ):
        moments = moments_px2 if has_shape else usual_px**2 * np.eye(2)
        reach_px = HIDDEN_SIGMAS * np.sqrt(moments.diagonal())
        ends = np.clip([centre_px - reach_px, centre_px + reach_px + 1], 0, image.shape)
        box = tuple(map(slice, *ends.astype(int)))
        apart = sigmas_apart(np.moveaxis(np.mgrid[box], 0, -1) - centre_px, moments)
        image[box][apart < HIDDEN_SIGMAS] = np.nan


class LevelledFrames:
    """A run's frames as detection sees them, without the spots that are marked."""

    def __init__(self, snapshot: Snapshot) -> None:
        from napari_laueot.steps.detecting import frame_searches

        state, settings = snapshot.state, snapshot.state.detection
        assert settings
        self._searches = frame_searches(state)
        self._marked = state.curated.spots[state.curated.marked]
        records = (state.spots_attrs or {})["detection"].get("habits", ())
        pairs = zip_longest(self._searches, records)
        self._habits = list(
            thread_map(lambda each: each[0].unbinned_habits(settings, each[1]), pairs)
        )

    def __call__(self, detector: int, frame: int) -> Frame:
        from laueot.shapes.sheets import Frame

        habits, marked = self._habits[detector], self._marked
        image, background = self._searches[detector].levelled(habits, frame)
        is_here = (marked.detector == detector) & (marked.frame == frame)
        _hide(image, marked[is_here], habits.width_px)
        rows, columns = (np.arange(size) // background.block for size in image.shape)
        variance = np.square(background.noise).take(rows, 0).take(columns, 1)
        return Frame(image, variance, background.gain)


def _measured(
    snapshot: Snapshot, device: str, progress: Progress, workers: Workers
) -> Shapes | str:
    """Or else why the shapes cannot be measured."""
    from laueot.shapes.ellipsoids import FEWEST_ANGLES, fit_ellipsoids
    from laueot.shapes.halves import Measurement
    from laueot.shapes.measure import measure_shapes
    from laueot.shapes.start import start_of

    state, grains, labels = snapshot.state, snapshot.kept_grains, snapshot.labels
    if not state.root["frames"]:
        return "a spot list has no frames"
    if not state.fit_has_these_spots:
        return "the spots were detected again after the fit"
    model, sample = lit_reflections(snapshot), snapshot.microstructure
    share, error = sample.volume_share, sample.sigma_volume_share
    if len(np.unique(stage_settings(state.setup)[model.frame])) < FEWEST_ANGLES:
        return f"shapes need spots at {FEWEST_ANGLES} or more angles of the stage"
    row = np.where(labels.model >= 0, rows_of(snapshot.ids, labels.grain), -1)
    ellipsoids = fit_ellipsoids(state.setup, grains, share, state.curated.spots, row, labels.model)
    if not ellipsoids:
        return "too few spots have a measured shape"
    if not (start := start_of(grains.position_mm, share, error, ellipsoids)):
        return "the grains are too small for their spots to show a shape"
    progress("Reading the frames", 0)
    task = Measurement(state.setup, model, LevelledFrames(snapshot), device, progress, workers)
    return (
        measure_shapes(task, start, ellipsoids)
        or "no shapes predict the spots better than balls do"
    )


def needs_map(state: State) -> bool:
    """A spot list has only an estimate, which is quicker to make than to store."""
    has_room = any(state.setup.sample_size_mm)
    return (
        bool(state.root["frames"])
        and has_room
        and not state.experiment.scan
        and not has_current_map(state)
    )


def make_map(
    snapshot: Snapshot, device: str, progress: Progress, workers: Workers = thread_map
) -> MapRecord:
    """Measured or, where it cannot be, estimated."""
    from laueot.indexing import check_device
    from laueot.shapes.estimate import NEEDS_POSITIONS

    state = snapshot.state
    if state.experiment.scan:
        raise InputError("a raster scan has maps of its surface, and no shapes to measure")
    if not any(state.setup.sample_size_mm):
        raise InputError(NEEDS_POSITIONS)
    made_from = map_inputs(state)
    check_device(device)
    progress("Measuring the grains' sizes", 0)
    if isinstance(shapes := _measured(snapshot, device, progress, workers), str):
        progress("Estimating the map", 0)
        shapes = replace(estimate(snapshot), remark=shapes)
    return MapRecord.of(shapes, snapshot.ids, made_from)
