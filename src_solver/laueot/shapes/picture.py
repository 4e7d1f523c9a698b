"""What a measured map predicts on one frame: its picture, and each reflection's outline."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from skimage.measure import find_contours

from laueot import tuning
from laueot.model.geometry import Setup
from laueot.model.grain_map import Shapes
from laueot.model.solution import ModelSpots
from laueot.shapes.clouds import Clouds
from laueot.shapes.lights import Lights, lights_of
from laueot.shapes.pixels import best_model, pixel_variance
from laueot.shapes.projector import Blur
from laueot.shapes.sheets import Frame, cut_out, packed

OUTLINE_STEPS = 24  # of the grid that an outline is drawn on, along and across its spot
OUTLINE_LEVEL = 0.15  # of the grain's greatest thickness along the ray


def _silhouette(pixel: np.ndarray) -> Iterator[np.ndarray]:
    """Closed paths (m, 2) about points (n, 2). They are drawn where the points' spread is round."""
    centre_px = pixel.mean(0)
    variances_px2, axes = np.linalg.eigh(np.cov(pixel.T, ddof=0))
    axes = axes * np.sqrt(variances_px2.clip(0) + 0.01)
    edges = np.linspace(-1, 1, OUTLINE_STEPS + 1) * (tuning.SHAPE_REACH + 1)
    along, across = np.linalg.solve(axes, (pixel - centre_px).T)
    thickness = np.pad(ndimage.gaussian_filter(np.histogram2d(along, across, edges)[0], 0.6), 1)
    for path in find_contours(thickness, OUTLINE_LEVEL * thickness.max()):
        yield centre_px + (edges[0] + (path - 0.5) * (edges[1] - edges[0])) @ axes.T


class Prediction:
    """Of a map's N grains, with these `centres_mm` (N, 3)."""

    def __init__(self, setup: Setup, shapes: Shapes, centres_mm: np.ndarray) -> None:
        self._setup, self._shapes, self._centres_mm = setup, shapes, centres_mm
        offsets_mm = []
        self._search_mm2 = np.tile(np.diag(shapes.step_mm**2), (len(centres_mm), 1, 1))
        boxes = ndimage.find_objects(shapes.row + 1, len(centres_mm))
        self._is_mapped = np.array([box is not None for box in boxes], bool)
        for n, box in enumerate(boxes):
            offset_mm = np.zeros((1, 3))
            if box:
                index = np.argwhere(shapes.row[box] == n) + [each.start for each in box]
                offset_mm = shapes.centres_mm(index) - centres_mm[n]
            self._search_mm2[n] += offset_mm.T @ offset_mm / len(offset_mm)
            offsets_mm.append(offset_mm)
        self._clouds = Clouds.even(offsets_mm, "cpu")
        self._points = self._clouds.points.split([len(each) for each in offsets_mm], 1)

    def _lights(self, model: ModelSpots) -> Lights:
        grains = self._centres_mm, self._shapes.covariance, self._search_mm2
        return lights_of(self._setup, model, *grains, np.ones(len(self._setup.detectors), int))

    def picture(self, model: ModelSpots, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """(rows, columns) each: the light of the `model` spots of one `frame`, each with the scale
        that fits it best, and the variance of the frame about that."""
        assert self._shapes.check
        lights = self._lights(model)
        if not len(rows := np.flatnonzero(self._is_mapped[lights.grain])):
            return np.zeros_like(frame.image), frame.variance
        # With a margin, or light would wrap round from one edge to the other.
        margin = int(np.ceil(lights.reach_px.max()))
        is_own = np.ones(np.add(frame.image.shape, 2 * margin), bool)
        whole = cut_out(frame, np.full(2, -margin), is_own, rows)
        sheet = packed([whole], lights, "cpu")
        sigma_px, *halos = self._shapes.check.blur_px[sheet.detector]
        light = best_model(sheet, self._clouds, Blur(sigma_px**2, tuple(halos)), tuning.PERSISTENCE)
        inside = tuple(slice(margin, margin + size) for size in frame.image.shape)
        return light[inside].numpy(), pixel_variance(sheet, light)[inside].numpy()

    def outlines(self, model: ModelSpots) -> Iterator[tuple[int, np.ndarray]]:
        """Closed paths (n, 2) in pixels, without the blur. Each has its row in the `model`."""
        lights = self._lights(model)
        for row in np.flatnonzero(self._is_mapped[lights.grain]).tolist():
            points = self._points[lights.grain[row]].numpy()
            points = points[:, :: points.shape[1] // tuning.SMALL_SAMPLE + 1]
            for path in _silhouette((lights.mapping[row] @ points).T):
                yield row, path
