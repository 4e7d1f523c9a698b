"""A run's figures. Each function draws on a figure that it is given."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from laueot.matching.scene import count_per_view, weak_frames
from laueot.model.crystal import Phase, list_poles
from laueot.model.solution import ModelSpots
from laueot.model.tables import Spots
from laueot.runtime.errors import InputError
from napari_laueot.formats.ipf import Sector
from napari_laueot.formats.orientation import stereographic
from napari_laueot.formats.text import suggestion
from napari_laueot.outputs import style
from napari_laueot.outputs.intensity_plots import intensities, sizes, spectrum
from napari_laueot.outputs.layers import Marks, contrast_limits, model_marks, spot_marks
from napari_laueot.store import groups
from napari_laueot.store.snapshot import Snapshot

Chosen = Sequence[int] | None


def literal(text: str) -> str:
    """A user's text, safe from matplotlib's mathematics."""
    return text.replace("$", r"\$")


def gain(figure: Figure, snapshot: Snapshot, grains: Chosen) -> None:
    axes, values = figure.subplots(), snapshot.state.fitted.curve.gain
    axes.plot(np.arange(1, len(values) + 1), values, ".-", markersize=4, linewidth=0.8)
    axes.axvline(len(snapshot.ids) + 0.5, color="tab:red", label=f"{len(snapshot.ids)} grains")
    axes.set(
        xlabel="candidate, in the order chosen", ylabel="gain in log likelihood", ylim=(0, None)
    )
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend()


def residuals(figure: Figure, snapshot: Snapshot, grains: Chosen) -> None:
    axes, spots, table = figure.subplots(), snapshot.spots, snapshot.grains
    ids = snapshot.ids if grains is None else grains
    values = spots.residual_deg.values[
        np.isin(spots.grain.values, ids) & (snapshot.labels.model >= 0)
    ]
    axes.set(xlabel="angle between measured and model ray (°)", ylabel="spots")
    if len(values):
        _, edges, _ = axes.hist(
            values,
            int(np.clip(np.sqrt(len(values)), 10, 60)),
            range=(0, values.max()),
            label="measured",
        )
        noise = np.median(table.noise_deg.values[np.isin(snapshot.ids, ids)])
        angle = np.linspace(0, values.max(), 200)
        expected = len(values) * edges[1] * angle / noise**2 * np.exp(-0.5 * (angle / noise) ** 2)
        axes.plot(angle, expected, label=f"noise of {noise:.3g}°")
        axes.legend()


def frames(figure: Figure, snapshot: Snapshot, grains: Chosen) -> None:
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
            color="tab:red",
            markersize=9,
            label="weak frame",
        )
    axes.set(
        xlabel="frame" if is_by_frame else "ω (°)", ylabel="spots", ylim=(0, 1.1 * count.max() + 1)
    )
    axes.legend()


def progress(figure: Figure, snapshot: Snapshot, grains: Chosen) -> None:
    """Of a watched run: what each update had. Once the curves level off, more frames add little."""
    if not (history := snapshot.state.fitted.attrs.get("history")):
        figure.text(0.5, 0.5, "Only a run made with --watch has this", ha="center")
        return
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


def _by_phase(figure: Figure, snapshot: Snapshot) -> list[tuple[Axes, Phase, np.ndarray]]:
    present = np.unique(snapshot.kept_grains.phase).tolist() or [0]
    panels = figure.subplots(1, len(present), squeeze=False)[0]
    for axes in panels:
        axes.set_aspect("equal")
        axes.set_axis_off()
    phases = snapshot.state.setup.phases
    return [
        (axes, phases[index], snapshot.kept_grains.phase == index)
        for axes, index in zip(panels, present, strict=True)
    ]


def _dot_sizes(ids: np.ndarray, grains: Chosen) -> np.ndarray:
    return np.where(np.isin(ids, grains or []), 90, np.clip(600 / max(len(ids), 1), 4, 24))


def pole_figure(figure: Figure, snapshot: Snapshot, grains: Chosen) -> None:
    """Of the planes of widest spacing, seen down the sample's z axis."""
    for axes, phase, mine in _by_phase(figure, snapshot):
        widest = list_poles(phase, (0.0, np.inf), phase.spacing_for_count(30))
        family = np.flatnonzero(
            np.abs(widest.normal @ (phase.symmetry @ widest.normal[0]).T).max(1) > 1 - 1e-9
        )
        points = stereographic(
            widest.normal[family] @ snapshot.kept_grains.orientation[mine].transpose(0, 2, 1)
        )
        ids = snapshot.ids[mine].repeat(len(family))
        axes.scatter(
            points[..., 0],
            points[..., 1],
            s=_dot_sizes(ids, grains),
            c=style.grain_colours(snapshot.colour_ids(ids)),
            edgecolors="0.3",
            linewidths=0.3,
        )
        turn = np.linspace(0, 2 * np.pi, 200)
        axes.plot(np.cos(turn), np.sin(turn), color="0.5", linewidth=0.8)
        axes.text(1.04, 0, "x", va="center")
        axes.text(0, 1.04, "y", ha="center")
        hkl = max(map(tuple, np.r_[widest.hkl[family], -widest.hkl[family]].tolist()))
        axes.set_title(literal(phase.name) + " {{{} {} {}}}".format(*hkl), pad=14)


