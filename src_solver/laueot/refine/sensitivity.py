"""How the residuals of a fit change with the set-up.

The slopes are differences of `model.rays` under a nudged set-up, so a new parameter of the set-up
needs no derivative of its own.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from laueot import tuning
from laueot.model import rays
from laueot.model.adjustments import NUDGE, Group, adjusted, detector_groups, motion_names
from laueot.model.geometry import Setup
from laueot.model.tables import normal_maps
from laueot.model.views import make_views, pole_rows
from laueot.refine.belief import Belief
from laueot.refine.gauss_newton import JointStep, strain_rotations
from laueot.refine.graph import columns_at, whitened


def _even_sample(is_seen: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At `most` so many of the marked slots (N, K) of each grain: the grain, the slot, and the
    place among those of its grain."""
    grain, slot = np.nonzero(is_seen)
    count = np.bincount(grain, minlength=len(is_seen))
    rank = np.arange(len(grain)) - (count.cumsum() - count)[grain]
    place = rank * np.minimum(count, most)[grain] // count[grain]
    kept = np.diff(grain * most + place, prepend=-1) > 0
    return grain[kept], slot[kept], place[kept]


class Sensitivity:
    """For R of the model spots that are seen, about `most` in all. Residuals are in units of the
    noise, and are weighted by the chance of the match.

    Attributes
    ----------
    residual : (2, R) the mean over each model spot's matches.
    of_grain : (11, 2, R) how far the residual shrinks for a unit of each of its grain's parameters.
        The five strains are among them, whether or not the fit has refined them.
    unit, start : (N, 11) as in a `JointStep`.
    is_rigid : (N,) whose strain the fit holds at 0.
    """

    def __init__(self, step: JointStep, belief: Belief, noise_rad: Tensor, most: int) -> None:
        self.step, graph, lit = step, step.graph, step.graph.lit
        self.setup, mass = graph.scene.setup, belief.probability.clone()
        mass[graph.pinned] = 0  # the user's word is no measurement
        weight = graph.edges.per_model(mass).view(graph.shape)
        is_seen = (weight > tuning.NEGLIGIBLE).cpu().numpy()
        # Where there is room for all, a large grain keeps all of its spots.
        if is_seen.sum() > most:
            most = max(most // graph.shape[0], tuning.SAMPLE_PER_GRAIN)
        self.grain, own_slot, self._place = _even_sample(is_seen, most)
        self._at = self.grain, own_slot
        self.frame, self.detector = np.divmod(lit.view[self._at], len(self.setup.detectors))

        grain, slot = (graph.tensor(each, torch.int64) for each in self._at)
        slots = grain * graph.shape[1] + slot
        self.weight = weight[grain, slot].double()
        self._scale = self.weight.sqrt() / noise_rad[grain]
        self._scatter = None if graph.scatter is None else graph.scatter[:, slots]
        pull = torch.stack([graph.edges.per_model(mass * each)[slots] for each in graph.residual])
        self.residual = pull / self.weight * self._scale

        self._offset_mm = lit.offset_mm[self._at].astype(float)
        self._local_mm, self._normal = self._unrolled(self._offset_mm), self._normals(self.setup)
        self._position_mm = self._columns(graph.grains.position_mm, self.grain)
        beam, pose, self._mismatch = self._trace(self.setup, self._local_mm)
        self._axes = rays.residual_axes(beam, self._normal, pose[1])

        self.is_rigid = step.unit[:, 6:].sum(1) == 0
        self.unit = pad(step.unit[:, :6], (0, 5), value=tuning.STRAIN_SPREAD)
        self.start = pad(step.start, (0, 11 - step.start.shape[1]))
        of_rigid = graph.jacobian[:, grain, :, slot].double()
        orientation = graph.tensor(graph.grains.orientation, torch.float64)[grain]
        rotation = strain_rotations(orientation, self._normal.T[:, None])[:, :, 0]
        jacobian = torch.cat([of_rigid, of_rigid[..., :3] @ rotation.mT], 2)
        self.of_grain = (jacobian * self.unit[grain, None]).permute(2, 1, 0) * self._scale

    def by_grain(self, rows: Tensor) -> Tensor:
        """(P, 2, R) as (N, P, room for the residuals of one grain), padded with zeros."""
        grain, place = (torch.from_numpy(each) for each in (self.grain, self._place))
        table = rows.new_zeros(len(self.step.unit), len(rows), 2, self._place.max(initial=0) + 1)
        table[grain, :, :, place] = rows.permute(2, 0, 1)
        return table.flatten(2)

    def _columns(self, table: np.ndarray, rows: np.ndarray) -> Tensor:
        return columns_at(table, rows, self.weight.device)

    def _unrolled(self, offset_mm: np.ndarray) -> Tensor:
        """(3, R) places on the detectors (R, 2), along each one's three axes."""
        local_mm = np.empty((len(offset_mm), 3))
        for index, detector in enumerate(self.setup.detectors):
            on = self.detector == index
            local_mm[on] = detector.unrolled_mm(offset_mm[on])
        return self.step.graph.tensor(local_mm.T, torch.float64)

    def _normals(self, setup: Setup) -> Tensor:
        """(3, R) in the sample frame, for the cells of this set-up."""
        graph = self.step.graph
        phases = zip(setup.phases, graph.poles, strict=True)
        vectors = np.concatenate([poles.hkl @ phase.reciprocal_axes for phase, poles in phases])
        rows = pole_rows(graph.poles, graph.grains.phase[self.grain], graph.lit.pole[self._at])
        maps = self._columns(normal_maps(graph.grains), self.grain)
        return rays.normalised((maps * self._columns(vectors, rows)).sum(1))

    def _trace(self, setup: Setup, local_mm: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The beam, the detector's pose, and the ray to each place less the model ray."""
        views = make_views(setup)
        pose = self._columns(views.pose, self.step.graph.lit.view[self._at])
        central = self._columns(views.beam, self.frame)
        beam = rays.incident_beam(central, self._position_mm, views.divergence_per_mm)
        normal = self._normal if setup.phases == self.setup.phases else self._normals(setup)
        point_mm = pose[0] + (local_mm[:, None] * pose[1:]).sum(0)
        measured = rays.measured_ray(point_mm, self._position_mm)
        return beam, pose, measured - rays.reflected_ray(beam, normal)

    def _slope(self, setup: Setup, local_mm: Tensor) -> Tensor:
        """(2, R) how far the residual shrinks, for each `NUDGE` that led to these."""
        shrunk = rays.residual_rad(self._axes, self._mismatch - self._trace(setup, local_mm)[2])
        shrunk = shrunk if self._scatter is None else whitened(shrunk, self._scatter)
        return shrunk * (self._scale / NUDGE)

    def _of_motions(self, groups: Sequence[Group]) -> Tensor:
        """(motions, 2, R) for groups of one kind that all make each motion at once."""
        motions = NUDGE * np.eye(len(motion_names(self.setup, groups[0])))
        setups = (adjusted(self.setup, dict.fromkeys(groups, each)) for each in motions)
        return torch.stack([self._slope(setup, self._local_mm) for setup in setups])

    @cached_property
    def _of_own_detector(self) -> Tensor:
        return self._of_motions(detector_groups(self.setup))

    def of_group(self, group: Group) -> Tensor:
        """(motions, 2, R) like `of_grain`."""
        if group.kind == "detector":
            return self._of_own_detector * self.step.graph.tensor(self.detector == group.which)
        if group.kind == "distortion":
            return self._of_distortion(group.which)
        return self._of_motions([group])

    @cached_property
    def _of_places(self) -> Tensor:
        """(2, 1, 2, R) for a unit of distortion along the rows and the columns, at every spot."""
        half_mm = self.step.graph.scene.views.extent_mm[self.detector, :2]
        nudges_mm = NUDGE * tuning.DISTORTION * np.eye(2)[:, None] * half_mm
        places_mm = (self._unrolled(self._offset_mm + each) for each in nudges_mm)
        return torch.stack([self._slope(self.setup, each) for each in places_mm])[:, None]

    def _of_distortion(self, index: int) -> Tensor:
        terms = self.setup.detectors[index].distortion_terms(self._offset_mm).T
        own = self.step.graph.tensor(terms * (self.detector == index), torch.float64)
        return (own[:, None] * self._of_places).flatten(0, 1)
