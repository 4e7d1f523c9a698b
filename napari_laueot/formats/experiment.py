"""An experiment: its set-up and its data, from a file or from the same keys in a dict."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from laueot.model.crystal import Phase
from laueot.model.geometry import AXIS_NAMES, Detector, Setup, Slip, triple
from laueot.model.nuclides import nuclide, scattering_length_fm
from laueot.model.tables import Spots
from laueot.runtime.errors import InputError
from napari_laueot.formats import laueotx, lauetools
from napari_laueot.formats.angles import (
    Angles,
    by_names,
    for_each_frame,
    other_angles,
    stated_angles,
)
from napari_laueot.formats.cif import read_cif
from napari_laueot.formats.hkl_list import read_hkl
from napari_laueot.formats.images import Series, array_series, find_files, open_series
from napari_laueot.formats.images.part import NAME_MARK
from napari_laueot.formats.limits import MAX_FRAMES, MAX_PIXELS, check_limit
from napari_laueot.formats.placing import Plan, placed
from napari_laueot.formats.pose import BY_DISTANCE, stated_pose
from napari_laueot.formats.schema import (
    AngleNames,
    DetectorEntry,
    ExperimentEntry,
    PhaseEntry,
    Scan,
    explain,
)
from napari_laueot.formats.spot_list import off_detector, read_spot_csv, without_repeats
from napari_laueot.formats.units import check_reach, check_units
from napari_laueot.formats.yaml_file import read_yaml

KEV_ANGSTROM = 12.398419843
POSE = ("pixel_size_mm", "center_mm", "row_axis", "col_axis")
CORRECTIONS = ("dark", "flat", "mask")


@dataclass(frozen=True)
class Experiment:
    """Either `images` or `spots` are given, unless only the set-up was asked for.

    Attributes
    ----------
    images
        Each detector's frames.
    sources
        Where the data came from, as the keys of the experiment file with whole paths.
    remarks
        What the user should know of the CIF of each phase that has one, by the phase's name.
    inputs
        Every file, folder and pattern that it names, and the experiment file itself.
    sample_volume_mm3
        What the beam lights. It turns shares into sizes, and no fit depends on it.
    """

    setup: Setup
    scan: Scan | None = None
    images: Sequence[Series] = ()
    spots: Spots | None = None
    sources: Mapping[str, Any] = field(default_factory=dict)
    remarks: Mapping[str, list[str]] = field(default_factory=dict)
    inputs: Sequence[Path] = ()
    sample_volume_mm3: float | None = None

    def describe(self) -> dict[str, Any]:
        """The keys of an experiment file that says the same, apart from where the data are."""
        scan = {"scan": self.scan.model_dump(exclude_none=True)} if self.scan else {}
        volume = {"sample_volume_mm3": self.sample_volume_mm3} if self.sample_volume_mm3 else {}
        return describe_setup(self.setup) | scan | volume

    def fingerprint(self) -> str:
        """Changes with the frames or the spot list, and not with their description."""
        digest = hashlib.sha256(repr([(d.name, d.shape) for d in self.setup.detectors]).encode())
        for series in self.images:
            digest.update(repr([frame and frame.identity() for frame in series.frames]).encode())
        if self.spots is not None:
            for column in (
                self.spots.detector,
                self.spots.frame,
                self.spots.pixel,
                self.spots.intensity,
            ):
                digest.update(np.ascontiguousarray(column).data)
        return digest.hexdigest()[:32]


def describe_setup(setup: Setup) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, Phase | Detector | Setup | Slip):
            pairs = ((key, getattr(value, key)) for key in value.__dataclass_fields__)
            return {key: plain(each) for key, each in pairs if each not in (None, ())}
        return [plain(each) for each in value] if isinstance(value, tuple) else value

    keys = plain(setup)
    if setup.goniometer:
        keys["goniometer"] = dict(keys["goniometer"])
        del keys["rotation_axis"]
    return keys


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _path(name: str, folder: Path) -> Path:
    return folder / Path(name.replace("\\", "/")).expanduser()


def _phase(entry: PhaseEntry, folder: Path) -> tuple[Phase, list[str]]:
    remarks: list[str] = []
    if entry.cif:
        if entry.space_group or entry.cell:
            raise InputError("give either cif, or space_group and cell")
        file, _, block = entry.cif.partition("::")
        phase, remarks = read_cif(_path(file, folder), block, entry.name or "")
    elif entry.space_group and entry.cell:
        phase = Phase(entry.space_group, entry.space_group, tuple(entry.cell))
    else:
        raise InputError("needs space_group and cell, or cif")
    hkl = read_hkl(_path(entry.hkl_file, folder)) if entry.hkl_file else tuple(entry.hkl or ())
    atoms = tuple(entry.atoms or phase.atoms)
    phase = replace(phase, name=entry.name or phase.name, d_min_A=entry.d_min_A, atoms=atoms)
    return replace(phase, hkl=hkl, elastic_GPa=tuple(entry.elastic_GPa or ())), remarks


def _check_isotopes(phases: Sequence[Phase]) -> None:
    for phase in phases:
        for kind, *_ in phase.atoms:
            if nuclide(kind)[1] and scattering_length_fm(kind) is None:
                raise InputError(
                    f"phase {phase.name}: the scattering length of the isotope {kind} is not "
                    "known: give another isotope, or the element"
                )


def _as_calibrated(entry: DetectorEntry, path: Path) -> DetectorEntry:
    """With the pose that another experiment file gives to the detector of this name."""
    try:
        others = ExperimentEntry.model_validate(read_yaml(path)).detectors
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None
    other = next((each for each in others if each.name == entry.name), None)
    if other is None or any(getattr(entry, key) for key in (*POSE, *BY_DISTANCE)):
        raise InputError(
            f"calibration needs a detector {entry.name} in {path}, and no {', '.join(POSE)} here"
        )
    keys = (*POSE, *BY_DISTANCE, "shape", "bend_radius_mm", "distortion_mm", "pose_covariance")
    taken = {key: getattr(other, key) for key in keys}
    return entry.model_copy(update=taken | {"calibration": None})


def _detector(
    entry: DetectorEntry, series: Series | None, peaks: Path | None, folder: Path
) -> Detector:
    if entry.calibration and Path(entry.calibration).suffix.lower() in (".yaml", ".yml"):
        entry = _as_calibrated(entry, _path(entry.calibration, folder))
    shape = entry.shape or (list(series.shape) if series else None)
    if series and shape != list(series.shape):
        raise InputError(f"shape is {shape}, but the images are {list(series.shape)}")
    check_limit("pixels in a frame", math.prod(shape or ()), MAX_PIXELS)
    pose = {key: getattr(entry, key) for key in POSE} | stated_pose(entry, shape)
    posed = any(value is not None for value in pose.values())
    covariance = tuple(map(tuple, entry.pose_covariance or ()))
    if entry.calibration and posed:
        raise InputError(f"give either calibration, or {', '.join(pose)}")
    if (
        calibration := _path(entry.calibration, folder)
        if entry.calibration
        else None
        if posed
        else peaks
    ):
        detector = lauetools.read_calibration(calibration, entry.name, shape)
        return replace(
            detector,
            hole_radius_mm=entry.hole_radius_mm,
            bend_radius_mm=entry.bend_radius_mm,
            distortion_mm=tuple(entry.distortion_mm or ()),
            pose_covariance=covariance,
        )
    if not shape or None in pose.values():
        missing = [key for key, value in {"shape": shape, **pose}.items() if value is None]
        raise InputError(f"{', '.join(missing)} is missing")
    axes = [triple(np.array(pose[key])) for key in ("center_mm", "row_axis", "col_axis")]
    height_mm, width_mm = pose["pixel_size_mm"]
    return Detector(
        entry.name,
        (shape[0], shape[1]),
        height_mm if height_mm == width_mm else (height_mm, width_mm),
        axes[0],
        axes[1],
        axes[2],
        entry.hole_radius_mm,
        entry.bend_radius_mm,
        tuple(entry.distortion_mm or ()),
        covariance,
    )


def _band_A(entry: ExperimentEntry) -> tuple[float, float]:
    if entry.wavelength_A and not entry.energy_keV:
        return min(entry.wavelength_A), max(entry.wavelength_A)
    if entry.energy_keV and not entry.wavelength_A:
        return KEV_ANGSTROM / max(entry.energy_keV), KEV_ANGSTROM / min(entry.energy_keV)
    raise InputError("give either wavelength_A or energy_keV")


def _lauetools_spots(files: Sequence[Path], detectors: Sequence[Detector], frames: int) -> Spots:
    if len(detectors) > 1 or len(files) != frames:
        raise InputError(
            "LaueTools peak lists are for one detector, one to a frame: there are "
            f"{len(files)} for {frames}"
        )
    pixels, intensities = zip(*map(lauetools.read_peaks, files), strict=True)
    frame = np.repeat(np.arange(frames), [len(pixel) for pixel in pixels])
    spots = Spots(np.zeros_like(frame), frame, np.concatenate(pixels), np.concatenate(intensities))
    if (off := off_detector(spots, detectors)).any():
        raise InputError(
            f"{files[frame[off.argmax()]]}: a peak is off the detector, of shape "
            f"{list(detectors[0].shape)}"
        )
    return spots


def _open_images(entry: ExperimentEntry, folder: Path, arrays: Mapping[str, Any]) -> list[Series]:
    if unknown := arrays.keys() - {detector.name for detector in entry.detectors}:
        raise InputError(f"frames were given for {min(unknown)}, which is no detector")
    images = []
    for index, detector in enumerate(entry.detectors):
        with _at(f"detectors[{index}].images"):
            if detector.name in arrays:
                given = arrays[detector.name]
                images.append(given if isinstance(given, Series) else array_series(given))
            elif detector.images:
                images.append(open_series(detector.images.replace("\\", "/"), folder))
    if (len(images), bool(entry.spots)) not in ((0, True), (len(entry.detectors), False)):
        raise InputError("give either images for every detector, or spots")
    return images


def open_correction(kind: str, where: str, detector: Detector, folder: Path) -> Series:
    """The frames of a detector's dark, flat or mask."""
    series = open_series(where.replace("\\", "/"), folder)
    if series.shape != detector.shape:
        raise InputError(
            f"{kind} is {list(series.shape)}, but the detector is {list(detector.shape)}"
        )
    return series


