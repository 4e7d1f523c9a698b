"""What napari calls to read, to write and to open the sample. Heavy imports wait until then."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from laueot.runtime.errors import InputError

if TYPE_CHECKING:
    from napari_laueot.outputs.layers import LayerData


def _kind(path: Path) -> str | None:
    from napari_laueot.formats import images, text
    from napari_laueot.store import groups

    if path.suffix.lower() in (".yaml", ".yml"):
        try:
            return "experiment" if "detectors" in text.read_text(path, 2**24).casefold() else None
        except InputError:
            return None
    if groups.is_run(path):
        return "run"
    if (path / "experiment.yaml").is_file():
        return "folder"
    files = path.iterdir() if path.is_dir() and path.suffix.lower() != ".zarr" else [path]
    return (
        "images"
        if path.exists()
        and any(images.KIND_OF.get(each.suffix.lower(), "zarr") != "zarr" for each in files)
        else None
    )


def _layers(path: Path) -> list[LayerData]:
    from napari_laueot.outputs import layers
    from napari_laueot.run import Run

    kind = _kind(path)
    if kind == "run":
        return layers.run_layers(Run.open(path).snapshot())
    if kind == "images":
        return layers.folder_layers(path)
    return layers.experiment_layers(path / "experiment.yaml" if kind == "folder" else path)


def read(path: str | Sequence[str]) -> list[Any]:
    """The layer data. A viewer that is given them docks the workbench."""
    from napari_laueot.outputs.layers import ARRIVED, TAG, stack_layers

    paths = _paths(path)
    if len(paths) > 1:
        return stack_layers(paths)
    layers = _layers(paths[0])
    for _, options, _ in layers:
        options["metadata"][TAG][ARRIVED] = True
    viewers = sys.modules.get("napari.viewer")
    if viewers and (viewer := viewers.current_viewer()):
        from napari_laueot.widgets.reading import dock_on_arrival

        dock_on_arrival(viewer)
    return layers


def _paths(path: str | Sequence[str]) -> list[Path]:
    return [Path(each).absolute() for each in ([path] if isinstance(path, str | Path) else path)]


def get_reader(path: str | Sequence[str]) -> Callable[[str | Sequence[str]], list[Any]] | None:
    """For a run, an experiment file, a folder or stack of images, or a list of image files."""
    paths = _paths(path)
    if len(paths) == 1:
        return read if _kind(paths[0]) else None
    are_files = paths and all(each.is_file() and _kind(each) == "images" for each in paths)
    return read if are_files else None


def sample_layers() -> list[Any]:
    from napari_laueot.outputs.simulating import sample_experiment

    return read(str(sample_experiment()))


def sample_scan_layers() -> list[Any]:
    from napari_laueot.outputs.simulating import sample_scan

    return read(str(sample_scan()))


def write_spots(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Save the points given, with the columns of `laueot export` or those of the model spots.
    napari may pick this writer for anybody's points, and those go to its own."""
    import numpy as np

    from napari_laueot.outputs.export import warn_if_outdated
    from napari_laueot.outputs.layer_table import write_points
    from napari_laueot.outputs.layers import TAG
    from napari_laueot.run import Run

    tag = attributes.get("metadata", {}).get(TAG, {})
    if "run" not in tag:
        from napari_builtins.io import napari_write_points

        written = napari_write_points(path, data, attributes)
        return [written] if written else []
    snapshot = Run.open(tag["run"]).snapshot()
    write_points(snapshot, np.asarray(data, float), tag["role"] == "predicted spots", Path(path))
    warn_if_outdated(snapshot.state)
    return [path]
