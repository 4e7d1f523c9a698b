"""The plots that both front ends offer."""

from __future__ import annotations

from napari_laueot.store.snapshot import Snapshot

PLOT_NAMES = {
    "gain curve": "gain",
    "residuals": "residuals",
    "spots per frame": "frames",
    "pole figure": "pole_figure",
    "inverse pole figure": "inverse_pole_figure",
    "grain sizes": "sizes",
    "spectrum": "spectrum",
    "intensities": "intensities",
    "progress of a watch": "progress",
}


def has_plot(snapshot: Snapshot, name: str) -> bool:
    return bool(snapshot.state.fit or (name == "frames" and snapshot.state.detected is not None))
