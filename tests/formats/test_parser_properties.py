"""Grain lists and YAML: what is written is read back, and anything else is refused in words."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from laueot import InputError
from napari_laueot.formats.experiment import Experiment
from napari_laueot.formats.grain_list import read_grains
from napari_laueot.formats.yaml_file import dump_yaml, read_yaml
from support import BCC, FCC, U_COLUMNS, neutron, random_orientations

TWO_PHASES = Experiment(neutron(FCC, BCC))
COLUMNS = ["grain", "phase", *U_COLUMNS, "x_mm", "y_mm", "z_mm"]
WORDS = st.from_regex(r"[a-mα-ω0-9*#:.,'\[-]([a-m0-9 #:.,'\]-]{0,6}[a-m0-9])?", fullmatch=True)
TREES = st.recursive(
    WORDS,
    lambda each: st.lists(each, max_size=3) | st.dictionaries(WORDS, each, max_size=3),
    max_leaves=6,
)


def grain_table(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(random_orientations(3, seed).reshape(3, 9), columns=U_COLUMNS)
    table[["x_mm", "y_mm", "z_mm"]] = rng.uniform(-1.5, 1.5, (3, 3))
    return table.assign(grain=range(3), phase=rng.choice(["fcc", "bcc"], 3))


@given(
    st.integers(0, 999),
    st.permutations(COLUMNS),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_grain_list_is_read_however_it_was_saved(tmp_path, seed, columns, marks, encoding):
    table, path = grain_table(seed), tmp_path / "g.csv"
    table[columns].to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding, index=False)
    grains = read_grains(path, TWO_PHASES)[0]
    assert grains.orientation.reshape(3, 9) == pytest.approx(table[U_COLUMNS].values)
    assert grains.position_mm == pytest.approx(table[["x_mm", "y_mm", "z_mm"]].values)
    assert np.array_equal(grains.phase, table.phase == "bcc")


@given(st.floats(0, 1), st.integers(0, 40), st.text('0-.,;e#" \n\t\0é', max_size=4))
def test_a_damaged_grain_list_is_read_or_refused(tmp_path, share, cut, put):
    text = grain_table(0).to_csv(index=False)
    at = int(share * len(text))
    (tmp_path / "g.csv").write_text(text[:at] + put + text[at + cut :], encoding="utf-8")
    with suppress(InputError):
        grains = read_grains(tmp_path / "g.csv", TWO_PHASES)[0]
        true = random_orientations(3, 0)
        assert all(np.abs(true - each).max((1, 2)).min() < 0.03 for each in grains.orientation)


@given(st.dictionaries(WORDS, TREES, min_size=1, max_size=3))
def test_yaml_keeps_every_value_as_its_text(tmp_path, content):
    (tmp_path / "e.yaml").write_text(dump_yaml(content), encoding="utf-8")
    assert read_yaml(tmp_path / "e.yaml") == content


@given(st.text("ab1:-[]{},&*!|>'\"#%?<\\ \n\t\x07é", max_size=30))
def test_any_text_is_yaml_or_refused(tmp_path, text):
    (tmp_path / "e.yaml").write_text(f"a: {text}", encoding="utf-8")
    with suppress(InputError):
        assert isinstance(read_yaml(tmp_path / "e.yaml"), dict)
