"""A detector's pose from one frame: many poses, each with a quick vote on the brightest spots.

The best are fitted together with their grain. All is in the lab frame, and seen from the origin.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from laueot import tuning
from laueot.matching.reflections import visible
from laueot.model.adjustments import NUDGE
from laueot.model.crystal import Poles, misorientation_deg
from laueot.model.geometry import BEAM, Detector, Setup, rotation_matrix
from laueot.model.likelihood import match_density, normal_equations
from laueot.model.stage import stage_rotations, stage_settings
from laueot.model.views import make_views
from laueot.runtime.progress import Progress
from laueot.runtime.workers import thread_map
from laueot.search import rough
from laueot.search.candidates import Candidate, Matcher
from laueot.search.families import frames_about, list_families
from laueot.search.votes import SHARES, count_votes


class Trial(NamedTuple):
    log_odds: float
    orientation: np.ndarray
    error: np.ndarray


class Pose(NamedTuple):
    log_odds: float
    detector: Detector
    grain: Candidate


def _crossings(normals: np.ndarray) -> np.ndarray:
    """The spots (S,), those on the most and fullest zones first. They have low indices."""
    local = normals @ frames_about(normals)
    azimuth_deg = np.degrees(np.arctan2(local[..., 1], local[..., 0])).astype(int) % 180
    count = np.array([np.bincount(each, minlength=180) for each in azimuth_deg])
    in_line = count + np.roll(count, 1, 1)
    expected = ndimage.uniform_filter1d(in_line.astype(float), 15, mode="wrap")
    return np.argsort(-(np.maximum(in_line - expected, 0) ** 3 / (expected + 1) ** 1.5).sum(1))


class _Frame:
    """Some spots of one view, against one phase."""

    def __init__(self, matcher: Matcher, phase: int, detector: Detector, pixel: np.ndarray) -> None:
        self.detector, self._local_mm = detector, rough.local_places_mm(detector, pixel)
        setup, views = matcher.scene.setup, int(matcher.scene.views.live.sum())
        at_rest = Setup(setup.phases, setup.wavelength_A, (detector,), (0.0,), (0.0, 0.0, 0.0))
        self._views, few = make_views(at_rest), tuning.POSE_SPOTS[0]
        self._poles: Poles = matcher.strongest(tuning.FIT_SPOTS * views)[phase]
        normals = rough.lab_normals(detector, self._local_mm, np.zeros(6))
        is_few, voting = len(pixel) <= few, 0.3 * tuning.FIT_SPOTS
        voters = matcher.strongest(voting * views)[phase] if is_few else self._poles
        # No spot here is from planes so close that they need a shorter wave than the band has.
        finest_A = voters.band_A[0] / (2 * np.abs(normals[:, 0]).max())
        can_reflect = voters.spacing_A / voters.next_order[:, 0] > finest_A
        voters = voters.strongest(max(int(can_reflect.sum()), few))
        crystal, seeds = setup.phases[phase], tuning.WITNESSES
        # Six general families of poles, or more where the symmetry is low.
        self._families = list_families(crystal, voters, 6 * max(len(crystal.symmetry), 12))
        self._seeds = np.union1d(np.arange(seeds), _crossings(normals)[: 0 if is_few else seeds])
        neighbours = tuning.DENSITY_NEIGHBOURS
        radius_mm = KDTree(self._local_mm).query(self._local_mm, [neighbours + 1])[0][:, 0]
        self._per_mm2 = neighbours / (math.pi * radius_mm**2 * len(pixel) + 1e-9)
        area_sr = 1 / np.median(self._density(np.zeros(6)))
        self.tolerance_rad = math.sqrt(tuning.CHANCE * area_sr / math.pi / max(len(pixel), voting))

    def count_poses(self) -> int:
        """As many as bring two within the tolerance, if they can be afforded. What an error does
        to all normals alike is only a turn of the grain."""
        errors = NUDGE * np.eye(4, 6, k=-1)
        normal, *others = rough.lab_normals(self.detector, self._local_mm, errors)
        slopes = (np.array(others) - normal).reshape(3, -1).T / NUDGE
        turns = np.cross(np.eye(3)[:, None], normal).reshape(3, -1).T
        slopes -= turns @ np.linalg.lstsq(turns, slopes)[0]
        rms_rad = np.linalg.svd(slopes, compute_uv=False) / math.sqrt(len(normal))
        spans_rad = 2 * rough.MOST_ERROR[0] * rms_rad
        wanted = 2 * np.prod(1 + spans_rad / self.tolerance_rad)
        pairs = len(self._seeds) * self._families.polar_rad.size * len(normal)
        return int(np.clip(min(wanted, tuning.MOST_VOTE_PAIRS / pairs), *tuning.POSE_COUNTS))

    def _density(self, error: np.ndarray) -> np.ndarray:
        """(S,) of the spots' normals, per steradian and spot."""
        center_mm, axes = rough.poses(self.detector, error)
        point_mm = center_mm + self._local_mm @ axes
        length_mm = np.linalg.norm(point_mm, axis=1)
        two_sines = np.linalg.norm(point_mm / length_mm[:, None] - BEAM, axis=1)
        depth_mm = length_mm if self.detector.bend_radius_mm else axes[2] @ center_mm
        return self._per_mm2 * length_mm**3 / depth_mm * 2 * two_sines

    def _model(self, orientation: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normals (K, 3) that give a model spot, and each one's share of the spots (K,)."""
        pose = np.vstack(rough.poses(self.detector, error))[None]
        views = self._views._replace(pose=np.ascontiguousarray(pose))
        lit = visible(views, self._poles, orientation[None], np.zeros((1, 3)))[1]
        normal = self._poles.normal[lit.pole] @ orientation.T * np.sign(lit.order)[:, None]
        return normal, lit.spacing_A**2 / (lit.spacing_A @ lit.spacing_A + 1e-9)

    def _match(
        self, orientation: np.ndarray, error: np.ndarray, width_rad: float
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The log likelihood ratio, each spot's nearest model normal (S, 3), and the probability
        (S,) that they match."""
        model, weight = self._model(orientation, error)
        if not len(model):
            return -math.inf, np.zeros((len(self._local_mm), 3)), np.zeros(len(self._local_mm))
        cosine = rough.lab_normals(self.detector, self._local_mm, error) @ model.T
        nearest, shares = cosine.argmax(1), np.array(tuning.OWN_SHARES)[:, None]
        ratio = weight[nearest] * match_density(2 - 2 * cosine.max(1), width_rad)
        ratio /= self._density(error)
        # A model spot has one spot at most.
        ratio /= np.maximum(np.bincount(nearest, ratio > 1)[nearest], 1)
        likelihood = 1 + shares * (ratio - 1)
        log_ratio = np.log(likelihood).sum(1)
        best = log_ratio.argmax()
        return log_ratio[best], model[nearest], shares[best] * ratio / likelihood[best]

    def vote(self, error: np.ndarray) -> Trial:
        """The best orientation under this error."""
        families, normals = self._families, rough.lab_normals(self.detector, self._local_mm, error)
        frames, most, turn = count_votes(normals, self._seeds, families, self.tolerance_rad, 5)
        trials = []
        for stage in range(len(SHARES)):
            seed, family = np.unravel_index(most[:, stage].argmax(), most[:, stage].shape)
            orientation = families.orientation(int(family), frames[seed], turn[seed, stage, family])
            log_ratio = self._match(orientation, error, self.tolerance_rad / 2)[0]
            trials.append(Trial(log_ratio, orientation, error))
        return max(trials, key=lambda trial: trial.log_odds)

    def fit(self, start: Trial) -> tuple[Trial, float]:
        """Annealed Gauss-Newton on the orientation and the pose. Returns the best state, with its
        log odds once the parameters are paid for, and the width of its matches."""
        _, orientation, error = start
        best, width_rad = (start._replace(log_odds=-math.inf), 0.0), self.tolerance_rad / 1.5
        while width_rad > self.tolerance_rad / 20:
            log_ratio, model, weight = self._match(orientation, error, width_rad)
            nudged = error + NUDGE * np.eye(6, k=-1)  # not the turn about the normal
            normal, *others = rough.lab_normals(self.detector, self._local_mm, nudged)
            slopes = np.r_[np.cross(np.eye(3)[:, None], model), (normal - np.array(others)) / NUDGE]
            weight = weight.repeat(3)[None] / width_rad**2
            pull = weight * (normal - model).ravel()
            matrix, vector = normal_equations(slopes.reshape(8, -1), weight, pull)
            matrix += np.eye(8)
            log_odds = log_ratio - (np.linalg.slogdet(matrix)[1] + error @ error) / 2
            if log_odds > best[0].log_odds:
                best = Trial(log_odds, orientation, error), width_rad
            step = np.linalg.solve(matrix, vector[:, 0] - np.r_[0, 0, 0, error[:5]])
            orientation = rotation_matrix(step[:3]) @ orientation
            error = (error + np.append(step[3:], 0)).clip(-rough.MOST_ERROR, rough.MOST_ERROR)
            width_rad *= tuning.COOLING
        return best


def _distinct(setup: Setup, found: list[Pose]) -> Iterator[Pose]:
    """The best for each orientation."""
    seen: list[Candidate] = []
    for pose in sorted(found, key=lambda each: -each.log_odds):
        phase, orientation = pose.grain.phase, pose.grain.orientation
        others = np.array([each.orientation for each in seen if each.phase == phase])
        others = others.reshape(-1, 3, 3)
        apart_deg = misorientation_deg(setup.phases[phase], orientation[None], others)
        if (apart_deg > tuning.CLOSE_DEG).all():
            seen.append(pose.grain)
            yield pose


def scan_poses(matcher: Matcher, view: int, progress: Progress) -> list[Pose]:
    """For the detector of this view, the best first."""
    scene = matcher.scene
    frame, index = divmod(view, len(scene.setup.detectors))
    pixel = scene.spots.pixel[rough.brightest(scene, scene.view == view)]
    if len(pixel) <= tuning.DENSITY_NEIGHBOURS:
        return []
    counts = tuning.POSE_SPOTS[: 1 + (len(pixel) > 1.5 * tuning.POSE_SPOTS[0])]
    # On one frame, to turn a detector about the beam only turns the grains.
    stated = scene.setup.detectors[index]
    is_in_beam = abs(stated.axes[2, 0]) > 0.99
    only_others_tell = is_in_beam and stage_settings(scene.setup).any()
    turned = rough.turned_by_quarters(stated) if only_others_tell or not is_in_beam else ()
    detectors = [stated, *turned]
    choices = product(counts, detectors, range(len(scene.setup.phases)))
    jobs = [(phase, _Frame(matcher, phase, each, pixel[:count])) for count, each, phase in choices]
    to_sample, found = stage_rotations(scene.setup)[frame].T, []
    for done, (phase, spots) in enumerate(jobs):
        progress("Looking for the geometry", done / len(jobs))
        votes = thread_map(spots.vote, rough.spread_errors(spots.count_poses()))
        trials = sorted(votes, key=lambda each: -each.log_odds)
        fits = map(spots.fit, trials[: 4 * tuning.WITNESSES])
        for (log_odds, orientation, error), width_rad in fits:
            if width_rad:
                grain = Candidate(phase, to_sample @ orientation, (0.0, 0.0, 0.0), 3 * width_rad)
                detector = spots.detector.posed(*rough.poses(spots.detector, error))
                found.append(Pose(log_odds, detector, grain))
        if not only_others_tell and any(each.log_odds > tuning.CLEAR for each in found):
            break
    return list(_distinct(scene.setup, found))
