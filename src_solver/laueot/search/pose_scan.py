"""A detector's pose from one frame: many poses, each with a quick vote on the brightest spots.

The best are fitted together with their grain. All is in the lab frame, and seen from the origin.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from laueot.model.crystal import Poles, misorientation_deg, symmetry
from laueot.model.geometry import (
    BEAM,
    Detector,
    Setup,
    detector_axes,
    half_size_mm,
    rotation_matrix,
)
from laueot.model.stage import stage_rotations, stage_settings
from laueot.runtime.progress import Progress
from laueot.runtime.workers import thread_map
from laueot.search.candidates import Candidate, Matcher, untried
from laueot.search.families import frames_about, list_families
from laueot.search.rough import (
    MOST_ERROR,
    brightest,
    lab_normals,
    local_places_mm,
    posed,
    poses,
    spread_errors,
    turned_by_quarters,
)
from laueot.search.votes import SHARES, count_votes

FEW_SPOTS, MANY_SPOTS = 40, 300  # the brightest: of a crystal or two, and of a crowd
VOTING_SPOTS, FITTED_SPOTS = 45, 150  # model spots
SEEDS, SEED_FAMILIES, SEED_POLES = 5, 6, 72
CHANCE = 0.1  # that a spot meets a model spot, at the vote's tolerance
FEWEST_POSES, MOST_POSES, FINALISTS = 30, 1200, 20
ERROR_RANGE, POSES_PER_CELL = 3.3, 2
MOST_PAIRS = 5e9  # of a spot and a pole, over all the votes of one scan
DECISIVE = 100.0  # log odds, with which a pose needs no other scan
SAME_GRAIN_DEG = 3.0
NEIGHBOURS = 6  # that give the density of spots
OWN_SHARES = np.array([0.05, 0.15, 0.4, 0.8])[:, None]  # of the spots, that are the grain's
COOLING, FIT_STEPS = 0.8, 12
NUDGE = 1e-3


class Trial(NamedTuple):
    log_odds: float
    orientation: np.ndarray
    error: np.ndarray


class Proposal(NamedTuple):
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
        self.detector, self._local_mm = detector, local_places_mm(detector, pixel)
        self._half_mm = half_size_mm(detector)
        views, crystal = int(matcher.scene.views.live.sum()), matcher.scene.setup.phases[phase]
        self._poles: Poles = matcher.strongest(FITTED_SPOTS * views)[phase]
        normals, is_few = (
            lab_normals(detector, self._local_mm, np.zeros(6)),
            len(pixel) <= FEW_SPOTS,
        )
        voters = matcher.strongest(VOTING_SPOTS * views)[phase] if is_few else self._poles
        # No spot here is from planes so close that they need a shorter wave than the band has.
        finest_A = voters.band_A[0] / (2 * np.abs(normals[:, 0]).max())
        can_reflect = voters.spacing_A / voters.next_order[:, 0] > finest_A
        voters = voters.strongest(max(int(can_reflect.sum()), FEW_SPOTS))
        seed_poles = max(SEED_FAMILIES * len(symmetry(crystal)), SEED_POLES)
        self._families = list_families(crystal, voters, seed_poles)
        self._seeds = np.union1d(np.arange(SEEDS), _crossings(normals)[: 0 if is_few else SEEDS])
        radius_mm = KDTree(self._local_mm).query(self._local_mm, [NEIGHBOURS + 1])[0][:, 0]
        self._per_mm2 = NEIGHBOURS / (math.pi * radius_mm**2 * len(pixel) + 1e-9)
        area_sr = 1 / np.median(self._density(np.zeros(6)))
        self.tolerance_rad = math.sqrt(CHANCE * area_sr / math.pi / max(len(pixel), VOTING_SPOTS))

    def count_poses(self) -> int:
        """As many as bring one within the tolerance, if they can be afforded. What an error does
        to all normals alike is only a turn of the grain."""
        normal, *others = lab_normals(self.detector, self._local_mm, NUDGE * np.eye(4, 6, k=-1))
        slopes = (np.array(others) - normal).reshape(3, -1).T / NUDGE
        turns = np.cross(np.eye(3)[:, None], normal).reshape(3, -1).T
        slopes -= turns @ np.linalg.lstsq(turns, slopes)[0]
        spans_rad = ERROR_RANGE * np.linalg.svd(slopes, compute_uv=False) / math.sqrt(len(normal))
        wanted = POSES_PER_CELL * np.prod(1 + spans_rad / self.tolerance_rad)
        pairs = len(self._seeds) * self._families.polar_rad.size * len(normal)
        return int(np.clip(min(wanted, MOST_PAIRS / pairs), FEWEST_POSES, MOST_POSES))

    def _density(self, error: np.ndarray) -> np.ndarray:
        """(S,) of the spots' normals, per steradian and spot."""
        center_mm, axes = poses(self.detector, error)
        point_mm = center_mm + self._local_mm @ axes
        length_mm = np.linalg.norm(point_mm, axis=1)
        two_sines = np.linalg.norm(point_mm / length_mm[:, None] - BEAM, axis=1)
        depth_mm = length_mm if self.detector.bend_radius_mm else axes[2] @ center_mm
        return self._per_mm2 * length_mm**3 / depth_mm * 2 * two_sines

    def _model(self, orientation: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normals (K, 3) that give a model spot, and each one's share of the spots (K,)."""
        poles, (center_mm, axes) = self._poles, poses(self.detector, error)
        normal = poles.normal @ orientation.T
        normal *= -np.sign(normal[:, :1])
        first_order_A = -2 * poles.spacing_A * normal[:, 0]
        lowest = np.ceil(first_order_A / poles.band_A[1]).clip(0, poles.next_order.shape[1] - 1)
        order = poles.next_order[np.arange(len(normal)), lowest.astype(int)]
        is_lit = (order > 0) & (first_order_A >= order * poles.band_A[0])
        ray, ahead_mm = (BEAM - 2 * normal[:, :1] * normal) @ axes.T, axes @ center_mm
        if not self.detector.bend_radius_mm:
            offset_mm = ray[:, :2] * ahead_mm[2] / ray[:, 2:].clip(1e-9) - ahead_mm[:2]
            is_lit &= (np.abs(offset_mm) < self._half_mm).all(1)
        weight = (poles.spacing_A[is_lit] / order[is_lit]) ** 2
        return normal[is_lit], weight / (weight.sum() + 1e-9)

    def _match(
        self, orientation: np.ndarray, error: np.ndarray, width_rad: float
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The log likelihood ratio, each spot's nearest model normal (S, 3), and the probability
        (S,) that they match."""
        model, weight = self._model(orientation, error)
        if not len(model):
            return -math.inf, np.zeros((len(self._local_mm), 3)), np.zeros(len(self._local_mm))
        cosine = np.einsum("sa,ka->sk", lab_normals(self.detector, self._local_mm, error), model)
        nearest = cosine.argmax(1)
        ratio = weight[nearest] * np.exp((cosine.max(1) - 1) / width_rad**2)
        ratio /= 2 * math.pi * width_rad**2 * self._density(error)
        # A model spot has one spot at most.
        ratio /= np.maximum(np.bincount(nearest, ratio > 1)[nearest], 1)
        likelihood = 1 + OWN_SHARES * (ratio - 1)
        log_ratio = np.log(likelihood).sum(1)
        best = log_ratio.argmax()
        return log_ratio[best], model[nearest], OWN_SHARES[best] * ratio / likelihood[best]

    def vote(self, error: np.ndarray) -> Trial:
        """The best orientation under this error."""
        families, normals = self._families, lab_normals(self.detector, self._local_mm, error)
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
        for _ in range(FIT_STEPS):
            log_ratio, model, weight = self._match(orientation, error, width_rad)
            nudged = error + NUDGE * np.eye(6, k=-1)  # not the turn about the normal
            normal, *others = lab_normals(self.detector, self._local_mm, nudged)
            slopes = np.r_[np.cross(np.eye(3)[:, None], model), (normal - np.array(others)) / NUDGE]
            slopes = slopes / width_rad
            matrix = np.einsum("psa,s,qsa->pq", slopes, weight, slopes) + np.eye(8)
            vector = np.einsum("psa,s,sa->p", slopes, weight, (normal - model) / width_rad)
            log_odds = log_ratio - (np.linalg.slogdet(matrix)[1] + error @ error) / 2
            if log_odds > best[0].log_odds:
                best = Trial(log_odds, orientation, error), width_rad
            step = np.linalg.solve(matrix, vector - np.r_[0, 0, 0, error[:5]])
            orientation = rotation_matrix(step[:3]) @ orientation
            error = (error + np.append(step[3:], 0)).clip(-MOST_ERROR, MOST_ERROR)
            width_rad *= COOLING
        return best


def _distinct(setup: Setup, proposals: list[Proposal]) -> Iterator[Proposal]:
    """The best for each orientation."""
    seen: list[Candidate] = []
    for proposal in sorted(proposals, key=lambda each: -each.log_odds):
        phase, orientation = proposal.grain.phase, proposal.grain.orientation
        others = np.array([each.orientation for each in seen if each.phase == phase])
        apart_deg = misorientation_deg(
            setup.phases[phase], orientation[None], others.reshape(-1, 3, 3)
        )
        if (apart_deg > SAME_GRAIN_DEG).all():
            seen.append(proposal.grain)
            yield proposal


def scan_poses(matcher: Matcher, view: int, progress: Progress) -> list[Proposal]:
    """For the detector of this view, the best first."""
    scene = matcher.scene
    frame, index = divmod(view, len(scene.setup.detectors))
    pixel = scene.spots.pixel[brightest(scene, scene.view == view)]
    counts = (FEW_SPOTS, MANY_SPOTS)[: 1 + (len(pixel) > 1.5 * FEW_SPOTS)] * (
        len(pixel) > NEIGHBOURS
    )
    # On one frame, to turn a detector about the beam only turns the grains.
    stated = scene.setup.detectors[index]
    is_in_beam = abs(detector_axes(stated)[2, 0]) > 0.99
    only_others_tell = is_in_beam and stage_settings(scene.setup).any()
    turned = turned_by_quarters(stated) if only_others_tell or not is_in_beam else ()
    detectors = [stated, *turned]
    jobs = [
        (phase, _Frame(matcher, phase, detector, pixel[:count]))
        for count in counts
        for detector in detectors
        for phase in range(len(scene.setup.phases))
    ]
    to_sample, proposals = stage_rotations(scene.setup)[frame].T, []
    for done, (phase, spots) in enumerate(jobs):
        progress("Looking for the geometry", done / len(jobs))
        votes = thread_map(spots.vote, spread_errors(spots.count_poses()))
        trials = sorted(votes, key=lambda each: -each.log_odds)
        for (log_odds, orientation, error), width_rad in map(spots.fit, trials[:FINALISTS]):
            if width_rad:
                grain = untried(phase, to_sample @ orientation, (0.0, 0.0, 0.0), 3 * width_rad)
                proposals.append(Proposal(log_odds, posed(spots.detector, error), grain))
        if not only_others_tell and any(each.log_odds > DECISIVE for each in proposals):
            break
    return list(_distinct(scene.setup, proposals))
