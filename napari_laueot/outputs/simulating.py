"""A simulated experiment, written as the files that a measurement would leave."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from laueot.model.geometry import Detector, Setup, first_poles
from laueot.model.tables import Spots
from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from napari_laueot.analysis.microstructure import TENSOR_PARTS
from napari_laueot.formats import atomic
from napari_laueot.formats.angles import angle_columns
from napari_laueot.formats.experiment import read_experiment
from napari_laueot.formats.grain_list import POSITION_COLUMNS, U_COLUMNS
from napari_laueot.formats.presets import small_falcon, small_scan, small_solid
from napari_laueot.outputs.export import write_csv, write_description
from napari_laueot.steps.progress_bar import reporting

if TYPE_CHECKING:
    from laueot.model.solid import Solid

TRUE_GRAINS = "true_grains.csv"
DEFAULT_NOISE_DEG = 0.05
SOLID_BLUR_PX = 0.7

Camera = Callable[[int, int], np.ndarray]  # takes the picture of a detector and a frame


def render(
    detector: Detector,
    pixel: np.ndarray,
    intensity: np.ndarray,
    rng: np.random.Generator,
    width_px: float = 1.3,
    background: float = 8.0,
) -> np.ndarray:
    """An `exposure` of Gaussian spots with these centres (S, 2) and total counts (S,)."""
    rows, cols = np.ogrid[: detector.shape[0], : detector.shape[1]]
    expected = np.zeros(detector.shape)
    reach = math.ceil(5 * width_px)
    for (row, col), counts in zip(pixel, intensity, strict=True):
        down = slice(max(int(row) - reach, 0), int(row) + reach + 1)
        across = slice(max(int(col) - reach, 0), int(col) + reach + 1)
        square = (rows[down] - row) ** 2 + (cols[:, across] - col) ** 2
        expected[down, across] += (
            counts / (2 * math.pi * width_px**2) * np.exp(-square / (2 * width_px**2))
        )
    return exposure(detector, expected, rng, background)


def exposure(
    detector: Detector, light: np.ndarray, rng: np.random.Generator, background: float = 8.0
) -> np.ndarray:
    """A uint16 frame of this `light`, on a background that rises towards the middle, with counting
    noise, gamma hits and a hot pixel."""
    rows, cols = np.ogrid[: detector.shape[0], : detector.shape[1]]
    radius = np.hypot(rows - (detector.shape[0] - 1) / 2, cols - (detector.shape[1] - 1) / 2)
    expected = light + background * (1 + 2 * np.exp(-radius / (0.2 * max(detector.shape))))
    offset_mm = detector.pixel_to_offset_mm(np.stack(np.broadcast_arrays(rows, cols), -1))
    image = rng.poisson(expected * (np.linalg.norm(offset_mm, axis=-1) >= detector.hole_radius_mm))
    hits = rng.integers(image.size, size=image.size // 30_000)
    image.flat[hits] += rng.integers(200, 20_000, len(hits))
    image[detector.shape[0] // 3, detector.shape[1] // 5] = 50_000
    return np.minimum(image, 65535).astype(np.uint16)


def sample_experiment() -> Path:
    """The sample is installed beside the manifest."""
    return Path(str(files("napari_laueot_manifest") / "sample_data" / "experiment.yaml"))


def sample_scan() -> Path:
    """Its frames are too many to install, so they are simulated once, in the user's folder."""
    experiment = Path.home() / "laueot" / "sample-scan" / "experiment.yaml"
    if not experiment.exists():
        simulate_experiment(experiment.parent, small_scan(), grains=6, images=True, noise_deg=0.005)
    return experiment


def _camera(setup: Setup, spots: Spots, solid: Solid | None, seed: int) -> Camera:
    """Of the `spots` or, if there is a `solid`, of its grains' projections."""
    from laueot.model.forward import predict
    from laueot.model.simulation import DEFAULT_REFLECTIONS
    from laueot.model.solid import solid_light

    rng = np.random.default_rng(seed)
    model = solid and predict(setup, first_poles(setup, DEFAULT_REFLECTIONS), solid.grains)

    def take(detector: int, frame: int) -> np.ndarray:
        if solid and model:
            light = solid_light(setup, solid, model, (detector, frame), SOLID_BLUR_PX, rng)
            return exposure(setup.detectors[detector], light, rng)
        on = (spots.detector == detector) & (spots.frame == frame)
        return render(setup.detectors[detector], spots.pixel[on], spots.intensity[on], rng)

    return take


