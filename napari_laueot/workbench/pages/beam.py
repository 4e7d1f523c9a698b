"""The form's rows for the beam and the sample."""

from __future__ import annotations

from functools import partial

from napari_laueot.formats.experiment import KEV_ANGSTROM
from napari_laueot.workbench.blanks import Keys
from napari_laueot.workbench.controls import Row, choice, number, row, words
from napari_laueot.workbench.draft import Draft
from napari_laueot.workbench.pages.form import editing, of_key, put, with_part

RADIATIONS = {None: "not stated", "neutron": "neutrons", "xray": "X-rays"}


def _converted(ends: list[float], unit: str) -> list[float]:
    """From Å to `unit`, or back. An end that is blank stays so."""
    return [end and KEV_ANGSTROM / end for end in ends[::-1]] if unit == "keV" else list(ends)


def _unit(draft: Draft) -> str:
    return draft.range_unit or (
        "keV" if draft.entries.experiment.get("radiation") == "xray" else "Å"
    )


def _set_range(draft: Draft, ends: list[float], unit: str) -> None:
    """The unit says what the numbers mean. To change it mends them, and converts nothing."""
    draft.range_unit, draft.entries.experiment["wavelength_A"] = unit, _converted(ends, unit)


def _range_rows(draft: Draft) -> list[Row]:
    band_A, unit = draft.entries.experiment.get("wavelength_A", [0, 0]), _unit(draft)
    ends, other = _converted(band_A, unit), "Å" if unit == "keV" else "keV"

    def set_end(part: int, value: float | None) -> None:
        _set_range(draft, with_part(ends, part, value or 0), unit)

    boxes = (
        number(
            name,
            f"The {name} end of the beam's spectrum. A nominal one will do",
            ends[n] or None,
            editing(draft, partial(set_end, n)),
            name,
        )
        for n, name in enumerate(("low", "high"))
    )
    tooltip = "What the two numbers are: wavelengths or photon energies. They are not converted"
    same = "which is {:.3g} to {:.3g} ".format(*sorted(_converted(band_A, other))) + other
    is_told = all(band_A) and draft.entries.experiment.get("radiation") != "neutron"
    return [
        row(
            "energy range",
            *boxes,
            choice(
                "unit",
                tooltip,
                unit,
                editing(draft, partial(_set_range, draft, ends)),
                ["Å", "keV"],
            ),
        ),
        row(" ", words("other unit", same * is_told)),
    ]


def _set_size(experiment: Keys, part: int, edge_mm: float | None) -> None:
    """One number gives a cube."""
    size_mm = with_part(experiment.get("sample_size_mm", [edge_mm] * 3), part, edge_mm)
    put(experiment, "sample_size_mm", edge_mm is not None and size_mm)


def rows(draft: Draft) -> list[Row]:
    experiment = draft.entries.experiment
    edges = (
        number(
            f"size {axis}",
            f"The edge along {axis} of a box that holds the grains, in mm. 0 fixes them there",
            experiment.get("sample_size_mm", [None] * 3)[n],
            editing(draft, partial(_set_size, experiment, n)),
            axis,
        )
        for n, axis in enumerate("xyz")
    )
    return [
        row(
            "radiation",
            choice(
                "radiation",
                "With a phase's atoms, it gives the structure factors",
                *of_key(draft, experiment, "radiation"),
                RADIATIONS,
            ),
        ),
        *_range_rows(draft),
        row(
            "point source (mm)",
            number(
                "source",
                "How far upstream of the sample a laboratory source is",
                *of_key(draft, experiment, "source_distance_mm"),
                "parallel beam",
            ),
        ),
        row("sample size (mm)", *edges),
        row(
            "volume (mm³)",
            number(
                "volume",
                "What the beam lights. It gives sizes in µm where no shapes can be measured",
                *of_key(draft, experiment, "sample_volume_mm3"),
                "optional",
            ),
        ),
    ]


def expert_rows(draft: Draft) -> list[Row]:
    noise = of_key(draft, draft.entries.experiment, "noise_deg")
    return [
        row(
            "ray noise (°)",
            number("noise", "The standard deviation of a ray's direction", *noise, "estimate"),
        )
    ]
