"""How the residuals of a fit change with the set-up."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from laueot.fit.gauss_newton import JointStep
from laueot.model.adjustments import Part, adjusted, detector_parts, motion_names
from laueot.model.crystal import reciprocal_axes
from laueot.model.geometry import Setup, detector_pose, offset_to_lab_mm, unit, unrolled_mm
from laueot.model.stage import beams_at, lab_origins_mm, stage_rotations
from laueot.model.tables import normal_maps
from laueot.transport.belief import Belief

SEEN = 0.05  # a model spot with a smaller chance of a match is left out
ROWS_PER_GRAIN = 40  # are kept, however many grains there are
NUDGE = 1e-4  # of a motion's unit, for its derivative
DISTORTION = 0.005  # of a detector's half size
POWERS = [(a, degree - a) for degree in (2, 3) for a in range(degree + 1)]


class Sensitivity:
    """For R of the model spots that are seen, grain by grain. Residuals are in units of the noise,
    and are weighted by the chance of the match.

    Attributes
    ----------
    residual
        (R, 2) the mean over each model spot's matches.
    of_grain
        (R, 2, G) how far the residual shrinks for a unit of each of its grain's parameters.
    """

    def __init__(self, step: JointStep, belief: Belief, noise_rad: np.ndarray, most: int) -> None:
        self.step, graph = step, step.graph
        self.setup, mass = graph.scene.setup, belief.probability.clone()
        mass[graph.pinned] = 0  # the user's word is no measurement
        weight = graph.edges.per_model(mass).cpu().numpy()
        slots = np.flatnonzero(weight > SEEN)
        if len(slots) > (most := max(most, ROWS_PER_GRAIN * graph.shape[0])):
            slots = np.sort(np.random.default_rng(0).choice(slots, most, replace=False))
        self.grain, slot = np.divmod(slots, graph.shape[1])
        self.frame, self.detector = np.divmod(graph.view.ravel()[slots], len(self.setup.detectors))
        self.weight = weight[slots].astype(float)
        self._scale = (np.sqrt(self.weight) / noise_rad[self.grain])[:, None]
        pulls = [graph.edges.per_model(mass * each).cpu().numpy()[slots] for each in graph.offset]
        self.residual = np.array(pulls).T / self.weight[:, None] * self._scale
        jacobian = step.jacobian.cpu().numpy()[:, self.grain, :, slot]
        units = step.unit.cpu().numpy()[self.grain, None]
        self.of_grain = jacobian * units * self._scale[..., None]

        self._offset_mm = graph.offset_mm[self.grain, slot].astype(float)
        self._phase = graph.grains.phase[self.grain]
        first = np.cumsum([0, *(len(table.hkl) for table in graph.poles)])
        hkl = np.concatenate([table.hkl for table in graph.poles])
        self._hkl = hkl[first[self._phase] + graph.pole.ravel()[slots]].astype(float)
        self._sense = np.sign(graph.order.ravel()[slots])  # of the pole, as the graph has its axes
        self._scatter = None if graph.scatter is None else graph.scatter.cpu().numpy()[:, slots]
        self._points_mm = self._points(self._offset_mm)
        self._start_mm, self._beam, self._ray = self._rays(self.setup)

    def _points(self, offset_mm: np.ndarray) -> np.ndarray:
        points_mm = np.empty((len(offset_mm), 3))
        for index, detector in enumerate(self.setup.detectors):
            on = np.flatnonzero(self.detector == index)
            points_mm[on] = offset_to_lab_mm(detector, offset_mm.take(on, 0))
        return points_mm

    def _rays(self, setup: Setup) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(R, 3) each, in the lab frame: the grain's place, the beam there, and the model ray."""
        grains, stage = self.step.graph.grains, stage_rotations(setup).take(self.frame, 0)
        axes = np.array([reciprocal_axes(phase).T for phase in setup.phases])
        to_sample = normal_maps(grains) @ axes[grains.phase]
        normal = np.einsum("rab,rb->ra", to_sample.take(self.grain, 0), self._hkl)
        normal = unit(np.einsum("rab,rb->ra", stage, normal))
        position_mm = grains.position_mm.take(self.grain, 0) - lab_origins_mm(setup).take(
            self.frame, 0
        )
        start_mm = np.einsum("rab,rb->ra", stage, position_mm)
        beam = beams_at(setup, start_mm)
        return start_mm, beam, beam - 2 * np.einsum("ra,ra->r", normal, beam)[:, None] * normal

    @cached_property
    def _axes(self) -> np.ndarray:
        """(R, 2, 3) take a change of the ray to one of the residual."""
        outward = self._sense[:, None] * unit(np.cross(self._beam, self._ray) + 1e-12)
        within = np.cross(outward, self._ray)
        if self._scatter is not None:
            a, b, c = self._scatter[..., None]
            within, outward = within / a, (outward - b * within / a) / c
        return np.stack([within, outward], 1) * self._scale[..., None]

    @cached_property
    def _per_mm(self) -> np.ndarray:
        """(R, 2, 3) how far the residual shrinks as its spot's place moves along each lab axis."""
        path_mm = self._points_mm - self._start_mm
        length_mm = np.sqrt(np.einsum("ra,ra->r", path_mm, path_mm))[:, None, None]
        ray = path_mm[:, None] / length_mm
        along = np.einsum("ria,rja->rij", self._axes, ray)
        return (along * ray - self._axes) / length_mm

    def _slope(self, moved_mm: np.ndarray) -> np.ndarray:
        """(R, 2) how far the residual shrinks for each `NUDGE` that moves its spot's place so."""
        return np.einsum("ria,ra->ri", self._per_mm, moved_mm) / NUDGE

    @cached_property
    def _of_own_detector(self) -> np.ndarray:
        """(R, 2, 6). A place on a detector is a linear function of its centre and its axes."""
        parts = detector_parts(self.setup)
        moved = [adjusted(self.setup, dict.fromkeys(parts, each)) for each in NUDGE * np.eye(6)]
        slopes = np.empty((len(self.grain), 2, 6))
        for index, detector in enumerate(self.setup.detectors):
            on = np.flatnonzero(self.detector == index)
            poses = np.array([detector_pose(setup.detectors[index]) for setup in moved])
            change = (poses - detector_pose(detector)).reshape(6, 12) / NUDGE
            local = np.c_[np.ones(len(on)), unrolled_mm(detector, self._offset_mm.take(on, 0))]
            terms = np.einsum("rv,ria->riva", local, self._per_mm.take(on, 0))
            slopes[on] = (terms.reshape(-1, 12) @ change.T).reshape(-1, 2, 6)
        return slopes

    def of_part(self, part: Part) -> np.ndarray:
        """(R, 2, motions) like `of_grain`."""
        if part.kind == "detector":
            return self._of_own_detector * (self.detector == part.which)[:, None, None]
        slopes = []
        for motion in NUDGE * np.eye(len(motion_names(self.setup, part))):
            start_mm, _, ray = self._rays(adjusted(self.setup, {part: motion}))
            of_ray = np.einsum("ria,ra->ri", self._axes, ray - self._ray) / NUDGE
            slopes.append(of_ray + self._slope(self._start_mm - start_mm))
        return np.stack(slopes, -1)

    def of_distortions(self, detectors: Sequence[int]) -> np.ndarray:
        """(R, 2, 16 for each detector) for smooth distortions that no pose can mimic."""
        half_mm = self.step.graph.scene.views.extent_mm[self.detector, :2]
        down, across = (self._offset_mm / half_mm).T
        slopes = []
        for direction in NUDGE * DISTORTION * np.eye(2):
            points_mm = self._points(self._offset_mm + direction * half_mm)
            slopes.append(self._slope(points_mm - self._points_mm))
        terms = np.array([down, *(down**a * across**b for a, b in POWERS)]).T[:, None]
        own = np.concatenate([slope[..., None] * terms for slope in slopes], -1)
        return np.concatenate([own * (self.detector == n)[:, None, None] for n in detectors], -1)
