"""Messages name the keys of an experiment file and the flags of a command. On the screen they
name the form's controls."""

from __future__ import annotations

import re

CONTROLS = {
    "bend_radius_mm": "the bend radius",
    "center_mm": "the distance and the beam centre",
    "d_min_A": "the smallest d",
    "elastic_GPa": "the stiffness",
    "energy_keV": "the energy range",
    "grain_count": "the grain count",
    "hole_radius_mm": "the beamstop",
    "noise_deg": "the ray noise",
    "omega_deg": "ω",
    "pixel_size_mm": "the pixel size",
    "rotation_axis": "the stage axis",
    "sample_size_mm": "the sample size",
    "sample_volume_mm3": "the sample's volume",
    "source_distance_mm": "the point source",
    "space_group": "the space group",
    "transport_parameter": "the transport's parameter",
    "wavelength_A": "the energy range",
    "width_px": "the spot width",
    "--calibrate": "calibrate: every detector too",
    "set polarity": "set “spots are”",
    "turn despike off": "untick “remove gamma hits”",
}
# Not within a file's name, nor within quotes.
CONTROL = re.compile(rf"(?<![\w/\\'-])({'|'.join(CONTROLS)})(?![\w/\\']|\.\w)")
BLOCK = re.compile(r"\b(phase|detector)s\[(\d+)\](\.?)")
AXES = re.compile(r" \((?:center_mm|row_axis): [^)]*\)")  # a button sets these


def in_form_words(text: str) -> str:
    text = BLOCK.sub(lambda at: f"{at[1]} {int(at[2]) + 1}{', ' * bool(at[3])}", AXES.sub("", text))
    return CONTROL.sub(lambda key: CONTROLS[key[1]], text)
