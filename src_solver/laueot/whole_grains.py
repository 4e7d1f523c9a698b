"""One crystal is one grain, however many spots each of its reflections is listed as.

The search makes a grain of each piece of a crystal, and of each knot of its streaks. Those grains
are joined, the parts of each reflection are added up, and the fit goes on with the sums. That
changes the spots themselves, so the evidence cannot judge it as it does a proposal.
"""

import logging
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from laueot import tuning
from laueot.compare.description import Description, Task, fit_jointly
from laueot.compare.loop import Proposal, proposed
from laueot.matching.parts import heads_of, nearest_on_sheet, sigmas_apart, whole_spots
from laueot.matching.scene import Scene
from laueot.model.forward import predict
from laueot.model.geometry import triple
from laueot.model.relations import aligned, close_pairs
from laueot.model.solution import ModelSpots
from laueot.model.tables import Spots, principal_axes
from laueot.search.candidates import Candidate, as_grains

log = logging.getLogger(__name__)


def _are_one_streak(one: Spots, other: Spots) -> bool:
    """Whether the spots of two grains usually touch, and are long in the direction that they do."""
    nearest = nearest_on_sheet(other, one)[:, 0]
    one, other = one[nearest[nearest >= 0]], other[nearest >= 0]
    if len(other) < tuning.FEW_SPOTS:
        return False
    step_px, moments_px2 = other.pixel - one.pixel, one.moments_px2 + other.moments_px2
    apart = sigmas_apart(step_px, moments_px2)
    elongation = np.hypot(*step_px.T) / apart / principal_axes(moments_px2)[1]
    return bool(np.mean((apart < tuning.TOUCHING_SIGMAS) & (elongation > tuning.STREAKED)) > 0.5)


def _crystals(description: Description, spots: Spots, holder: np.ndarray) -> np.ndarray:
    """(N,) the same number for the grains of one crystal: those of one streak, and those whose
    orientations agree within their errors and within the breadth of their spots."""
    assert description.verdict
    setup, grains = description.scene.setup, as_grains(description.grains)
    variance = description.verdict.covariance[:, :3, :3].trace(0, 1, 2)
    distances_mm = np.linalg.norm([each.center_mm for each in setup.detectors], axis=1)
    rad_per_px = np.min([each.pixel_mm.max() for each in setup.detectors] / distances_mm)
    breadth_rad = rad_per_px * np.median(principal_axes(spots.moments_px2)[1])

    def are_one(rows: np.ndarray) -> bool:
        one, other = aligned(setup.phases[grains.phase[rows[0]]], grains[rows]).orientation
        error_rad = tuning.REACH_SIGMAS * np.sqrt(variance[rows].sum())
        is_same = Rotation.from_matrix(one.T @ other).magnitude() < min(error_rad, breadth_rad / 2)
        return bool(is_same) or _are_one_streak(*(spots[holder == row] for row in rows))

    pairs = np.array(list(filter(are_one, close_pairs(setup, grains))), int).reshape(-1, 2)
    links = coo_array((np.ones(len(pairs)), pairs.T), (len(grains),) * 2)
    return connected_components(links, directed=False)[1]


def _mean_grain(description: Description, rows: np.ndarray, light: np.ndarray) -> Candidate:
    """Of the grains in these `rows`, each weighted by its `light`. It has the first's setting."""
    first, grains = description.grains[rows[0]], as_grains(description.grains)
    phase = description.scene.setup.phases[first.phase]
    settings = [aligned(phase, grains[np.array([rows[0], row])]).orientation[1] for row in rows]
    return replace(
        first,
        orientation=Rotation.from_matrix(settings).mean(light).as_matrix(),
        position_mm=triple(np.average(grains.position_mm[rows], 0, light)),
        width_rad=2 * max(description.grains[row].width_rad for row in rows),
    )


def _reach_of_parts(apart: np.ndarray, grain: np.ndarray, grains: int) -> np.ndarray:
    """(N,) out to which most free spots about each grain's spots are its own, or 0. `apart` (P,)
    are their distances in σ. The outermost ring shows what chance gives."""
    reach = tuning.TOUCHING_SIGMAS * np.array([0.0, 1.0, 1.5, 2.0, 3.0, 4.0])
    count, area = np.histogram2d(grain, apart, [np.arange(grains + 1), reach])[0], np.diff(reach**2)
    by_chance = (count[:, -1:] + 1) * area / area[-1]
    is_clear = count > 2 * by_chance + tuning.OUTLIER_SIGMAS * np.sqrt(by_chance + 1)
    return reach[is_clear.argmin(1)]


