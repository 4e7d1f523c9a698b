"""A key acts on what is shown as chosen, and its message names what it changed."""

import numpy as np
import pytest

from napari_laueot.notebook import picture, plain
from napari_laueot.workbench import exporting, loading, pointing, running
from napari_laueot.workbench.keys import action_of
from napari_laueot.workbench.review import OF_GRAIN, Review
from napari_laueot.workbench.shapes import Predicted
from support import edited


@pytest.fixture
def review(session, run):
    session.open(run)
    return Review(session)


def click(session, spot, adding=False):
    frame, *place = session.selection.overlay.spot_places[spot]
    session.selection.go_to(int(frame))
    pointing.click(session.selection, np.array(place), spot, adding)


def press(key, session, review):
    action_of(key, session, review)()
    return session.message


def spots_of(run, grain):
    return np.flatnonzero(run.spots.grain == grain).tolist()


@pytest.mark.parametrize("key", ["M", "Delete"])
def test_a_review_marks_the_highlighted_spot(session, review, run, key):
    click(session, spots_of(run, 3)[9])
    for name in (OF_GRAIN, "bright outliers"):  # opened, and then changed
        review.open(name)
        highlighted = review.chosen
        assert press(key, session, review) == f"Spot {highlighted} excluded."
        assert np.flatnonzero(run.spots.marked).tolist() == [highlighted]
        run.undo()

    click(session, other := spots_of(run, 1)[0])
    assert review.chosen is None
    assert press("K", session, review) == f"Spot {other} kept."


def test_a_kept_spot_stays_out_of_a_later_review(session, review, run):
    review.open("bright outliers")
    kept = review.spot
    press("K", session, review)
    later = Review(session)
    later.open("bright outliers")
    assert later.spots.tolist() == [each for each in review.spots if each != kept]
    assert press("Ctrl+Z", session, review) == f"Undone: spot {kept} kept."


def test_a_pin_goes_to_the_chosen_grain(session, review, run):
    own, outlier = spots_of(run, 3)[0], spots_of(run, -1)[0]
    click(session, outlier)
    assert "choose one grain" in press("P", session, review) and not run.spots.pinned.any()
    for spot in (own, outlier):
        click(session, spot)
        assert session.selection.grain == 3
        assert press("P", session, review) == f"Spot {spot} pinned to grain 3."
    click(session, own)
    session.selection.type_grain(1)
    assert press("P", session, review) == f"Spot {own} pinned to grain 1."


def test_a_chosen_grain_has_its_row_in_a_long_table(session, review, run, monkeypatch):
    monkeypatch.setattr(plain, "MOST_ROWS", 2)
    click(session, spots_of(run, 4)[0])
    rows = plain.table(session, "grain", False, session.selection.grains)["rows"]
    assert [row["cells"][0] for row in rows] == ["0", "1", "4"]


def test_a_region_is_marked_whole_and_stays_in_sight(session, review, run):
    left = session.selection.overlay.layout.left[1]
    corners = np.array([[-1, 200], [-1, left + 150], [400, left + 150], [400, 200]])
    pointing.lasso(session.selection, corners)
    pointing.click(session.selection, np.zeros(2), None, adding=True)
    about, _ = picture.marks(session, picture.View(0, 0, 400, 900, 1), None, Predicted(session))
    assert about["region"] == corners.tolist()
    assert "region of back and forward, on all frames" in press("G", session, review)
    spots = run.spots
    inside = np.where(spots.detector == "back", spots.col > 200, spots.col < 150)
    assert np.array_equal(spots.marked, inside)
    run.undo()
    assert not run.spots.marked.any()


def test_an_export_asks_before_it_replaces_a_file(session, review, run):
    path = exporting.suggested_path(session.snapshot, "grains.csv")
    assert path == run.path.with_name("run-grains.csv")
    path.write_text("last week's")
    for yes in (False, True):
        exporting.save(session, "grains", path)
        session.answer(yes)
        session.settle()
        assert path.read_text().startswith("grain," if yes else "last week's")


def test_the_files_that_filled_the_form_are_inputs_too(session, spot_folder):
    (spot_folder / "angles.csv").write_text("\n".join(map(str, range(0, 300, 50))))
    file = edited(spot_folder / "experiment.yaml", lambda e: e.update(omega_deg="angles.csv"))
    loading.take_file(session.draft, file)
    running.import_data(session)
    session.settle()
    for what, path in (("spots", spot_folder / "angles.csv"), ("geometry", file)):
        exporting.save(session, what, path)
        assert session.question is None and "its input" in session.message
