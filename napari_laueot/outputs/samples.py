"""A run's grains as the analysis takes them. A scan's are in the frame of its map."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from laueot.model.geometry import rotation_matrix
from laueot.model.tables import Grains
from napari_laueot.analysis.microstructure import Microstructure
from napari_laueot.store.snapshot import Snapshot


def in_map_frame(snapshot: Snapshot) -> Microstructure:
    """The rows of the table. Until a scan's surface is stated, its map has the sample frame."""
    sample, scan = snapshot.microstructure, snapshot.state.experiment.scan
    if not scan or (axes := scan.map_axes()) is None:
        return sample
    grains = replace(sample.grains, orientation=axes @ sample.grains.orientation)
    return replace(sample, grains=grains)


def whole_grains(snapshot: Snapshot) -> Microstructure:
    """The same or, of a scan, its crystals. Each has the mean of its rows, and lies at the centroid
    of its points."""
    from laueot.scans.crystals import rotations_rad

    rows, crystals = in_map_frame(snapshot), snapshot.crystals
    if not crystals:
        return rows
    ids, first, crystal, count = np.unique(crystals.crystal, True, True, True)

    def mean(values: np.ndarray) -> np.ndarray:
        """Over each crystal's rows that have a value."""
        sums = np.zeros((2, len(ids), *values.shape[1:]))
        np.add.at(sums[0], crystal, np.nan_to_num(values))
        np.add.at(sums[1], crystal, np.isfinite(values))
        return sums[0] / np.where(sums[1], sums[1], np.nan)

    each, pairs = rows.grains, np.c_[first[crystal], np.arange(len(crystal))]
    orientation = (
        rotation_matrix(mean(rotations_rad(rows.phases, each, pairs))) @ each.orientation[first]
    )
    in_map = each.orientation @ each.strain @ each.orientation.mT
    in_map[np.isnan(rows.strain_covariance[:, 0, 0])] = np.nan
    strain = orientation.mT @ np.nan_to_num(mean(in_map)) @ orientation
    place_mm = mean(crystals.place * crystals.scan.step_mm)[:, ::-1]
    share = count * mean(rows.volume_share)
    # A count of n points within a smooth outline errs by about ⁴√n.
    share_error = np.sqrt(count * mean(rows.sigma_volume_share**2) + share**2 / count**1.5)
    return Microstructure(
        rows.phases,
        Grains(each.phase[first], orientation, np.c_[place_mm, np.zeros(len(ids))], strain),
        ids,
        share,
        share_error,
        mean(rows.sigma_orientation_deg),  # not less, since a crystal bends
        np.abs(crystals.scan.step_mm).max() / count**0.25 / 2,
        mean(rows.strain_covariance),
    )
