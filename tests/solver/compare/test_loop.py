import logging
import re
from dataclasses import replace

import numpy as np
import pytest

from described import TASK, described
from laueot import simulate
from laueot.compare.loop import Proposal, decide, improve
from laueot.model.adjustments import Group
from laueot.model.notes import Note
from laueot.search.candidates import as_grains
from support import BCC, ROOT, grains_of, neutron, pair, turn

SETUP = neutron(BCC, frames=6)
SIM = simulate(SETUP, 3)


@pytest.fixture(scope="module")
def now():
    return described(SETUP, SIM.spots, SIM.grains)


def offering(*proposals):
    return lambda description, task: proposals


def rows_of(new, now):
    return [[*map(id, now.grains)].index(id(each)) for each in new.grains]


@pytest.mark.parametrize(("gain", "kept"), [(0.1, [0, 2]), (0.0, [0, 1, 2]), (-50, [0, 1, 2])])
def test_any_gain_is_accepted_and_nothing_else(now, gain, kept):
    assert rows_of(decide(now, offering(Proposal("", {1: None}, gain=gain)), TASK), now) == kept


def test_of_two_proposals_for_one_grain_the_better_is_taken_beside_any_for_others(now):
    kind = offering(
        Proposal("", {0: None, 1: None}, gain=5),
        Proposal("", {1: None}, gain=9),
        Proposal("", {2: None}, gain=1),
    )
    assert rows_of(decide(now, kind, TASK), now) == [0]


def test_a_protected_grain_stays(now):
    kind = offering(Proposal("", {0: None, 2: None}, gain=99))
    assert rows_of(decide(now, kind, replace(TASK, protected=1)), now) == [0, 1]


@pytest.mark.parametrize(("gain", "kinds"), [(3, ["won"]), (-3, ["close"]), (-30, [])])
def test_a_winner_leaves_its_note_and_a_close_loser_its_doubt(now, gain, kinds):
    proposal = Proposal("", gain=gain, note=Note("won", ""), doubt=Note("close", ""))
    assert [note.kind for note in decide(now, offering(proposal), TASK).notes] == kinds


def test_an_unknown_gain_is_measured_by_a_refit_and_logged(now, caplog):
    kind = offering(Proposal("Lose one", {0: None}), Proposal("Free", free=(Group("step"),)))
    with caplog.at_level(logging.INFO, "laueot"):
        assert improve(now, TASK, [kind]).grains is now.grains
    logged = dict(re.findall(r"(Lose one|Free): gain (\S+), rejected", caplog.text))
    assert float(logged["Lose one"]) < -500 and -25 < float(logged["Free"]) < -8


def test_a_penalty_is_taken_from_a_measured_gain(now):
    fewer = improve(now, TASK, [offering(Proposal("", start=now.grains[:2], gain=1))])
    for penalty, count in ((0, 3), (now.evidence - fewer.evidence + 10, 2)):
        kind = offering(Proposal("", start=now.grains, penalty=penalty))
        assert len(decide(fewer, kind, TASK).grains) == count


def test_a_kind_that_always_gains_still_ends(now):
    def restless(description, task):
        yield Proposal("", {0: replace(description.grains[0])}, gain=1)

    pair(SETUP, as_grains(improve(now, TASK, [restless]).grains), SIM.grains)


def test_the_kind_of_proposal_in_the_manual_works():
    page = (ROOT / "docs" / "development.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    true = grains_of(SIM.grains.orientation[:1])
    spots = simulate(SETUP, true, outliers=0.5).spots
    ghost = described(SETUP, spots, grains_of([true.orientation[0] @ turn([1, 1, 1], 60)]))
    mended = improve(ghost, TASK, [names["twinned"]])
    pair(SETUP, as_grains(mended.grains), true)
    assert np.array_equal(improve(mended, TASK, [names["twinned"]]).grains, mended.grains)


def test_a_note_follows_its_grains_when_others_are_removed(now):
    notes = tuple(Note("ambiguous", "", grains=rows) for rows in [(0,), (0, 2), ()])
    after = decide(replace(now, notes=notes), lambda *_: [Proposal("", {0: None}, gain=1)], TASK)
    assert [note.grains for note in after.notes] == [(1,), ()]
