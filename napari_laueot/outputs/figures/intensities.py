"""The figures of the intensities, and of what they tell."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from napari_laueot.outputs.figures.drawing import BLUE, Chosen, Drawn, nothing
from napari_laueot.store.snapshot import Snapshot

MOST_DOTS = 20_000
QUARTILES_PER_SIGMA = 1.349
NO_MODEL = "The fit has learnt nothing from the intensities."


def has_intensity_model(snapshot: Snapshot) -> bool:
    return bool(np.isfinite(snapshot.state.fitted.model_spots.intensity[snapshot.model_rows]).any())


def spectrum(figure: Figure, snapshot: Snapshot) -> Drawn:
    if not has_intensity_model(snapshot):
        return nothing(figure, NO_MODEL)
    axes, (wavelength_A, relative) = (
        figure.subplots(),
        np.array(snapshot.state.fitted.attrs["spectrum"]),
    )
    axes.plot(wavelength_A, relative, color=BLUE)
    axes.set(xlabel="wavelength (Å)", ylabel="learnt spectrum (relative)", ylim=(0, None))
    caption = "The beam's spectrum, as the detectors see it through the sample."
    return Drawn(caption, {"wavelength_A": wavelength_A, "intensity": relative})


def intensities(figure: Figure, snapshot: Snapshot, *, grains: Chosen = None) -> Drawn:
    model, measured = snapshot.state.fitted.model_spots, snapshot.measured_intensity
    rows = np.flatnonzero(
        (measured > 0) & np.isin(model.grain, snapshot.ids if grains is None else grains)
    )
    if not (len(rows) and has_intensity_model(snapshot)):
        return nothing(figure, NO_MODEL)
    axes, measured, expected = figure.subplots(), measured[rows], model.intensity[rows]
    low, high = np.quantile(np.log(measured / expected), [0.25, 0.75])
    shown = slice(None, None, len(rows) // MOST_DOTS + 1)
    size = float(np.clip(100 / np.sqrt(len(rows)), 1, 5))
    axes.loglog(
        expected[shown], measured[shown], ".", color=BLUE, ms=size, alpha=0.4, rasterized=True
    )
    axes.tick_params(which="minor", labelbottom=False)  # those would run into each other
    ends = [measured.min(), measured.max()]
    scatter = f"scatter of {(high - low) / QUARTILES_PER_SIGMA:.2f} in the log"
    axes.plot(ends, ends, color="black", linewidth=0.8, label=scatter)
    axes.set(xlabel="expected intensity", ylabel="measured intensity")
    axes.legend(frameon=False)
    return Drawn(
        "The matched spots' intensities. The sizes can be trusted if they form a narrow band.",
        {"grain": model.grain[rows], "expected": expected, "measured": measured},
    )
