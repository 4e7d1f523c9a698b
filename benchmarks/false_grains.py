"""false_grains.py [FOLDER ...]: how many of 200 inputs without the stated crystal give a grain.

A third are uniform spots, a third are spot lists with their columns shuffled, and a third are spot
lists described as a lattice that is not there. The lists are simulated, and from the experiment
file in each FOLDER.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from laueot import Detector, Phase, Setup, Spots, index, simulate
from napari_laueot.formats.experiment import read_experiment
from samples import SAMPLE_A, instrument

SEEDS = range(200)
KINDS = ("uniform", "shuffled", "absent lattice")
TITANIUM = Phase("Ti", "P63/mmc", (2.951, 2.951, 4.684, 90, 90, 120), 0.62)
SILICON = Phase("Si", "Fd-3m", (5.431,) * 3 + (90,) * 3, 0.45)
TOP = Detector("top", (2048, 2048), 0.08, (0, 0, 70), (1, 0, 0), (0, -1, 0))


def spot_lists():
    one_frame = Setup((SILICON,), (0.54, 2.48), (TOP,), (0.0,), (0, 0, 0))
    for name, setup, grains, noise_deg in (
        ("fcc series", instrument(SAMPLE_A, noise_deg=None), 8, 0.1),
        ("hcp series", instrument(TITANIUM, noise_deg=None), 1, 0.05),
        ("silicon frame", one_frame, 4, 0.02),
    ):
        yield name, setup, simulate(setup, grains, noise_deg=noise_deg).spots
    for folder in map(Path, sys.argv[1:]):
        experiment = read_experiment(folder / "experiment.yaml")
        yield folder.name, experiment.setup, experiment.spots


def made_up(like: Phase, rng) -> Phase:
    """A cell of about the same size, whose ratios are far from those of the true one."""
    size_A = np.prod(like.cell[:3]) ** (1 / 3)
    a, b, c = size_A * rng.uniform([0.7, 0.98, 1.15], [0.85, 1.02, 1.3])
    alpha, beta, gamma = rng.uniform([75, 97, 98], [83, 112, 112])
    group, cell = [
        ("P-1", (a, b, c, alpha, beta, gamma)),
        ("P21/c", (a, b, c, 90, beta, 90)),
        ("Pnma", (a, b, c, 90, 90, 90)),
        ("I4/mmm", (b, b, c, 90, 90, 90)),
        ("R-3m:R", (b, b, b, alpha, alpha, alpha)),
        ("P63/mmc", (b, b, c, 90, 90, 120)),
    ][rng.integers(6)]
    return Phase(group, group, tuple(map(float, cell)))


def without_crystal(kind, setup, spots, rng):
    if kind == "absent lattice":
        return replace(setup, phases=(made_up(setup.phases[0], rng),)), spots
    last_px = np.array([detector.shape for detector in setup.detectors])[spots.detector] - 1
    share = (
        rng.random(last_px.shape)
        if kind == "uniform"
        else rng.permuted(spots.pixel / last_px, axis=0)
    )
    pixel = share * last_px
    return setup, Spots(spots.detector, spots.frame, pixel, spots.intensity)


def trial(seed, lists):
    kind, (name, setup, spots) = KINDS[seed % 3], lists[seed // 3 % len(lists)]
    return kind, name, *without_crystal(kind, setup, spots, np.random.default_rng(seed))


def outcome(seed):
    """The words for an input that gives a grain, and otherwise nothing."""
    kind, name, setup, spots = trial(seed, LISTS)
    found = index(setup, spots)
    if not len(found.grains):
        return ""
    odds, notes = found.quality.log_odds.round(), [note.kind for note in found.findings]
    return f"seed {seed}, {name}, {kind}, {setup.phases[0].name}: log odds {odds}, {notes}"


LISTS = list(spot_lists())
if __name__ == "__main__":
    wrong = 0
    with ProcessPoolExecutor() as pool:
        for words in filter(None, pool.map(outcome, SEEDS)):
            wrong += 1
            print(words, flush=True)
    print(f"{wrong} of {len(SEEDS)} inputs gave a grain.")