def _write_frames(folder: Path, setup: Setup, camera: Camera, progress: Progress) -> None:
    import tifffile

    frames = len(setup.omega_deg)
    for index in range(len(setup.detectors)):
        (folder / f"detector_{index}").mkdir()
        for frame in range(frames):
            progress("Simulating frames", (index + frame / frames) / len(setup.detectors))
            image = camera(index, frame)
            tifffile.imwrite(
                folder / f"detector_{index}" / f"frame_{frame:03}.tif", image, compression="zlib"
            )


def simulate_experiment(
    folder: str | Path,
    experiment: str | Path | Mapping[str, Any] | None = None,
    *,
    grains: int = 12,
    images: bool = False,
    shapes: bool = False,
    noise_deg: float | None = None,
    outliers: float = 0.1,
    missing: float = 0.0,
    seed: int = 0,
    progress: Progress | None = None,
) -> Path:
    """Write a simulated measurement into a new folder, and return its experiment file.

    Parameters
    ----------
    experiment
        The phases and the instrument. By default, a bcc metal on a coarse FALCON.
    grains
        Their number or, in a raster scan, that of the crystals.
    images
        Write TIFF frames in place of a spot list.
    shapes
        Write TIFF frames of grains that fill a cylinder, where each spot is its grain's projection.
        Those have no other noise, outliers or missing spots than the frames' own.
    noise_deg, outliers, missing
        As in `laueot.simulate`. The noise is the experiment's, if that states one.
    """
    # These load torch, which a window does not need yet.
    from laueot.model.simulation import random_scan, simulate, simulate_scan
    from laueot.model.solid import random_solid

    folder = Path(folder).expanduser().resolve()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: exists and is not empty: choose another name")
    usual = small_solid() if shapes else small_falcon()
    described = read_experiment(usual if experiment is None else experiment, with_data=False)
    setup, scan = described.setup, described.scan
    if shapes and scan:
        raise InputError("shapes are those of a sample that turns, and this is a raster scan")
    solid = random_solid(setup, grains, seed) if shapes else None
    noise_deg = (setup.noise_deg or DEFAULT_NOISE_DEG) if noise_deg is None else noise_deg
    with reporting(progress) as report, atomic.writing(folder):
        options: dict[str, Any] = {"noise_deg": noise_deg, "outliers": outliers, "missing": missing}
        if scan:
            place = np.stack(scan.place(np.arange(len(setup.omega_deg))), 1)
            truth, placed = (
                random_scan(setup, place, grains, seed),
                replace(setup, place_mm=scan.places_mm()),
            )
            simulation = simulate_scan(placed, truth, seed, **options)
        else:
            simulation = simulate(setup, solid.grains if solid else grains, seed=seed, **options)
        spots, truth, content = simulation.spots, simulation.grains, described.describe()
        content.pop("noise_deg", None)
        table = pd.DataFrame(
            np.c_[truth.orientation.reshape(-1, 9), truth.position_mm],
            columns=U_COLUMNS + POSITION_COLUMNS,
        )
        table.insert(0, "phase", np.array([phase.name for phase in setup.phases])[truth.phase])
        when = angle_columns(setup, spots.frame)
        if solid:
            table["volume_share"] = solid.volume_share
        if scan:
            table["frame"], when = truth.frame, {"frame": spots.frame}
            content["omega_deg"] = content["omega_deg"][:1]
            for part, (i, j) in TENSOR_PARTS.items():
                table[f"strain_crystal_{part}"] = truth.strain[:, i, j]
        folder.parent.mkdir(parents=True, exist_ok=True)
        with atomic.new_folder(folder) as staged:
            write_csv(staged / TRUE_GRAINS, table.reset_index(names="grain"))
            if images or shapes:
                _write_frames(staged, setup, _camera(setup, spots, solid, seed), report)
                for index, entry in enumerate(content["detectors"]):
                    entry["images"] = f"detector_{index}/*.tif"
            else:
                content["spots"] = "spots.csv"
                write_csv(
                    staged / "spots.csv",
                    pd.DataFrame(
                        {
                            "detector": np.array([each.name for each in setup.detectors])[
                                spots.detector
                            ],
                            **when,
                            "row": spots.pixel[:, 0].round(3),
                            "col": spots.pixel[:, 1].round(3),
                            "intensity": spots.intensity.round(1),
                            "true_grain": simulation.label,
                        }
                    ),
                )
            write_description(content, staged / "experiment.yaml")
    return folder / "experiment.yaml"
