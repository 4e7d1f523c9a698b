"""What napari calls to read, to write and to open the sample. Heavy imports wait until then."""

from __future__ import annotations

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
    import napari

    layers = _layers(Path(path if isinstance(path, str | Path) else path[0]).absolute())
    if (viewer := napari.current_viewer()) is None:
        return layers
    from napari_laueot.widgets.reading import receive

    return receive(viewer, layers)


def get_reader(path: str | Sequence[str]) -> Callable[[str | Sequence[str]], list[Any]] | None:
    """For a run store, an experiment file, or a folder or stack of images."""
    paths = [path] if isinstance(path, str | Path) else list(path)
    return read if len(paths) == 1 and _kind(Path(paths[0])) else None


def sample_layers() -> list[Any]:
    from napari_laueot.outputs.simulating import sample_experiment

    return read(str(sample_experiment()))


def write_spots(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Save the spots layer as the table of `laueot export`, and the model spots layer as theirs."""
    from napari_laueot.outputs.export import warn_if_outdated, write_model_spots
    from napari_laueot.outputs.layers import TAG
    from napari_laueot.run import Run

    tag = attributes.get("metadata", {}).get(TAG, {})
    if "run" not in tag:
        raise InputError(
            "only the spots and model spots of a LaueOT run can be saved as Laue spots"
        )
    run = Run.open(tag["run"])
    if tag["role"] == "model spots":
        write_model_spots(run.snapshot(), Path(path))
        warn_if_outdated(run.snapshot().state)
    else:
        run.export(spots=path)
    return [path]
