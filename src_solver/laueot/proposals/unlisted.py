"""A grain of a lattice that is not listed, such as ferrite among austenite. It is named, and goes.

Such a grain shares its directions with the listed phase. It gives itself away by *strays*: spots on
its simplest directions, where the listed phase has no reflection within the band. Or it lacks many
reflections that should be bright, and that the other grains show.
"""

import math
from collections import Counter
from collections.abc import Iterator

import gemmi
import numpy as np

from laueot import tuning
from laueot.compare.description import Description, Task
from laueot.compare.loop import Proposal
from laueot.matching.duplicates import Assignment, all_directions
from laueot.matching.neighbours import list_rays, nearest_spots, places_of
from laueot.matching.scene import Scene
from laueot.model.crystal import Phase, misorientation_deg
from laueot.model.geometry import Setup
from laueot.model.notes import Note, Reason
from laueot.model.tables import Grains
from laueot.model.views import batches
from laueot.refine.joint_fit import Fit
from laueot.runtime.workers import thread_map
from laueot.search.lattices import Lattice, best_lattice

# The shortest vector's cube over the primitive cell's volume.
CUBIC = {
    ("primitive cubic", "Pm-3m", 1): 1.0,
    ("body-centred cubic", "Im-3m", 2): 0.75 * math.sqrt(3),
    ("face-centred cubic", "Fm-3m", 4): math.sqrt(2),
}


def _strays(description: Description, known: Assignment) -> Iterator[tuple[float, int, np.ndarray]]:
    """For each grain that has far more than chance gives: their number over that of its own spots,
    its row, and the strays."""
    scene = description.scene
    is_free = np.isin(description.reasons(), (Reason.UNEXPLAINED, Reason.UNLISTED))
    free, grid, per_sr = np.flatnonzero(is_free), scene.grid.only(is_free), scene.density(is_free)
    held = np.bincount(known.holder + 1, minlength=len(known.grains) + 1)[1:]
    poles = [
        all_directions(phase, own.d_min_A).strongest(2 * max(len(own.hkl), tuning.STRONG_POLES))
        for phase, own in zip(scene.setup.phases, known.poles, strict=True)
    ]

    def of_batch(rows: np.ndarray) -> list[tuple[float, int, np.ndarray]]:
        places = places_of(known.grains[rows], tuning.OUTLIER_SIGMAS * known.noise_rad[rows])
        rays = list_rays(scene.views, poles[known.grains.phase[rows[0]]], places)[0]
        pairs, found = nearest_spots(scene.views, grid, scene.everything, rays, places, 1), []
        first_ray = rays.grain.searchsorted(range(len(rows) + 1))
        areas_sr = np.diff(first_ray) * math.pi * places.reach_rad**2
        of_grains = np.split(free[pairs.spot], pairs.first[first_ray[1:-1]])
        for n, spots, area_sr in zip(rows.tolist(), of_grains, areas_sr, strict=True):
            by_chance = area_sr * per_sr[spots].mean() if len(spots) else 0.0
            excess = len(spots) - by_chance - tuning.OUTLIER_SIGMAS * math.sqrt(by_chance)
            if excess > max(tuning.CHANCE * held[n], 2):
                found.append((excess / (held[n] + 1), n, spots))
        return found

    for found in thread_map(of_batch, batches(scene.views, poles, known.grains.phase)):
        yield from found


def _lacking(fit: Fit) -> np.ndarray:
    """The rows of grains that lack far more bright spots than the best one, the worst first."""
    if not (fit.intensities and fit.intensities.are_telling):
        return np.zeros(0, int)
    expected = fit.intensities.expected.reshape(fit.graph.shape)
    is_bright = expected > 0  # than the median spot
    seen, due = fit.counts(1 * is_bright, 2)[..., 1]
    share = (seen + 1) / (due + 1)
    rows = np.flatnonzero((due >= tuning.FEW_SPOTS) & (share < tuning.WEAK_SHARE * share.max()))
    return rows[np.argsort(share[rows])]


def _same_crystal(scene: Scene, grains: Grains, n: int) -> list[int]:
    """Row n and, in a raster scan, those with its orientation at other points, however faint."""
    if not scene.views.is_scan:
        return [int(n)]
    phase = scene.setup.phases[grains.phase[n]]
    apart_deg = misorientation_deg(phase, grains.orientation, grains.orientation[n : n + 1])[:, 0]
    return np.flatnonzero(
        (grains.phase == grains.phase[n]) & (apart_deg < tuning.ROUGH_DEG)
    ).tolist()


