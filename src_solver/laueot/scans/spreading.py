"""The search in a raster scan. A point nearly always shows crystals that other points show too, so
each find is tried on all points at once, and a point is searched only if it has spots left."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from laueot import tuning
from laueot.compare.description import Description, Task
from laueot.compare.loop import decide, improve
from laueot.indexing import last_fit
from laueot.matching.neighbours import Places
from laueot.matching.scene import Scene
from laueot.model.adjustments import detectors_differ
from laueot.model.crystal import misorientation_deg
from laueot.model.geometry import Setup
from laueot.model.stage import at_points
from laueot.proposals.removal import removals
from laueot.report.equivalents import STANDARD
from laueot.rounds import find_grains, leftovers, search_once, with_more
from laueot.search.candidates import Candidate, Matcher, as_places, best_first
from laueot.search.single_grain import Pool

log = logging.getLogger(__name__)


def _in_usual_setting(setup: Setup, grain: Candidate, known: Sequence[Candidate]) -> Candidate:
    """Of its equivalent orientations, the nearest to a `known` grain of the same crystal or, if
    there is none, the standard one."""
    phase, others = setup.phases[grain.phase], [g for g in known if g.phase == grain.phase]
    references = np.r_[[STANDARD], as_places(others).matrix]
    apart_deg = misorientation_deg(phase, grain.orientation[None], references)[0]
    reference = references[apart_deg.argmin() if apart_deg.min() < tuning.CLOSE_DEG else 0]
    settings = grain.orientation @ phase.symmetry
    return replace(
        grain, orientation=settings[np.einsum("sab,ab->s", settings, reference).argmax()]
    )


def _alone(scene: Scene, frame: int) -> tuple[Scene, np.ndarray]:
    """One frame as a scene of its own, and the number that each of its spots has in the scan's."""
    numbers = np.flatnonzero(scene.frame == frame)
    spots = replace(scene.spots[scene.source[numbers]], frame=np.zeros(len(numbers), int))
    alone = Scene(at_points(scene.setup, np.array([frame])), spots, None, scene.views.blind)
    return alone, numbers[alone.source]


def index_point(scene: Scene, task: Task, frame: int) -> list[Candidate]:
    """The grains of one frame, with nothing known beforehand."""
    task = Task(replace(task.settings, calibrate=False))
    found = find_grains(Description.empty(_alone(scene, frame)[0]), task)
    if task.settings.grain_count != "auto":
        found = last_fit(found, task, is_searched=True)
    return [replace(each, frame=frame) for each in found.grains]


def _search_point(whole: Description, task: Task, frame: int, pool: Pool) -> list[Candidate]:
    """Among the spots that are left on one frame, with the noise and the spacings of the scan."""
    scene, numbers = _alone(whole.scene, frame)
    weight = np.bincount(pool.spot, pool.weight * pool.free, len(whole.scene))[numbers]
    matcher = Matcher(scene, whole.poles, whole.noise_rad)
    empty = Description(scene, whole.poles, whole.noise_rad, effort=whole.effort)
    rng = np.random.default_rng([task.settings.seed, len(whole.grains), frame])
    found = search_once(empty, Task(task.settings), matcher, matcher.pool(weight), rng)[1]
    return [replace(each, frame=frame) for each in found]


class _Spread:
    """The grains that have been found so far, and the orientations that have been tried.

    Attributes
    ----------
    frames : those that may get grains.
    tried : of each phase, the orientations that have been tried on all of those.
    """

    def __init__(
        self, matcher: Matcher, pool: Pool, frames: np.ndarray, tried: list[list[np.ndarray]]
    ) -> None:
        self.matcher, self.pool, self.frames = matcher, pool, frames
        self.found: list[Candidate] = []
        self.tries = 0
        self.tried = tried

    def spots_left(self) -> np.ndarray:
        """On each of the `frames`."""
        scene, pool = self.matcher.scene, self.pool
        left = pool.weight * pool.free
        return np.bincount(scene.frame[pool.spot], left, len(scene.views.beam))[self.frames]

    def admit(self, fits: Sequence[Candidate]) -> list[Candidate]:
        """Each meets its twins and its other settings first, since it may come from across a
        boundary."""
        matcher, width_rad = self.matcher, math.radians(tuning.SAME_GRAIN_DEG)
        admitted = []
        for fit in best_first(each for each in fits if each.log_odds > tuning.DECISIVE):
            claim = matcher.assess(self.pool, fit)
            if claim.candidate.log_odds > tuning.DECISIVE:  # or a better fit has taken its spots
                best = matcher.best_relative(self.pool, matcher.strong[fit.phase], fit, width_rad)
                claim = claim if best is fit else matcher.assess(self.pool, best)
            if claim.is_accepted:
                admitted.append(claim.candidate)
                self.pool = self.pool.without(claim.spots)
        self.found += admitted
        self.pool = matcher.thinned(self.pool)
        return admitted

    def _is_new(self, grain: Candidate) -> bool:
        phase, tried = self.matcher.scene.setup.phases[grain.phase], self.tried[grain.phase]
        apart_deg = misorientation_deg(
            phase, grain.orientation[None], np.reshape(tried, (-1, 3, 3))
        )
        return bool((apart_deg > tuning.SAME_GRAIN_DEG).all())

    def _on_all_frames(self, grain: Candidate) -> list[Candidate]:
        frames = self.frames[self.spots_left() >= tuning.FEW_SPOTS]
        width_rad = max(math.radians(tuning.SAME_GRAIN_DEG), grain.width_rad)
        columns = grain.orientation, grain.position_mm, width_rad
        matrix, position_mm, widths_rad = (np.repeat([each], len(frames), 0) for each in columns)
        self.tried[grain.phase].append(grain.orientation)
        self.tries += len(frames)
        starts, poles = Places(matrix, position_mm, widths_rad, frames), self.matcher.strong
        return self.matcher.refine_many(self.pool, poles[grain.phase], grain.phase, starts)

    def spread(self, grains: Sequence[Candidate]) -> None:
        """Try these on all frames, and then what they turn into, as far as a crystal bends."""
        while grains:
            fits = [
                fit for each in grains if self._is_new(each) for fit in self._on_all_frames(each)
            ]
            grains = self.admit(fits)


