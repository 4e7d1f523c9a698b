"""Space groups as people write them, and CIFs as programs do."""

import gemmi
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from laueot import InputError, Phase
from laueot.model.atoms import copies
from laueot.model.crystal import list_poles
from laueot.model.reflectivity import log_strengths
from laueot.model.symbols import settings_of
from napari_laueot import Run
from napari_laueot.formats.cif import read_cif
from napari_laueot.formats.experiment import read_experiment
from napari_laueot.formats.phase_remarks import hidden_system, open_settings, phase_remarks
from napari_laueot.formats.presets import small_falcon

SILICON, MAGNESIUM = (5.431,) * 3 + (90,) * 3, (3.209, 3.209, 5.211, 90, 90, 120)
OLIVINE = (4.756, 10.207, 5.98, 90, 90, 90)
OLIVINE_SITES = (
    "Mg1 0 0 0\nMg2 .9915 .2774 .25\nSi .4262 .094 .25\n"
    "O1 .7657 .0913 .25\nO2 .2215 .4474 .25\nO3 .2777 .1628 .0331"
)
EDGES_AND_ANGLES = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
TABLE = list(gemmi.spacegroup_table_itb())


def block(symbol, cell, sites, more="", name="x", columns=""):
    lines = [f"_cell_{tag} {value}" for tag, value in zip(EDGES_AND_ANGLES, cell, strict=True)]
    lines += [f"_symmetry_space_group_name_H-M '{symbol}'"] * bool(symbol) + [more, "loop_"]
    lines += [f"_atom_site_{tag}" for tag in f"label fract_x fract_y fract_z {columns}".split()]
    return "\n".join([f"data_{name}", *lines, sites, ""])


def operations(ops):
    return "loop_ _symmetry_equiv_pos_as_xyz\n" + "\n".join(f"'{op.triplet()}'" for op in ops)


@pytest.fixture
def read(tmp_path):
    def read(text, *names):
        (tmp_path / "a.cif").write_text(text)
        return read_cif(tmp_path / "a.cif", *names)

    return read