def plan_for(
    entry: ExperimentEntry, detector: DetectorEntry, omega_deg: Sequence[float], folder: Path
) -> Plan:
    path = _path((detector.images or "").partition(NAME_MARK)[0], folder)
    is_one_file = path.is_file() or (path.exists() and path.suffix.lower() == ".zarr")
    columns = entry.scan.shape[1] if entry.scan else 0
    return Plan(omega_deg, detector.first_number, columns, is_one_file)


def _angles(
    entry: ExperimentEntry, images: list[Series], folder: Path, like: Setup | None
) -> tuple[Angles, list[Series]]:
    """The angles that are known before the spots are read, and the frames in order."""
    others = other_angles(entry, folder, like)
    if missing := [key for key in others if images and others[key] is None]:
        raise InputError(f"{missing[0]} is missing: give one angle, or one for each frame")
    frames = max((len(each or ()) for each in others.values()), default=1)
    omega_deg, images = _omega_deg(entry, images, folder, like, frames)
    if entry.scan and any(len(set(each or ())) > 1 for each in others.values()):
        raise InputError("a scan has one angle for all its frames")
    return {"omega_deg": omega_deg} | others, images


def _omega_deg(
    entry: ExperimentEntry, images: list[Series], folder: Path, like: Setup | None, frames: int
) -> tuple[tuple[float, ...] | None, list[Series]]:
    """`frames` is the number of angles that the other axes have."""
    angles = stated_angles(entry.omega_deg, folder, "omega_deg")
    if entry.goniometer and "omega" not in entry.goniometer:
        angles = angles or (0.0,)
    if isinstance(angles, tuple) and len(angles) == 1:
        angles *= max(frames, 1)
    if like and (angles is None or isinstance(angles, AngleNames)):
        angles = like.omega_deg
    if isinstance(angles, AngleNames):
        if not images or not all(each.files() for each in images):
            raise InputError("omega_deg.names needs image files")
        return by_names(angles.names, images)
    if entry.scan:
        check_limit("points of the scan", points := math.prod(entry.scan.shape), MAX_FRAMES)
        if angles and len(set(angles)) > 1:
            raise InputError("a scan has one angle for all its frames")
        angles = (angles or (0.0,))[:1] * points
    if images and angles is None:
        if (count := len(images[0].frames)) > 1:
            raise InputError(
                f"omega_deg is missing: give an angle for each of the {count} frames, or scan"
            )
        angles = (0.0,)
    for index, series in enumerate(images):
        with _at(f"detectors[{index}].images"):
            plan = plan_for(entry, entry.detectors[index], angles or (), folder)
            images[index] = series if series.is_placed else placed(series, plan)
    return angles, images


