"""The two things that the solver does: index spots, and refit given grains."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from laueot import tuning
from laueot.compare.description import Description, Task, fit_jointly
from laueot.compare.loop import improve
from laueot.matching.fixtures import find_fixtures
from laueot.matching.parts import heads_of, whole_spots
from laueot.matching.scene import Scene
from laueot.model.adjustments import changed_groups, detector_groups
from laueot.model.crystal import list_poles
from laueot.model.geometry import Setup
from laueot.model.notes import Reason
from laueot.model.settings import Settings
from laueot.model.solution import Solution
from laueot.model.tables import Grains, Spots, check_indices, join_grains, rows_in
from laueot.ot.prototypes import elbow
from laueot.proposals.ambiguity import other_settings
from laueot.proposals.distance import other_distance
from laueot.proposals.distortion import distortions
from laueot.proposals.flips import flipped_images
from laueot.proposals.lattice import is_about_cell, other_lattices
from laueot.proposals.parameters import free_parameters
from laueot.proposals.poses import other_poses
from laueot.proposals.related import related_orientations
from laueot.proposals.removal import removals
from laueot.proposals.reversal import reversed_axes
from laueot.proposals.slips import slips
from laueot.proposals.strain import least_strained, strains
from laueot.proposals.subgrains import swapped_spots
from laueot.proposals.unlisted import unlisted_lattices
from laueot.report.advice import with_advice
from laueot.report.equivalents import with_standard_equivalents
from laueot.report.solution import solution_of
from laueot.report.spot_errors import with_spot_errors
from laueot.rounds import find_grains, with_hints
from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress, silent
from laueot.runtime.workers import Workers, thread_map
from laueot.search.candidates import as_candidates
from laueot.search.estimate import likeliest_noise_rad
from laueot.whole_grains import with_whole_grains

MISTAKES = (other_distance, flipped_images, other_lattices)


@dataclass(frozen=True)
class Start:
    """Grains to fit. They all stay, in their order, however little speaks for them.

    Parameters
    ----------
    noise_deg, d_min_A
        Each grain's noise and each phase's smallest spacing, from an earlier solution.
    pins
        Spots, and the grains that they must belong to, both by their rows.
    search
        Also search the unexplained spots, for grains other than the `banned`.
    only_bare_frames
        In a raster scan, search only the frames that have no grain yet.
    hints
        In a raster scan, grains that may be on any frame. A search tries them first.
    stated
        The set-up as it was before an earlier calibration. What that changed stays free.
    reflection
        (I,) the same number for the spots that an earlier solution took for parts of one, else -1.
    """

    grains: Grains
    noise_deg: np.ndarray | None = None
    d_min_A: Sequence[float] | None = None
    pins: Mapping[int, int] = field(default_factory=dict)
    search: bool = False
    banned: Grains = field(default_factory=lambda: join_grains([]))
    hints: Grains = field(default_factory=lambda: join_grains([]))
    stated: Setup | None = None
    only_bare_frames: bool = False
    reflection: np.ndarray | None = None


def solve(
    setup: Setup,
    spots: Spots,
    start: Start,
    settings: Settings,
    excluded: np.ndarray | None = None,
    progress: Progress = silent,
    workers: Workers = thread_map,
    blind: np.ndarray | None = None,
) -> Solution:
    """Find or fit the grains, and then let each kind of proposal try to do better.

    `excluded` (I,) marks spots to leave out, and `blind` (D, B, B) each detector's dead cells.
    """
    with threadpool_limits(1, "blas"):  # its idle threads would spin on the cores that ours need
        head = np.arange(len(spots))
        if start.reflection is not None:
            head = heads_of(np.where(spots.has_shape, start.reflection, -1), spots.intensity)
        task = Task(settings, progress, workers)
        best, task, left_out = given_grains(setup, spots, start, task, excluded, blind, head=head)
        if start.search and len(best.scene):
            best = find_grains(best, task)
        if start.search and settings.calibrate is not False and not len(start.grains):
            # A new pose may show a slip.
            kinds = [reversed_axes, slips, *MISTAKES, removals, other_poses, slips]
            best = improve(best, task, kinds, _index_afresh)
        else:
            best = improve(best, task, [reversed_axes, *MISTAKES, removals])
        best, task, head = _with_parts_joined(best, task, spots, head, start.search)
        if start.search and settings.grain_count == "auto":
            best = improve(best, task, [related_orientations])
        best = last_fit(improve(best, task, [unlisted_lattices]), task, start.search)
        solution = with_advice(solution_of(best, left_out), best, task, start.stated or setup)
        solution = with_standard_equivalents(solution, len(start.grains))
        return with_spot_errors(replace(solution, matches=rows_in(solution.matches, head)), spots)


def _with_parts_joined(
    description: Description, task: Task, spots: Spots, head: np.ndarray, may_search: bool
) -> tuple[Description, Task, np.ndarray]:
    """As `with_whole_grains`. If the parts had crowded the free spots, it searches again."""
    if not description.fit:
        return description, task, head
    free = np.count_nonzero(description.fit.assignment.holder < 0)
    joined, task, head = with_whole_grains(description, task, spots, head)
    parts = len(description.scene) - len(joined.scene)
    if may_search and parts > (1 - tuning.STALE_SHARE) * free:
        joined, task, head = with_whole_grains(find_grains(joined, task), task, spots, head)
    return improve(joined, task, [removals]) if parts else joined, task, head


def check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device, dtype=torch.float64).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"device {device!r} cannot be used: {cause}") from None


def given_grains(
    setup: Setup,
    spots: Spots,
    start: Start,
    task: Task,
    excluded: np.ndarray | None,
    blind: np.ndarray | None,
    is_scan: bool = False,
    head: np.ndarray | None = None,
) -> tuple[Description, Task, np.ndarray]:
    """Those of `start`, under the set-up as it is stated or as a fit can mend it. Also the task
    with what `start` adds to it, and the `Reason` (I,) of each spot that is not in the scene.
    The spots with one `head` (I,) are one there."""
    settings = task.settings
    check_device(settings.device)
    if setup.source_distance_mm and settings.m_step == "alternating":
        raise InputError("a point source needs the joint M-step")
    check_indices("a spot's detector", spots.detector, len(setup.detectors))
    check_indices("a spot's frame", spots.frame, len(setup.omega_deg))
    check_indices("a grain's phase", start.grains.phase, len(setup.phases))
    left_out = find_fixtures(setup, spots)
    left_out[list(start.pins)] = Reason.NONE
    if excluded is not None:
        left_out[excluded] = Reason.MARKED
    is_out = left_out > 0
    if head is not None:
        spots, is_out = whole_spots(spots, head), is_out | (head != np.arange(len(head)))
    scene, place = Scene(setup, spots, is_out, blind, is_scan), np.full(len(spots), -1)
    place[scene.source] = np.arange(len(scene))
    pins = {int(place[spot]): n for spot, n in start.pins.items() if place[spot] >= 0}
    task = replace(task, pins=pins, protected=len(start.grains), banned=start.banned)

    free = () if settings.calibrate is False else changed_groups(start.stated or setup, setup)
    if settings.calibrate:
        free = tuple(dict.fromkeys([*detector_groups(setup), *free]))
    return _with_given(Description.empty(scene, free), task, start), task, left_out


def _with_given(empty: Description, task: Task, start: Start) -> Description:
    scene, setup = empty.scene, empty.scene.setup
    if start.d_min_A is not None:
        phases = zip(setup.phases, start.d_min_A, strict=True)
        poles = [list_poles(each, setup.wavelength_A, each.d_min_A or d) for each, d in phases]
        empty = replace(empty, poles=poles)
    if not len(start.grains):
        return empty
    if not len(scene):
        raise InputError(
            "there are no spots left to fit the grains to: undo, or include some again"
        )
    rigid = replace(start.grains, strain=np.zeros_like(start.grains.strain))
    if start.noise_deg is None:
        given = as_candidates(rigid, likeliest_noise_rad(scene, empty.poles, rigid))
    else:
        given = as_candidates(rigid, np.radians(start.noise_deg))
    description = empty.with_grains(given)
    if start.d_min_A is None:
        description = description.with_useful_poles()
    return improve(fit_jointly(description, task), task, [free_parameters, swapped_spots])


def _index_afresh(proposed: Description, task: Task) -> Description:
    """Under another set-up, if one of any proposed grains is accepted there. With so much freedom
    chance can fit a few spots, so the grains must also be convincing."""
    empty = Description.empty(proposed.scene, proposed.free)
    empty.effort.tries = proposed.effort.tries
    description = improve(with_hints(empty, task, proposed.grains), task, [removals])
    if proposed.unreported > max(description.evidence, 0):
        return empty  # that is of one crystal, so more grains must not outvote it
    if description.grains or not proposed.grains:
        description = find_grains(description, task)
    if not description.is_convincing(margin=2):
        return empty
    return improve(description, task, [*MISTAKES, removals])


def _with_cells_judged_again(description: Description, task: Task) -> Description:
    """A distortion or a wrong setting passes for a deformed cell, until it is mended."""
    notes = tuple(note for note in description.notes if not is_about_cell(note))
    if notes == description.notes:
        return description
    return improve(replace(description, notes=notes), task, [other_lattices])


def last_fit(description: Description, task: Task, is_searched: bool) -> Description:
    """With any strain, which comes last because five more parameters flatter a doubtful grain.

    After a search, also with the count that was asked for in place of the verdict's, and with each
    grain in the setting that its intensities favour.
    """
    count, curve = task.settings.grain_count, description.curve
    if is_searched and count != "auto" and not task.protected:
        chosen = curve.candidates[: elbow(curve.gain) if count == "elbow" else count]
        description = description.with_grains(as_candidates(chosen, description.noise_rad or 0))
    elif is_searched and description.fit and not description.fit.converged:
        description = description.with_grains(description.grains)
    description = improve(description, task, [distortions, strains])
    if description.has_strain:  # smaller residuals show smaller faults
        description = improve(description, task, [least_strained, free_parameters, distortions])
        if is_searched and count == "auto":
            description = improve(description, task, [removals])
    description = _with_cells_judged_again(description, task)
    return improve(description, task, [other_settings]) if is_searched else description


def index(
    setup: Setup,
    spots: Spots,
    settings: Settings | None = None,
    *,
    excluded: np.ndarray | None = None,
    progress: Progress = silent,
) -> Solution:
    """Find the grains that explain `spots`, apart from those marked in `excluded` (I,)."""
    start = Start(join_grains([]), search=True)
    return solve(setup, spots, start, settings or Settings(), excluded, progress)


def refit(
    setup: Setup,
    spots: Spots,
    grains: Grains,
    settings: Settings | None = None,
    *,
    excluded: np.ndarray | None = None,
    progress: Progress = silent,
) -> Solution:
    """Fit given grains. They all stay, in their order, however little speaks for them."""
    return solve(setup, spots, Start(grains), settings or Settings(), excluded, progress)
