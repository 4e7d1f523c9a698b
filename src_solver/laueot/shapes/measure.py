"""The grains' shapes from the frames. Two maps are fitted, each to every other frame. Each is
checked on the other's frames, and the result is their mean."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.stats import qmc

from laueot import tuning
from laueot.model.geometry import Setup
from laueot.model.grain_map import Check, Shapes
from laueot.model.solution import ModelSpots
from laueot.runtime.progress import Progress
from laueot.runtime.workers import thread_map
from laueot.shapes.cells import Cells
from laueot.shapes.descent import Descent
from laueot.shapes.ellipsoids import Ellipsoids
from laueot.shapes.labels import compared, confidence_in, labelled
from laueot.shapes.lights import Lights, lights_of
from laueot.shapes.pixels import best_model, pixel_variance
from laueot.shapes.projector import Blur, Cloud, as_points
from laueot.shapes.sheets import Frame, Sheet, cutouts, packed
from laueot.shapes.start import Start, ball_radius_mm, ellipsoid_map, first_grid

log = logging.getLogger(__name__)

MOST_PIXELS = 5e7  # of all sheets together
FULL_WIDTH = 2.355  # of a Gaussian at half its height, in σ

Reader = Callable[[int, int], Frame]  # by detector and frame
Half = Sequence[Sequence[Sheet]]  # groups of frames, each with a sheet for each detector


@dataclass(frozen=True)
class Measurement:
    """What the shapes are fitted to. The `model` spots each have the `intensity` to expect."""

    setup: Setup
    model: ModelSpots
    read: Reader
    device: str
    progress: Progress


def _chosen_frames(setup: Setup, lights: Lights, binning: np.ndarray) -> np.ndarray:
    """As many as a grain's shape needs and the memory allows, evenly spread."""
    frames = np.unique(lights.frame)
    whole = sum(
        np.prod(each.shape) / size**2 for each, size in zip(setup.detectors, binning, strict=True)
    )
    pixels = min(whole, np.prod(2 * lights.reach_px, 1).sum() / len(frames))
    spots = len(lights.frame) / len(frames) / len(np.unique(lights.grain))
    count = max(
        int(min(tuning.SHAPE_SPOTS / spots, MOST_PIXELS / pixels)), 2 * tuning.SHAPE_SUBSETS
    )
    return frames[np.unique(np.arange(count) * len(frames) // count)]


def _halves(
    task: Measurement, lights: Lights, frames: np.ndarray, binning: np.ndarray, grains: int
) -> tuple[Half, Half]:
    def sheets_of(group: np.ndarray) -> Iterator[Sheet]:
        for detector, size in enumerate(binning.tolist()):
            lit = (
                np.flatnonzero((lights.frame == each) & (lights.detector == detector))
                for each in group
            )
            views = (
                (task.read(detector, lights.frame[rows[0]]), rows) for rows in lit if len(rows)
            )
            if parts := [
                part for frame, rows in views for part in cutouts(frame.binned(size), lights, rows)
            ]:
                yield packed(parts, lights, grains, task.device)

    count, groups = 2 * min(tuning.SHAPE_SUBSETS, len(frames) // 2), list[list[Sheet]]()
    for sheets in thread_map(lambda first: list(sheets_of(frames[first::count])), range(count)):
        groups.append(sheets)
        task.progress("Reading the frames", len(groups) / count)
    return groups[::2], groups[1::2]


def _descend(
    task: Measurement, start: Start, halves: Sequence[Half], blurs: Sequence[Blur]
) -> list[Descent]:
    """The map of each half: first with cells of twice the size, and then with the final ones."""
    cells, log_share = ellipsoid_map(start, first_grid(start), task.device)
    share, done = log_share.new_tensor(start.volume_share), 0
    fits = [Descent(cells, log_share, start.centres_mm, share, blurs) for _ in halves]

    def advance(step: int, half: int) -> None:
        sheets = halves[half][step % len(halves[half])]
        if step < tuning.SHAPE_SUBSETS:  # until each reflection has its scale
            fits[half].fit_reflections(sheets, with_blur=False)
        else:
            fits[half].step(sheets, with_blur=step % 3 == 0)

    for level, steps in enumerate(tuning.SHAPE_STEPS):
        if level:
            cells = cells.halved(torch.stack([fit.log_share for fit in fits]))
            starts = zip(cells.start, fits, strict=True)
            fits = [
                Descent(cells, each, start.centres_mm, share, fit.blurs) for each, fit in starts
            ]
        for step in range(done, done := done + steps):
            task.progress("Fitting the shapes", step / sum(tuning.SHAPE_STEPS))
            list(thread_map(partial(advance, step), range(len(halves))))
    return fits


def _balls(volume_mm3: np.ndarray, device: str) -> list[Cloud]:
    even = qmc.Sobol(3, rng=0).random_base2(11) * 2 - 1
    even = even[np.square(even).sum(1) < 1]
    weight = torch.full((len(even),), 1 / len(even), device=device)
    return [
        Cloud(as_points(radius_mm * even, device), weight)
        for radius_mm in ball_radius_mm(volume_mm3)
    ]


def _unseen_misfits(
    sheets: Sequence[Sheet], rivals: Sequence[Sequence[Cloud]], blurs: Sequence[Blur]
) -> np.ndarray:
    """(R + 1,) the sum of χ² for each of R `rivals`, and the pixels that any of them lights. Each
    fits the reflections' scales and shifts for itself, and all have the same variances."""
    sums = np.zeros(len(rivals) + 1)
    for sheet in sheets:
        models = torch.stack(
            [best_model(sheet, each, blurs[sheet.detector], steps=2) for each in rivals]
        )
        is_lit = models.amax(0) > tuning.OUTLIER_SIGMAS * sheet.variance.sqrt()
        squares = (sheet.image - models) ** 2 / pixel_variance(sheet, sheet.image)
        sums += [*squares[:, is_lit].sum(1).tolist(), int(is_lit.sum())]
    return sums


def _kind(chi2: dict[str, float]) -> str:
    """The finest that is clearly better than all the coarser ones."""
    if chi2["voxels"] < (1 - tuning.SHAPE_GAIN) * min(chi2["ellipsoids"], chi2["balls"]):
        return "voxels"
    return (
        "ellipsoids" if chi2["ellipsoids"] < (1 - tuning.SHAPE_GAIN) * chi2["balls"] else "estimate"
    )


def _cropped(
    kind: str,
    cells: Cells,
    label: np.ndarray,
    confidence: np.ndarray,
    ellipsoids: Ellipsoids,
    check: Check,
) -> Shapes:
    """To the filled cells and one more, and with z first."""
    grid, filled = cells.grid.halved(), np.nonzero(label >= 0)
    box = tuple(slice(max(each.min() - 1, 0), each.max() + 2) for each in filled)
    origin_mm = grid.centres_mm(np.array([each.start for each in box]))
    row, confidence = (np.ascontiguousarray(each[box].T) for each in (label, confidence))
    return Shapes(
        kind, row, origin_mm, np.full(3, grid.cell_mm), confidence, ellipsoids.covariance, check
    )


def measure_shapes(task: Measurement, start: Start, ellipsoids: Ellipsoids) -> Shapes | None:
    """For at least `FEWEST_ANGLES`. None, if no map predicts the spots better than balls do."""
    blur_px2, count = np.nan_to_num(ellipsoids.blur_px2, nan=1), len(start.centres_mm)
    cell_px = start.cell_mm * np.nan_to_num(ellipsoids.px_per_mm)
    binning = np.maximum(np.sqrt(blur_px2), cell_px).round().clip(1).astype(int)
    lights = lights_of(
        task.setup, task.model, start.centres_mm, ellipsoids.covariance, start.search_mm2, binning
    )
    frames = _chosen_frames(task.setup, lights, binning)
    halves = _halves(task, lights, frames, binning, count)
    blurs = [
        Blur(max(each, 1 / 6)).binned(size) for each, size in zip(blur_px2, binning, strict=True)
    ]
    fits = _descend(task, start, halves, blurs)

    task.progress("Checking the shapes", 0)
    cells, log_shares = fits[0].cells, torch.stack([fit.log_share for fit in fits])
    total_mm3 = float(cells.volumes(log_shares.mean(0)).sum()) * start.cell_mm**3
    plain_cells, plain = ellipsoid_map(start, cells.grid, task.device, total_mm3)
    plainer = (
        Descent(plain_cells, plain, start.centres_mm, plain, blurs).clouds(),
        _balls(total_mm3 * start.volume_share, task.device),
    )
    sums = sum(
        thread_map(
            lambda h: _unseen_misfits(
                halves[1 - h][0], [fits[h].clouds(), *plainer], fits[h].blurs
            ),
            (0, 1),
        )
    )
    chi2 = dict(
        zip(("voxels", "ellipsoids", "balls"), (sums[:-1] / max(sums[-1], 1)).tolist(), strict=True)
    )
    log.info("On frames that were left out, χ² a pixel is %s", chi2)
    if (kind := _kind(chi2)) == "estimate":
        return None

    task.progress("Checking the shapes", 0.5)
    label = (
        labelled(cells, fits[0].settled(log_shares))
        if kind == "voxels"
        else labelled(plain_cells, plain)
    )
    if label.max() < 0:
        return None
    agreement, apart = compared(*thread_map(partial(labelled, cells), log_shares))
    learnt = np.array(
        [
            [[core, *halos] for core, halos in map(Blur.binned, fit.blurs, 1 / binning)]
            for fit in fits
        ]
    ).mean(0)
    learnt[:, 0] = np.sqrt(learnt[:, 0])
    resolution_mm = max(
        FULL_WIDTH * np.nanmin(learnt[:, 0] / ellipsoids.px_per_mm), 2 * start.cell_mm
    )
    check = Check(
        len(frames),
        chi2,
        float(resolution_mm),
        agreement,
        apart * start.cell_mm / 2,
        learnt.tolist(),
    )
    return _cropped(kind, cells, label, confidence_in(label, cells, log_shares), ellipsoids, check)