class _Points:
    """Which of some `frames` to search next."""

    def __init__(self, frames: np.ndarray) -> None:
        self.frames, self.searches = frames, 0
        self.is_open = np.ones(len(frames), bool)

    def neediest(self, left: np.ndarray, has_grain: np.ndarray) -> int | None:
        """One that has no grain, or more spots `left` than the others make likely. The first few
        are taken whatever they show."""
        usual = np.median(left[has_grain]) if has_grain.any() else 0.0
        is_wanted = ~has_grain | (left > usual + tuning.OUTLIER_SIGMAS * math.sqrt(usual + 1))
        is_wanted |= self.searches < tuning.SEARCHED_POINTS
        is_wanted &= self.is_open & (left > tuning.WITNESSES)
        if not is_wanted.any():
            return None
        point, self.searches = int((left * is_wanted).argmax()), self.searches + 1
        self.is_open[point] = False
        return int(self.frames[point])


def _search_points(whole: Description, task: Task, search: _Spread, points: _Points) -> None:
    """Until none is in need. With no noise to go by, each search is a whole indexing: those end
    with the first that has grains, or once a few have failed."""
    setup, fruitful = whole.scene.setup, []
    while whole.noise_rad or not (search.found or points.searches >= 4 * tuning.SEARCHED_POINTS):
        known = [*whole.grains, *search.found]
        has_grain = np.isin(points.frames, [each.frame for each in known])
        task.progress("Indexing the scan", float(np.mean(has_grain | ~points.is_open)))
        if (frame := points.neediest(search.spots_left(), has_grain)) is None:
            break
        if whole.noise_rad:
            found = _search_point(whole, task, frame, search.pool)
        else:
            found = index_point(whole.scene, task, frame)
        if admitted := search.admit([_in_usual_setting(setup, each, known) for each in found]):
            search.spread(admitted)
            fruitful.append(frame)
    points.is_open |= np.isin(points.frames, fruitful)  # a fit will clear them for weaker grains


def find_in_scan(
    description: Description, task: Task, hints: Sequence[Candidate], frames: np.ndarray
) -> Description:
    """With the grains that these `frames` show besides the present ones: in rounds of search and
    fit, until one adds no grain. The `hints` are fitted first, which gives the noise."""
    points, count = _Points(frames), -1
    tried: list[list[np.ndarray]] = [[] for _ in description.poles]
    for _ in range(tuning.MAX_ROUNDS):
        survivors = decide(description, removals, task)
        # With no noise, since a grain whose strain is not yet refined needs wider matches.
        matcher, pool = leftovers(replace(description, noise_rad=None), survivors.grains, task)
        description, setup = survivors, survivors.scene.setup
        if len(description.grains) <= count:
            break
        count, search = len(description.grains), _Spread(matcher, pool, frames, tried)
        search.spread([*description.grains, *hints])
        if description.grains or not search.found:
            _search_points(description, task, search, points)
        log.info(
            "The scan shows %d more grains, after %d searches", len(search.found), points.searches
        )
        description.effort.tries += search.tries
        if not search.found:
            break
        description, hints = with_more(description, task, search.found), ()
        if detectors_differ(setup, description.scene.setup):
            tried, points = [[] for _ in tried], _Points(frames)
    return improve(description, task, [removals])
