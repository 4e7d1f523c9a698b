"""The figures that a run offers, a target from a click, and a comparison with another run."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple

import numpy as np

from laueot.runtime.errors import InputError
from napari_laueot.analysis.indices import Indices
from napari_laueot.store.outdated import has_current_map
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.stored_run import StoredRun
from napari_laueot.workbench.session import Session


class Offer(NamedTuple):
    label: str
    options: tuple[str, ...] = ()  # that have a control


FIGURES = {
    "sizes": Offer("grain sizes"),
    "aspect_ratios": Offer("aspect ratios"),
    "boundaries": Offer("misorientations of neighbours"),
    "pole_figure": Offer("pole figure", ("hkl", "contours", "half_width_deg", "projection")),
    "inverse_pole_figure": Offer(
        "inverse pole figure", ("direction", "contours", "half_width_deg")
    ),
    "schmid": Offer("Schmid factors", ("direction", "slip")),
    "volume": Offer("3D map", ("colour", "cut_open")),
    "section": Offer("one section", ("colour", "section")),
    "slices": Offer("three sections", ("colour",)),
    "overlay": Offer("this frame with its spots", ("frame",)),
    "gain": Offer("gain curve"),
    "residuals": Offer("residuals"),
    "frames": Offer("spots per frame"),
    "intensities": Offer("intensities"),
    "spectrum": Offer("spectrum"),
    "progress": Offer("progress of a watch"),
}
OF_SPOTS = ("overlay", "frames")  # need no fit
IN_3D = ("volume", "section", "slices")
OF_MAP = ("sizes", "aspect_ratios", "boundaries", *IN_3D)


def offered(snapshot: Snapshot | None) -> dict[str, str]:
    """By name, the labels of the figures that make sense for this run."""
    state, left_out = snapshot.state if snapshot else None, set[str]()
    if state and state.experiment.scan:
        left_out |= set(IN_3D)
    elif state and not any(state.setup.sample_size_mm):
        left_out |= set(OF_MAP) - {"sizes"}
    if not (state and "watched" in state.root):
        left_out.add("progress")
    return {name: offer.label for name, offer in FIGURES.items() if name not in left_out}


def lacks_map(snapshot: Snapshot | None, name: str) -> bool:
    """Whether this figure would gain from shapes that have not been measured."""
    if not (snapshot and snapshot.state.fit and name in OF_MAP and "volume" in offered(snapshot)):
        return False
    return bool(snapshot.state.root["frames"]) and not has_current_map(snapshot.state)


def clicked_plane(session: Session) -> str:
    """The planes of the selected spot or, failing that, those that reflect at the last click."""
    from napari_laueot.outputs.alignment import Crystal

    snapshot, selection = session.shown()[1], session.selection
    crystal = Crystal(snapshot, selection.grain)
    if len(selection.spots) == 1:
        spot = snapshot.spots.sel(spot=selection.spots[0])
        hkl = np.array([spot.h, spot.k, spot.l])
        if spot.grain == crystal.id and hkl.any():
            return Indices(crystal.phase, tuple((hkl // np.gcd.reduce(hkl)).tolist()), True).text()
    if selection.place is None or selection.stacked:
        raise InputError("click a spot, or a crossing of zones, on one frame first")
    detector, *pixel = selection.place
    return crystal.plane_at(detector, selection.frame, np.array(pixel)).text()


def compare_with(session: Session, then: Callable[[Snapshot], None], path: Path) -> None:
    """Pair the grains as a job, and hand the other run on. The pairs are kept for its figure."""
    from napari_laueot.outputs.tables import comparison

    now, other = session.shown()[1], StoredRun.open(path).snapshot()

    def finish(outcome: Future[object]) -> str:
        outcome.result()
        then(other)
        return f"Compared with {path.name}."

    session.start(lambda progress: comparison(now, other, progress), finish)
