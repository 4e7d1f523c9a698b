"""The table of grains that every analysis takes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from laueot.model.crystal import Phase
from laueot.model.tables import STRAIN_BASIS, Grains

Columns = dict[str, np.ndarray]
TENSOR_PARTS = {"11": (0, 0), "22": (1, 1), "33": (2, 2), "23": (1, 2), "13": (0, 2), "12": (0, 1)}


@dataclass(frozen=True)
class Microstructure:
    """N grains, in the sample frame or in that of a scan's map.

    Attributes
    ----------
    ids, volume_share, sigma_volume_share
        (N,) as in the table of grains.
    sigma_orientation_deg, sigma_position_mm
        (N,) each grain's own errors, without what all grains share.
    strain_covariance
        (N, 5, 5) in the crystal frame, along `STRAIN_BASIS`. NaN where no strain was refined.
    """

    phases: Sequence[Phase]
    grains: Grains
    ids: np.ndarray
    volume_share: np.ndarray
    sigma_volume_share: np.ndarray
    sigma_orientation_deg: np.ndarray
    sigma_position_mm: np.ndarray
    strain_covariance: np.ndarray

    def __len__(self) -> int:
        return len(self.ids)

    def by_phase(self) -> Iterator[tuple[Phase, np.ndarray]]:
        """Each phase that has grains, with their rows."""
        for index in np.unique(self.grains.phase).tolist():
            yield self.phases[index], np.flatnonzero(self.grains.phase == index)

    @property
    def phase_names(self) -> np.ndarray:
        return np.array([phase.name for phase in self.phases])[self.grains.phase]


def linear_in_strain(
    of_basis: np.ndarray, strain: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values (N, ...) and the standard errors of anything that is linear in the strain.

    Parameters
    ----------
    of_basis : (N, 5, ...) what each strain of `STRAIN_BASIS` would give.
    strain, covariance : (N, 3, 3) and (N, 5, 5) in the crystal frame. NaN in the second gives NaN.
    """
    components = np.einsum("sab,nab->ns", STRAIN_BASIS, strain)
    variance = np.einsum("ns...,nst,nt...->n...", of_basis, covariance, of_basis)
    values = np.einsum("ns,ns...->n...", components, of_basis)
    return np.where(np.isnan(variance), np.nan, values), np.sqrt(variance.clip(0))


def rotated_basis(orientation: np.ndarray, basis: np.ndarray = STRAIN_BASIS) -> np.ndarray:
    """(N, 5, 3, 3) U B Uᵀ, for five tensors B in the crystal frame and orientations (N, 3, 3)."""
    return orientation[:, None] @ basis @ orientation.mT[:, None]


def tensor_columns(pattern: str, values: np.ndarray, errors: np.ndarray) -> Columns:
    """The six parts of tensors (N, 3, 3) and of their errors, named as in "strain_{}"."""
    return {
        prefix + pattern.format(part): tensor[:, i, j]
        for part, (i, j) in TENSOR_PARTS.items()
        for prefix, tensor in (("", values), ("sigma_", errors))
    }
