"""The figures that show how well the fit went."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from laueot.matching.scene import count_per_view, weak_frames
from napari_laueot.outputs.figures.drawing import BLUE, ORANGE, Chosen, Drawn, literal, nothing
from napari_laueot.store.snapshot import Snapshot


def gain(figure: Figure, snapshot: Snapshot) -> Drawn:
    axes, values = figure.subplots(), snapshot.state.fitted.curve.gain
    count = np.arange(1, len(values) + 1)
    axes.plot(count, values, ".-", color=BLUE, markersize=4, linewidth=0.8)
    axes.axvline(len(snapshot.ids) + 0.5, color=ORANGE, label=f"{len(snapshot.ids)} grains")
    axes.set(
        xlabel="candidate, in the order chosen", ylabel="gain in log likelihood", ylim=(0, None)
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
    axes.legend(frameon=False)
    caption = "What each candidate adds to those before it. Real grains stand well above the rest."
    return Drawn(caption, {"count": count, "gain": values})


def residuals(figure: Figure, snapshot: Snapshot, *, grains: Chosen = None) -> Drawn:
    spots, ids = snapshot.spots, snapshot.ids if grains is None else grains
    values = spots.residual_deg.values[
        np.isin(spots.grain.values, ids) & (snapshot.labels.model >= 0)
    ]
    if not len(values):
        return nothing(figure, "No spot is matched.")
    axes, bins = figure.subplots(), int(np.clip(np.sqrt(len(values)), 10, 60))
    counts, edges = np.histogram(values, bins, (0, values.max()))
    noise = np.median(snapshot.grain_columns["noise_deg"][np.isin(snapshot.ids, ids)])
    middle = edges[:-1] + edges[1] / 2
    expected = -len(values) * np.diff(np.exp(-0.5 * (edges / noise) ** 2))  # Rayleigh's
    axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.5, label="measured")
    axes.plot(middle, expected, color="black", linewidth=1, label=f"noise of {noise:.3g}°")
    axes.set(xlabel="angle between measured and predicted ray (°)", ylabel="spots", xlim=(0, None))
    axes.legend(frameon=False)
    return Drawn(
        f"The residuals of {len(values):,} matched spots, and what Gaussian noise would give.",
        {"residual_deg": middle, "spots": counts, "expected": expected},
    )


def frames(figure: Figure, snapshot: Snapshot) -> Drawn:
    axes, setup, spots = figure.subplots(), snapshot.state.setup, snapshot.state.curated.spots
    count, fit = count_per_view(setup, spots), snapshot.state.fit
    expected = count_per_view(setup, fit.model_spots) if fit else None
    is_by_frame = snapshot.state.experiment.scan or setup.goniometer
    along = np.arange(len(count)) if is_by_frame else np.array(setup.omega_deg)
    order = np.argsort(along)
    for index, detector in enumerate(setup.detectors):
        axes.plot(along[order], count[order, index], ".-", label=" " + literal(detector.name))
    if (weak := weak_frames(count, expected)).any():
        axes.plot(
            along[np.nonzero(weak)[0]],
            count[weak],
            "x",
            color=ORANGE,
            markersize=9,
            label="weak frame",
        )
    axes.set(
        xlabel="frame" if is_by_frame else "ω (°)", ylabel="spots", ylim=(0, 1.1 * count.max() + 1)
    )
    axes.legend(frameon=False)
    numbers = {f"spots_{each.name}": count[:, n] for n, each in enumerate(setup.detectors)}
    about = {"frame": np.arange(len(count)), "omega_deg": np.array(setup.omega_deg)}
    return Drawn("The number of spots on each frame.", about | numbers)


def progress(figure: Figure, snapshot: Snapshot) -> Drawn:
    """Of a watched run: what each update had. Once the curves level off, more frames add little."""
    if not (history := snapshot.state.fitted.attrs.get("history")):
        return nothing(figure, "Only a run made with --watch has this.")
    taken, count, *errors = np.array(history).T
    above, below = figure.subplots(2, sharex=True)
    above.plot(taken, count, ".-")
    above.set(ylabel="grains", ylim=(0, 1.1 * count.max() + 1))
    for error, label in zip(errors, ("orientation (°)", "position (mm)"), strict=True):
        if error.any():
            below.semilogy(taken[error > 0], error[error > 0], ".-", label=label)
            below.legend(loc="upper right")
    below.set(xlabel="frames taken", ylabel="median error")
    for axis in (above.yaxis, below.xaxis):
        axis.set_major_locator(MaxNLocator(integer=True, nbins=5))
    names = ("frames", "grains", "sigma_orientation_deg", "sigma_position_mm")
    numbers = dict(zip(names, np.array(history).T, strict=True))
    return Drawn("The grains and their errors, as the frames came in.", numbers)
