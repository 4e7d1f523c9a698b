"""What a run's measured map predicts on its frames."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from laueot.model.tables import rows_in
from laueot.runtime.errors import InputError
from napari_laueot.outputs.layers import Layout, sides
from napari_laueot.steps.shaping import LevelledFrames, lit_reflections
from napari_laueot.store.snapshot import Snapshot

if TYPE_CHECKING:
    from laueot.model.solution import ModelSpots
    from laueot.shapes.picture import Prediction


def has_predictions(snapshot: Snapshot | None) -> bool:
    return bool(
        snapshot
        and snapshot.shapes
        and snapshot.shapes.check
        and snapshot.state.fit_has_these_spots
    )


@lru_cache(1)
def _prediction(snapshot: Snapshot) -> tuple[Prediction, ModelSpots]:
    from laueot.shapes.picture import Prediction  # loads torch

    if not (snapshot.shapes and has_predictions(snapshot)):
        raise InputError("only a measured map predicts the frames: measure the shapes first")
    centres_mm = snapshot.kept_grains.position_mm
    return Prediction(snapshot.state.setup, snapshot.shapes, centres_mm), lit_reflections(snapshot)


_levelled = lru_cache(1)(LevelledFrames)


def simulated_frame(snapshot: Snapshot, detector: int, frame: int) -> xr.Dataset:
    """NaN for the pixels that recorded nothing, and about marked spots."""
    prediction, model = _prediction(snapshot)
    measured = _levelled(snapshot)(detector, frame)
    here = rows_in(model, (model.detector == detector) & (model.frame == frame))
    simulated, variance = prediction.picture(here, measured)
    difference = (measured.image - simulated) / np.sqrt(variance.clip(1e-30))
    pictures = {"measured": measured.image, "simulated": simulated, "difference": difference}
    return xr.Dataset({name: (("row", "col"), each) for name, each in pictures.items()})


def outlines(snapshot: Snapshot, frame: int) -> tuple[np.ndarray, np.ndarray]:
    """Vectors (n, 2, 2) on the canvas about the grains' projections, and those grains' ids (n,)."""
    prediction, model = _prediction(snapshot)
    here, left_px = rows_in(model, model.frame == frame), Layout.of(snapshot.state.setup).left
    vectors, grains = [np.zeros((0, 2, 2))], [np.zeros(0, int)]
    for row, path in prediction.outlines(here):
        vectors.append(sides(path + np.array([0, left_px[here.detector[row]]])))
        grains.append(np.full(len(path) - 1, snapshot.ids[here.grain[row]]))
    return np.concatenate(vectors), np.concatenate(grains)