def allows(phase, *reflections):
    poles = list_poles(phase, (0.2, 20.0), 1.0)
    orders = dict(zip(map(tuple, poles.hkl.tolist()), poles.next_order, strict=True))
    common = [int(np.gcd.reduce(hkl)) for hkl in reflections]
    return [
        n in orders.get(tuple(i // n for i in hkl), ())
        for hkl, n in zip(reflections, common, strict=True)
    ]


def is_diamond(phase):
    return allows(phase, (2, 2, 0), (4, 2, 2), (2, 2, 2)) == [True, True, False]


@pytest.mark.parametrize(
    ("typed", "exact"),
    [
        ("P2_1/c", "P 1 21/c 1"),
        ("P2~1~/n", "P 1 21/n 1"),
        ("P6₃/mmc", "P 63/m m c"),
        ("P21/b", "P 1 1 21/b"),
        ("Fm–3m", "F m -3 m"),
        ("Fm3\u0305m (No. 225)", "F m -3 m"),
        (r"$R\bar{3}c$ H", "R -3 c:H"),
        ("Bmeb", "B m a b"),
        ("F d -3 m S", "F d -3 m:1"),
        ("227:2", "F d -3 m:2"),
        ("I4₁/amd (origin choice 2)", "I 41/a m d:2"),
        ("P 21/b 21/n 21/m", "P b n m"),
        ("P 63/m 2/m 2/c", "P 63/m m c"),
        ("P 42/m 21/n 2/m", "P 42/m n m"),
        ("P 4/m 2/m 2/m", "P 4/m m m"),
        ("P -3 1 2/c", "P -3 1 c"),
        ("P -3 2/m 1", "P -3 m 1"),
        ("P 21/a -3", "P a -3"),
        ("P 42/m -3 2/n", "P m -3 n"),
        ("F 41/d -3 2/m Z", "F d -3 m:2"),
    ],
)
def test_full_and_typeset_symbols(typed, exact):
    assert settings_of(typed)[0].xhm() == exact


@pytest.mark.parametrize("typed", ["", "0", "Pnme", "P21/q", "Fm-3m (229)", "Fd-3m:3", "R-3m:1"])
def test_symbols_of_nothing(typed):
    with pytest.raises(InputError, match="unknown space group"):
        settings_of(typed)


@settings(max_examples=100)
@given(
    st.sampled_from(TABLE),
    st.sampled_from(["{}", "_{}", "({})", "_{{{}}}", "subscript"]),
    st.sampled_from(["-{}", "–{}", "−{}", "{}\u0304", "\\overline{{{}}}"]),
    st.sampled_from(["", " ", "\u2009"]),
    st.sampled_from([str, str.upper, str.lower]),
)
def test_typesetting_changes_no_setting(group, screw, bar, space, case):
    def typeset(part):
        if part[0] == "-":
            return bar.format(part[1])
        if part[1:2].isdigit():
            low = "₀₁₂₃₄₅"[int(part[1])] if screw == "subscript" else screw.format(part[1])
            return part[0] + low + part[2:]
        return part

    symbol, colon, choice = group.xhm().partition(":")
    typed = case(space.join(map(typeset, symbol.split())) + colon + choice)
    assert [each.xhm() for each in settings_of(typed)] == [group.xhm()]


@pytest.mark.parametrize(("x", "origin"), [(0, 1), (0.125, 2)])
def test_the_atoms_choose_the_origin(read, x, origin):
    typed = Phase("Si", "Fd-3m", SILICON, atoms=(("Si", x, x, x),))
    for phase in (typed, read(block("F d -3 m", SILICON, f"Si {x} {x} {x}"))[0]):
        assert is_diamond(phase)
        assert f"taken as Fd-3m:{origin}" in phase_remarks(phase)[0]


def test_spinel_has_as_many_atoms_on_either_origin():
    atoms = (("Mg", *[0.125] * 3), ("Al", *[0.5] * 3), ("O", *[0.2624] * 3))
    assert open_settings(Phase("", "227", (8.08,) * 3 + (90,) * 3, atoms=atoms))[0] == "Fd-3m:2"


@pytest.mark.parametrize(
    ("symbol", "more", "multiplicity"),
    [
        ("F d -3 m Z", "_symmetry_Int_Tables_number 227", "?"),
        ("F d -3 m", "_space_group.IT_coordinate_system_code 2", "?"),
        ("F d -3 m", "_symmetry_space_group_name_Hall '-F 4vw 2vw 3'", "?"),
        ("F d -3 m", operations(gemmi.SpaceGroup("Fd-3m:2").operations()), "?"),
        ("F d -3 m", operations(gemmi.SpaceGroup("Fd-3m:2").operations().sym_ops), "?"),
        ("F d -3 m", operations([gemmi.Op("x,y,z")]), "16"),
    ],
    ids=["Z", "code", "Hall", "operations", "no centring", "multiplicity"],
)
def test_a_cif_that_states_its_origin_is_believed(read, symbol, more, multiplicity):
    text = block(symbol, SILICON, f"Si 0 0 0 {multiplicity}", more, columns="symmetry_multiplicity")
    phase, remarks = read(text)
    assert (phase.space_group, remarks, phase_remarks(phase)) == ("F d -3 m:2", [], ())


def test_operations_on_an_unusual_origin(read):
    shifted = gemmi.SpaceGroup("Pbnm").operations()
    shifted.change_basis_forward(gemmi.Op("x+1/8,y,z"))
    phase, (remark,) = read(block("", OLIVINE, OLIVINE_SITES, operations(shifted)))
    assert (phase.space_group, phase.atoms) == ("P b n m", ()) and "unusual origin" in remark


def test_olivine_by_full_symbol_and_by_number(read):
    number = "_symmetry_Int_Tables_number 62"
    for symbol in ("P 21/b 21/n 21/m", ""):
        phase = read(block(symbol, OLIVINE, OLIVINE_SITES, number))[0]
        assert open_settings(phase)[0] == "Pbnm"
        assert allows(phase, (1, 1, 0), (0, 1, 1)) == [True, False]
    assert read(block("P 63/m 2/m 2/c", MAGNESIUM, ""))[0].space_group == "P 63/m m c"


def test_the_cell_chooses_the_unique_axis():
    assert open_settings(Phase("", "P21/b", (5, 6, 7, 90, 90, 101))) == ["P 1 1 21/b"]
    assert open_settings(Phase("", "4", (5, 6, 7, 101, 90, 90))) == ["P 21 1 1"]


@pytest.mark.parametrize("group", ["Fd-3m", "227", "Pnma", "47"])
def test_nothing_is_said_where_no_spot_depends_on_the_setting(group):
    assert phase_remarks(Phase("", group, SILICON)) == ()


@pytest.mark.parametrize(
    "more",
    [
        "_chemical_formula_sum Cu\n_chemical_formula_sum 'Cu'\n_cell_angle_beta 90",
        "_symmetry_Int_Tables_number '225'",
        "_symmetry_space_group_name_Hall ?",
    ],
)
def test_slips_that_do_no_harm(read, more):
    assert read(block("F m -3 m", SILICON, "Cu 0 0 0", more))[0].space_group == "F m -3 m"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (block("P 1", SILICON, "Cu 0 0 0", "_cell_length_a 4"), "_cell_length_a is given twice"),
        (block("P 1", (5, 5, 5, 90, "?", 90), "Cu 0 0 0"), "_cell_angle_beta is not given"),
        (block("P 1", SILICON, "Cu 0 0,5 0"), "fract_y '0,5' is not a number"),
        (block("P 9", SILICON, "Cu 0 0 0", "_space_group_IT_number 62"), "unknown space group"),
        (block("", SILICON, "Cu 0 0 0"), "names no space group"),
    ],
    ids=["twice", "unknown", "comma", "symbol", "none"],
)
def test_slips_that_would(read, text, words):
    with pytest.raises(InputError, match=f"a.cif: .*{words}"):
        read(text)


