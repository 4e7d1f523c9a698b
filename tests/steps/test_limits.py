"""Input beyond a limit is refused before it is read, and what is empty costs no work."""

import numpy as np
import pandas as pd
import pytest

from laueot import InputError, simulate
from laueot.scans import solving
from napari_laueot import Run
from napari_laueot.formats import lauetools, limits, spot_list, yaml_file
from napari_laueot.formats.experiment import describe_setup, read_experiment
from napari_laueot.steps import detecting
from support import grains_of, random_orientations, xray


def never(*_, **__):
    pytest.fail("this is the slow step")


def listing(path, **columns):
    pd.DataFrame(columns).to_csv(path, index=False)
    return describe_setup(xray()) | {"spots": str(path)}


@pytest.mark.parametrize("name", ["s.csv", "s.dat"])
@pytest.mark.parametrize(("end", "last"), [("\n", "\n"), ("\r\n", ""), ("\r", "\r")])
def test_too_many_spots_are_refused_unread(tmp_path, monkeypatch, name, end, last):
    def read(count):
        lines = ["omega_deg row col X Y", *(f"0 {n} 5 5 {n}" for n in range(count))]
        (tmp_path / name).write_bytes((end.join(lines) + last).encode())
        return read_experiment(describe_setup(xray()) | {"spots": str(tmp_path / name)})

    monkeypatch.setattr(limits, "MAX_SPOTS", 20)
    assert len(read(20).spots) == 20
    monkeypatch.setattr(spot_list, "read_table", never)
    monkeypatch.setattr(lauetools, "read_text", never)
    with pytest.raises(InputError, match="spots are beyond the limit of 20"):
        read(21)


def test_too_many_yaml_values_are_refused_unbuilt(tmp_path, monkeypatch):
    monkeypatch.setattr(yaml_file, "MAX_EXPERIMENT_VALUES", 10)
    (tmp_path / "e.yaml").write_text(f"a: {[0] * 7}")
    assert len(yaml_file.read_yaml(tmp_path / "e.yaml")["a"]) == 7
    monkeypatch.setattr("yaml.compose", never)
    (tmp_path / "e.yaml").write_text(f"a: {[0] * 8}")
    with pytest.raises(InputError, match="11 values are beyond"):
        yaml_file.read_yaml(tmp_path / "e.yaml")


def test_too_many_spots_on_one_frame_are_refused_and_not_on_two(tmp_path):
    row, col = np.divmod(np.arange(limits.MAX_SPOTS_PER_VIEW + 1), 2000)
    with pytest.raises(InputError, match="200,001 spots on one frame"):
        read_experiment(listing(tmp_path / "s.csv", omega_deg=0, row=row, col=col))
    spread = listing(tmp_path / "s.csv", omega_deg=col % 2, row=row, col=col)
    assert len(read_experiment(spread | {"omega_deg": [0, 1]}).spots) == len(row)


def with_frames(folder, frames):
    described = describe_setup(xray()) | {"omega_deg": list(range(len(frames)))}
    described["detectors"][0]["shape"] = list(frames.shape[1:])
    return Run.create(described, folder / "r.zarr", frames={"top": frames})


def test_a_blank_frame_is_not_searched(tmp_path, monkeypatch):
    for name in ("learn_habits", "blind_cells", "search"):
        monkeypatch.setattr(detecting, name, never)
    run = with_frames(tmp_path, np.full((1, 64, 64), 7, "u2")).index()
    assert run.spots.sizes["spot"] == 0 and "no spots" in run.notes[0]


def test_a_detectors_habits_are_learnt_from_frames_that_are_not_blank(tmp_path):
    row, col = np.indices((128, 128)) % 32 - 16
    frames = np.zeros((4, 128, 128), "u2")
    frames[3] = np.random.default_rng(0).poisson(50 + 900 * np.exp(-(row**2 + col**2) / 2 / 2.5**2))
    run = with_frames(tmp_path, frames).detect()
    assert run.spots.frame.values.tolist() == [3] * 16
    used = run.snapshot().state.spots_attrs["detection"]
    assert used["measured_width_px"] == pytest.approx([2.5], abs=0.2)


def test_only_the_points_of_a_scan_that_have_spots_are_solved(tmp_path, monkeypatch):
    solved, solve = [], solving.given_grains

    def counted(setup, *arguments, **keywords):
        solved.append(len(setup.omega_deg))
        return solve(setup, *arguments, **keywords)

    monkeypatch.setattr(solving, "given_grains", counted)
    pixel = simulate(xray(), grains_of(random_orientations(1)), noise_deg=0.015).spots.pixel[:30]
    described = listing(tmp_path / "s.csv", frame=1234, row=pixel[:, 0], col=pixel[:, 1])
    described["scan"] = {"shape": [100, 100], "step_mm": [0.001, 0.001]}
    run = Run.create(described, tmp_path / "r.zarr").index().refit()
    assert solved == [1, 1] and run.grains.frame.values.tolist() == [1234]
    assert set(run.model_spots.frame.values) == {1234} and run.grain_map()[0, 12, 34] == 0
    assert "9999 of the scan's 10000 frames gave no grain" in run.summary()
