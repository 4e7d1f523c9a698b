"""Laue patterns: a frame with its marks, and the pattern of an aligned crystal."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from laueot.model.geometry import Detector
from laueot.model.solution import ModelSpots
from laueot.model.tables import Spots
from napari_laueot.analysis.microstructure import Columns
from napari_laueot.outputs import alignment as aligning
from napari_laueot.outputs import style
from napari_laueot.outputs.figures.drawing import (
    ORANGE,
    Chosen,
    Drawn,
    barred,
    literal,
    panels,
    stacked,
)
from napari_laueot.outputs.labels import low_index_labels
from napari_laueot.outputs.layers import contrast_limits, frame_label, model_marks, spot_marks
from napari_laueot.steps.editing import frame_indices
from napari_laueot.store import groups
from napari_laueot.store.snapshot import Snapshot

LABEL_POINTS = 7
PANEL_POINTS = 170  # the least width of a panel's picture


def _detector_panels(figure: Figure, detectors: tuple[Detector, ...]) -> list[Axes]:
    height = float(
        np.clip(max(rows / cols for rows, cols in (d.shape for d in detectors)), 0.3, 1.5)
    )
    across = max(2, int(np.ceil(np.sqrt(len(detectors)))))
    all_axes = panels(figure, len(detectors), 0.88 * height + 0.25, across)
    for axes, detector in zip(all_axes, detectors, strict=True):
        rows, cols = detector.shape
        axes.set(xlim=(-0.5, cols - 0.5), ylim=(rows - 0.5, -0.5), aspect="equal")
        axes.set(xlabel="column (px)", ylabel="row (px)")
    return all_axes


def _label(axes: Axes, pixel: np.ndarray, hkl: np.ndarray, detector: Detector) -> np.ndarray:
    """Returns the rows of the spots that it has labelled."""
    zoom = PANEL_POINTS / max(detector.shape)
    box = np.array([[0, 0], detector.shape])
    rows, labels = low_index_labels(pixel, hkl, zoom, box, LABEL_POINTS)
    halo = [withStroke(linewidth=1.5, foreground="white")]
    for (row, col), words in zip(pixel[rows], labels, strict=True):
        at: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "bottom"}
        axes.annotate(
            barred(words), (col, row), (0, 2.5), fontsize="small", path_effects=halo, **at
        )
    return rows


def _places(detector: Detector, pixel: np.ndarray) -> dict[str, Any]:
    return {"detector": detector.name, "row": pixel[:, 0], "col": pixel[:, 1]}


def overlay(figure: Figure, snapshot: Snapshot, *, grains: Chosen = None, frame: int = 0) -> Drawn:
    state, detectors = snapshot.state, snapshot.state.setup.detectors
    (frame,), shown = frame_indices(state, frame), snapshot.ids if grains is None else grains
    tables: list[tuple[Spots | ModelSpots, Any, int]] = [
        (state.curated.spots, spot_marks(snapshot), 8)
    ]
    tables += [(state.fit.model_spots, model_marks(snapshot), 36)] if state.fit else []
    legend: dict[str, Any] = {}
    numbers: list[Columns] = []
    for index, axes in enumerate(_detector_panels(figure, detectors)):
        if state.root["frames"]:
            image = groups.read_frame(groups.open_array(state.frames_group(index), "image"), frame)
            low, high = contrast_limits(image)
            axes.imshow(image, cmap="gray", vmin=low, vmax=high)
        title = f"{literal(detectors[index].name)}, {frame_label(state, frame)}"
        axes.set(facecolor="black", title=title)
        for table, marks, size in tables:
            here = (table.frame == frame) & (table.detector == index)
            here &= np.isin(marks.grain, [-1, *shown] if grains is None else shown)
            here &= ~np.isin(marks.group, list(style.HIDDEN_AT_FIRST))
            size *= min(np.sqrt(150 / max(here.sum(), 1)), 1)
            for kind in np.unique(marks.kind[here]):
                rows = here & (marks.kind == kind)
                colour = style.colours(marks.kind[rows], marks.colour_id[rows])
                is_filled = kind == style.Kind.MARKED
                paint = {"c": colour} if is_filled else {"facecolors": "none", "edgecolors": colour}
                legend[style.WORDS[kind]] = axes.scatter(
                    table.pixel[rows, 1],
                    table.pixel[rows, 0],
                    size,
                    marker=style.MARKERS[kind],
                    lw=0.5,
                    **paint,
                )
            about = {"mark": np.array(style.WORDS)[marks.kind[here]], "grain": marks.grain[here]}
            numbers.append(_places(detectors[index], table.pixel[here]) | about)
            if isinstance(table, ModelSpots) and len(shown) == 1:
                _label(axes, table.pixel[here], table.hkl[here], detectors[index])
    columns = 2 if len(detectors) == 1 else 4
    look: dict[str, Any] = {"frameon": False, "fontsize": "small", "markerscale": 1.5}
    key = figure.legend(legend.values(), legend, loc="outside lower center", ncols=columns, **look)
    for handle, words in zip(key.legend_handles, legend, strict=True):
        if handle and style.WORDS.index(words) not in style.OWN_COLOURS:
            handle.set(edgecolor="black")
    caption = f"The spots at {frame_label(state, frame)}. Each grain has its own colour."
    return Drawn(caption, stacked(numbers))


def alignment(
    figure: Figure,
    snapshot: Snapshot,
    *,
    grains: Chosen = None,
    target: Any = None,
    along: Any = "beam",
    vertical: Any = None,
) -> Drawn:
    """The pattern that is predicted at the best angles. Without a target, at the present ones."""
    crystal = aligning.Crystal(snapshot, grains[0] if grains else None)
    settings = [] if target is None else crystal.settings(target, along, vertical)
    angles_deg = settings[0].angles_deg if settings else crystal.now_deg
    model, detectors = crystal.pattern(angles_deg), snapshot.state.setup.detectors
    numbers: list[Columns] = []
    for index, axes in enumerate(_detector_panels(figure, detectors)):
        here = model.detector == index
        pixel, hkl, spacing_A = model.pixel[here], model.hkl[here], model.spacing_A[here]
        size = 20 * (spacing_A / spacing_A.max(initial=1e-9)) ** 2
        colour = np.full(len(pixel), "0.6", object)
        colour[_label(axes, pixel, hkl, detectors[index])] = ORANGE
        axes.scatter(pixel[:, 1], pixel[:, 0], size, colour.tolist(), linewidths=0)
        title = f"{literal(detectors[index].name)}, {aligning.angle_words(angles_deg)}"
        axes.set_title(title, fontsize="medium")
        indices = dict(zip("hkl", hkl.T, strict=True))
        of_spots = indices | {"wavelength_A": model.wavelength_A[here]}
        numbers.append(_places(detectors[index], pixel) | of_spots)
    return Drawn("\n".join(crystal.words(settings[:1], along)), stacked(numbers))
