"""Each grain's strain and stress, and how it answers a load along one axis."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from laueot.model.crystal import Phase
from laueot.model.elasticity import (
    deviatoric_stress_MPa,
    equivalent_strain,
    von_mises,
    youngs_modulus_GPa,
)
from laueot.model.tables import STRAIN_BASIS
from laueot.runtime.errors import InputError
from napari_laueot.analysis.indices import Indices, has_hexagonal_axes, read_indices
from napari_laueot.analysis.microstructure import (
    Columns,
    Microstructure,
    linear_in_strain,
    rotated_basis,
    tensor_columns,
)

# Those of the metals: by a cubic lattice's centring, and basal slip on hexagonal axes.
CUBIC_SLIP = {"F": "{111}<110>", "I": "{110}<111>"}
BASAL_SLIP = "{0001}<11-20>"
NEEDS_SLIP = "this lattice has no usual slip system: state one, as in {010}<100>"
FAMILY = re.compile(r"[{(]([^)}]*)[)}]\s*[<⟨\[]([^>⟩\]]*)[>⟩\]]")


def strain_columns(sample: Microstructure) -> Columns:
    """With the stresses of the phases whose elastic constants are stated."""
    orientation, measured = (
        sample.grains.orientation,
        (sample.grains.strain, sample.strain_covariance),
    )
    in_crystal = linear_in_strain(np.tile(STRAIN_BASIS, (len(sample), 1, 1, 1)), *measured)
    in_sample = linear_in_strain(rotated_basis(orientation), *measured)
    columns = tensor_columns("strain_crystal_{}", *in_crystal) | tensor_columns(
        "strain_sample_{}", *in_sample
    )
    columns["equivalent_strain"] = equivalent_strain(in_crystal[0])
    if any(phase.elastic_GPa for phase in sample.phases):
        of_basis = np.full((len(sample), *STRAIN_BASIS.shape), np.nan)
        for phase, rows in sample.by_phase():
            if phase.elastic_GPa:
                stress_MPa = deviatoric_stress_MPa(phase.elastic_GPa, STRAIN_BASIS)
                of_basis[rows] = rotated_basis(orientation[rows], stress_MPa)
        stress_MPa, error_MPa = linear_in_strain(of_basis, *measured)
        columns |= tensor_columns("stress_sample_{}_MPa", stress_MPa, error_MPa)
        columns["von_mises_MPa"] = von_mises(stress_MPa)
    return columns


class SlipSystem(NamedTuple):
    plane: Indices
    direction: Indices

    @property
    def schmid_tensor(self) -> np.ndarray:
        """(3, 3) in the crystal frame. Its product with a stress is the resolved shear."""
        product = np.outer(self.plane.vector, self.direction.vector)
        return (product + product.T) / 2


def usual_slip(phase: Phase) -> str:
    """Empty where the lattice suggests none."""
    if phase.group.crystal_system_str() == "cubic":
        return CUBIC_SLIP.get(phase.group.centring_type(), "")
    return BASAL_SLIP * has_hexagonal_axes(phase)


def slip_systems(phase: Phase, slip: str) -> list[SlipSystem]:
    """All of one or more families, as in "{110}<111>, {112}<111>"."""
    if FAMILY.sub("", slip).strip(" ,;+"):
        raise InputError(f"{slip!r} is no slip system: write it as in {{111}}<110>")
    systems: list[SlipSystem] = []
    for plane, direction in FAMILY.findall(slip):
        planes = read_indices(plane, phase, is_plane=True).equivalents()
        directions = read_indices(direction, phase, is_plane=False).equivalents()
        family = [
            SlipSystem(p, d)
            for p in planes
            for d in directions
            if np.dot(p.values, d.values) == 0 and min(p.values, d.values) > (0, 0, 0)
        ]
        if not family:
            raise InputError(f"in {phase.name}, no <{direction}> lies in a plane {{{plane}}}")
        systems += family
    return systems


def schmid_factors(systems: list[SlipSystem], axis: np.ndarray) -> np.ndarray:
    """(N, S) cos φ cos λ with its sign, for unit load axes (N, 3) in the crystal frame."""
    return np.einsum("na,sab,nb->ns", axis, [each.schmid_tensor for each in systems], axis)


def _of_phase(
    sample: Microstructure, phase: Phase, rows: np.ndarray, load_axis: np.ndarray, slip: str
) -> Columns:
    axis = load_axis @ sample.grains.orientation[rows]
    measured = sample.grains.strain[rows], sample.strain_covariance[rows]
    columns: Columns = {}

    def resolve(name: str, of_basis: np.ndarray, along: np.ndarray) -> None:
        values = linear_in_strain(np.einsum("sab,nab->ns", of_basis, along), *measured)
        if np.isfinite(values[0]).any():
            columns[name], columns[f"sigma_{name}"] = values

    if systems := slip_systems(phase, slip or usual_slip(phase)):
        factors = schmid_factors(systems, axis)
        best = np.abs(factors).argmax(1)
        factor = factors[np.arange(len(rows)), best]
        columns["schmid_factor"] = np.abs(factor)
        columns["slip_plane"] = np.array([each.plane.text() for each in systems], object)[best]
        columns["slip_direction"] = np.array([s.direction.text() for s in systems], object)[best]
    along_axis = axis[:, :, None] * axis[:, None]
    resolve("axial_strain", STRAIN_BASIS, along_axis)
    if phase.elastic_GPa:
        columns["youngs_modulus_GPa"] = youngs_modulus_GPa(phase.elastic_GPa, axis)
        stress_MPa = deviatoric_stress_MPa(phase.elastic_GPa, STRAIN_BASIS)
        resolve("axial_stress_MPa", stress_MPa, along_axis)
        if systems:  # signed so that a tension along the axis gives a positive shear
            tensors = np.array([each.schmid_tensor for each in systems])[best]
            resolve("resolved_shear_MPa", stress_MPa, np.sign(factor)[:, None, None] * tensors)
    return columns


def loading_table(sample: Microstructure, load_axis: np.ndarray, slip: str = "") -> Columns:
    """A row for each grain, for a unit `load_axis` (3,). Without `slip`, each phase has its usual
    one. A column is empty for a phase that lacks what it needs."""
    table: Columns = {"grain": sample.ids, "phase": sample.phase_names}
    for phase, rows in sample.by_phase():
        for name, values in _of_phase(sample, phase, rows, load_axis, slip).items():
            blank = "" if values.dtype == object else np.nan
            table.setdefault(name, np.full(len(sample), blank, values.dtype))[rows] = values
    if len(sample) and len(table) == 2:
        raise InputError(NEEDS_SLIP)
    return table
