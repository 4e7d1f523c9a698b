"""The maps of a raster scan: which row each point shows, and what it shows of it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from laueot.model.tables import principal_axes
from laueot.runtime.errors import InputError
from napari_laueot.analysis.microstructure import TENSOR_PARTS
from napari_laueot.formats.ipf import ipf_colours
from napari_laueot.formats.text import suggestion
from napari_laueot.outputs.samples import in_map_frame
from napari_laueot.outputs.style import grain_colours
from napari_laueot.store.crystals import Crystals
from napari_laueot.store.snapshot import Snapshot, rows_of

# Which of several crystals a point shows.
LAYERS = {
    "film": "the largest volume, without a substrate",
    "largest": "the largest volume",
    "second": "the second largest volume",
}


class Quantity(NamedTuple):
    """One thing to map.

    Attributes
    ----------
    values : (N,) numbers, or (N, 3) colours, for each row.
    kind : "colours", "sizes" that start at 0, or "signed".
    """

    name: str
    label: str
    assumes: str
    values: np.ndarray
    kind: str = "sizes"


def crystals_of(snapshot: Snapshot) -> Crystals:
    if not (crystals := snapshot.crystals):
        raise InputError("only an indexed raster scan has crystals and their maps")
    return crystals


def shown_rows(snapshot: Snapshot, layer: str = "film") -> np.ndarray:
    """(rows, columns) the row of the table that each point shows, or −1."""
    if layer not in LAYERS:
        raise InputError(f"unknown layer {layer!r}: {suggestion(layer, list(LAYERS))}")
    crystals, columns = crystals_of(snapshot), snapshot.grain_columns
    order = np.lexsort((-columns["log_odds"], -columns["volume_share"], columns["frame"]))
    order = order[~crystals.is_substrate[order]] if layer == "film" else order
    frame = columns["frame"][order]
    chosen = order[np.arange(len(order)) - frame.searchsorted(frame) == (layer == "second")]
    row = np.full(crystals.scan.shape, -1)
    row[tuple(crystals.place[chosen].T)] = chosen
    return row


def _tensor(
    snapshot: Snapshot, what: str, unit: str, assumes: str, in_sample: list[np.ndarray]
) -> Iterator[Quantity]:
    """Each component in the map's frame, from those (N,) in the order of `TENSOR_PARTS`."""
    axes, tensor = crystals_of(snapshot).scan.map_axes(), np.zeros((len(snapshot.ids), 3, 3))
    for (i, j), values in zip(TENSOR_PARTS.values(), in_sample, strict=True):
        tensor[:, i, j] = tensor[:, j, i] = values
    tensor = tensor if axes is None else axes @ tensor @ axes.T
    for i, j in TENSOR_PARTS.values():
        part = "xyz"[i] + "xyz"[j]
        label = f"{what} {part.upper()}{unit}"
        yield Quantity(f"{what}_{part}", label, assumes, tensor[:, i, j], "signed")


def _of_strain(snapshot: Snapshot, in_frame: str) -> Iterator[Quantity]:
    columns = snapshot.grain_columns
    of_strain = "Deviatoric, from the stated cell: no spot shows a change of volume."
    of_stress = (
        "Deviatoric, by elastic_GPa. Unless the crystal is cubic, its volume is taken as held."
    )
    if "equivalent_strain" in columns:
        parts = [columns[f"strain_sample_{part}"] for part in TENSOR_PARTS]
        yield from _tensor(snapshot, "strain", "", f"{of_strain} {in_frame}", parts)
        yield Quantity(
            "equivalent_strain", "equivalent strain", of_strain, columns["equivalent_strain"]
        )
    if "von_mises_MPa" in columns:
        parts = [columns[f"stress_sample_{part}_MPa"] for part in TENSOR_PARTS]
        yield from _tensor(snapshot, "stress", " (MPa)", f"{of_stress} {in_frame}", parts)
        yield Quantity("von_mises", "von Mises stress (MPa)", of_stress, columns["von_mises_MPa"])


def _spot_width_px(snapshot: Snapshot) -> np.ndarray:
    """(N,) the mean of each row's spots, along their longer axes."""
    length_px = principal_axes(snapshot.state.curated.spots.moments_px2)[0]
    row = np.where(np.isfinite(length_px), rows_of(snapshot.ids, snapshot.labels.grain), -1) + 1
    total, count = (np.bincount(row, w, len(snapshot.ids) + 1)[1:] for w in (length_px, None))
    return total / np.where(count, count, np.nan)


