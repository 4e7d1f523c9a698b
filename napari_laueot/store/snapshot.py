"""A run at one moment, read-only: the stored fit under the present edits, as the tables that users
see. docs/results.md has the columns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from laueot.model.grain_map import Shapes
from laueot.model.notes import DOUBTS, Reason
from laueot.model.tables import Grains, join_grains, principal_axes, rows_in
from napari_laueot.analysis.loading import strain_columns
from napari_laueot.analysis.microstructure import Columns, Microstructure
from napari_laueot.formats.angles import angle_columns
from napari_laueot.formats.orientation import bunge_euler_deg, quaternion
from napari_laueot.store import groups
from napari_laueot.store.crystals import Crystals
from napari_laueot.store.edits import OF_CRYSTALS
from napari_laueot.store.outdated import has_current_map
from napari_laueot.store.state import State

if TYPE_CHECKING:
    import xarray as xr


def as_dataset(dimension: str, ids: np.ndarray, columns: dict[str, np.ndarray]) -> xr.Dataset:
    """Read-only, because every caller is given the same arrays."""
    import xarray as xr  # slow to load, and a command that prints a summary does without

    views = {name: values.view() for name, values in columns.items()}
    for view in views.values():
        view.flags.writeable = False
    return xr.Dataset(
        {name: (dimension, view) for name, view in views.items()}, coords={dimension: ids}
    )


def _pick(values: np.ndarray, rows: np.ndarray, blank: float) -> np.ndarray:
    """`values[rows]`, and `blank` for row -1."""
    return np.concatenate([values, np.full((1, *values.shape[1:]), blank, values.dtype)])[rows]


def rows_of(ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The row of each wanted id, or -1 if it is not there."""
    lookup = np.full(max(ids.max(initial=0), wanted.max(initial=0)) + 2, -1)
    lookup[ids] = np.arange(len(ids))
    return lookup[wanted]


@dataclass(frozen=True)
class Labels:
    """What each of I spots is, now."""

    grain: np.ndarray  # id, or -1
    match: np.ndarray  # its row in the stored matches, or -1 where an edit overrules that
    model: np.ndarray  # its row in the stored model spots, or -1


