"""What became of each grain between two states of a sample."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from napari_laueot.analysis.indices import axis_name
from napari_laueot.analysis.microstructure import (
    Columns,
    Microstructure,
    linear_in_strain,
    rotated_basis,
    tensor_columns,
)
from napari_laueot.analysis.pairing import Pairing
from napari_laueot.formats.text import counted

SURE = 0.95  # the probability from which two grains are reported as one


def _strain(sample: Microstructure, rows: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """(2, P, 3, 3) values and errors, after this `rotation` of the whole sample."""
    of_basis = rotated_basis(rotation @ sample.grains.orientation[rows])
    strain, covariance = sample.grains.strain[rows], sample.strain_covariance[rows]
    return np.array(linear_in_strain(of_basis, strain, covariance))


def _of_pairs(a: Microstructure, b: Microstructure, pairing: Pairing) -> Columns:
    is_sure = pairing.probability >= SURE
    i, j = pairing.rows[is_sure].T
    rotation_deg = np.degrees(pairing.rotation_rad[is_sure])
    shift_um = 1000 * pairing.own_shift_mm[is_sure]
    # The remounting is a mean over the pairs, and has an error of its own.
    more = np.sqrt(1 + pairing.is_remounted / max(len(i), 1))
    sigma_deg = more * np.hypot(a.sigma_orientation_deg[i], b.sigma_orientation_deg[j])
    sigma_um = 1000 * more * np.hypot(a.sigma_position_mm[i], b.sigma_position_mm[j])
    growth = b.volume_share[j] / a.volume_share[i]
    sigma_log = np.hypot(
        *(s.sigma_volume_share[n] / s.volume_share[n] for s, n in ((a, i), (b, j)))
    )
    columns = {
        "probability": pairing.probability[is_sure],
        "rotation_deg": np.linalg.norm(rotation_deg, axis=1),
        "sigma_rotation_deg": sigma_deg,
        **{f"rotation_{axis}_deg": rotation_deg[:, n] for n, axis in enumerate("xyz")},
        "shift_um": np.linalg.norm(shift_um, axis=1),
        "sigma_shift_um": sigma_um,
        **{f"shift_{axis}_um": shift_um[:, n] for n, axis in enumerate("xyz")},
        "volume_change": growth - 1,
        "sigma_volume_change": growth * sigma_log,
    }
    before, after = _strain(a, i, np.eye(3)), _strain(b, j, pairing.rotation.T)
    if np.isfinite(change := after[0] - before[0]).any():
        columns |= tensor_columns("strain_change_{}", change, np.hypot(before[1], after[1]))
    return columns


def change_table(a: Microstructure, b: Microstructure, pairing: Pairing) -> Columns:
    """The pairs, and then the grains of either state that have no partner. An id is NaN there."""
    i, j = pairing.rows[pairing.probability >= SURE].T
    gone, new = np.delete(np.arange(len(a)), i), np.delete(np.arange(len(b)), j)
    maybe_a, maybe_b = (
        np.bincount(pairing.rows[:, side], pairing.probability, len(sample))[rows] > 1 - SURE
        for side, (sample, rows) in enumerate(((a, gone), (b, new)))
    )
    status = (
        ["paired"] * len(i),
        np.where(maybe_a, "unsure", "gone"),
        np.where(maybe_b, "unsure", "new"),
    )

    def of_a(values: np.ndarray) -> np.ndarray:
        return np.r_[values[i], values[gone], np.full(len(new), np.nan)]

    def of_b(values: np.ndarray) -> np.ndarray:
        return np.r_[values[j], np.full(len(gone), np.nan), values[new]]

    blank = np.full(len(gone) + len(new), np.nan)
    return {
        "grain_a": of_a(a.ids),
        "grain_b": of_b(b.ids),
        "status": np.concatenate([np.array(each, object) for each in status]),
        "phase": np.concatenate([a.phase_names[np.r_[i, gone]], b.phase_names[new]]),
        **{name: np.r_[values, blank] for name, values in _of_pairs(a, b, pairing).items()},
        "volume_share_a": of_a(a.volume_share),
        "volume_share_b": of_b(b.volume_share),
    }


def change_words(table: Columns, pairing: Pairing) -> str:
    count = {
        name: int(np.sum(table["status"] == name)) for name in ("paired", "gone", "new", "unsure")
    }
    words = [
        f"{counted(count['paired'], 'grain')} paired, "
        f"{count['gone']:,} gone and {count['new']:,} new"
        + f", and {count['unsure']:,} could not be told apart" * bool(count["unsure"])
        + "."
    ]
    if pairing.is_remounted:
        vector_deg = Rotation.from_matrix(pairing.rotation).as_rotvec(degrees=True) + 1e-15
        angle_deg, shift_um = np.linalg.norm(vector_deg), 1000 * np.linalg.norm(pairing.shift_mm)
        words.append(
            f"The sample was rotated by {angle_deg:.3f}° about "
            f"{axis_name((vector_deg / angle_deg).round(3) + 0.0)} "
            f"and shifted by {shift_um:,.1f} µm."
        )
    else:
        words.append("No remounting is seen, so none is taken off.")
    if count["paired"]:
        rotation, error = (
            np.nanmedian(table[name]) for name in ("rotation_deg", "sigma_rotation_deg")
        )
        words.append(f"The median grain rotated by {rotation:.3g}°, with an error of {error:.2g}°.")
    if pairing.is_ambiguous:
        words.append("Another remounting pairs the grains otherwise, and fits as well: check it.")
    return " ".join(words)