def quantities(snapshot: Snapshot) -> Iterator[Quantity]:
    """All that this scan has."""
    crystals, columns, grains = (
        crystals_of(snapshot),
        snapshot.grain_columns,
        in_map_frame(snapshot).grains,
    )
    in_frame = "In the map's frame."
    if crystals.scan.map_axes() is None:
        in_frame = "In the sample frame, since the surface is not stated."
    for axis in (2, 0, 1):
        rgb, letter = ipf_colours(crystals.setup.phases, grains, axis), "xyz"[axis]
        yield Quantity(f"ipf_{letter}", f"IPF {letter.upper()}", in_frame, rgb, "colours")
    yield Quantity("phase", "phase", "", grain_colours(grains.phase)[:, :3], "colours")
    joined = f"Neighbours within {crystals.tolerance_deg:g}° are one crystal."
    yield Quantity("crystal", "crystal", joined, grain_colours(crystals.crystal)[:, :3], "colours")
    yield Quantity("boundaries", "boundaries", joined, np.ones((len(grains), 3)), "colours")
    around = "Over the eight points around, in the same crystal. Noise adds to it."
    yield Quantity("kam", "KAM (°)", around, columns["kam_deg"])
    yield Quantity("grod", "GROD (°)", "From the crystal's mean orientation.", columns["grod_deg"])
    if "gnd_per_m2" in columns:
        nye = "From five parts of Nye's tensor, and the shortest lattice vector. Noise adds to it."
        yield Quantity("gnd", "dislocation density (1/m²)", nye, columns["gnd_per_m2"])
    yield from _of_strain(snapshot, in_frame)
    if snapshot.state.curated.spots.has_shape.any():
        longer = "The mean standard deviation along the spots' longer axes."
        yield Quantity("spot_width", "spot width (px)", longer, _spot_width_px(snapshot))
    yield Quantity("residual", "rms residual (°)", "", columns["rms_deg"])
    yield Quantity("spot_count", "spots", "", columns["n_matched"])


class ScanMap:
    """One quantity over the scan.

    Attributes
    ----------
    row : as from `shown_rows`.
    """

    def __init__(self, snapshot: Snapshot, name: str = "ipf_z", layer: str = "film") -> None:
        self.snapshot, self.crystals, self.layer = snapshot, crystals_of(snapshot), layer
        quantity = next((each for each in quantities(snapshot) if each.name == name), None)
        if quantity is None:
            known = [each.name for each in quantities(snapshot)]
            raise InputError(f"this scan has no map {name!r}: {suggestion(name, known)}")
        self.quantity, self.row = quantity, shown_rows(snapshot, layer)

    def per_point(self, values: np.ndarray, blank: float = np.nan) -> np.ndarray:
        return np.concatenate([values, np.full((1, *values.shape[1:]), blank)])[self.row]

    @property
    def values(self) -> np.ndarray:
        """(rows, columns) or, for colours, (rows, columns, 3). NaN where there is none."""
        return self.per_point(self.quantity.values)

    @property
    def limits(self) -> tuple[float, float]:
        """Of the colour bar. They leave out the farthest fiftieth, so that one point hides none."""
        sizes = np.abs(self.values[np.isfinite(self.values)])
        most = float(np.quantile(sizes, 0.98)) if sizes.any() else 1.0
        most = most or float(sizes.max())
        return -most if self.quantity.kind == "signed" else 0.0, most

    def frame_at(self) -> np.ndarray:
        """(rows, columns) each point's frame."""
        frames, table = np.arange(self.row.size), np.zeros(self.row.shape, int)
        table[self.crystals.scan.place(frames)] = frames
        return table

    def boundaries(self) -> tuple[np.ndarray, np.ndarray]:
        """The sides (B, 2, 2) between points of two crystals, from end to end in rows and columns,
        and whether each is between twins (B,)."""
        crystal, sides, is_twin = self.per_point(self.crystals.crystal, -1), [], []
        twins = {(a, b) for a, b, _ in self.crystals.twins}
        for step in np.eye(2, dtype=int):
            pairs = np.stack(
                [
                    crystal[: len(crystal) - step[0], : crystal.shape[1] - step[1]],
                    crystal[step[0] :, step[1] :],
                ],
                -1,
            )
            is_boundary = (pairs.min(2) >= 0) & (pairs[..., 0] != pairs[..., 1])
            middle = np.argwhere(is_boundary) + step / 2
            sides.append(middle[:, None] + np.outer([-0.5, 0.5], step[::-1]))
            is_twin += [(a, b) in twins for a, b in np.sort(pairs[is_boundary]).tolist()]
        return np.concatenate(sides), np.array(is_twin, bool)

    def describe_point(self, scan_row: int, scan_col: int) -> str:
        words, n = f"row {scan_row}, column {scan_col}", self.row[scan_row, scan_col]
        if n < 0:
            return f"{words}: no crystal is shown"
        columns, quantity = self.snapshot.grain_columns, self.quantity
        words += f": crystal {columns['crystal'][n]} ({columns['phase'][n]})"
        words += f", grain {self.snapshot.ids[n]}"
        if quantity.kind != "colours":
            return f"{words}, {quantity.label} {quantity.values[n]:.3g}"
        angles = ", ".join(
            f"{columns[name][n]:.2f}°" for name in ("phi1_deg", "Phi_deg", "phi2_deg")
        )
        return f"{words}, Euler angles {angles}"
