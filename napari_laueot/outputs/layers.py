"""What the layers hold. The canvas has axes (frame, row, column), with the detectors side by
side."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from laueot.model.geometry import Setup
from laueot.model.notes import FIT_REASONS
from laueot.model.tables import principal_axes
from napari_laueot.formats.angles import angle_words
from napari_laueot.formats.experiment import read_experiment
from napari_laueot.formats.images import Series, open_series
from napari_laueot.outputs import style
from napari_laueot.outputs.style import Kind
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.store.state import State

TAG = "napari-laueot"  # the key of our layers' metadata
ARRIVED = "arrived"  # in that, from our reader until a workbench has taken the layer up
GAP = 0.04  # between detectors, as a share of the widest
SPOT_SIZE = 0.008  # of the widest detector
MIN_SPOT_PX = 6.0
MODEL_SIZE = 1.9  # of a spot's size
ELLIPSE_SIGMAS, ELLIPSE_SIDES = 2, 16

LayerData = tuple[Any, dict[str, Any], str]


class Layout:
    """Of detectors with these shapes (rows, columns)."""

    def __init__(self, shapes: Sequence[Sequence[int]]) -> None:
        self.shape = np.array(shapes)
        pitch = self.shape[:, 1] + round(GAP * self.shape.max())
        self.left = np.cumsum(pitch) - pitch
        self.spot_px = max(SPOT_SIZE * float(self.shape.max()), MIN_SPOT_PX)

    @classmethod
    def of(cls, setup: Setup) -> Layout:
        return cls([detector.shape for detector in setup.detectors])

    def place(self, detector: np.ndarray, frame: np.ndarray, pixel: np.ndarray) -> np.ndarray:
        """(S, 3) on the canvas."""
        return np.c_[frame, pixel[:, 0], pixel[:, 1] + self.left[detector]]

    def locate(self, row: float, col: float) -> tuple[int, float, float]:
        """The detector nearest to a place on the canvas, and the pixel on it."""
        detector = int(
            np.argmin(np.abs(col - self.left - self.shape[:, 1] / 2) - self.shape[:, 1] / 2)
        )
        return detector, row, col - int(self.left[detector])

    def on_detectors(self, corners: np.ndarray) -> dict[int, np.ndarray]:
        """A polygon (n, 2) of the canvas, in the pixels of each detector that it reaches, or else
        of the nearest."""
        low, high = corners[:, 1].min(), corners[:, 1].max()
        reached = np.flatnonzero((high > self.left - 0.5) & (low < self.left + self.shape[:, 1]))
        detectors = reached.tolist() or [self.locate(*corners.mean(0))[0]]
        return {each: corners - [0, self.left[each]] for each in detectors}

    def outlines(self) -> np.ndarray:
        """Vectors (n, 2, 2) around each detector."""
        corners = np.array([[0, 0], [0, 1], [1, 1], [1, 0], [0, 0]]) * self.shape[:, None] - 0.5
        corners[..., 1] += self.left[:, None]
        return sides(corners)


def sides(corners: np.ndarray) -> np.ndarray:
    """Vectors (n, 2, 2), each a start and a step, along paths (..., corner, 2)."""
    return np.stack([corners[..., :-1, :], np.diff(corners, axis=-2)], -2).reshape(-1, 2, 2)


@dataclass(frozen=True)
class Marks:
    """How the S points of one layer look."""

    kind: np.ndarray  # (S,) of `Kind`
    grain: np.ndarray  # (S,) ids, or -1
    group: np.ndarray  # (S,) into `style.GROUP_WORDS`
    colour_id: np.ndarray  # (S,) as from `Snapshot.colour_ids`

    @classmethod
    def alike(cls, count: int, kind: Kind = Kind.DETECTED) -> Marks:
        return cls(
            np.full(count, kind), np.full(count, -1), np.full(count, kind), np.full(count, -1)
        )

    def __getitem__(self, rows: np.ndarray) -> Marks:
        return Marks(self.kind[rows], self.grain[rows], self.group[rows], self.colour_id[rows])


def spot_marks(snapshot: Snapshot) -> Marks:
    if snapshot.state.detected is None:
        return Marks.alike(0)
    kind, grain = style.spot_kinds(snapshot), snapshot.labels.grain
    return Marks(kind, grain, style.spot_groups(snapshot, kind), snapshot.colour_ids(grain))


def model_marks(snapshot: Snapshot) -> Marks:
    if snapshot.state.fit is None:
        return Marks.alike(0)
    kind, grain = style.model_kinds(snapshot), snapshot.state.fit.model_spots.grain
    return Marks(kind, grain, kind, snapshot.colour_ids(grain))


def places(layout: Layout, table: Any) -> np.ndarray:
    """Of spots or model spots; of none for None."""
    return (
        np.zeros((0, 3))
        if table is None
        else layout.place(table.detector, table.frame, table.pixel)
    )


def residual_vectors(
    snapshot: Snapshot, layout: Layout, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2, 2) from the model spot to each matched spot among `rows`, and their colours (n, 4)."""
    rows = rows[snapshot.labels.model[rows] >= 0]
    spots, model = (
        snapshot.state.curated.spots,
        snapshot.state.fitted.model_spots.pixel[snapshot.labels.model[rows]],
    )
    start = layout.place(spots.detector[rows], spots.frame[rows], model)
    shift = spots.pixel[rows] - model
    colours = style.grain_colours(snapshot.colour_ids(snapshot.labels.grain[rows]))
    return np.stack([start[:, 1:], shift], 1), colours


