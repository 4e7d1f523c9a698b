"""What the workbench asks for, how it speaks, and where it sends the user to look."""

import numpy as np
import pandas as pd
import pytest

from napari_laueot import Run
from napari_laueot.workbench import suspects
from napari_laueot.workbench.blanks import blank_experiment, full_cell, list_blanks
from napari_laueot.workbench.wording import in_form_words


@pytest.mark.parametrize(
    ("group", "cell"),
    [
        ("Im-3m", [3, 3, 3, 90, 90, 90]),
        ("P6₃/mmc", [3, 3, 5, 90, 90, 120]),
        ("I4/mmm", [3, 3, 5, 90, 90, 90]),
        ("Pnma", [3, 4, 5, 90, 90, 90]),
        ("P-1", [3, 4, 5, 80, 95, 100]),
    ],
)
def test_the_symmetry_fills_in_the_cell(group, cell):
    assert full_cell(group, [3, 4, 5, 80, 95, 100]) == cell


def test_a_mistyped_group_is_named_and_one_frame_needs_no_stage():
    experiment = blank_experiment() | {"phases": [{"space_group": "Im-3x", "cell": [3] * 6}]}
    blanks = list_blanks(experiment)
    assert "a space group that exists (not Im-3x)" in blanks and "Δω" not in blanks
    experiment["omega_deg"]["count"] = 2
    assert list_blanks(experiment) == [*blanks, "Δω", "the sample size"]


def test_keys_become_controls_but_not_within_a_file_name():
    text = "phases[0].space_group in data/space_group.cif, or omega_deg.txt"
    expected = "phase 1, the space group in data/space_group.cif, or omega_deg.txt"
    assert in_form_words(text) == expected


def test_planted_faults_head_their_lists_until_they_are_decided(run, spot_folder):
    matched = run.spots.spot.values[run.spots.grain >= 0]
    stray = int(run.spots.spot[run.spots.reason == "unexplained"][0])
    noise_px = float(np.nanmedian(run.spots.residual_px)) / np.sqrt(2 * np.log(2))
    moved = int(matched[run.spots.residual_px[matched].values.argmin()])
    table = pd.read_csv(spot_folder / "spots.csv")
    table.loc[moved, "row"] += 3.5 * noise_px
    table.loc[stray, "intensity"] = 100 * table.intensity.max()
    table.to_csv(spot_folder / "spots.csv", index=False)
    planted = Run.create(spot_folder / "experiment.yaml", spot_folder / "planted.zarr").index()
    snapshot = planted.snapshot()
    assert suspects.bright_outliers(snapshot)[0] == stray
    planted.mark_outliers(stray)
    assert stray not in suspects.bright_outliers(planted.snapshot())
    assert moved in suspects.pulling(snapshot)[:3]
