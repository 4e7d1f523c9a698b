import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from laueot import InputError
from laueot.model.notes import Note
from napari_laueot import Run
from napari_laueot.steps import fitting
from support import U_COLUMNS, angles_deg, edited, orientations_in, turn


def spots_of(run, grain):
    return run.spots.spot.values[run.spots.grain.values == grain]


def test_marks_hold_at_once_through_a_refit_and_after_reopening(run):
    before, chosen = run.grains, spots_of(run, 1)[:20]
    run.mark_outliers(chosen)
    assert (Run.open(run.path).spots.grain[chosen] == -1).all() and run.needs_refit
    after = run.refit().grains
    assert (run.spots.grain[chosen] == -1).all() and not run.needs_refit
    assert (before.n_matched - after.n_matched).values.tolist() == [0, 20, 0, 0, 0]
    assert orientations_in(after) == pytest.approx(orientations_in(before), abs=1e-3)
    assert after.u12[1] != before.u12[1] and "20 spots relabelled" in run.summary()
    run.undo()
    assert (run.refit().spots.grain[chosen] == 1).all()
    run.undo()
    assert not run.needs_refit


def test_marks_by_rule_region_and_frame(run):
    spots = run.spots.to_dataframe()
    for mark, expected in (
        (lambda: run.mark_by_rule(residual_above_px=0.5), spots.residual_px > 0.5),
        (lambda: run.mark_by_rule(intensity_below=600), spots.intensity < 600),
        (
            lambda: run.mark_by_rule(probability_below=0.9999),
            (spots.probability < 0.9999) & (spots.grain >= 0),
        ),
        (lambda: run.mark_frames([1, 4]), spots.omega_deg.isin([50, 200])),
        (
            lambda: run.mark_region("back", [(0, 0), (0, 399), (399, 0)]),
            (spots.detector == "back") & (spots.row + spots.col < 399),
        ),
    ):
        assert mark() == expected.sum() > 0
        assert np.array_equal(run.spots.marked, expected)
        run.undo()


def test_a_marked_frame_predicts_nothing(run):
    run.mark_frames(2)
    assert 2 not in run.refit().model_spots.frame and run.grains.completeness.min() > 0.9


def test_a_pin_wins_over_the_fit(run):
    spot = spots_of(run, 0)[5]
    run.pin(spot, 3)
    assert run.spots.grain[spot] == 3 == run.refit().spots.grain[spot]
    run.unmark_outliers(spot)
    assert run.refit().spots.grain[spot] == 0


def test_an_added_spot_joins_its_grain(run):
    spot = run.spots.sel(spot=spots_of(run, 2)[0])
    run.mark_outliers(int(spot.spot))
    added = run.add_spot(
        str(spot.detector.values), int(spot.frame), float(spot.row), float(spot.col)
    )
    assert run.refit().spots.grain.sel(spot=added) == 2
    run.undo()
    other = run.add_spot("back", 0, 5, 5)
    assert added not in run.spots.spot and run.spots.grain.sel(spot=other) == -1


def test_a_deleted_grain_stays_away_until_undone(run):
    own = spots_of(run, 2)
    run.delete_grains(2)
    assert 2 not in run.model_spots.grain and (run.spots.grain[own] == -1).all()
    assert run.search_again().grains.grain.values.tolist() == [0, 1, 3, 4]
    run.undo()
    assert run.refit().grains.grain.values.tolist() == [0, 1, 2, 3, 4]
    assert np.array_equal(spots_of(run, 2), own)


def test_a_grain_that_a_file_holds_twice_is_imported_once(run, spot_folder):
    table = pd.read_csv(spot_folder / "true_grains.csv")
    other_setting = table[:1].copy()
    other_setting[U_COLUMNS] = (orientations_in(other_setting) @ turn([0, 0, 1], 90)).reshape(1, 9)
    pd.concat([table[:2], other_setting, table[2:]]).to_csv(spot_folder / "twice.csv", index=False)
    grains = run.import_grains(spot_folder / "twice.csv").grains
    assert grains.grain.values.tolist() == [0, 1, 2, 3, 4] and grains.completeness.min() > 0.9
    assert run.notes[1:] == ["These rows of the file repeat a grain, and are left out: 2."]
    assert "get a new one: 2" in run.notes[0]


def test_a_merged_grain_hands_over_its_spots_and_stays_away(run):
    both = np.union1d(spots_of(run, 1), spots_of(run, 3))
    heir = run.merge_grains([1, 3])
    assert np.array_equal(spots_of(run, heir), both)
    assert run.search_again().grains.grain.values.tolist() == sorted([0, 2, 4, heir])


def test_each_outlier_has_its_reason_and_can_be_marked_by_it(run):
    own, outliers = spots_of(run, 2), spots_of(run, -1)
    assert np.array_equal(run.spots.spot[run.spots.reason == "unexplained"], outliers)
    run.delete_grains(2)
    assert np.array_equal(run.spots.spot[run.spots.reason == "deleted"], own)
    assert run.mark_by_rule(reason="unexplained") == len(outliers)
    assert set(run.spots.reason.values) == {"", "deleted", "marked"}
    with pytest.raises(InputError, match="afterglow"):
        run.mark_by_rule(reason="afterglo")


