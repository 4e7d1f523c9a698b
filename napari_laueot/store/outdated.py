"""The one judge of what is out of date.

A run is a chain: frames, spots, fit, map. Each of the last three records what they were made from.

| link  | is made from                                                                   |
| spots | the frames; each detector's dark, flat, mask and hole; the detection settings  |
| fit   | the spots; the edits; the phases, band and geometry; the solver's settings     |
| map   | the fit, and all that a fit would now be made from                             |
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from laueot.model.settings import Settings
from napari_laueot.detection.settings import Detection
from napari_laueot.store.edits import OF_CRYSTALS
from napari_laueot.store.groups import Attrs
from napari_laueot.store.provenance import short_digest, spot_inputs
from napari_laueot.store.state import State

# The other settings steer a search or choose a device, so a refit does not depend on them.
FIT_SETTINGS = ("transport", "transport_parameter", "m_step", "calibrate", "strain")
EXPERIMENT_WORDS = {
    "phases": "the phases",
    "wavelength_A": "the energy range",
    "radiation": "the radiation",
    "detectors": "the detectors",
    "omega_deg": "the angles",
    "chi_deg": "the angles chi",
    "kappa_deg": "the angles kappa",
    "phi_deg": "the angles phi",
    "omega_scale": "the stage's step",
    "slips": "the slips",
    "surface_slope": "the surface's slope",
    "scan": "the scan",
    "rotation_axis": "the stage's axis",
    "goniometer": "the goniometer",
    "source_distance_mm": "the source",
    "sample_size_mm": "the sample size",
    "noise_deg": "the stated noise",
}


@dataclass(frozen=True)
class Outdated:
    """What has changed since each link was made, in words. Empty for a link that is up to date,
    or that has not been made."""

    spots: tuple[str, ...]
    fit: tuple[str, ...]


def _digest(experiment: Attrs, spots_token: str, state: State) -> str:
    assert state.curation
    edits = [edit for edit in state.curation.active if edit["kind"] not in ("keep", *OF_CRYSTALS)]
    return short_digest([experiment, spots_token, edits])


def _fitted_keys(experiment: Attrs) -> Attrs:
    return {key: value for key, value in experiment.items() if key != "sample_volume_mm3"}


def fit_inputs(state: State) -> Attrs:
    """What a fit of this state records. The edits may be many, so `inputs` stands for them."""
    assert state.spots_attrs
    experiment, token = state.root["experiment"], state.spots_attrs["token"]
    return {"experiment": experiment, "spots": token, "inputs": _digest(experiment, token, state)}


def map_inputs(state: State) -> Attrs:
    """What a map of this state records."""
    assert state.spots_attrs
    of_fit = _digest(_fitted_keys(state.root["experiment"]), state.spots_attrs["token"], state)
    inputs = [state.fitted.attrs["token"], of_fit, spot_inputs(state.root)]
    return {"lineage": state.lineage, "inputs": short_digest(inputs)}


def has_current_map(state: State) -> bool:
    return bool(
        state.fit and state.map and state.map.attrs["inputs"] == map_inputs(state)["inputs"]
    )


def _differing(then: Attrs, now: Attrs) -> list[Any]:
    keys = [key for key in then | now if then.get(key) != now.get(key)]
    is_reordered = list(then.get("goniometer", ())) != list(now.get("goniometer", ()))
    return keys or ["goniometer"] * is_reordered


def _spot_changes(state: State, detection: Detection | None) -> Iterator[str]:
    if not (state.spots_attrs and state.detection):  # a spot list is as it is
        return
    inputs = zip(state.spots_attrs["made_from"], spot_inputs(state.root), strict=True)
    for detector, (then, now) in zip(state.setup.detectors, inputs, strict=True):
        kinds = ("beamstop" if key == "hole" else key for key in _differing(then, now))
        yield from (f"the {kind} of detector {detector.name}" for kind in kinds)
    if detection and detection != state.detection:
        yield "the detection settings"


def _fit_changes(state: State, settings: Settings | None) -> Iterator[str]:
    then = state.fitted.attrs
    if not state.fit_has_these_spots:
        yield "the spots"
    elif then["inputs"] != _digest(then["experiment"], then["spots"], state):
        yield "the edits"
    for key in _differing(*map(_fitted_keys, (then["experiment"], state.root["experiment"]))):
        if key != "scan" or state.setup.surface_slope:  # or it only places the points on a map
            yield EXPERIMENT_WORDS.get(key, key)
    if settings and any(getattr(settings, key) != then["settings"][key] for key in FIT_SETTINGS):
        yield "the solver's settings"


def outdated(
    state: State, detection: Detection | None = None, settings: Settings | None = None
) -> Outdated:
    """`detection` and `settings` are those that the user wants now; by default, the last used."""
    spots = tuple(_spot_changes(state, detection))
    return Outdated(spots, (*spots, *_fit_changes(state, settings)) if state.fit else ())
