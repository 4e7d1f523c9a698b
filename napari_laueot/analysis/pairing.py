"""Which grain of one state of a sample is which of another, and how the sample was remounted.

In state b, a grain of state a has the orientation R exp(ω) U S and the position R (x + δ) + t.
R and t are the remounting, S is a symmetry, and ω and δ are the grain's own rotation and shift.
Their spreads are learnt, and have long tails, since a few grains move far more than the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from scipy.special import gammaln

from laueot import tuning
from laueot.model.crystal import Phase
from laueot.runtime.progress import Progress, silent
from napari_laueot.analysis.microstructure import Microstructure

FREEDOM = 2  # of Student's distribution
RIVALS = 12  # the nearest orientations that a grain may be paired with
ROUNDS = 12
VOTES, VOTERS = 500_000, (12, 60)  # the most votes, but from so many grains at least and at most
STARTS, DISTINCT_DEG = 3, 3.0  # for each size of a cluster of votes
FIRST_SPREAD_DEG = 1.0
SAME_CELL = 0.03  # the relative difference up to which phases of two names are one
AS_GOOD = 3.0  # the log odds within which another remounting is a rival


@dataclass(frozen=True)
class Pairing:
    """A remounting, and E possible pairs under it.

    Attributes
    ----------
    rotation, shift_mm
        R (3, 3) and t (3,).
    rows
        (E, 2) in a and in b.
    rotation_rad, own_shift_mm
        (E, 3) ω and δ, in the sample frame of a.
    evidence
        The log odds against two unrelated samples, less the Occam penalty of R and t.
    """

    rotation: np.ndarray
    shift_mm: np.ndarray
    rows: np.ndarray
    rotation_rad: np.ndarray
    own_shift_mm: np.ndarray
    probability: np.ndarray
    evidence: float
    is_remounted: bool
    is_ambiguous: bool = False  # another remounting pairs the grains otherwise, and as well


def _same_phase(phase: Phase, others: list[Phase]) -> int:
    """Its place among the `others`, or -1. It is known by its name, or else by its cell."""
    alike = [
        place
        for place, other in enumerate(others)
        if other.laue_class == phase.laue_class
        and np.allclose(other.cell, phase.cell, rtol=SAME_CELL)
    ]
    named = [place for place in alike if others[place].name == phase.name]
    return (named or [place for place in alike if others[place].group == phase.group] or [-1])[0]


def _both_signs(rotations: np.ndarray) -> np.ndarray:
    quaternions = Rotation.from_matrix(rotations.reshape(-1, 3, 3)).as_quat()
    return np.r_[quaternions, -quaternions]


def _log_student(residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """(E,) the log density of residuals (E, D), with this `variance` (E,) as its squared scale."""
    half = residual.shape[1] / 2
    peak = gammaln(FREEDOM / 2 + half) - gammaln(FREEDOM / 2)
    peak = peak - half * np.log(FREEDOM * np.pi * variance)
    squares = np.square(residual).sum(1) / variance
    return peak - (FREEDOM / 2 + half) * np.log1p(squares / FREEDOM)


def _learnt(
    residual: np.ndarray, stated: np.ndarray, spread: float, weight: np.ndarray
) -> tuple[np.ndarray, float]:
    """The robust mean (D,) of residuals (E, D), and their variance beyond the `stated` one (E,)."""
    squares, variance = np.square(residual).mean(1), stated + spread
    pull = weight / (FREEDOM * variance + residual.shape[1] * squares)
    usual = np.quantile(squares - stated, 0.5, weights=weight, method="inverted_cdf")
    return pull @ residual / pull.sum(), max(float(usual), 0.0)


def _match_probability(rows: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """(E,) by belief propagation over the one-to-one matchings, as for spots."""
    available = np.ones(len(odds))
    for _ in range(4):
        rivals = np.bincount(rows[:, 0], odds * available)[rows[:, 0]] - odds * available
        offer = odds / (1 + rivals.clip(0))
        available = 1 / (1 + (np.bincount(rows[:, 1], offer)[rows[:, 1]] - offer).clip(0))
    return offer * available / (1 + offer * available)


class _States:
    def __init__(self, a: Microstructure, b: Microstructure) -> None:
        self.a, self.b = a, b
        in_a = np.array([_same_phase(phase, list(a.phases)) for phase in b.phases])[b.grains.phase]
        self.phases = []  # each with its rows in a, its rows in b, and their equivalents' tree
        for phase, rows in a.by_phase():
            if len(theirs := np.flatnonzero(in_a == a.grains.phase[rows[0]])):
                tree = KDTree(_both_signs(b.grains.orientation[theirs] @ phase.symmetry[:, None]))
                self.phases.append((phase, rows, theirs, tree))
        has_places = np.ptp(b.grains.position_mm, axis=0).any()
        self.axes = (np.ptp(a.grains.position_mm, axis=0) > 0) & has_places

    def rivals(self, rotation: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows (E, 2) of possible pairs, b's orientations (E, 3, 3) in the settings that are
        nearest to a's, and how many grains of b chance would put into a cubic radian there (E,)."""
        parts = []
        for phase, rows, theirs, tree in self.phases:
            moved = Rotation.from_matrix(rotation @ self.a.grains.orientation[rows]).as_quat()
            count = min(RIVALS, len(theirs))
            chord, near = tree.query(moved, list(range(1, count + 1)))
            pairs = np.c_[rows.repeat(count), theirs[near.ravel() % len(theirs)]]
            # In a textured sample, the farthest rival is nearer than chance would have it.
            ball_rad3 = 4 / 3 * np.pi * (4 * np.arcsin(chord[:, -1] / 2) + 1e-9) ** 3
            even = len(theirs) * len(phase.symmetry) / (8 * np.pi**2)
            density = np.maximum((count - 1) / ball_rad3, even).repeat(count)
            first = np.unique(pairs, axis=0, return_index=True)[1]
            settings = Rotation.from_quat(tree.data[near.ravel()[first]]).as_matrix()
            parts.append((pairs[first], settings, density[first]))
        rows, settings, density = map(np.concatenate, zip(*parts, strict=True))
        return rows, settings, density

    def votes(self) -> list[np.ndarray]:
        """Remountings (3, 3) on which several voters agree. Each votes for every rotation that
        takes it onto a grain of b. They are large, but not all of one size, which may have gone."""
        most = max(tree.n for *_, tree in self.phases) // 2
        count = np.clip(VOTES // most, *VOTERS)
        voters = np.argsort(-self.a.volume_share)[:: max(len(self.a) // (2 * count), 1)][:count]
        parts = [
            (Rotation.from_quat(tree.data[: tree.n // 2]) * Rotation.from_matrix(each.T)).as_quat(
                True
            )
            for _, rows, _, tree in self.phases
            for each in self.a.grains.orientation[np.intersect1d(rows, voters)]
        ]
        if len(parts) < 2:
            return []
        votes, found = np.concatenate(parts), list[np.ndarray]()
        sizes = sorted({min(size, len(parts)) for size in (2, 3, 5, max(len(parts) // 3, 2))})
        half_turns = votes[votes[:, 3] < 0.1]  # whose neighbours may have the other sign
        for radius in KDTree(np.r_[votes, -half_turns]).query(votes, sizes)[0].T:
            for _ in range(STARTS):
                best = votes[radius.argmin()]
                radius[np.abs(votes @ best) > np.cos(np.radians(DISTINCT_DEG) / 2)] = np.inf
                if all(
                    abs(best @ each) < np.cos(np.radians(FIRST_SPREAD_DEG) / 2) for each in found
                ):
                    found.append(best)
        return list(Rotation.from_quat(found).as_matrix())

    def settled(self, rotation: np.ndarray, is_remounted: bool) -> Pairing:
        """Fitted by EM from this `rotation`, which stays unless `is_remounted`."""
        a, b, axes = self.a, self.b, self.axes
        shift_mm, paired = np.zeros(3), min(len(a), len(b)) / 2
        spread_rad2, spread_mm2 = (
            np.radians(FIRST_SPREAD_DEG) ** 2,
            a.grains.position_mm.var(0).max(),
        )
        for turn in range(ROUNDS):
            if turn % 4 == 0:
                rows, settings, density = self.rivals(rotation)
            i, j = rows.T
            own_rad = Rotation.from_matrix(
                rotation.T @ settings @ a.grains.orientation[i].mT
            ).as_rotvec()
            own_mm = (b.grains.position_mm[j] - shift_mm) @ rotation - a.grains.position_mm[i]
            rad2 = (
                np.radians(np.hypot(a.sigma_orientation_deg[i], b.sigma_orientation_deg[j])) ** 2
                / 3
            )
            mm2 = np.hypot(a.sigma_position_mm[i], b.sigma_position_mm[j]) ** 2 / 3
            rad2, mm2 = rad2 + 1e-12, mm2 + 1e-12

            # The odds of each pair against chance, which spreads grains evenly over a's box.
            log_ratio = _log_student(own_rad, rad2 + spread_rad2) - np.log(density)
            if axes.any() and turn:
                box_mm = np.sqrt(12 * (a.grains.position_mm.var(0)[axes] + np.median(mm2)))
                log_ratio += _log_student(own_mm[:, axes], mm2 + spread_mm2) + np.log(box_mm).sum()
            survives, is_new = (paired + 1) / (len(a) + 2), (len(b) - paired + 1) / (len(b) + 1)
            ratio = np.exp(log_ratio)
            probability = _match_probability(rows, ratio * survives / (1 - survives) / is_new)
            paired, weight = min(probability.sum(), len(a), len(b)), probability + 1e-300
            if turn < ROUNDS - 1:
                mean_rad, spread_rad2 = _learnt(own_rad, rad2, spread_rad2, weight)
                mean_mm, spread_mm2 = _learnt(own_mm, mm2, spread_mm2, weight)
                shift_mm = shift_mm + is_remounted * rotation @ mean_mm
                rotation = rotation @ Rotation.from_rotvec(is_remounted * mean_rad).as_matrix()
        of_grain = np.log(1 - survives + survives * np.bincount(i, ratio, len(a)))
        # R and t can make any one pair fit, so the best one does not count.
        penalty = is_remounted * (max(of_grain.max(), 0) + np.log(len(b)))
        evidence = float(of_grain.sum() - penalty)
        return Pairing(
            rotation, shift_mm, rows, own_rad, own_mm, probability, evidence, is_remounted
        )


def _sure_pairs(pairing: Pairing) -> set[tuple[int, int]]:
    return set(map(tuple, pairing.rows[pairing.probability > 0.5].tolist()))


def pair_grains(
    a: Microstructure, b: Microstructure, progress: Progress = silent
) -> Pairing | None:
    """The best of no remounting and of those that the grains vote for. None if the two states have
    no grain in common that chance would not give."""
    if not (len(a) and len(b) and (states := _States(a, b)).phases):
        return None
    progress("Finding the remounting", 0)
    found, starts = [states.settled(np.eye(3), is_remounted=False)], states.votes()
    if len(a) == len(b) == 1:  # one crystal is taken to be the same one
        return replace(found[0], probability=np.ones(1))
    for done, start in enumerate([np.eye(3), *starts]):
        progress("Pairing the grains", done / (len(starts) + 1))
        found.append(states.settled(start, is_remounted=True))
    most = max(each.evidence for each in found)
    if most < tuning.DECISIVE:
        return None
    good = [each for each in found if each.evidence > most - AS_GOOD]
    best = max(
        good, key=lambda each: each.evidence - Rotation.from_matrix(each.rotation).magnitude()
    )
    pairs = _sure_pairs(best)
    return replace(
        best, is_ambiguous=any(2 * len(pairs & _sure_pairs(g)) < len(pairs) for g in good)
    )
