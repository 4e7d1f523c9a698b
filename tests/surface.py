"""surface.py: print the public surface of the installed release, as `released.json` keeps it."""

import dataclasses
import inspect
import json
import tempfile
from pathlib import Path

import npe2
import typer
import yaml

import laueot
import napari_laueot
from napari_laueot.cli import app

SCAN = """
phases: [{name: Si, space_group: Fd-3m, cell: [5.431, 5.431, 5.431, 90, 90, 90], d_min_A: 0.45}]
energy_keV: [5, 23]
sample_size_mm: 0
detectors: [{name: top, shape: [2048, 2048], pixel_size_mm: 0.08, center_mm: [0, 0, 70],
             row_axis: [1, 0, 0], col_axis: [0, -1, 0]}]
omega_deg: [0]
"""


def _arguments(function):
    """Each with its place, and with any default that is a plain value."""
    arguments = []
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        by_name = each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD)
        is_plain = isinstance(each.default, int | float | str | tuple | None)
        default = "" if each.default is each.empty else f"={each.default!r}" if is_plain else "=..."
        name = "**" * (each.kind == each.VAR_KEYWORD) + each.name
        arguments.append(f"{'keyword' if by_name else place}: {name}{default}")
    return arguments


def _python():
    names = {}
    for package in (laueot, napari_laueot):
        for name in package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            if inspect.isclass(thing) and issubclass(thing, Exception):
                names[path] = [f"is a {base.__name__}" for base in thing.__mro__]
                continue
            names[path] = [] if name == "Run" else _arguments(thing)
            members = dir(thing) if inspect.isclass(thing) else []
            fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else []
            for member in {*members, *(each.name for each in fields)}:
                value = getattr(thing, member, None)
                if not member.startswith("_"):
                    names[f"{path}.{member}"] = _arguments(value) if callable(value) else []
    return names


def _commands():
    return {
        f"laueot {name}": [
            flag for each in command.params for flag in (*each.opts, *each.secondary_opts)
        ]
        for name, command in typer.main.get_command(app).commands.items()
    }


def _columns(folder):
    """Of a scan with strain, which has every optional column."""
    content = yaml.safe_load(SCAN)
    spots = napari_laueot.simulate_experiment(folder / "data", content, grains=1).with_name(
        "spots.csv"
    )
    spots.write_text(spots.read_text().replace("omega_deg", "frame"))
    content |= {"scan": {"shape": [1, 1]}, "spots": str(spots)}
    run = napari_laueot.Run.create(content, folder / "run.zarr").index(strain=True)
    run.export(folder / "grains.csv", folder / "indexed.csv")
    exported = {
        f"columns of {name}": (folder / name).read_text().split("\n")[0].split(",")
        for name in ("grains.csv", "indexed.csv")
    }
    return exported | {"columns of model_spots": list(run.model_spots.variables)}


def _contributions():
    given = npe2.PluginManifest.from_distribution("napari-laueot").contributions
    return {
        "napari commands": [each.id for each in given.commands],
        "napari widgets": [f"{each.display_name}: {each.command}" for each in given.widgets],
        "napari reads": [pattern for each in given.readers for pattern in each.filename_patterns],
        "napari writes": [suffix for each in given.writers for suffix in each.filename_extensions],
        "napari samples": [each.key for each in given.sample_data],
    }


def _keys():
    from napari_laueot.formats import schema

    blocks = ("ExperimentEntry", "PhaseEntry", "DetectorEntry", "AngleRange", "AngleNames", "Scan")
    return {
        f"keys of {block}": [
            name + "?" * (not field.is_required())
            for name, field in getattr(schema, block).model_fields.items()
        ]
        for block in blocks
    }


def surface():
    with tempfile.TemporaryDirectory() as folder:
        return _python() | _commands() | _keys() | _columns(Path(folder)) | _contributions()


if __name__ == "__main__":
    lines = [
        f"{json.dumps(name)}: {json.dumps(parts)}" for name, parts in sorted(surface().items())
    ]
    print("{\n" + ",\n".join(lines) + "\n}")