def test_a_pin_that_pulls_its_grain_away_is_named_first_and_by_the_grains_id(run):
    run.delete_grains(0)
    model = run.refit().model_spots.to_dataframe().query("grain == 3 and 20 < row < 380").iloc[0]
    run.pin(run.add_spot(model.detector, model.frame, model.row + 8, model.col), 3)
    assert (
        "pulls the grain away" in (first := run.refit().summary().split("\n")[0])
        and "Grain 3" in first
    )
    (note,) = Run.open(run.path).snapshot().state.fit.notes
    assert (note.kind, note.grains) == ("pin", (3,))


def test_the_count_can_be_moved_and_a_search_brings_the_rest_back(run):
    three = orientations_in(run.set_grain_count(3).grains)
    assert len(three) == 3 and len(run.gain_curve) >= 5
    five = run.search_again().grains
    assert five.grain.values.tolist() == [0, 1, 2, 3, 4] and "2 grains added" in run.summary()
    assert orientations_in(five)[:3] == pytest.approx(three, abs=1e-3)


def test_edits_carry_over_to_newly_detected_spots(image_run):
    run, spots = image_run, image_run.spots.to_dataframe()
    faint, bright = spots.intensity.idxmin(), spots.intensity.idxmax()
    run.mark_outliers([faint, bright])
    run.add_spot("back", 0, 3, 3)

    def marked_places():
        now = run.spots.to_dataframe()
        assert now[now.added][["row", "col"]].values.tolist() == [[3, 3]]
        return np.sort(now[now.marked].row.to_numpy())

    run.detect(threshold=40)
    assert run.spots.sizes["spot"] < len(spots) and run.needs_refit
    assert marked_places() == pytest.approx([spots.row[bright]], abs=0.1)
    run.detect().refit()
    assert marked_places() == pytest.approx(np.sort(spots.row[[faint, bright]]), abs=0.1)
    assert run.grains.sizes["grain"] == 5


def test_new_geometry_keeps_spots_and_edits(run, spot_folder):
    run.mark_outliers([4])
    run.update_experiment(
        edited(spot_folder / "experiment.yaml", lambda e: e.update(noise_deg=0.06))
    )
    assert run.needs_refit and run.spots.marked[4]
    assert run.refit().grains.noise_deg.values == pytest.approx(0.06)
    with pytest.raises(InputError, match="shapes must stay"):
        run.update_experiment(
            edited(spot_folder / "experiment.yaml", lambda e: e["detectors"].pop())
        )


@pytest.mark.parametrize(
    "edit",
    [
        lambda run: run.mark_outliers([0, 10**6]),
        lambda run: run.mark_outliers([-1]),
        lambda run: run.mark_outliers([0.5]),
        lambda run: run.mark_outliers([True, False]),
        lambda run: run.pin([0], 99),
        lambda run: run.mark_frames([6]),
        lambda run: run.add_spot("back", 0, -5, 3),
        lambda run: run.add_spot("side", 0, 5, 3),
        lambda run: run.merge_grains([1]),
        lambda run: run.mark_region("back", [(0, 0)]),
        lambda run: run.refit(sead=3),
    ],
)
def test_a_bad_edit_changes_nothing(run, edit):
    with pytest.raises(InputError):
        edit(run)
    assert not Run.open(run.path).needs_refit


def test_results_cannot_be_changed_in_place(run):
    with pytest.raises(ValueError, match=r"read-only|view"):
        run.spots.row[0] = 1.0


ids = st.sets(st.integers(0, 15), min_size=1, max_size=4)
steps = st.one_of(
    st.tuples(st.sampled_from(["mark_outliers", "unmark_outliers"]), ids),
    st.tuples(st.sampled_from(["undo", "redo", "reopen", "refit"]), st.none()),
)


@settings(max_examples=15)
@given(st.lists(steps, max_size=10))
def test_any_sequence_of_edits_equals_a_plain_history(spot_template, tmp_path_factory, sequence):
    run = Run.open(
        shutil.copytree(spot_template / "run.zarr", tmp_path_factory.mktemp("edits") / "run.zarr")
    )
    history, cursor, places = [set()], 0, run.spots.row.values
    for name, chosen in sequence:
        if chosen:
            getattr(run, name)(chosen)
            history[cursor + 1 :] = [
                history[cursor] | chosen if name == "mark_outliers" else history[cursor] - chosen
            ]
        elif name == "reopen":
            run = Run.open(run.path)
        else:
            getattr(run, name)()
        cursor = min(
            max(cursor + (bool(chosen) or name == "redo") - (name == "undo"), 0), len(history) - 1
        )
        assert set(np.flatnonzero(run.spots.marked)) == history[cursor]
        assert (run.spots.grain[list(history[cursor])] == -1).all() if history[cursor] else True
    assert run.spots.equals(Run.open(run.path).spots) and np.array_equal(run.spots.row, places)


