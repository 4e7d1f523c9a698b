"""Pairing the grains of two states, whose true pairs and changes are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from napari_laueot.analysis.changes import change_table, change_words
from napari_laueot.analysis.pairing import pair_grains
from samples import EVERY_CLASS, sample_of
from support import FCC, random_orientations, turn


def two_states(phase, count, spread_deg, changed=0, seed=0, before=None, remounting=None):
    """The first `changed` grains go, and as many new ones come. Also each new row's old one."""
    rng = np.random.default_rng(seed)
    before = random_orientations(count, seed) if before is None else before
    places_mm = rng.uniform(-1, 1, (count, 3))
    own = Rotation.from_rotvec(rng.normal(0, spread_deg, (count, 3)), degrees=True)
    after, moved_mm = own.as_matrix() @ before, places_mm + rng.normal(0, 0.004, (count, 3))
    after[:changed], moved_mm[:changed] = (
        random_orientations(count, 99)[:changed],
        rng.uniform(-1, 1, (changed, 3)),
    )
    remounting = random_orientations(1, seed + 50)[0] if remounting is None else remounting
    after = remounting @ after @ phase.symmetry[rng.integers(len(phase.symmetry), size=count)]
    order = rng.permutation(count)
    b = sample_of(phase, after[order], (moved_mm @ remounting.T + [0.3, -2, 0.1])[order])
    return sample_of(phase, before, places_mm), b, order, np.degrees(own.magnitude())


def paired(a, b):
    table = pd.DataFrame(change_table(a, b, pair_grains(a, b)))
    return table, table.query("status == 'paired'").astype({"grain_a": int, "grain_b": int})


@pytest.mark.parametrize(
    ("phase", "count", "spread_deg", "changed"),
    [
        (FCC, 3, 0.01, 0),
        (FCC, 12, 0.01, 7),
        (FCC, 100, 2.0, 20),
        (FCC, 1000, 0.3, 300),
        (EVERY_CLASS[0], 40, 0.5, 8),
        (EVERY_CLASS[6], 40, 0.5, 8),
    ],
)
def test_the_pairs_the_gone_and_the_new_after_any_remounting(phase, count, spread_deg, changed):
    a, b, old_row, true_deg = two_states(phase, count, spread_deg, changed)
    table, pairs = paired(a, b)
    assert pairs.grain_a.tolist() == old_row[pairs.grain_b].tolist()
    assert sorted(pairs.grain_a) == list(range(changed, count))
    assert sorted(table.grain_a.dropna()) == sorted(table.grain_b.dropna()) == list(range(count))
    assert (table.status == "gone").sum() >= 0.95 * changed
    assert (
        np.abs(pairs.rotation_deg - true_deg[pairs.grain_a]).max()
        < 4 * spread_deg / len(pairs) ** 0.5
    )
    assert pairs.shift_um.median() < 10 + 30 * spread_deg


def test_a_sharp_texture_is_paired_by_the_positions():
    before = Rotation.from_rotvec(np.random.default_rng(1).normal(0, 1, (30, 3)), degrees=True)
    a, b, old_row, _ = two_states(
        FCC, 30, 0.4, before=before.as_matrix(), remounting=turn([0, 0, 1], 23)
    )
    pairs = paired(a, b)[1]
    assert len(pairs) >= 28 and pairs.grain_a.tolist() == old_row[pairs.grain_b].tolist()


@pytest.mark.parametrize("count", [2, 5, 30, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.parametrize("seed", range(3))
def test_unrelated_samples_have_no_pairs(count, seed):
    a, b = (two_states(FCC, count, 0, seed=each)[0] for each in (seed, seed + 10))
    assert pair_grains(a, b) is None


def test_one_crystal_keeps_its_whole_rotation_and_its_strain_is_compared_in_one_frame():
    (before,), strain = random_orientations(1), np.diag([2e-3, -1e-3, -1e-3])
    a, b = (
        sample_of(FCC, [each]) for each in (before, turn([0, 1, 0], 4) @ before @ FCC.symmetry[9])
    )
    known = {"strain_covariance": 1e-10 * np.eye(5)[None]}
    in_crystal = b.grains.orientation.mT @ strain @ b.grains.orientation
    a, b = replace(a, **known), replace(b, grains=replace(b.grains, strain=in_crystal), **known)
    pairing = pair_grains(a, b)
    table = change_table(a, b, pairing)
    found = [
        table[name][0] for name in ("rotation_y_deg", "strain_change_11", "sigma_strain_change_12")
    ]
    assert found == pytest.approx([4, 2e-3, 1e-5]) and "No remounting" in change_words(
        table, pairing
    )


@pytest.mark.slow
def test_the_errors_hold():
    a, b, _, _ = two_states(FCC, 400, 0.01 * (2 / 3) ** 0.5)
    pairs = paired(a, b)[1]
    for name, error in (("rotation_deg", "sigma_rotation_deg"), ("shift_um", "sigma_shift_um")):
        assert np.sqrt(np.mean((pairs[name] / pairs[error]) ** 2)) == pytest.approx(1, abs=0.1)
