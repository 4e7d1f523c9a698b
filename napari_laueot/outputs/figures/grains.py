"""The distributions of the grains' sizes, shapes and boundaries, and of their changes."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from laueot.runtime.errors import InputError
from napari_laueot.analysis.misorientations import random_angles_deg
from napari_laueot.analysis.sizes import cumulative_shares, percentiles
from napari_laueot.formats.text import counted
from napari_laueot.outputs import tables
from napari_laueot.outputs.figures.drawing import BLUE, GREY, ORANGE, Chosen, Drawn, nothing, panels
from napari_laueot.store.snapshot import Snapshot

BIN_DEG = 3.0
EDGES_DEG = np.arange(-BIN_DEG / 2, 182, BIN_DEG).clip(0, 180)  # twins at 60° share one bin


def _edges(values: np.ndarray, lowest: float = 0) -> np.ndarray:
    count = int(np.clip(2 * np.sqrt(len(values)), 8, 40))
    return np.linspace(lowest, 1.05 * values.max(), count + 1)


def _two_histograms(
    axes: Axes, values: np.ndarray, weight: np.ndarray, edges: np.ndarray, by: str
) -> np.ndarray:
    """(2, B) the per cent in each bin, by number and by this `weight`."""
    shares = [np.histogram(values, edges, weights=w / w.sum())[0] for w in (weight**0, weight)]
    axes.stairs(100 * shares[0], edges, fill=True, color=BLUE, alpha=0.5, label="by number")
    axes.stairs(100 * shares[1], edges, color=ORANGE, linewidth=1.5, label=f"by {by}")
    axes.set(ylabel="share (%)", xlim=edges[[0, -1]])
    return 100 * np.array(shares)


def sizes(figure: Figure, snapshot: Snapshot, *, grains: Chosen = None) -> Drawn:
    table, by = tables.known_sizes(snapshot), "area" if snapshot.crystals else "volume"
    name = "diameter_um" if "diameter_um" in table else "relative_diameter"
    table = {key: values[np.isfinite(table[name])] for key, values in table.items()}
    if not len(diameter := table[name]):
        return nothing(figure, "The intensities tell nothing of the sizes.")
    weight = diameter ** (2 if snapshot.crystals else 3)
    histogram, curves = panels(figure, 2, 0.75)
    _two_histograms(histogram, diameter, weight, _edges(diameter), by)
    histogram.legend(frameon=False)
    unit, order, words = " µm" * (name == "diameter_um"), np.argsort(diameter), []
    for label, each, colour in (("number", weight**0, BLUE), (by, weight, ORANGE)):
        table[f"cumulative_by_{label}"] = below = cumulative_shares(diameter, each)
        at = percentiles(diameter, each)
        three = ", ".join(f"{float(f'{value:.3g}'):g}" for value in at) + unit
        curves.plot(diameter[order], 100 * below[order], color=colour, label=f"by {label}\n{three}")
        curves.plot(at, [10, 50, 90], "o", color=colour, markersize=4)
        words.append(f"{three} by {label}")
    for chosen in diameter[np.isin(table["grain"], grains or [])]:
        histogram.axvline(chosen, color=GREY, linewidth=0.8)
    curves.set(ylabel="cumulative share (%)", xlim=histogram.get_xlim(), ylim=(0, 100))
    curves.legend(title="D10, D50, D90", frameon=False, fontsize="small", alignment="left")
    for axes in (histogram, curves):
        axes.set_xlabel("equivalent diameter" + (" (µm)" if unit else ", relative"))
    return Drawn(
        f"The sizes of {counted(len(diameter), tables.noun(snapshot))}, "
        f"{tables.size_source(snapshot)}. D10, D50 and D90 are {words[0]}, and {words[1]}.",
        table,
    )


def aspect_ratios(figure: Figure, snapshot: Snapshot, *, grains: Chosen = None) -> Drawn:
    table, axes = tables.known_sizes(snapshot), figure.subplots()
    if "aspect_ratio" not in table:
        raise InputError("aspect ratios need a measured map, or a raster scan")
    for is_outer, label, face in ((False, "inside", BLUE), (True, "at the surface", "white")):
        rows = table["at_surface"] == is_outer
        x, y, across, up = (
            table[prefix + name][rows]
            for prefix in ("", "sigma_")
            for name in ("diameter_um", "aspect_ratio")
        )
        look: dict[str, Any] = {"color": BLUE, "markerfacecolor": face, "elinewidth": 0.6}
        label = label.replace("surface", "scan's edge") if snapshot.crystals else label
        axes.errorbar(
            x, y, up, across, "o", markersize=4, label=f"{label} ({rows.sum():,})", **look
        )
    chosen = np.isin(table["grain"], grains or [])
    axes.plot(table["diameter_um"][chosen], table["aspect_ratio"][chosen], "o", color=ORANGE)
    axes.set(
        xlabel="equivalent diameter (µm)", ylabel="aspect ratio", xlim=(0, None), ylim=(1, None)
    )
    axes.legend(frameon=False)
    return Drawn(
        "The longest over the shortest axis of the ellipsoid with each grain's second moments, "
        f"with standard errors. The median is {np.nanmedian(table['aspect_ratio']):.2f}.",
        table,
    )


def boundaries(figure: Figure, snapshot: Snapshot) -> Drawn:
    table, phases = tables.boundaries(snapshot), snapshot.state.setup.phases
    if not len(angle_deg := table["misorientation_deg"]):
        return nothing(figure, "No two grains touch.")
    by, size = ("length", table["length_um"]) if snapshot.crystals else ("area", table["area_um2"])
    # Each pair of phases has a random distribution of its own, and counts by its boundaries.
    named, edges = {phase.name: phase for phase in phases}, EDGES_DEG
    pairs, counts = np.unique([table["phase_a"], table["phase_b"]], axis=1, return_counts=True)
    angles = [random_angles_deg(named[one], named[other]) for one, other in pairs.T]
    random = counts @ [np.histogram(each, edges)[0] / len(each) for each in angles] / counts.sum()
    bins = np.flatnonzero(random).max() + 2
    edges, random, axes = edges[: bins + 1], 100 * random[:bins], figure.subplots()
    shares = _two_histograms(axes, angle_deg, size, edges, by)
    middle_deg = (edges[:-1] + edges[1:]) / 2
    axes.plot(middle_deg, random, color="black", linewidth=1, label="without texture")
    axes.set_xlabel("misorientation angle (°)")
    axes.legend(frameon=False, loc="upper left")
    twins = size[table["twin"] != ""].sum() / size.sum()
    return Drawn(
        f"The misorientations of {len(size):,} pairs of neighbours in the {table['map'][0]} map, "
        f"in bins of {BIN_DEG:g}°. Twins have {twins:.1%} of the boundaries' {by}.",
        {
            "misorientation_deg": middle_deg,
            "by_number_percent": shares[0],
            f"by_{by}_percent": shares[1],
            "random_percent": random,
        },
    )


def comparison(figure: Figure, snapshot: Snapshot, *, other: Snapshot | None = None) -> Drawn:
    if other is None:
        raise InputError("name the other run, with which to compare this one")
    table, words = tables.comparison(snapshot, other)
    if not (is_paired := table["status"] == "paired").any():
        return nothing(figure, words)
    pairs = {name: values[is_paired] for name, values in table.items()}
    rotations, volumes = panels(figure, 2, 0.8)
    edges = _edges(pairs["rotation_deg"] + 1e-9)
    rotations.hist(pairs["rotation_deg"], edges.tolist(), color=BLUE, alpha=0.5)
    error_deg = np.median(pairs["sigma_rotation_deg"])
    rotations.axvline(error_deg, color="black", linewidth=1, label="median error")
    rotations.set(xlabel="rotation of a grain (°)", ylabel="grains", xlim=(0, None))
    rotations.legend(frameon=False)
    before, after = (100 * table[f"volume_share_{state}"] for state in "ab")
    ends = np.nanmin([before, after]) / 1.6, np.nanmax([before, after]) * 1.4
    volumes.loglog(ends, ends, color=GREY, linewidth=0.8)
    for status, marker, colour in (("paired", "o", BLUE), ("gone", "v", ORANGE), ("new", "<", "k")):
        if (rows := table["status"] == status).any():
            places = (np.nan_to_num(each[rows], nan=1.1 * ends[0]) for each in (before, after))
            volumes.plot(*places, marker, color=colour, markersize=4, label=status)
    volumes.set(xlabel="volume before (%)", ylabel="volume after (%)", xlim=ends, ylim=ends)
    for axis in (volumes.xaxis, volumes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("" if ends[1] > 20 * ends[0] else "{x:g}")
    volumes.legend(frameon=False, loc="upper left")
    return Drawn(words, table)