def _with_free_parts(spots: Spots, model: ModelSpots, reflection: np.ndarray) -> np.ndarray:
    """`reflection` (I,) is each spot's row in the `model`, or -1 for a free spot. With the free
    spots that crowd about a grain's spots far more than chance would have them."""
    head, free = heads_of(reflection, spots.intensity), np.flatnonzero(reflection < 0)
    held, whole = np.unique(head[reflection >= 0]), whole_spots(spots, head)
    near = np.append(held, -1)[nearest_on_sheet(spots[free], whole[held], tuning.ENOUGH_SPOTS)]
    moments_px2 = spots.moments_px2[free, None] + whole.moments_px2[near]
    apart = sigmas_apart(spots.pixel[free, None] - whole.pixel[near], moments_px2)
    apart[near < 0] = np.inf
    grain = model.grain[reflection[near]]
    reach = _reach_of_parts(apart.ravel(), grain.ravel(), model.grain.max() + 1)
    apart[apart > reach[grain]] = np.inf
    reflection, nearest = reflection.copy(), near[range(len(free)), apart.argmin(1)]
    reflection[free] = np.where(apart.min(1) < np.inf, reflection[nearest], -1)
    return reflection


def _with_spots(
    description: Description, task: Task, spots: Spots, left_out: np.ndarray
) -> tuple[Description, Task]:
    """In a scene of other spots, which numbers them anew. Not fitted yet."""
    old = description.scene
    scene = Scene(old.setup, spots, left_out, old.views.blind)
    place = np.full(len(spots), -1)
    place[scene.source] = np.arange(len(scene))
    pins = {int(place[old.source[spot]]): grain for spot, grain in task.pins.items()}
    unfitted = description.with_grains(description.grains)
    return replace(unfitted, scene=scene), replace(task, pins=pins)


def _joined_grains(
    description: Description, task: Task, spots: Spots, holder: np.ndarray
) -> tuple[dict[int, Candidate | None], np.ndarray]:
    """What takes the place of each crystal's grains, as in a `Proposal`, and the row (N,) of the
    grain that inherits each one's spots. Two given grains are never joined."""
    light = np.bincount(holder + 1, spots.intensity, len(description.grains) + 1)[1:] + 1e-30
    crystal, changes = _crystals(description, spots, holder), dict[int, Candidate | None]()
    heir = np.arange(len(crystal))
    for members in (np.flatnonzero(crystal == each) for each in np.unique(crystal)):
        members = members[(members >= task.protected) | (members == members[0])]
        if len(members) > 1:
            log.info("Grains %s are one crystal", ", ".join(map(str, members)))
            mean = _mean_grain(description, members, light[members])
            changes |= dict.fromkeys(members.tolist()) | {int(members[0]): mean}
            heir[members] = members[0]
    return changes, heir


def _joined_once(
    description: Description, task: Task, listed: Spots, head: np.ndarray
) -> tuple[Description, Task, np.ndarray]:
    """As `with_whole_grains`, but not fitted. The same description, if there is nothing to join."""
    assert description.fit
    scene, holder = description.scene, description.fit.assignment.holder
    is_used = scene.spots.has_shape[scene.source] & (scene.spots.intensity[scene.source] > 0)
    is_used[list(task.pins)] = False
    rows, holder = scene.source[is_used], holder[is_used]
    if not (holder >= 0).any():
        return description, task, head
    spots, held = scene.spots[rows], np.flatnonzero(holder >= 0)
    changes, heir = _joined_grains(description, task, spots, holder)
    grains = [changes.get(row) or grain for row, grain in enumerate(description.grains)]
    model = predict(scene.setup, description.poles, as_grains(grains))
    reflection = np.full(len(rows), -1)
    sheets = heir[holder[held]], model.grain
    reflection[held] = nearest_on_sheet(spots[held], model, sheets=sheets)[:, 0]
    new_head = np.arange(len(head))
    new_head[rows] = rows[heads_of(_with_free_parts(spots, model, reflection), spots.intensity)]
    is_part = new_head != np.arange(len(head))
    if not (changes or is_part.any()):
        return description, task, head
    log.info("%d spots are parts of others", is_part.sum())
    left_out = is_part if scene.excluded is None else is_part | scene.excluded
    joined = proposed(description, [Proposal("Join the grains of one crystal", changes)], task)
    return *_with_spots(joined, task, whole_spots(listed, new_head[head]), left_out), new_head[head]


def with_whole_grains(
    description: Description, task: Task, listed: Spots, head: np.ndarray
) -> tuple[Description, Task, np.ndarray]:
    """With one grain for each crystal, fitted to the sums of its parts. Also the task for the new
    scene, and the new `head` (I,) of each of the spots as they are `listed`.

    Only spots with a shape are joined, as those from frames have.
    """
    for _ in range(tuning.PERSISTENCE):
        if not (description.fit and listed.has_shape.any()):
            break
        joined, task, head = _joined_once(description, task, listed, head)
        if joined is description:
            break
        description = fit_jointly(joined, task)
    return description, task, head
