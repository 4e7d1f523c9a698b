import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

from napari_laueot import Run, cli
from support import BCC, ROOT, angles_deg, edited, orientations_in


@pytest.fixture
def laueot(monkeypatch, capsys):
    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["laueot", *map(str, arguments)])
        with pytest.raises(SystemExit) as end:
            cli.main()
        return end.value.code, *capsys.readouterr()

    return call


def test_the_sample_from_raw_frames_to_files(laueot, tmp_path, monkeypatch):
    run = tmp_path / "run.zarr"
    status, summary, progress = laueot("index", ROOT / "sample_data" / "experiment.yaml", "-o", run)
    assert status == 0 and "12 grains" in summary and "Detecting" in progress
    assert laueot("refit", run, "--calibrate")[0] == 0
    assert (
        laueot("export", run, "--grains", tmp_path / "g.csv", "--experiment", tmp_path / "e.yaml")[
            0
        ]
        == 0
    )
    true = orientations_in(pd.read_csv(ROOT / "sample_data" / "true_grains.csv"))
    assert (
        angles_deg(BCC, orientations_in(pd.read_csv(tmp_path / "g.csv")), true).min(0).max() < 0.03
    )
    assert laueot("report", run, "-o", tmp_path / "r.html")[0] == 0
    assert "12 grains" in (tmp_path / "r.html").read_text()
    if sys.platform == "linux":
        for name in ("DISPLAY", "WAYLAND_DISPLAY"):
            monkeypatch.delenv(name, raising=False)
        assert laueot("view", run)[0] == 2
        assert str(tmp_path / "p.png") in laueot("view", run, "--picture", tmp_path / "p.png")[1]
        assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_then_index_with_no_grain_is_a_success(laueot, tmp_path):
    assert laueot("simulate", "-o", tmp_path / "sim", "--grains", 0)[0] == 0
    status, summary, _ = laueot(
        "index", tmp_path / "sim" / "experiment.yaml", "-o", tmp_path / "r.zarr"
    )
    assert status == 0 and "0 grains" in summary and "Check" in summary
    assert laueot("refit", tmp_path / "r.zarr")[0] == 0
    assert (
        laueot(
            "export",
            tmp_path / "r.zarr",
            "--grains",
            tmp_path / "g.csv",
            "--spots",
            tmp_path / "s.csv",
        )[0]
        == 0
    )
    assert laueot("report", tmp_path / "r.zarr", "-o", tmp_path / "r.html")[0] == 0
    assert len(pd.read_csv(tmp_path / "g.csv")) == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("index experiment.yaml -o run.zarr", "--overwrite"),
        ("index nowhere.yaml -o run.zarr --overwrite", "nowhere.yaml"),
        ("index experiment.yaml -o run.zarr --overwrite --transport ferry", "transport must be"),
        ("index experiment.yaml -o run.zarr --overwrite --device abacus", "abacus"),
        ("index experiment.yaml -o run.zarr --overwrite --start-from spots.csv", "no column u11"),
        ("index spots.csv -o run.zarr --overwrite", "spots.csv"),
        ("index experiment.yaml -o spots.csv/run.zarr", "cannot be written"),
        ("refit nowhere.zarr", "no such run"),
        ("export . --grains g.csv", "is not a run"),
        ("export run.zarr", "name a file"),
        ("export run.zarr --grains g.doc", "extension"),
        ("simulate -o .", "not empty"),
    ],
)
def test_bad_input_gives_status_2_one_message_and_no_loss(
    laueot, run, monkeypatch, arguments, words
):
    monkeypatch.chdir(run.path.parent)
    status, printed, errors = laueot(*arguments.split())
    assert (
        (status, printed) == (2, "")
        and words in errors.splitlines()[-1]
        and errors.count("laueot: ") == 1
    )
    assert Run.open(run.path).stage == "indexed"


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        (
            "from napari_laueot.cli import app; app(['index', '--help'], standalone_mode=False)",
            "torch numba xarray",
        ),
        ("from napari_laueot import Run", "torch napari qtpy PyQt6"),
        ("import napari_laueot.plugin", "torch numba"),
        ("import napari_laueot.widgets.panel", "torch"),
    ],
)
def test_what_start_up_does_not_load(code, unwanted):
    listing = subprocess.check_output(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True
    )
    assert not set(listing.splitlines()[-1].split()) & set(unwanted.split())


def test_only_the_first_run_says_that_it_compiles(tmp_path):
    code = (
        "import numpy as np; from laueot.matching.bayes_factor import log_bayes_factor\n"
        "from napari_laueot.steps.progress_bar import reporting\n"
        "with reporting(lambda stage, done: print(stage)):\n"
        "    log_bayes_factor(np.ones(3), np.zeros(3, np.uint8))"
    )
    cache = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.check_output([sys.executable, "-c", code], env=cache, text=True) for _ in "12"
    )
    assert first.startswith("Compiling") and not second


def test_the_tutorial_runs(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    kinds = {
        kind
        for cell in notebook.cells
        for output in cell.get("outputs", ())
        for kind in output.get("data", ())
    }
    assert {"text/html", "image/png", "application/vnd.jupyter.widget-view+json"} <= kinds
    assert list(tmp_path.rglob("grains.csv"))


@pytest.mark.slow
def test_the_second_tutorial_saves_a_papers_files(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial-figures.ipynb", 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    made = {path.name for path in tmp_path.glob("*/*")}
    assert {"sizes.pdf", "sizes-numbers.csv", "map.dream3d", "report.html"} <= made


def test_verbose_logs_each_proposal_with_its_gain_and_the_decision(spot_folder):
    def farther(content):
        content["detectors"][1]["center_mm"][0] *= 1.01

    command = [Path(sys.executable).with_name("laueot"), "index", "-o", spot_folder / "new.zarr"]
    experiment = edited(spot_folder / "experiment.yaml", farther)
    done = subprocess.run([*command, experiment, "--verbose"], capture_output=True, text=True)
    assert re.search(r"Refine detector 1: gain \+\d+\.\d, accepted", done.stderr)
    assert "gain" not in done.stdout and "5 grains" in done.stdout
