"""A description of the spots (a set-up with its phases and grains), and how it is fitted."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from laueot import tuning
from laueot.compare.evidence import log_evidence
from laueot.compare.verdict import Verdict, judge
from laueot.matching.scene import Scene
from laueot.model.adjustments import Group
from laueot.model.crystal import Poles
from laueot.model.geometry import first_poles
from laueot.model.notes import Note, Reason
from laueot.model.settings import Settings
from laueot.model.solution import GainCurve
from laueot.model.tables import Grains, join_grains
from laueot.refine.joint_fit import Fit, fit_grains
from laueot.refine.spot_shapes import EVEN, Mix
from laueot.runtime.progress import Progress, silent
from laueot.runtime.workers import Workers, thread_map
from laueot.search.candidates import Candidate, as_candidates, as_grains, widths_rad
from laueot.search.estimate import useful_poles
from laueot.search.poles import Effort


@dataclass(frozen=True)
class Task:
    """What stays the same throughout.

    Attributes
    ----------
    pins : spots of the scene, and the grains that they must belong to.
    protected : so many of the first grains stay as they are, whatever their rivals.
    banned : grains that must not come back.
    """

    settings: Settings
    progress: Progress = silent
    workers: Workers = thread_map
    pins: Mapping[int, int] = field(default_factory=dict)
    protected: int = 0
    banned: Grains = field(default_factory=lambda: join_grains([]))


@dataclass(frozen=True)
class Description:
    """Once it is fitted, it has a `fit` and a `verdict` unless it has no grains.

    Attributes
    ----------
    free : the groups of the set-up's parameters that each fit refines.
    has_strain : whether each fit refines the grains' strains.
    notes : what accepted proposals have to tell the user.
    unreported : the evidence for crystals that explain spots, but are of no listed phase.
    """

    scene: Scene
    poles: Sequence[Poles]
    noise_rad: float | None
    grains: Sequence[Candidate] = ()
    free: tuple[Group, ...] = ()
    has_strain: bool = False
    mix: Mix = EVEN
    fit: Fit | None = None
    verdict: Verdict | None = None
    notes: tuple[Note, ...] = ()
    unreported: float = 0.0
    curve: GainCurve = field(default_factory=GainCurve)
    effort: Effort = field(default_factory=Effort)

    @staticmethod
    def empty(scene: Scene, free: tuple[Group, ...] = ()) -> Description:
        noise_rad = scene.setup.noise_deg and math.radians(scene.setup.noise_deg)
        return Description(scene, first_poles(scene.setup), noise_rad, free=free)

    def with_grains(self, grains: Sequence[Candidate]) -> Description:
        """Not fitted yet. That frees the last fit, which takes gigabytes in a crowd."""
        return replace(self, grains=grains, fit=None, verdict=None)

    def with_useful_poles(self) -> Description:
        return replace(self, poles=useful_poles(self.scene, self.poles, self.grains))

    def loosened(self, rows: np.ndarray) -> list[Candidate]:
        """Some grains, as starts for a fit under another set-up."""
        grains = (self.grains[n] for n in rows)
        return [replace(each, width_rad=tuning.OUTLIER_SIGMAS * each.width_rad) for each in grains]

    @cached_property
    def evidence(self) -> float:
        return self.unreported + (log_evidence(self.fit) if self.fit else 0.0)

    def has_note(self, *kinds: str) -> bool:
        return any(note.kind in kinds for note in self.notes)

    def reasons(self) -> np.ndarray:
        """(I,) the `Reason` of each spot of the scene."""
        if not (self.fit and self.verdict):
            return np.full(len(self.scene), Reason.UNEXPLAINED)
        likeliest = self.verdict.duplicates.reasons(self.verdict.spurious)
        return np.where(self.fit.assignment.holder < 0, likeliest, Reason.NONE)

    def is_convincing(self, margin: float = 1.0) -> bool:
        """Whether it has a complete grain that would not be rough with `margin` times its noise, or
        explains most of the brighter half of the spots. Rough ones need three quarters."""
        if not self.verdict:
            return False
        wider = [replace(each, width_rad=margin * each.width_rad) for each in self.grains]
        grains = zip(wider, self.verdict.grains, strict=True)
        if any(verdict.is_complete and not grain.is_rough for grain, verdict in grains):
            return True
        brightness = np.nan_to_num(self.scene.spots.intensity[self.scene.source])
        reasons = self.reasons()[brightness >= np.median(brightness)]
        needed = 0.75 if all(each.is_rough for each in wider) else 0.5
        return bool(np.mean(reasons != Reason.UNEXPLAINED) > needed)


def fit_jointly(description: Description, task: Task, once: bool = False) -> Description:
    """The paper's third stage, LaueOT, and the verdict on each grain. None is dropped here.
    `once` is as for `fit_grains`."""
    if not description.grains:
        return description
    scene, noise_rad = description.scene, widths_rad(description.grains)
    # A misplaced detector adds to the stated noise. To hold that then would lose every grain.
    stated_rad = math.radians(scene.setup.noise_deg or 0)
    is_held = not description.free and np.median(noise_rad) < tuning.MAX_UNDERSTATED * stated_rad
    fit = fit_grains(
        scene,
        description.poles,
        as_grains(description.grains),
        np.full_like(noise_rad, stated_rad) if is_held else noise_rad,
        replace(task.settings, strain=description.has_strain),
        task.progress,
        task.pins,
        learn_noise=not is_held,
        free=description.free,
        with_intensities=True,
        mix=description.mix,
        once=once,
    )
    verdict, noise_rad = judge(fit), fit.assignment.noise_rad
    log_odds = np.array([each.log_odds for each in verdict.grains])
    return replace(
        description,
        scene=fit.graph.scene,
        poles=fit.graph.poles,
        noise_rad=float(np.median(noise_rad)),
        grains=as_candidates(fit.graph.grains, noise_rad, log_odds),
        mix=fit.mix,
        fit=fit,
        verdict=verdict,
    )


def fit_with_poles(description: Description, task: Task) -> Description:
    """A better set-up shows finer spacings, which call for another fit."""
    fitted = fit_jointly(description, task)
    finer = fitted.with_useful_poles()
    if all(len(a.hkl) == len(b.hkl) for a, b in zip(fitted.poles, finer.poles, strict=True)):
        return fitted
    return fit_jointly(finer.with_grains(finer.grains), task)


def fit_alone(
    scene: Scene,
    grains: Sequence[Candidate],
    task: Task,
    free: tuple[Group, ...] = (),
    strain: bool = False,
) -> Fit:
    """A few grains by themselves, for a proposal that leaves the others' evidence as it is."""
    poles = useful_poles(scene, first_poles(scene.setup), grains)
    settings = Settings(device=task.settings.device, strain=strain)
    return fit_grains(scene, poles, as_grains(grains), widths_rad(grains), settings, free=free)