def _sources(entry: ExperimentEntry, folder: Path) -> dict[str, Any]:
    sources: dict[str, Any] = {"spots": str(_path(entry.spots, folder))} if entry.spots else {}
    if isinstance(entry.omega_deg, dict) and "names" in entry.omega_deg:
        sources["omega_deg"] = entry.omega_deg
    sources["detectors"] = {
        detector.name: {
            key: str(_path(where, folder))
            for key in ("images", *CORRECTIONS)
            if (where := getattr(detector, key))
        }
        | detector.model_dump(include={"first_number"}, exclude_none=True)
        for detector in entry.detectors
    }
    return sources


def _inputs(entry: ExperimentEntry, folder: Path) -> list[Path]:
    names = [entry.spots, *(getattr(entry, f"{axis}_deg") for axis in AXIS_NAMES)]
    names += [name for phase in entry.phases for name in (phase.cif, phase.hkl_file)]
    keys = ("images", "calibration", *CORRECTIONS)
    names += [getattr(detector, key) for detector in entry.detectors for key in keys]
    return [_path(str(name), folder) for name in names if name and isinstance(name, str | Path)]


def parse_experiment(
    content: Mapping[str, Any],
    folder: Path,
    arrays: Mapping[str, Any] | None = None,
    with_data: bool = True,
    like: Setup | None = None,
    is_new: bool = False,
) -> Experiment:
    """`folder` is what paths are relative to. `arrays` stand in for the images of the detectors
    named. Without the data, `like` supplies the shapes and the angles that they would give.
    Only what `is_new` has its units doubted, so that a stored run always opens."""
    try:
        entry = ExperimentEntry.model_validate(dict(content))
    except ValidationError as error:
        raise explain(error) from None
    if is_new:
        check_units(entry)
    phases, detectors = [], []
    remarks: dict[str, list[str]] = {}
    for index, of_phase in enumerate(entry.phases):
        with _at(f"phases[{index}]"):
            phase, of_cif = _phase(of_phase, folder)
        phases.append(phase)
        remarks |= {phase.name: of_cif} if of_phase.cif else {}
    images = _open_images(entry, folder, arrays or {}) if with_data else []
    angles, images = _angles(entry, images, folder, like)
    peaks = []
    lacks_pose = not all(
        each.center_mm or each.distance_mm or each.calibration for each in entry.detectors
    )
    is_peak_list = Path(entry.spots or "").suffix.lower() in lauetools.PEAK_SUFFIXES
    if entry.spots and is_peak_list and (with_data or lacks_pose):
        peaks = find_files(entry.spots, folder, "peak lists")[0]
    known_shapes = {each.name: list(each.shape) for each in like.detectors} if like else {}
    for index, of_detector in enumerate(entry.detectors):
        of_detector.shape = of_detector.shape or known_shapes.get(of_detector.name)
        series = images[index] if images else None
        with _at(f"detectors[{index}]"):
            detectors.append(_detector(of_detector, series, next(iter(peaks), None), folder))
            for kind in CORRECTIONS:
                if series and (where := getattr(of_detector, kind)):
                    open_correction(kind, where, detectors[-1], folder)
    if is_new:
        check_reach(_band_A(entry), detectors, phases)
        _check_isotopes(phases if entry.radiation == "neutron" else ())
    setup = Setup(
        tuple(phases),
        _band_A(entry),
        tuple(detectors),
        sample_size_mm=triple(np.array(entry.sample_size_mm)),
        rotation_axis=triple(np.array(entry.rotation_axis)),
        noise_deg=entry.noise_deg,
        source_distance_mm=entry.source_distance_mm,
        goniometer=tuple((name, triple(np.array(axis))) for name, axis in entry.goniometer.items()),
        omega_scale=entry.omega_scale,
        radiation=entry.radiation,
        surface_slope=tuple(entry.surface_slope or ()),
        **for_each_frame(angles),
    )
    spots = None
    if peaks and with_data:
        spots = without_repeats(_lauetools_spots(peaks, detectors, len(setup.omega_deg)))
    elif entry.spots and with_data:
        spots, angles = read_spot_csv(
            _path(entry.spots, folder), detectors, angles, bool(entry.scan)
        )
        spots, setup = without_repeats(spots), replace(setup, **for_each_frame(angles))
    slips = (
        Slip(each.frame, triple(np.array(each.turn_deg)), triple(np.array(each.shift_mm)))
        for each in entry.slips
    )
    setup = replace(setup, slips=tuple(slips)) if entry.slips else setup
    sources, inputs = _sources(entry, folder), _inputs(entry, folder)
    return Experiment(
        setup, entry.scan, images, spots, sources, remarks, inputs, entry.sample_volume_mm3
    )


def read_experiment(
    source: str | Path | Mapping[str, Any],
    arrays: Mapping[str, Any] | None = None,
    with_data: bool = True,
    like: Setup | None = None,
) -> Experiment:
    """From our experiment file, a laueotx config, or a dict. Checks all that can be checked at
    once."""
    if isinstance(source, Mapping):
        return parse_experiment(source, Path.cwd(), arrays, with_data, like, is_new=True)
    path = Path(source).expanduser()
    content, folder = read_yaml(path), path.absolute().parent
    with _at(str(path)):
        if laueotx.is_config(content):
            setup, spots = laueotx.read_config(content, folder)
            return Experiment(setup, spots=without_repeats(spots), inputs=[path])
        experiment = parse_experiment(content, folder, arrays, with_data, like, is_new=True)
    return replace(experiment, inputs=[path, *experiment.inputs])