class Snapshot:
    def __init__(self, state: State) -> None:
        self.state = state

    @cached_property
    def frames(self) -> dict[str, xr.DataArray]:
        """Each detector's raw frames (frame, row, col), read on demand. Empty for a spot list."""
        state = self.state
        state.require_import()
        angles = {"omega_deg": ("frame", list(state.setup.omega_deg))}
        count = len(state.setup.omega_deg)  # a watch may have made room for more
        with_frames = state.setup.detectors[: len(state.root["frames"])]
        return {
            detector.name: groups.lazy_frames(state.frames_group(index))[:count].assign_coords(
                angles
            )
            for index, detector in enumerate(with_frames)
        }

    @cached_property
    def kept(self) -> np.ndarray:
        """The rows of the stored grains that have not been deleted: by id, and in a scan by
        frame."""
        if not (fit := self.state.fit):
            return np.zeros(0, int)
        rows = np.lexsort((fit.roster.ids, fit.roster.frame))
        return rows[~np.isin(fit.roster.ids[rows], list(self.state.curated.removed))]

    @property
    def ids(self) -> np.ndarray:
        return self.state.fit.roster.ids[self.kept] if self.state.fit else self.kept

    @property
    def kept_grains(self) -> Grains:
        return self.state.fit.roster.grains[self.kept] if self.state.fit else join_grains([])

    @cached_property
    def crystals(self) -> Crystals | None:
        """Of a raster scan that has been fitted."""
        state = self.state
        if not (state.experiment.scan and state.fit):
            return None
        edits = (each for each in state.require_spots().active if each["kind"] in OF_CRYSTALS)
        current = [each for each in edits if each.get("lineage", state.lineage) == state.lineage]
        return Crystals(state.setup, state.experiment.scan, self.kept_grains, self.ids, current)

    @cached_property
    def shapes(self) -> Shapes | None:
        """The stored map, up to date or not, for as long as the grains keep their ids."""
        record = self.state.map
        return (
            record.for_grains(self.ids)
            if record and record.attrs["lineage"] == self.state.lineage
            else None
        )

    def colour_ids(self, grains: np.ndarray) -> np.ndarray:
        """The ids that colour these grains: their own or, in a scan, their crystals'."""
        return (
            _pick(self.crystals.crystal, rows_of(self.ids, grains), -1) if self.crystals else grains
        )

    @cached_property
    def labels(self) -> Labels:
        curated, fit = self.state.curated, self.state.fit
        match = grain = model = np.full(len(curated.ids), -1)
        if fit and self.state.fit_has_these_spots:
            match = rows_of(fit.spot_ids, curated.ids)
            grain, model = (
                _pick(fit.matches.grain, match, -1),
                _pick(fit.matches.model_spot, match, -1),
            )
        fitted = grain
        if curated.removed:
            heir = rows_of(np.array(list(curated.removed)), grain)
            grain = np.where(
                heir < 0, grain, _pick(np.array(list(curated.removed.values())), heir, -1)
            )
        grain = np.where(curated.marked, -1, np.where(curated.pinned >= 0, curated.pinned, grain))
        holds = (grain == fitted) & ~curated.marked
        return Labels(grain, np.where(holds, match, -1), np.where(holds, model, -1))

    @cached_property
    def reasons(self) -> np.ndarray:
        """(I,) of `Reason`. NONE also for a spot that no fit has seen."""
        curated, fit = self.state.curated, self.state.fit
        reason = np.full(len(curated.ids), Reason.NONE)
        if fit and self.state.fit_has_these_spots:
            match = rows_of(fit.spot_ids, curated.ids)
            reason = _pick(fit.matches.reason, match, Reason.NONE)
            reason[reason == Reason.MARKED] = Reason.NONE  # unless it still is
            reason[np.isin(_pick(fit.matches.grain, match, -1), list(curated.removed))] = (
                Reason.DELETED
            )
        reason[self.labels.grain >= 0] = Reason.NONE
        reason[curated.marked] = Reason.MARKED
        return reason

    @cached_property
    def spots(self) -> xr.Dataset:
        state, curated, labels = self.state, self.state.curated, self.labels
        spots, count = curated.spots, len(curated.ids)
        hkl, wavelength_A, shared = (
            np.zeros((count, 3), int),
            np.full(count, np.nan),
            np.zeros(count, bool),
        )
        probability, residual_deg, model_pixel = (
            wavelength_A,
            wavelength_A,
            np.full((count, 2), np.nan),
        )
        if state.fit:
            matches, model = state.fit.matches, state.fit.model_spots
            hkl, wavelength_A = (
                _pick(model.hkl, labels.model, 0),
                _pick(model.wavelength_A, labels.model, np.nan),
            )
            model_pixel, shared = (
                _pick(model.pixel, labels.model, np.nan),
                _pick(matches.shared, labels.match, False),
            )
            probability = _pick(matches.probability, labels.match, np.nan)
            residual_deg = _pick(matches.residual_deg, labels.match, np.nan)
        length_px, breadth_px, angle_rad = principal_axes(spots.moments_px2)
        return as_dataset(
            "spot",
            curated.ids,
            {
                "detector": np.array([each.name for each in state.setup.detectors])[spots.detector],
                **angle_columns(state.setup, spots.frame),
                "row": spots.pixel[:, 0],
                "col": spots.pixel[:, 1],
                "intensity": spots.intensity,
                "grain": labels.grain,
                "h": hkl[:, 0],
                "k": hkl[:, 1],
                "l": hkl[:, 2],
                "wavelength_A": wavelength_A,
                "probability": np.where(curated.marked | (curated.pinned >= 0), 1.0, probability),
                "residual_px": np.hypot(*(spots.pixel - model_pixel).T),
                "residual_deg": residual_deg,
                "model_row": model_pixel[:, 0],
                "model_col": model_pixel[:, 1],
                "frame": spots.frame,
                "shared": shared,
                "marked": curated.marked,
                "pinned": curated.pinned >= 0,
                "added": curated.ids >= len(state.detected or ()),
                "reason": np.array([each.words for each in Reason], object)[self.reasons],
                "length_px": length_px,
                "breadth_px": breadth_px,
                "angle_deg": np.degrees(angle_rad),
                "sigma_row_px": np.sqrt(spots.error_px2[:, 0, 0]),
                "sigma_col_px": np.sqrt(spots.error_px2[:, 1, 1]),
                "kept": curated.kept,
            },
        )

    def meets(
        self,
        residual_above_px: float | None = None,
        intensity_below: float | None = None,
        probability_below: float | None = None,
        reason: str | None = None,
    ) -> np.ndarray:
        """(I,) the spots that meet any of these rules, and are neither marked nor pinned."""
        spots = self.spots
        chosen = spots.reason.values == reason
        if residual_above_px is not None:
            chosen |= spots.residual_px.values > residual_above_px
        if intensity_below is not None:
            chosen |= spots.intensity.values < intensity_below
        if probability_below is not None:
            chosen |= (spots.probability.values < probability_below) & (spots.grain.values >= 0)
        return chosen & ~spots.marked.values & ~spots.pinned.values

    @cached_property
    def model_rows(self) -> np.ndarray:
        """The rows of the stored model spots whose grains have not been deleted."""
        fit = self.state.fit
        return (
            np.flatnonzero(rows_of(self.ids, fit.model_spots.grain) >= 0)
            if fit
            else np.zeros(0, int)
        )

    @cached_property
    def model_partner(self) -> np.ndarray:
        """For each of `model_rows`, the id of its spot, or -1."""
        partner = np.full(len(self.state.fitted.model_spots.grain) + 1, -1)
        partner[self.labels.model] = self.state.curated.ids
        return partner[self.model_rows]

    @cached_property
    def model_spots(self) -> xr.Dataset:
        model, rows, setup = self.state.fitted.model_spots, self.model_rows, self.state.setup
        return as_dataset(
            "model_spot",
            rows,
            {
                "grain": model.grain[rows],
                "detector": np.array([each.name for each in setup.detectors])[model.detector[rows]],
                **angle_columns(setup, model.frame[rows]),
                "row": model.pixel[rows, 0],
                "col": model.pixel[rows, 1],
                "h": model.hkl[rows, 0],
                "k": model.hkl[rows, 1],
                "l": model.hkl[rows, 2],
                "wavelength_A": model.wavelength_A[rows],
                "spacing_A": model.spacing_A[rows],
                "frame": model.frame[rows],
                "spot": self.model_partner,
                "chance": model.chance[rows],
                "intensity": model.intensity[rows],
            },
        )

    def _per_grain(self, grain: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(rows_of(self.ids, grain) + 1, weight, len(self.ids) + 1)[1:]

    @cached_property
    def grains(self) -> xr.Dataset:
        return as_dataset("grain", self.ids, self.grain_columns)

    @cached_property
    def grain_columns(self) -> dict[str, np.ndarray]:
        fit, grains, rows = self.state.fitted, self.kept_grains, self.kept
        residual_deg = _pick(fit.matches.residual_deg, self.labels.match, np.nan)
        measured = np.where(np.isnan(residual_deg), -1, self.labels.grain)
        squares = self._per_grain(measured, residual_deg**2)
        variance = fit.quality.covariance[rows].diagonal(axis1=1, axis2=2)
        columns = {
            "phase": np.array([phase.name for phase in self.state.setup.phases])[grains.phase]
        }
        columns |= {
            f"u{i + 1}{j + 1}": grains.orientation[:, i, j] for i in range(3) for j in range(3)
        }
        columns |= dict(zip(("x_mm", "y_mm", "z_mm"), grains.position_mm.T, strict=True))
        columns |= {
            "n_matched": self._per_grain(self.labels.grain),
            "n_model": self._per_grain(fit.model_spots.grain),
            "rms_deg": np.sqrt(
                squares / np.where(self._per_grain(measured), self._per_grain(measured), np.nan)
            ),
            "sigma_orientation_deg": np.degrees(np.sqrt(variance[:, :3].sum(1))),
            "sigma_position_mm": np.sqrt(variance[:, 3:6].sum(1)),
            "completeness": fit.quality.completeness[rows],
            "log_odds": fit.quality.log_odds[rows],
            "noise_deg": fit.quality.noise_deg[rows],
        }
        columns |= dict(
            zip(
                ("phi1_deg", "Phi_deg", "phi2_deg"),
                bunge_euler_deg(grains.orientation).T,
                strict=True,
            )
        )
        columns |= dict(
            zip(("qw", "qx", "qy", "qz"), quaternion(grains.orientation).T, strict=True)
        )
        columns["twins"], columns["doubt"] = self._twins(), self._doubts()
        total = fit.quality.volume_share[rows].sum()  # of the grains that have not been deleted
        columns["volume_share"] = fit.quality.volume_share[rows] / total
        columns["sigma_volume_share"] = fit.quality.sigma_volume_share[rows] / total
        for name in ("setting_log_odds", "phase_probability"):
            if np.isfinite(values := getattr(fit.quality, name)).any():
                columns[name] = values[rows]
        if np.isfinite(own := fit.quality.own_variance[rows]).any():
            columns["sigma_orientation_relative_deg"] = np.degrees(np.sqrt(own[:, :3].sum(1)))
            columns["sigma_position_relative_mm"] = np.sqrt(own[:, 3:].sum(1))
        if np.isfinite(spread_deg := fit.quality.spread_deg[rows]).any():
            columns["orientation_spread_deg"] = spread_deg
        if self.crystals:
            columns |= self.crystals.columns
        if fit.attrs["settings"]["strain"] or fit.quality.strained.any():
            columns |= strain_columns(self.microstructure)
        return columns | self.size_columns | self.beam_columns

    def _doubts(self) -> np.ndarray:
        """The kinds of the notes that hold something against each grain."""
        kinds: dict[int, dict[str, None]] = {grain: {} for grain in self.ids.tolist()}
        for note in self.state.fitted.notes:
            for grain in kinds.keys() & note.grains if note.kind in DOUBTS else ():
                kinds[grain][note.kind] = None
        return np.array(["; ".join(each) for each in kinds.values()], str)

    def _twins(self) -> np.ndarray:
        words: dict[int, list[str]] = {grain: [] for grain in self.ids.tolist()}
        for a, b, law in self.state.fitted.attrs["twins"]:
            if a in words and b in words:
                words[a].append(f"{b}: {law}")
                words[b].append(f"{a}: {law}")
        return np.array(["; ".join(each) for each in words.values()], str)

    @cached_property
    def measured_intensity(self) -> np.ndarray:
        """(J,) of each model spot: the sum over its parts. A spot that the user added has none."""
        counts, size = self.state.curated.spots.intensity, len(self.state.fitted.model_spots.grain)
        return np.bincount(self.labels.model + 1, np.nan_to_num(counts), size + 1)[1:]

    @cached_property
    def microstructure(self) -> Microstructure:
        """The table of grains, for the analysis. An early fit lacks volumes and own errors."""
        quality, count = rows_in(self.state.fitted.quality, self.kept), len(self.kept)
        whole = quality.covariance.diagonal(0, 1, 2)[:, :6]
        variance = np.where(np.isfinite(quality.own_variance), quality.own_variance, whole)
        shares = np.nan_to_num([quality.volume_share, quality.sigma_volume_share], nan=1)
        share, error = shares / (shares[0].sum() if count else 1)
        of_strain = np.where(
            quality.strained[:, None, None], quality.covariance[:, -5:, -5:], np.nan
        )
        return Microstructure(
            self.state.setup.phases,
            self.kept_grains,
            self.ids,
            share,
            error,
            np.degrees(np.sqrt(variance[:, :3].sum(1))),
            np.sqrt(variance[:, 3:].sum(1)),
            of_strain,
        )

    @property
    def measured_shapes(self) -> Shapes | None:
        """The stored map, if it was fitted to the frames and is up to date."""
        is_measured = self.shapes and self.shapes.check and has_current_map(self.state)
        return self.shapes if is_measured else None

    @cached_property
    def size_columns(self) -> Columns:
        """From the measured map, or else from a stated volume, or else none."""
        volume_mm3 = self.state.experiment.sample_volume_mm3
        if self.crystals or not (self.measured_shapes or volume_mm3):
            return {}
        from napari_laueot.analysis import sizes

        sample = self.microstructure
        if (shapes := self.measured_shapes) and shapes.check:
            # The map is the mean of two halves, so it errs by half their distance.
            step_um, error_um = 1000 * shapes.step_mm[::-1], 500 * shapes.check.boundaries_apart_mm
            return sizes.map_columns(shapes.row, step_um, len(sample), error_um, sample)
        shares = np.array([sample.volume_share, sample.sigma_volume_share])
        return sizes.diameter_columns(*1e9 * shares * volume_mm3)

    @cached_property
    def beam_columns(self) -> Columns:
        """Only a series of frames can show that a grain leaves the beam."""
        model, frames = self.state.fitted.model_spots, len(self.state.setup.omega_deg)
        if self.crystals or frames == 1 or not self.state.fit_has_these_spots:
            return {}
        from napari_laueot.analysis.sizes import leaves_beam

        cell = (
            rows_of(self.ids, model.grain[self.model_rows]) * frames + model.frame[self.model_rows]
        )
        counts = (
            np.bincount(cell, w, len(self.ids) * frames) for w in (None, self.model_partner >= 0)
        )
        return {"leaves_beam": leaves_beam(*(each.reshape(-1, frames) for each in counts))}