def test_an_unknown_site_extinguishes_nothing(read):
    phase, (remark,) = read(block("P 63/m m c", MAGNESIUM, "Mg1 .3333 .6667 .25\nH1 ? ? ?"))
    assert allows(phase, (1, 0, 1), (1, 1, 0), (0, 0, 1)) == [True, True, False] and "H1" in remark


def test_dummies_and_empty_sites_are_no_atoms(read):
    sites = "Si 0 0 0 1 d\nQ . . . 1 dum\nO .3 .1 .2 0 d"
    assert is_diamond(read(block("Fd-3m:1", SILICON, sites, columns="occupancy calc_flag"))[0])


@pytest.mark.parametrize(
    ("cell", "sites", "system"),
    [
        (SILICON, "Fe0 0 0 0\nFe1 .5 .5 .5", "cubic"),
        ((2.55, 2.55, 2.55, 60, 60, 60), "Cu .1 .2 .3", "cubic"),
        (MAGNESIUM, "Mg .3333 .6667 .25\nMg .6667 .3333 .75", "hexagonal"),
        (SILICON, "Fe 0 0 0\nAl .5 .5 .4", "tetragonal"),
        (SILICON, "Fe 0 0 0\nAl .1 .2 .4", None),
    ],
)
def test_symmetry_that_only_the_atoms_have(read, cell, sites, system):
    assert hidden_system(read(block("P 1", cell, sites))[0]) == system


@given(
    st.lists(st.tuples(*[st.integers(-999, 999).map(lambda n: n / 1000)] * 3), min_size=1),
    st.permutations(range(4)),
    st.sampled_from(["{}", "{}(12)", "'{}'", "{:e}"]),
    st.sampled_from([str, str.upper, lambda tag: tag.replace("site_", "site.")]),
)
def test_spelling_changes_no_atom(read, sites, order, number, spelt):
    tags = ["type_symbol", "fract_x", "fract_y", "fract_z"]
    rows = [["Fe3+", *map(number.format, site)] for site in sites]
    text = block("P 1", OLIVINE, "").split("loop_")[0] + "loop_\n"
    text += "\n".join(spelt(f"_atom_site_{tags[i]}") for i in order) + "\n"
    text += "\n".join(" ".join(row[i] for i in order) for row in rows)
    assert read(text)[0].atoms == tuple(("Fe", *site) for site in sites)


def test_the_run_tells_what_was_taken(tmp_path, read):
    cube = (2.9,) * 3 + (90,) * 3
    two = block("Im-3m", cube, "", name="ferrite") + block("Fm-3m", SILICON, "", name="austenite")
    for names in (("AUSTENITE",), ("", "austenite")):
        assert read(two, *names) == (Phase("austenite", "F m -3 m", SILICON), [])
    with pytest.raises(InputError, match="no structure gamma, but ferrite and austenite"):
        read(two, "gamma")
    (tmp_path / "p1.cif").write_text(block("P 1", cube, "Fe 0 0 0\nFe .5 .5 .5"))
    (tmp_path / "spots.csv").write_text("detector,omega_deg,row,col\nback,0,5,5")
    phases = [
        {"cif": str(tmp_path / "a.cif")},
        {"cif": str(tmp_path / "p1.cif")},
        {"name": "olivine", "space_group": 62, "cell": OLIVINE},
    ]
    keys = small_falcon() | {"phases": phases, "spots": str(tmp_path / "spots.csv")}
    run = Run.create(keys, tmp_path / "run.zarr")
    run.save_experiment(tmp_path / "saved.yaml")
    for each in (Run.open(run.path), run.update_experiment(tmp_path / "saved.yaml")):
        assert "Phase ferrite: a.cif holds the structures ferrite and austenite" in each.summary()
        assert "Phase x: its atoms are cubic" in each.summary()
        assert "62 was taken as Pnma" in each.summary() and "Pbnm" in each.summary()
    phases[0]["cif"] += "::ferrite"
    assert "austenite" not in run.update_experiment(keys).summary()


