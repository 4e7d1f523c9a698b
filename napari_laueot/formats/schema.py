"""The keys of experiment.yaml. docs/experiment.md explains each."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from laueot.model.geometry import AXIS_TOLERANCE, RADIATIONS, unit
from laueot.runtime.errors import InputError
from napari_laueot.formats.limits import MAX_DETECTORS, MAX_FRAMES, MAX_PHASES
from napari_laueot.formats.text import suggestion

Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Vector = Annotated[list[float], Field(min_length=3, max_length=3)]
Shape = Annotated[list[Annotated[int, Field(gt=0)]], Field(min_length=2, max_length=2)]
Name = Annotated[str, Field(min_length=1)]


def _lower(value: Any) -> str:
    return str(value).casefold()


def _radiation(value: Any) -> str:
    """Also "X-rays" and "Neutrons"."""
    plain = _lower(value).replace("-", "").replace(" ", "").removesuffix("s")
    return plain if plain in RADIATIONS else str(value)


def _two(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value] * 2


def _three(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value] * 3


class _Strict(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        known = {name.casefold(): name for name in cls.model_fields}
        named: dict[str, Any] = {}
        for key, value in given.items():
            name = known.get(str(key).casefold().replace("centre", "center"))
            if name is None:
                raise ValueError(
                    f"unknown key {key!r}: {suggestion(str(key), list(cls.model_fields))}"
                )
            if name in named:
                raise ValueError(f"{name} is given twice")
            named[name] = value
        return {name: value for name, value in named.items() if value is not None}


class PhaseEntry(_Strict):
    name: Name | None = None
    space_group: str | None = None
    cell: Annotated[list[float], Field(min_length=6, max_length=6)] | None = None
    cif: str | None = None
    d_min_A: float | None = None
    hkl_file: str | None = None
    atoms: list[tuple[str, float, float, float]] | None = None
    hkl: list[tuple[int, int, int]] | None = None
    elastic_GPa: list[float] | None = None


class DetectorEntry(_Strict):
    name: Name
    shape: Shape | None = None
    pixel_size_mm: Annotated[Pair, BeforeValidator(_two)] | None = None
    center_mm: Vector | None = None
    row_axis: Vector | None = None
    col_axis: Vector | None = None
    distance_mm: Annotated[float, Field(gt=0)] | None = None
    place: Annotated[str, BeforeValidator(_lower)] | None = None
    beam_center_px: Pair | None = None
    tilt_deg: Vector | None = None
    flip_rows: bool | None = None
    flip_cols: bool | None = None
    transposed: bool | None = None
    calibration: str | None = None
    hole_radius_mm: float = 0.0
    bend_radius_mm: float | None = None
    distortion_mm: list[float] | None = None
    pose_covariance: list[list[float]] | None = None
    images: str | None = None
    first_number: int | None = None
    dark: str | None = None
    flat: str | None = None
    mask: str | None = None


class AngleRange(_Strict):
    start: float = 0.0
    step: float
    count: int = Field(gt=0, le=MAX_FRAMES)


class AngleNames(_Strict):
    names: str


class Scan(_Strict):
    shape: Shape
    step_mm: Pair = [1.0, 1.0]
    snake: bool = False
    col_axis: Vector | None = None
    row_axis: Vector | None = None

    @model_validator(mode="after")
    def _has_a_surface_or_none(self) -> Scan:
        given = np.array([axis for axis in (self.col_axis, self.row_axis) if axis is not None])
        if len(given) == 1:
            raise ValueError("give both col_axis and row_axis, or neither")
        if len(given) and not np.abs(given).max(1).all():
            raise ValueError("col_axis and row_axis each need a direction")
        if len(given) and abs(cosine := unit(given[0]) @ unit(given[1])) > AXIS_TOLERANCE:
            apart_deg = np.degrees(np.arccos(np.clip(cosine, -1, 1)))
            raise ValueError(
                f"col_axis and row_axis are not perpendicular: they are {apart_deg:.2f}° apart"
            )
        return self

    def map_axes(self) -> np.ndarray | None:
        """(3, 3) the map's X, Y and Z in the sample frame, if the surface is stated."""
        if self.col_axis is None or self.row_axis is None:
            return None
        x, z = unit(np.array(self.col_axis)), unit(np.cross(self.col_axis, self.row_axis))
        return np.array([x, np.cross(z, x), z])

    def places_mm(self) -> tuple[tuple[float, ...], ...]:
        """Each frame's place along the rows and the columns, from the scan's middle."""
        place = np.stack(self.place(np.arange(np.prod(self.shape))), 1)
        return tuple(map(tuple, ((place - place.mean(0)) * self.step_mm).tolist()))

    def place(self, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of the scan at which each frame was taken."""
        row, col = np.divmod(frame, self.shape[1])
        return row, np.where(self.snake & (row % 2 == 1), self.shape[1] - 1 - col, col)


class SlipEntry(_Strict):
    frame: int
    turn_deg: Vector = [0.0, 0.0, 0.0]
    shift_mm: Vector = [0.0, 0.0, 0.0]


class ExperimentEntry(_Strict):
    phases: list[PhaseEntry] = Field(min_length=1, max_length=MAX_PHASES)
    wavelength_A: Pair | None = None
    energy_keV: (
        Annotated[list[Annotated[float, Field(gt=0)]], Field(min_length=2, max_length=2)] | None
    ) = None
    radiation: Annotated[str, BeforeValidator(_radiation)] | None = None
    sample_size_mm: Annotated[Vector, BeforeValidator(_three)]
    sample_volume_mm3: Annotated[float, Field(gt=0)] | None = None
    noise_deg: float | None = None
    detectors: list[DetectorEntry] = Field(min_length=1, max_length=MAX_DETECTORS)
    omega_deg: Any = None
    rotation_axis: Vector = [0.0, 0.0, 1.0]
    goniometer: dict[Annotated[str, BeforeValidator(_lower)], Vector] = {}
    chi_deg: Any = None
    kappa_deg: Any = None
    phi_deg: Any = None
    omega_scale: float | None = None
    slips: list[SlipEntry] = []
    source_distance_mm: float | None = None
    scan: Scan | None = None
    surface_slope: Pair | None = None
    spots: str | None = None


class AngleList(_Strict):
    angles: list[float] = Field(min_length=1, max_length=MAX_FRAMES)


def explain(error: ValidationError, prefix: str = "") -> InputError:
    """The first fault, with its place written as in "detectors[1].shape"."""
    fault = error.errors()[0]
    place = prefix + "".join(
        f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"]
    )
    cause = fault["msg"].removeprefix("Value error, ").replace(" after validation", "")
    if fault["type"] == "missing":
        cause = "is missing"
    elif fault["type"] == "model_type":
        cause = "should be a block of keys"
    elif fault["type"] != "value_error":
        cause = f"{cause[0].lower()}{cause[1:]} (found {str(fault['input'])[:60]!r})"
    place = place.replace(".angles", "").lstrip(".")
    return InputError(f"{place}: {cause}" if place else cause)