def shape_vectors(snapshot: Snapshot, layout: Layout, rows: np.ndarray) -> np.ndarray:
    """(n, 2, 2) the sides of an ellipse about each spot among `rows` whose shape is known."""
    spots = snapshot.state.curated.spots[rows]
    spots = spots[spots.has_shape]
    length_px, breadth_px, angle_rad = (each[:, None] for each in principal_axes(spots.moments_px2))
    turn = np.linspace(0, 2 * np.pi, ELLIPSE_SIDES + 1)
    rim = (length_px * np.cos(turn) + 1j * breadth_px * np.sin(turn)) * np.exp(1j * angle_rad)
    corners = places(layout, spots)[:, None, 1:] + ELLIPSE_SIGMAS * np.dstack([rim.real, rim.imag])
    return sides(corners)


def frame_label(state: State, frame: int) -> str:
    if scan := state.experiment.scan:
        return "row {}, column {}".format(*scan.place(np.array(frame)))
    return angle_words(state.setup, frame)


def describe_spot(snapshot: Snapshot, row: int) -> str:
    spot = snapshot.spots.isel(spot=row)
    words = f"spot {int(spot.spot)}: {style.WORDS[style.spot_kinds(snapshot)[row]]}"
    if spot.grain >= 0:
        words += f", grain {int(spot.grain)}"
    if spot.reason.item() in FIT_REASONS:
        words += f" ({spot.reason.item()})"
    if np.isfinite(spot.residual_px):
        words += (
            f", hkl ({int(spot.h)} {int(spot.k)} {int(spot.l)}), λ "
            f"{float(spot.wavelength_A):.3f} Å, "
            f"residual {float(spot.residual_px):.2f} px"
        )
    if np.isfinite(spot.probability):
        words += f", probability {float(spot.probability):.3f}"
    return words + ", shared" * bool(spot.shared)


def describe_model_spot(snapshot: Snapshot, row: int) -> str:
    model = snapshot.state.fitted.model_spots
    words = "predicted spot of grain {}, hkl ({} {} {}), λ {:.3f} Å".format(
        model.grain[row], *model.hkl[row], model.wavelength_A[row]
    )
    chance = model.chance[row]
    return words + (f", chance of being seen {chance:.0%}" if np.isfinite(chance) else "")


def contrast_limits(frame: np.ndarray) -> list[float]:
    """From the background up to the fainter spots."""
    values = frame[::3, ::3][np.isfinite(frame[::3, ::3])].astype(float)
    live = values[values > values.min(initial=np.inf)]
    low, middle, high = np.percentile(live, [0.5, 50, 99.8]) if live.size else (0, 0, 1)
    return [float(low), float(max(high + (high - middle), low + 1e-6))]