CUBE, FORMULA = (6, 6, 6, 90, 90, 90), "_chemical_formula_sum '{}'"


@pytest.mark.parametrize(
    ("labels", "formula", "kinds"),
    [
        ("Ca S O1 Wat HO1", "", "Ca S O O H"),
        ("CA S O1 WAT2 HO1 W3", "Ca H4 O6 S", "Ca S O O H O"),
        ("HO1 O1", "Ho2 O3", "Ho O"),
        ("Ho1 W1 O1", "", "Ho W O"),
        ("CO1 O1", "C O", "C O"),
        ("FE1 SI1", "", "Fe Si"),
        ("Ni62 11B", "", "62Ni 11B"),
        ("Ni1 Ni62 O16 C13", "", "Ni Ni O C"),
    ],
)
def test_a_label_names_its_element(read, labels, formula, kinds):
    sites = "\n".join(f"{label} 0.{i}1 .2 .3" for i, label in enumerate(labels.split()))
    phase, _ = read(block("P 1", CUBE, sites, FORMULA.format(formula) * bool(formula)))
    assert [kind for kind, *_ in phase.atoms] == kinds.split()


def test_a_label_that_may_be_either_of_two_elements_is_refused(read):
    with pytest.raises(InputError, match="HO1 may be Ho or H"):
        read(block("P 1", CUBE, "HO1 0 0 0\nO1 .5 .5 .5"))


@pytest.mark.parametrize(
    ("kind", "length_fm"),  # Sears, Neutron News 3 (1992) 26
    [("Ni", 10.3), ("Ni2+", 10.3), ("Ni62", -8.7), ("58Ni", 14.4), ("11B", 6.65), ("D", 6.671)],
)
def test_an_isotope_scatters_neutrons_by_its_own_length(read, kind, length_fm):
    text = block("P m -3 m", CUBE, f"M1 0 0 0 {kind}\nAl1 .5 .5 .5 Al", columns="type_symbol")
    typed = Phase("", "Pm-3m", CUBE, atoms=((kind, 0, 0, 0), ("Al", 0.5, 0.5, 0.5)))
    for phase in (read(text)[0], typed):
        odd, even = np.exp(log_strengths(phase, "neutron", np.array([[1, 0, 0], [1, 1, 0]])))
        assert odd / even == pytest.approx(((length_fm - 3.449) / (length_fm + 3.449)) ** 2, 0.01)
        assert np.isfinite(log_strengths(phase, "xray", np.array([[1, 0, 0]]))).all()


def test_an_isotope_without_a_known_length_is_refused():
    phase = {"space_group": "Fm-3m", "cell": CUBE, "atoms": [["Ni59", 0, 0, 0]]}
    keys = small_falcon() | {"phases": [phase], "radiation": "neutron"}
    with pytest.raises(InputError, match="isotope Ni59"):
        read_experiment(keys, with_data=False)


@pytest.mark.parametrize(
    ("group", "typed", "count"),
    [
        ("P 63/m m c", (0.33, 0.67, 0.25), 2),
        ("P 63/m m c", (0.333, 0.666, 0.25), 2),
        ("P 63/m m c", (0.33, 0.67, 0.26), 4),
        ("P 63/m m c", (0.21, 0.41, 0.25), 6),
        ("P 63/m m c", (0.3301, 0.6699, 0.25), 6),
        ("P -1", (0.01, 0, 0), 2),
        ("F d -3 m:2", (0.12, 0.12, 0.12), 8),
    ],
)
def test_a_rounded_site_is_its_special_position(group, typed, count):
    assert len(copies(gemmi.SpaceGroup(group).operations(), typed)) == count
