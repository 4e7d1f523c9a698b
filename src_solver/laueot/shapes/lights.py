"""Where the light of each reflection falls, for any point of its grain."""

from dataclasses import dataclass

import numpy as np

from laueot import tuning
from laueot.model.geometry import Setup, rotation_matrix
from laueot.model.projection import pixel_slopes
from laueot.model.solution import ModelSpots


@dataclass(frozen=True)
class Lights:
    """K reflections. A point (7,) of the grain's `Clouds` lights the place `mapping` @ point.

    That is linear, which holds to a tenth of a pixel while a grain is smaller than a fiftieth of
    its distance from the source.
    """

    grain: np.ndarray  # (K,)
    detector: np.ndarray  # (K,)
    frame: np.ndarray  # (K,)
    flux: np.ndarray  # (K,) the counts that are expected
    mapping: np.ndarray  # (K, 2, 7) to rows and columns of the binned frame
    reach_px: np.ndarray  # (K, 2) from its centre, that its light lies within


def _bend_and_mosaic(
    covariance: np.ndarray, search_mm2: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(N, 3, 3) each: the lattice's turn for each mm, which is a regression of turn on place, and
    the root of the covariance of the turns that this leaves."""
    places_mm2 = covariance[:, 3:, 3:] + tuning.CHANCE * search_mm2  # a flat grain shows no slope
    bend = covariance[:, :3, 3:] @ np.linalg.inv(places_mm2)
    variances, axes = np.linalg.eigh(covariance[:, :3, :3] - bend @ covariance[:, 3:, :3])
    return bend, axes * np.sqrt(variances.clip(0))[:, None]


def lights_of(
    setup: Setup,
    model: ModelSpots,
    centres_mm: np.ndarray,
    covariance: np.ndarray,
    search_mm2: np.ndarray,
    binning: np.ndarray,
) -> Lights:
    """Of the `model` spots, with their `intensity`.

    Parameters
    ----------
    covariance : (N, 6, 6) as in `Ellipsoids`.
    search_mm2 : (N, 3, 3) second moments, within whose `SHAPE_REACH` each grain lies.
    binning : (D,) the edge of a binned pixel.
    """
    slopes, grain = pixel_slopes(setup, centres_mm[model.grain], model), model.grain
    bend, mosaic = _bend_and_mosaic(covariance, search_mm2)
    of_place = slopes[..., 3:] + slopes[..., :3] @ bend[grain]
    # Each reflection turns the points' deviates its own way, so that their lumps average out.
    turns = rotation_matrix(np.random.default_rng(0).normal(0, 2, (len(grain), 3)))
    of_deviate = slopes[..., :3] @ mosaic[grain] @ turns
    size = binning[model.detector, None]
    centre_px = model.pixel - (size - 1) / 2
    mapping = np.concatenate([of_place, of_deviate, centre_px[..., None]], -1) / size[..., None]
    variance_px2 = (of_place @ search_mm2[grain] * of_place + of_deviate**2).sum(-1)
    # A binned pixel is about as wide as the blur. Four more take that in, and a cell of growth.
    reach_px = tuning.SHAPE_REACH * np.sqrt(variance_px2) / size + 4
    return Lights(grain, model.detector, model.frame, model.intensity, mapping, reach_px)