def draw_key(axes: Axes, phase: Phase) -> None:
    """The colours of the inverse pole figure, with the planes at its corners."""
    sector = Sector(phase)
    x, y = np.meshgrid(*[np.linspace(-1, 1, 801)] * 2)
    direction = sector.direction_at(np.c_[x.ravel(), y.ravel()])
    inside = sector.holds(direction)
    rgba = np.zeros((len(direction), 4))
    rgba[inside] = np.c_[sector.colours(direction[inside]), np.ones(inside.sum())]
    axes.imshow(rgba.reshape(*x.shape, 4), extent=(-1, 1, -1, 1), origin="lower")
    across, up = x.ravel()[inside], y.ravel()[inside]
    margin = 0.15 * np.ptp(across)
    axes.set(
        xlim=(across.min() - margin, across.max() + margin),
        ylim=(up.min() - margin, up.max() + margin),
    )
    poles = list_poles(phase, (0.0, np.inf), phase.spacing_for_count(200))
    for corner, place in zip(sector.corners, sector.project(sector.corners), strict=True):
        cosine = poles.normal @ corner
        nearest = int(np.abs(cosine).argmax())
        label = "({} {} {})".format(*(poles.hkl[nearest] * int(np.sign(cosine[nearest]))))
        label = "≈" * bool(abs(cosine[nearest]) < np.cos(np.radians(0.5))) + label
        above = place[1] > 0.01
        axes.annotate(
            label, tuple(place), (0, 4 if above else -13), textcoords="offset points", ha="center"
        )


def inverse_pole_figure(figure: Figure, snapshot: Snapshot, grains: Chosen) -> None:
    """The sample's z axis in each crystal, on the key of the grain map's colours."""
    for axes, phase, mine in _by_phase(figure, snapshot):
        draw_key(axes, phase)
        sector = Sector(phase)
        points = sector.project(sector.reduce(snapshot.kept_grains.orientation[mine, 2]))
        axes.scatter(
            points[:, 0],
            points[:, 1],
            s=_dot_sizes(snapshot.ids[mine], grains),
            c="black",
            edgecolors="white",
            linewidths=0.3,
        )
        axes.set_title(f"{literal(phase.name)}: sample z")


def overlay(figure: Figure, snapshot: Snapshot, grains: Chosen) -> None:
    """The first frame of each detector, with its spots and model spots."""
    state, detectors = snapshot.state, snapshot.state.setup.detectors
    figure.set_size_inches(5.5 * len(detectors), 6)
    tables: list[tuple[Spots | ModelSpots, Marks, int]] = [
        (state.curated.spots, spot_marks(snapshot), 18)
    ]
    tables += [(state.fit.model_spots, model_marks(snapshot), 70)] if state.fit else []
    legend = {}
    for index, axes in enumerate(figure.subplots(1, len(detectors), squeeze=False)[0]):
        rows, cols = detectors[index].shape
        if state.root["frames"]:
            image = groups.read_frame(groups.open_array(state.frames_group(index), "image"), 0)
            low, high = contrast_limits(image)
            axes.imshow(image, cmap="gray", vmin=low, vmax=high)
        title = f"{literal(detectors[index].name)}, ω = {state.setup.omega_deg[0]:g}°"
        axes.set(
            xlim=(-0.5, cols - 0.5),
            ylim=(rows - 0.5, -0.5),
            aspect="equal",
            facecolor="black",
            title=title,
        )
        for table, marks, size in tables:
            here = (table.frame == 0) & (table.detector == index)
            here &= np.isin(marks.grain, [-1, *snapshot.ids] if grains is None else grains)
            here &= ~np.isin(marks.group, list(style.HIDDEN_AT_FIRST))
            for kind in np.unique(marks.kind[here]):
                rows_here = here & (marks.kind == kind)
                colour = style.colours(marks.kind[rows_here], marks.colour_id[rows_here])
                paint = (
                    {"c": colour}
                    if kind == style.Kind.MARKED
                    else {"facecolors": "none", "edgecolors": colour}
                )
                legend[style.WORDS[kind]] = axes.scatter(
                    table.pixel[rows_here, 1],
                    table.pixel[rows_here, 0],
                    s=size,
                    marker=style.MARKERS[kind],
                    linewidths=0.7,
                    **paint,
                )
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=4)


PLOTS: dict[str, Callable[[Figure, Snapshot, Chosen], None]] = {
    draw.__name__: draw
    for draw in (
        gain,
        residuals,
        frames,
        pole_figure,
        inverse_pole_figure,
        sizes,
        spectrum,
        intensities,
        progress,
        overlay,
    )
}


def new_figure() -> Figure:
    return _NotebookFigure(figsize=(5, 3.8), layout="constrained")


def plot(snapshot: Snapshot, name: str, grains: Chosen = None) -> Figure:
    if name not in PLOTS:
        raise InputError(f"unknown plot {name!r}: {suggestion(name, list(PLOTS))}")
    figure = new_figure()
    PLOTS[name](figure, snapshot, grains)
    return figure


class _NotebookFigure(Figure):
    """Shows in a notebook without pyplot, which would keep every figure alive."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()