def image_layer(name: str, frames: Any, left_px: int = 0, **metadata: Any) -> LayerData:
    """`frames` (frame, row, col) is read on demand."""
    options = {
        "name": name,
        "translate": (0, 0, left_px),
        "contrast_limits": contrast_limits(np.asarray(frames[0])),
        "rgb": False,
        "multiscale": False,
        "projection_mode": "none",
        "metadata": {TAG: {"role": "frames", **metadata}},
    }
    return frames, options, "image"


def points_layer(
    role: str, data: np.ndarray, marks: Marks, size_px: float, **metadata: Any
) -> LayerData:
    options = {
        "name": role,
        "ndim": 3,
        "size": size_px,
        "face_color": "transparent",
        "border_width": 0.1,
        "projection_mode": "all",
        "metadata": {TAG: {"role": role, **metadata}},
    }
    if len(data):
        options["symbol"] = np.array(style.SYMBOLS)[marks.kind]
        options["border_color"] = style.colours(marks.kind, marks.colour_id)
        options["features"] = {"grain": marks.grain.copy()}
    return data, options, "points"


def lazy_frames(series: Series) -> Any:
    import dask.array

    def read(block_id: tuple[int, ...]) -> np.ndarray:
        frame = series.frames[block_id[0]]
        return (frame.read() if frame else np.zeros(series.shape)).astype(series.dtype)[None]

    chunks = ((1,) * len(series.frames), *((size,) for size in series.shape))
    return dask.array.map_blocks(
        read, chunks=chunks, meta=np.empty((0, 0, 0), series.dtype), name=f"frames-{uuid.uuid4()}"
    )


def folder_layers(path: Path) -> list[LayerData]:
    frames = lazy_frames(open_series(path.name, path.parent))
    return [image_layer(path.name, frames, images=str(path))]


def stack_layers(paths: Sequence[Path]) -> list[LayerData]:
    """Files that the user has picked, as a plain layer, which the form offers like any other."""
    data, options, kind = image_layer(paths[0].stem, lazy_frames(open_series(paths, Path.cwd())))
    return [(data, options | {"metadata": {}}, kind)]


def experiment_layers(path: Path) -> list[LayerData]:
    """The frames or the spots of an experiment that has not been imported."""
    experiment, where = read_experiment(path), {"experiment": str(path)}
    layout, spots = Layout.of(experiment.setup), experiment.spots
    if spots is not None:
        marks = Marks.alike(len(spots))
        return [points_layer("spots", places(layout, spots), marks, layout.spot_px, **where)]
    sources = experiment.sources["detectors"]
    images = zip(sources, experiment.images, layout.left.tolist(), strict=True)
    return [
        image_layer(name, lazy_frames(series), left_px, images=sources[name]["images"], **where)
        for name, series, left_px in images
    ]


def frame_layers(snapshot: Snapshot) -> list[LayerData]:
    state = snapshot.state
    images = zip(snapshot.frames.items(), Layout.of(state.setup).left.tolist(), strict=False)
    return [
        image_layer(name, stack.data, left_px, run=str(state.path))
        for (name, stack), left_px in images
    ]


def run_layers(snapshot: Snapshot) -> list[LayerData]:
    """The frames, the model spots and the spots of a run."""
    state, rows = snapshot.state, snapshot.model_rows
    layout, where = Layout.of(state.setup), {"run": str(state.path)}
    model = places(layout, state.fit.model_spots if state.fit else None)[rows]
    spots = places(layout, None if state.detected is None else state.curated.spots)
    marks, model_px = model_marks(snapshot)[rows], MODEL_SIZE * layout.spot_px
    model_layer = points_layer("predicted spots", model, marks, model_px, **where)
    model_layer[1]["shown"] = ~np.isin(marks.group, list(style.HIDDEN_AT_FIRST))
    spot_layer = points_layer("spots", spots, spot_marks(snapshot), layout.spot_px, **where)
    return [*frame_layers(snapshot), model_layer, spot_layer]
