"""What is in view, at the resolution of the screen. The browser is sent no more than that."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_laueot.detection.values import summed
from napari_laueot.formats.images import open_series
from napari_laueot.outputs import layers, style
from napari_laueot.outputs.layers import MODEL_SIZE, Marks
from napari_laueot.workbench import geometry
from napari_laueot.workbench.session import Session
from napari_laueot.workbench.shapes import Predicted

Parcel = tuple[dict[str, Any], list[bytes]]  # a message, and its binary parts
YELLOW, BLUE, MAGENTA = (1, 1, 0, 0.7), (0.4, 0.8, 1, 0.7), (1, 0.3, 1, 0.8)


@dataclass(frozen=True)
class View:
    """The edges of a part of the canvas, and the pixels of the screen for each of its own."""

    top: float
    left: float
    bottom: float
    right: float
    zoom: float

    def holds(self, places: np.ndarray, margin_px: float) -> np.ndarray:
        """For places (n, 3)."""
        low, high = np.array([[self.top, self.left], [self.bottom, self.right]])
        return ((places[:, 1:] > low - margin_px) & (places[:, 1:] < high + margin_px)).all(1)


def binned(image: np.ndarray, step: int) -> np.ndarray:
    """The means of squares of pixels. To skip pixels instead would lose the sharp spots."""
    return summed(image, step) / np.float32(step**2)


def _span(low: float, high: float, size: int, step: int) -> slice:
    """The pixels between two edges, in whole bins that stay put while the view pans."""
    first = max(math.floor((low + 0.5) / step), 0)
    return slice(first * step, min(max(math.ceil((high + 0.5) / step), 0) * step, size))


class Frames:
    """Those of the run or, before its import, those that the form names. The last read are kept."""

    def __init__(self, session: Session) -> None:
        self._session, self.layout, self.count = session, layers.Layout([(1, 1)]), 1
        self.source: Any = None
        self._stacks: dict[int, Any] = {}  # by detector
        self._read: dict[int, tuple[int, np.ndarray]] = {}
        self._limits: dict[int, list[float]] = {}

    def follow(self) -> None:
        snapshot, draft = self._session.snapshot, self._session.draft
        detectors = geometry.drawn_detectors(draft)
        named = [
            (each["shape"], each.get("images") in draft.read and each.get("images"))
            for each in detectors
        ]
        source = (
            (
                snapshot.state.path,
                snapshot.state.root["fingerprint"],
                len(snapshot.state.setup.omega_deg),
            )
            if snapshot
            else named
        )
        if source == self.source:
            return
        self.source, self._read, self._limits = source, {}, {}
        if snapshot:
            self._stacks = dict(enumerate(stack.data for stack in snapshot.frames.values()))
            self.layout, self.count = (
                layers.Layout.of(snapshot.state.setup),
                len(snapshot.state.setup.omega_deg),
            )
        else:
            opened = (
                (n, open_series(where, Path.cwd())) for n, (_, where) in enumerate(named) if where
            )
            self._stacks = {n: layers.lazy_frames(series) for n, series in opened}
            self.layout = layers.Layout([shape for shape, _ in named] or [(1, 1)])
            self.count = min(map(len, self._stacks.values()), default=1)

    @property
    def extent(self) -> dict[str, Any]:
        shape, left_px = self.layout.shape, self.layout.left
        extent = [int(shape[:, 0].max()), int(left_px[-1] + shape[-1, 1])]
        return {"extent": extent, "spot_px": self.layout.spot_px, "frames": self.count}

    def _frame(self, detector: int, frame: int) -> np.ndarray:
        if detector not in self._read or self._read[detector][0] != frame:
            self._read[detector] = frame, np.asarray(self._stacks[detector][frame])
        return self._read[detector][1]

    def tiles(
        self, frame: int, view: View, gain: float, predicted: Predicted | None = None
    ) -> Parcel:
        """A grey picture of the part of each detector that is in view: the frame, unless one is
        `predicted` in its place."""
        tiles, parts, step = [], [], max(int(1 / view.zoom), 1)
        for detector in self._stacks:
            (height, width), left_px = self.layout.shape[detector], self.layout.left[detector]
            rows = _span(view.top, view.bottom, height, step)
            cols = _span(view.left - left_px, view.right - left_px, width, step)
            if min(rows.stop - rows.start, cols.stop - cols.start) < step:
                continue
            image = self._frame(detector, min(frame, self.count - 1))
            if detector not in self._limits:
                self._limits[detector] = layers.contrast_limits(image)
            low, high = self._limits[detector]
            if predicted and predicted.pictures:
                image = predicted.pictures[detector]
                low, high = predicted.limits(image)
            share = (binned(image[rows, cols], step) - low) * (gain / (high - low))
            parts.append((255 * np.nan_to_num(share).clip(0, 1)).astype(np.uint8).tobytes())
            corner = {"top": rows.start - 0.5, "left": float(cols.start + left_px - 0.5)}
            tiles.append(corner | {"step": step, "shape": share.shape})
        return {"kind": "tiles", "tiles": tiles}, parts


def _table(*columns: np.ndarray) -> bytes:
    return np.column_stack(columns).astype("<f4").tobytes()


def _points(places: np.ndarray, marks: Marks, size_px: float, is_chosen: Any = False) -> bytes:
    """For each: row, column, size, kind, whether it is chosen, and red, green, blue and alpha."""
    size, chosen = np.full(len(places), size_px), np.broadcast_to(is_chosen, len(places))
    return _table(
        places[:, 1:], size, marks.kind, chosen, style.colours(marks.kind, marks.colour_id)
    )


def _lines(vectors: np.ndarray, rgba: Any) -> bytes:
    """For each: row, column, the step in each, and red, green, blue and alpha."""
    return _table(vectors.reshape(-1, 4), np.broadcast_to(rgba, (len(vectors), 4)))


def _detector_lines(session: Session) -> bytes:
    """Their outlines, beamstops and beam centres, as the form has them."""
    if not (detectors := geometry.drawn_detectors(session.draft)):
        return b""
    lines = _lines(geometry.layout_of(detectors).outlines(), BLUE)
    lines += _lines(geometry.hole_vectors(detectors), BLUE)
    return lines + _lines(geometry.centre_vectors(detectors), MAGENTA)


def marks(session: Session, view: View, preview: np.ndarray | None, predicted: Predicted) -> Parcel:
    selection, snapshot, overlay = session.selection, session.snapshot, session.selection.overlay
    about = {"kind": "marks", "frame": selection.frame, "symbols": style.SYMBOLS}
    if snapshot is None:
        about |= {"label": f"frame {selection.frame}", "hkl": [], "region": []}
        return about, [b"", _detector_lines(session)]
    layout, spot_px = overlay.layout, overlay.layout.spot_px
    spots, model = selection.spots_in_view(), selection.model_spots_in_view()
    spots = spots[view.holds(overlay.spot_places[spots], spot_px)]
    model = model[view.holds(overlay.model_places[model], spot_px)]
    is_chosen = np.isin(overlay.ids[spots], selection.spots)
    points = _points(overlay.model_places[model], overlay.model_spots[model], MODEL_SIZE * spot_px)
    points += _points(overlay.spot_places[spots], overlay.spots[spots], spot_px, is_chosen)
    if preview is not None:
        points += _points(
            preview, Marks.alike(len(preview), style.Kind.PREVIEW), MODEL_SIZE * spot_px
        )

    lines, (outlines, colours) = _detector_lines(session), predicted.outlines()
    is_in_view = view.holds(np.c_[np.zeros(len(outlines)), outlines[:, 0]], spot_px)
    lines += _lines(outlines[is_in_view], colours[is_in_view])
    is_crowded = selection.stacked or selection.has_outlines
    if len(spots) and not is_crowded and spot_px * view.zoom > style.MIN_ELLIPSE_SCREEN_PX:
        lines += _lines(layers.shape_vectors(snapshot, layout, spots), YELLOW)
    if selection.magnification and snapshot.state.fit_has_these_spots:
        residuals, colours = layers.residual_vectors(snapshot, layout, spots)
        lines += _lines(residuals * [[1], [selection.magnification]], colours)

    edges = np.array([[view.top, view.left], [view.bottom, view.right]])
    labelled = model[:0] if selection.stacked else model
    places, labels = overlay.hkl_labels(labelled, selection.grains, view.zoom, edges)
    about["label"] = selection.frame_words
    about["hkl"] = [[*place, words] for place, words in zip(places.tolist(), labels, strict=True)]
    about["region"] = [] if selection.region is None else selection.region.tolist()
    return about, [points, lines]