def test_pins_and_deletions_follow_their_grains_through_a_new_search(run):
    before, spot = orientations_in(run.grains), spots_of(run, 3)[5]
    run.pin(spot, 3)
    run.delete_grains(1)
    for again in (lambda: run.index(seed=7), lambda: run.set_grain_count(5)):
        grains = again().grains.sel(grain=[0, 2, 3, 4])
        assert 1 not in run.grains.grain and not run.needs_refit
        assert (
            angles_deg(run.setup.phases[0], orientations_in(grains), before[[0, 2, 3, 4]])
            .diagonal()
            .max()
            < 0.01
        )
        assert run.spots.pinned[spot] and run.spots.grain[spot] == 3
    run.undo()
    assert 1 in run.refit().grains.grain


def test_a_grain_outlasts_a_new_search_when_its_copy_was_merged_into_it(run, monkeypatch):
    table = run.grains.to_dataframe()
    pd.concat([table, table[1:2].rename(index={1: 5})]).to_csv(twice := run.path.with_name("g.csv"))
    monkeypatch.setattr(fitting, "_without_copies", lambda job, solve: (job, solve(job)))
    heir = run.import_grains(twice).merge_grains([1, 5])
    assert run.index().grains.grain.values.tolist() == sorted([0, 2, 3, 4, heir])


def test_the_doubts_of_a_search_outlast_the_refit_for_its_pins(run, monkeypatch):
    solve, doubt = fitting._solve, Note("set-up", "The spots fit two geometries.")

    def doubting(state, job, **options):
        solution = solve(state, job, **options)
        return replace(solution, findings=(doubt,)) if job.search else solution

    monkeypatch.setattr(fitting, "_solve", doubting)
    run.pin(spots_of(run, 3)[5], 3)
    assert run.index().notes == [doubt.text]


def test_edits_that_lapse_under_another_geometry_say_so(run, spot_folder):
    run.pin(spots_of(run, 3)[5], 3)

    def turned(keys):
        keys["omega_deg"] = [each + 20 for each in run.setup.omega_deg]

    run.update_experiment(edited(spot_folder / "experiment.yaml", turned)).index()
    assert run.grains.grain.values.tolist() == [0, 1, 2, 3, 4] and not run.spots.pinned.any()
    assert "pins and deletions have lapsed" in run.summary()


def test_imported_grains_keep_their_ids_and_take_over_the_pins(run, tmp_path):
    table = run.grains.to_dataframe().set_axis(pd.Index([40, 7, 12, 3, 25], name="grain"))
    table[1:].to_csv(tmp_path / "before.csv")
    lost, spot = spots_of(run, 0)[0], spots_of(run, 2)[0]
    run.pin(lost, 0)
    run.pin(spot, 2)
    run.delete_grains(4)
    grains = run.import_grains(tmp_path / "before.csv").grains
    assert grains.grain.values.tolist() == [3, 7, 12, 25] and not run.needs_refit
    assert grains.x_mm.values == pytest.approx(table.x_mm[[3, 7, 12, 25]].values, abs=0.02)
    assert run.spots.grain[run.spots.pinned].values.tolist() == [12] and run.spots.pinned[spot]
    assert "grain 0: its pins have lapsed" in run.summary() and "merged: grain 25" in run.summary()
    assert run.search_again().grains.grain.values.tolist() == [3, 7, 12, 25, 26]
    with pytest.raises(InputError, match="its input"):
        run.export(tmp_path / "before.csv")


def test_a_keep_is_an_edit_that_needs_no_refit(run):
    run.keep_spots([2, 3])
    assert np.flatnonzero(Run.open(run.path).spots.kept).tolist() == [2, 3] and not run.needs_refit
    run.mark_outliers(3)
    run.refit().keep_spots(3)
    assert run.spots.kept[3] and not run.spots.marked[3] and run.needs_refit
    for _ in range(3):
        run.undo()
    assert not run.spots.kept.any()


@pytest.mark.parametrize("name", ["FeGa", "renamed"])
def test_a_grain_keeps_its_phase_whatever_the_order_of_the_list(run, spot_folder, name):
    def with_gold_first(keys):
        gold = {"name": "Au", "space_group": "Fm-3m", "cell": [4.078] * 3 + [90] * 3}
        keys["phases"] = [gold, keys["phases"][0] | {"name": name}]

    run.update_experiment(edited(spot_folder / "experiment.yaml", with_gold_first))
    assert set(run.grains.phase.values) == {name} and len(run.setup.phases) == 2


def test_a_second_create_offers_to_open_the_run(run, spot_folder):
    with pytest.raises(InputError, match=r"Run\.open\(.*overwrite"):
        Run.create(spot_folder / "experiment.yaml", run.path)
