"""The grains' shapes from the frames. Two maps are fitted, each to every other frame. Each is
checked on the other's frames, and the result is their mean."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch

from laueot import tuning
from laueot.model.grain_map import Check, Shapes
from laueot.runtime.workers import thread_map
from laueot.shapes.cells import Grid
from laueot.shapes.check import balls, best_kind, unseen_chi2
from laueot.shapes.descent import Descent, Guess
from laueot.shapes.ellipsoids import Ellipsoids
from laueot.shapes.halves import Half, Measurement, chosen_frames, read_halves
from laueot.shapes.labels import compared, confidence_in, labelled
from laueot.shapes.lights import lights_of
from laueot.shapes.projector import SPLAT_PX2, Blur
from laueot.shapes.sheets import Sheet
from laueot.shapes.start import Start, ellipsoid_map, first_grid

log = logging.getLogger(__name__)

FULL_WIDTH = 2.355  # of a Gaussian at half its height, in σ


class _Job(NamedTuple):
    """One step of one half, with all that has changed so far."""

    step: int
    half: int
    guess: Guess
    fitted: list[dict[str, Any]]  # of each of its sheets


def _sheets(halves: Sequence[Half], step: int, half: int) -> Sequence[Sheet]:
    return halves[half][step % len(halves[half])]


def _advance(descent: Descent, halves: Sequence[Half], job: _Job) -> _Job:
    """It changes nothing that it is given, so a cluster can repeat it if a worker dies."""
    step, half, guess, fitted = job
    pairs = zip(_sheets(halves, step, half), fitted, strict=True)
    sheets = [replace(sheet, **changes) for sheet, changes in pairs]
    if step < tuning.SHAPE_SUBSETS:  # until each reflection has its scale
        descent.fit_reflections(guess, sheets)
    else:  # The last steps are shorter, or their frames would have too much say.
        pace = min((sum(tuning.SHAPE_STEPS) - step) / (2 * tuning.SHAPE_SUBSETS), 1)
        guess = descent.step(guess, sheets, with_blur=step % 3 == 0, pace=pace)
    return _Job(step, half, guess, [sheet.fitted for sheet in sheets])


def _take_steps(
    task: Measurement, descent: Descent, halves: Sequence[Half], guesses: list[Guess], steps: range
) -> None:
    """Brings the `guesses` and the sheets of the `halves` forward."""
    # With one job ahead for each half, the next is drawn only once the last has come back.
    jobs = (
        _Job(step, half, guesses[half], [each.fitted for each in _sheets(halves, step, half)])
        for step, half in product(steps, range(len(halves)))
    )
    for done in task.workers(partial(_advance, descent, halves), jobs, ahead=len(halves)):
        guesses[done.half] = done.guess
        for sheet, changes in zip(_sheets(halves, *done[:2]), done.fitted, strict=True):
            vars(sheet).update(changes)
        task.progress("Fitting the shapes", done.step / sum(tuning.SHAPE_STEPS))


def _descend(
    task: Measurement, start: Start, halves: Sequence[Half], blurs: Sequence[Blur]
) -> tuple[Descent, list[Guess]]:
    """The map of each half: first with cells of twice the size, and then with the final ones."""
    cells, log_share = ellipsoid_map(start, first_grid(start), task.device)
    coarse_steps, steps = tuning.SHAPE_STEPS[0], sum(tuning.SHAPE_STEPS)
    guesses = [Guess(log_share, 0.0, blurs)] * len(halves)
    _take_steps(task, Descent(cells, start), halves, guesses, range(coarse_steps))
    cells = cells.halved(torch.stack([each.log_share for each in guesses]))
    guesses = [Guess(cells.start[n], 0.0, each.blurs) for n, each in enumerate(guesses)]
    _take_steps(task, descent := Descent(cells, start), halves, guesses, range(coarse_steps, steps))
    return descent, guesses


def _learnt_blurs(guesses: Sequence[Guess], binning: np.ndarray) -> np.ndarray:
    """(D, 3) as `Check.blur_px`."""
    blurs = [map(Blur.binned, each.blurs, 1 / binning) for each in guesses]
    return np.mean([[[core**0.5, *halos] for core, halos in each] for each in blurs], 0)


def _cropped(grid: Grid, label: np.ndarray, confidence: np.ndarray) -> tuple[np.ndarray, ...]:
    """To the filled cells and one more: as the arrays of `Shapes`, which have z first."""
    box = tuple(slice(max(each.min() - 1, 0), each.max() + 2) for each in np.nonzero(label >= 0))
    origin_mm = grid.centres_mm(np.array([each.start for each in box]))
    return label[box].T.copy(), origin_mm, np.full(3, grid.cell_mm), confidence[box].T.copy()


def measure_shapes(task: Measurement, start: Start, ellipsoids: Ellipsoids) -> Shapes | None:
    """For at least `FEWEST_ANGLES`. None, if no map predicts the spots better than balls do."""
    blur_px2 = np.nan_to_num(ellipsoids.blur_px2, nan=1).clip(SPLAT_PX2)
    cell_px = start.cell_mm * np.nan_to_num(ellipsoids.px_per_mm)
    binning = np.maximum(np.sqrt(blur_px2), cell_px).round().clip(1).astype(int)
    grains = start.centres_mm, ellipsoids.covariance, start.search_mm2
    lights = lights_of(task.setup, task.model, *grains, binning)
    frames = chosen_frames(task.setup, lights, binning)
    halves = read_halves(task, lights, frames, binning)
    blurs = [Blur(each).binned(size) for each, size in zip(blur_px2, binning, strict=True)]
    descent, guesses = _descend(task, start, halves, blurs)

    task.progress("Checking the shapes", 0)
    cells, log_shares = descent.cells, torch.stack([each.log_share for each in guesses])
    total_mm3 = float(cells.volumes(log_shares[0]).sum()) * start.cell_mm**3
    plain_cells, plain_map = ellipsoid_map(start, cells.grid, task.device, total_mm3)
    plain = Descent(plain_cells, start)
    plainer = plain.clouds(plain_map), balls(total_mm3 * start.volume_share, task.device)
    chi2 = unseen_chi2(descent, guesses, halves, plainer)
    log.info("On frames that were left out, χ² a pixel is %s", chi2)
    if (kind := best_kind(chi2)) == "balls":
        return None

    task.progress("Checking the shapes", 0.5)
    fit, maps = (descent, log_shares) if kind == "voxels" else (plain, plain_map[None])
    if (label := labelled(fit.cells, fit.settled(maps))).max() < 0:
        return None
    agreement, apart = compared(*thread_map(partial(labelled, cells), log_shares))
    blur_px, grid = _learnt_blurs(guesses, binning), cells.grid.halved()
    width_mm = FULL_WIDTH * float(np.nanmin(blur_px[:, 0] / ellipsoids.px_per_mm))
    resolution_mm = max(width_mm, 2 * start.cell_mm)
    check = Check(
        len(frames), chi2, resolution_mm, agreement, apart * grid.cell_mm, blur_px.tolist()
    )
    row, origin_mm, step_mm, confidence = _cropped(
        grid, label, confidence_in(label, cells, log_shares)
    )
    return Shapes(kind, row, origin_mm, step_mm, confidence, ellipsoids.covariance, check)
