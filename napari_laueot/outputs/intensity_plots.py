"""The figures of the intensities, and of what they tell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from napari_laueot.outputs import style
from napari_laueot.store.snapshot import Snapshot

MOST_DOTS = 20_000
QUARTILES_PER_SIGMA = 1.349


def _has_model(figure: Figure, snapshot: Snapshot) -> bool:
    """Says so on the figure if there is none."""
    model = snapshot.state.fitted.model_spots
    if not (has_one := bool(np.isfinite(model.intensity[snapshot.model_rows]).any())):
        figure.text(0.5, 0.5, "The fit has learnt nothing from intensities", ha="center")
    return has_one


def sizes(figure: Figure, snapshot: Snapshot, grains: Sequence[int] | None) -> None:
    """The distribution of the diameters of balls with the grains' volumes."""
    if not _has_model(figure, snapshot):
        return
    axes, share = figure.subplots(), snapshot.grain_columns["volume_share"]
    diameter = np.cbrt(share * len(share))
    edges = np.linspace(0, 1.05 * diameter.max(), int(np.clip(2 * np.sqrt(len(share)), 10, 50)))
    axes.hist(
        diameter, edges.tolist(), weights=np.full(len(share), 1 / len(share)), label="by number"
    )
    axes.hist(
        diameter, edges.tolist(), weights=share, histtype="step", linewidth=1.5, label="by volume"
    )
    for row in np.flatnonzero(np.isin(snapshot.ids, grains or [])):
        axes.axvline(diameter[row], color=style.grain_colours(snapshot.ids[row : row + 1])[0])
    axes.set(xlabel="diameter, over that of the mean volume", ylabel="share of the grains")
    axes.legend()


def spectrum(figure: Figure, snapshot: Snapshot, grains: Sequence[int] | None) -> None:
    """The beam's, as the detectors see it through the sample."""
    if _has_model(figure, snapshot):
        axes = figure.subplots()
        axes.plot(*snapshot.state.fitted.attrs["spectrum"])
        axes.set(xlabel="wavelength (Å)", ylabel="learnt spectrum (relative)", ylim=(0, None))


def intensities(figure: Figure, snapshot: Snapshot, grains: Sequence[int] | None) -> None:
    """Of the matched spots, measured against expected."""
    if not _has_model(figure, snapshot):
        return
    axes, labels = figure.subplots(), snapshot.labels
    measured = snapshot.state.curated.spots.intensity
    rows = np.flatnonzero((labels.model >= 0) & (measured > 0))
    rows = rows if grains is None else rows[np.isin(labels.grain[rows], grains)]
    axes.set(xlabel="expected intensity", ylabel="measured intensity")
    if len(rows):
        expected = snapshot.state.fitted.model_spots.intensity[labels.model[rows]]
        low, high = np.quantile(np.log(measured[rows] / expected), [0.25, 0.75])
        shown = slice(None, None, len(rows) // MOST_DOTS + 1)
        size = float(np.clip(100 / np.sqrt(len(rows)), 1, 5))
        axes.loglog(expected[shown], measured[rows][shown], ".", markersize=size, alpha=0.4)
        axes.tick_params(which="minor", labelbottom=False)  # those would run into each other
        ends = [measured[rows].min(), measured[rows].max()]
        scatter = f"scatter of {(high - low) / QUARTILES_PER_SIGMA:.2f} in the log"
        axes.plot(ends, ends, color="tab:red", linewidth=0.8, label=scatter)
        axes.legend()
