"""No export replaces what a run was made from."""

import json
import shutil

import pytest

from laueot import InputError
from napari_laueot import Run
from support import edited


@pytest.fixture
def project(spot_folder):
    (spot_folder / "angles.csv").write_text("\n".join(map(str, range(0, 300, 50))))
    file = edited(spot_folder / "experiment.yaml", lambda e: e.update(omega_deg="angles.csv"))
    Run.create(file, spot_folder / "new.zarr")
    shutil.copytree(spot_folder / "run.zarr" / "fit", spot_folder / "new.zarr" / "fit")
    return spot_folder


def refuses(run, folder):
    before = {path: path.read_bytes() for path in folder.iterdir() if path.is_file()}
    for name in ("spots.csv", "angles.csv", "edited.yaml"):
        for write in (run.export, lambda to: run.export(spots=to), run.report, run.save_experiment):
            with pytest.raises(InputError):
                write(folder / name)
    assert before == {path: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_after_the_folder_has_moved_and_its_files_were_edited(project, tmp_path):
    refuses(Run.open(project / "new.zarr"), project)
    moved = project.rename(tmp_path / "moved")
    for name in ("spots.csv", "angles.csv", "edited.yaml"):
        (moved / name).write_text((moved / name).read_text() + "\n")
    refuses(Run.open(moved / "new.zarr"), moved)


def test_after_the_run_and_its_data_have_parted(project, tmp_path):
    run = Run.open((project / "new.zarr").rename(tmp_path / "new.zarr"))
    refuses(run, project)
    refuses(run, moved := project.rename(tmp_path / "moved"))
    with pytest.raises(InputError, match="its input"):
        run.export(spots=(moved / "spots.csv").rename(moved / "peaks.csv"))


def test_an_earlier_export_is_replaced_even_under_an_inputs_name(run, tmp_path):
    for _ in range(2):
        run.export(tmp_path / "grains.csv", tmp_path / "spots.csv")
        run.save_experiment(tmp_path / "experiment.yaml")
    assert (tmp_path / "spots.csv").read_text().startswith("spot,")


def test_a_run_without_the_records_knows_its_spot_list_by_name(run, spot_folder):
    root = json.loads((run.path / "zarr.json").read_text())
    del root["attributes"]["inputs"]
    (run.path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(InputError, match="its input"):
        run.export(spots=spot_folder / "spots.csv")
    (link := spot_folder / "link.csv").symlink_to(run.snapshot().state.root["sources"]["spots"])
    with pytest.raises(InputError, match="its input"):
        run.export(spots=link)
    with pytest.raises(InputError, match=r"is no \.html"):
        run.report(spot_folder / "experiment.yaml")