def _rivals(description: Description, fit: Fit, task: Task) -> tuple[dict[int, Lattice], list[int]]:
    """The better lattices by row, and the rows of the other grains that have strays. Of each kind
    of suspect, a few may be tried in vain."""
    scene, known, found = description.scene, fit.assignment, dict[int, Lattice]()
    with_strays = sorted(_strays(description, known), key=lambda each: -each[0])
    free = np.flatnonzero(known.holder < 0)
    for suspects in ([each[1:] for each in with_strays], [(n, free) for n in _lacking(fit)]):
        in_vain = 0
        for done, (n, spots) in enumerate(each for each in suspects if each[0] not in found):
            task.progress("Looking for other lattices", done / len(suspects))
            lattice = best_lattice(scene, known, n, spots)
            # The strays of a twin that was not found make a lattice too, but of a lower symmetry.
            if lattice.cells > 1 and (lattice.is_symmetric or spots is free):
                found |= dict.fromkeys(_same_crystal(scene, known.grains, n), lattice)
            elif (in_vain := in_vain + 1) == tuning.PERSISTENCE:
                break
    return found, [n for _, n, _ in with_strays if n not in found]


def _as_entry(lattice: Lattice, listed: Phase) -> dict[str, object]:
    """The lattice as a phase of an experiment. A cubic or a hexagonal one is named."""
    # A few spots tell the size badly, and the listed cell is then the better guess.
    ratio = listed.spacing_for_count(1) / lattice.phase.spacing_for_count(1)
    edges_A = np.multiply(lattice.phase.cell[:3], 1 if 1 / 2 < ratio < 2 else ratio)
    reduced = gemmi.GruberVector(gemmi.UnitCell(*edges_A, *lattice.phase.cell[3:]), None)
    reduced.niggli_reduce(epsilon=tuning.STRAIN_SPREAD * edges_A.min() ** 2)
    cell = reduced.get_cell()
    rotations = len(gemmi.find_lattice_symmetry(cell, "P", tuning.ROUGH_DEG).sym_ops)
    name, group, numbers = "unknown", "P-1", list(cell.parameters)
    if rotations == 24:
        # The conventional cell holds 1, 2 or 4 points, which the shortest vector tells.
        closeness = cell.a**3 / cell.volume
        name, group, points = min(CUBIC, key=lambda each: abs(CUBIC[each] - closeness))
        numbers = [(points * cell.volume) ** (1 / 3)] * 3 + [90] * 3
    elif rotations == 12:
        c_A = (cell.a, cell.b, cell.c)[np.abs(np.subtract(numbers[3:], 90)).argmax()]
        a_A = math.sqrt(cell.volume / c_A / math.sin(math.pi / 3))
        name, group, numbers = "hexagonal", "P6/mmm", [a_A, a_A, c_A, 90, 90, 120]
    return {"name": name, "space_group": group, "cell": np.round(numbers, 3).tolist()}


def _note(known: Assignment, setup: Setup, lattices: dict[int, Lattice], protected: int) -> Note:
    """About some grains of one phase. It names the lattice that most speaks for."""
    rows, gains = sorted(lattices), Counter[str]()
    for each in lattices.values():
        gains[each.centring] += round(each.gain)
    best = max(lattices.values(), key=lambda each: (gains[each.centring], each.gain))
    listed = setup.phases[known.grains.phase[rows[0]]]
    entry, kept = _as_entry(best, listed), tuple(n for n in rows if n < protected)
    name = "another" if entry["name"] == "unknown" else f"a {entry['name']}"
    subject = "1 grain is" if len(rows) == 1 else f"{len(rows)} grains are"
    # A box is often stated too small, so only what lies beyond twice its size counts.
    beyond_mm = np.abs(known.grains.position_mm[rows]) - setup.sample_size_mm
    where = ", outside the sample" * bool((beyond_mm > 0).any(1).all())
    fate = "; kept as you gave: {named}" if kept else ", and left out"
    cell = ", ".join(f"{each:g}" for each in np.array(entry["cell"]))
    words = (
        f"{subject} not {listed.name} but {name} lattice{where}{fate}. Correct the space group, or "
        f"add a phase such as {entry['space_group']} ({cell}), whose size is a guess."
    )
    remedy = {"action": "describe", "changes": {"add_phase": entry}}
    return Note("lattice", words, (remedy,), kept, trust=0)


def unlisted_lattices(description: Description, task: Task) -> Iterator[Proposal]:
    """One for all such grains of each listed phase."""
    if not description.fit or description.has_note("set-up"):
        return
    scene, known = description.scene, description.fit.assignment
    by_phase: dict[int, dict[int, Lattice]] = {}
    rivals, unclear = _rivals(description, description.fit, task)
    for n, lattice in rivals.items():
        by_phase.setdefault(known.grains.phase[n], {})[n] = lattice
    for index, lattices in by_phase.items():
        gain = sum(each.gain for each in lattices.values()) - tuning.DECISIVE
        note = _note(known, scene.setup, lattices, task.protected)
        words = f"Give {len(lattices)} of {scene.setup.phases[index].name} to an unlisted lattice"
        yield Proposal(words, dict.fromkeys(lattices), gain=gain, note=note)
        if gain > 0 and (rows := tuple(n for n in unclear if known.grains.phase[n] == index)):
            words = "{Named}: that lattice may fit too. Add its phase, and index again."
            doubt = Note("phase", words, grains=rows, trust=1 / 2)
            yield Proposal(f"Doubt the phase of {len(rows)} more", gain=gain, note=doubt)
