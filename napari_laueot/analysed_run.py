"""The methods of `Run` that hand results on: tables, maps, figures and files. Each imports what it
needs, so that a command which only indexes starts quickly."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from napari_laueot.analysis.microstructure import Columns
from napari_laueot.steps import editing
from napari_laueot.steps.progress_bar import reporting
from napari_laueot.store.snapshot import Snapshot, as_dataset
from napari_laueot.stored_run import PathLike, StoredRun

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def _dataset(dimension: str, columns: Columns, **attrs: Any) -> xr.Dataset:
    """Along the column of that name, or else along the rows' numbers."""
    columns = dict(columns)
    ids = columns.pop(dimension, np.arange(len(next(iter(columns.values())))))
    return as_dataset(dimension, ids, columns).assign_attrs(attrs)


def _snapshot_of(other: StoredRun | PathLike) -> Snapshot:
    return (other if isinstance(other, StoredRun) else StoredRun.open(other)).snapshot()


class AnalysedRun(StoredRun):
    __doc__ = StoredRun.__doc__

    def save_experiment(self, file: PathLike) -> None:
        """Write an experiment file with the present geometry, as calibrated."""
        from napari_laueot.outputs.export import write_experiment

        write_experiment(self._state, Path(file))

    def export(
        self,
        grains: PathLike | None = None,
        spots: PathLike | None = None,
        *,
        sizes: PathLike | None = None,
        boundaries: PathLike | None = None,
        schmid: PathLike | None = None,
        section: str = "",
        load_axis: Any = "z",
        slip: str = "",
        progress: Progress | None = None,
    ) -> None:
        """Write any of these files, and warn if they are out of date. For a map, the sizes or the
        boundaries, it measures the shapes first if it must.

        Parameters
        ----------
        grains
            A table (.csv), a map (.vtk, .h5, .dream3d, .ctf or .ang), or a LaueTools .fit file.
        spots, sizes, boundaries, schmid
            Tables (.csv). The last is that of `schmid_factors`, with its `load_axis` and `slip`.
        section
            Of a .ctf or an .ang: "x", "y" or "z" for the middle one, or as in "y=0.25", in mm.
        """
        from napari_laueot.outputs.export import Choices, export, warn_if_outdated

        snapshot, choices = self.snapshot(), Choices(section, load_axis, slip)
        named = {
            "grains": grains,
            "spots": spots,
            "sizes": sizes,
            "boundaries": boundaries,
            "schmid": schmid,
        }
        files = {what: Path(file) for what, file in named.items() if file}
        export(snapshot, files, partial(self.mapped, progress), choices)
        warn_if_outdated(snapshot.state)

    def report(self, file: PathLike) -> None:
        """Write the tables and plots as one HTML page."""
        from napari_laueot.outputs.report import write_report

        write_report(self.snapshot(), Path(file))

    def sizes(self, *, progress: Progress | None = None) -> xr.Dataset:
        """The size and shape of each grain, or of each crystal of a scan, in µm. Its attributes are
        D10, D50 and D90. It measures the shapes first if it must."""
        from napari_laueot.outputs.tables import size_percentiles, size_table

        table = size_table(self.mapped(progress))
        return _dataset("grain", table, **size_percentiles(table))

    def boundaries(self, *, progress: Progress | None = None) -> xr.Dataset:
        """Each pair of neighbours in the map, with its misorientation, Σ and area."""
        from napari_laueot.outputs.tables import boundaries

        return _dataset("boundary", boundaries(self.mapped(progress)))

    def misorientation(self, grain: int, other: int) -> dict[str, Any]:
        """The same columns but the area, for any two grains."""
        from napari_laueot.outputs.tables import misorientation

        columns = misorientation(self.snapshot(), grain, other)
        return {name: values.tolist()[0] for name, values in columns.items()}

    def schmid_factors(self, load_axis: Any = "z", *, slip: str = "") -> xr.Dataset:
        """Each grain's largest Schmid factor with its slip system, and its stiffness and measured
        stress along `load_axis`: "x", "y", "z" or three numbers.

        `slip` is one or more families, as in "{110}<111>, {112}<111>". By default, it is that of an
        fcc or a bcc metal, or basal slip.
        """
        from napari_laueot.outputs.tables import loading

        return _dataset("grain", loading(self.snapshot(), load_axis, slip))

    def compare(
        self,
        other: StoredRun | PathLike,
        file: PathLike | None = None,
        *,
        progress: Progress | None = None,
    ) -> xr.Dataset:
        """What became of each grain in an `other` run of the same sample, once any remounting is
        taken off. Its attribute `summary` names that. With a `file`, it is also written as CSV."""
        from napari_laueot.outputs.export import warn_if_outdated, write_table
        from napari_laueot.outputs.tables import comparison

        states = self.snapshot(), _snapshot_of(other)
        with reporting(progress) as report:
            table, words = comparison(*states, report)
        if file:
            write_table(states, Path(file), table)
        for snapshot in states:
            warn_if_outdated(snapshot.state)
        return _dataset("pair", table, summary=words)

    def align(
        self,
        direction: Any = None,
        *,
        plane: Any = None,
        along: Any = "beam",
        vertical: Any = None,
        grain: int | None = None,
    ) -> xr.Dataset:
        """The stage's angles that bring a `direction` [uvw], or the normal of a `plane` (hkl),
        nearest to the beam. There is a row for each equivalent, the best first. With neither, it
        gives the directions that lie along the lab's axes now. Its attribute `summary` has both.

        Parameters
        ----------
        along
            In place of the beam: "vertical", "horizontal", or a vector in the lab frame.
        vertical
            A second direction, to bring as near to the vertical as the stage then can.
        grain
            By default, the one with the most spots.
        """
        from napari_laueot.outputs.alignment import Crystal, lying_table, setting_table

        crystal = Crystal(self.snapshot(), grain)
        if direction is not None and plane is not None:
            raise InputError("give either a direction or a plane")
        if direction is None and plane is None:
            return _dataset(
                "axis", lying_table(crystal.lying()), summary="\n".join(crystal.words([]))
            )
        target = direction if plane is None else plane
        settings = crystal.settings(target, along, vertical, is_plane=plane is not None)
        words = "\n".join(crystal.words(settings[:3], along))
        return _dataset("setting", setting_table(settings), summary=words)

    def grain_map(self, cells: int | None = 64) -> xr.DataArray:
        """Which grain fills each cell (z, y, x) of the sample, or of a scan. It measures the shapes
        first if it must. `cells` lie along the longest edge of the sample's box. With None, the
        cells are the map's own."""
        from napari_laueot.outputs.grain_map import check_cells, grain_map

        check_cells(cells)
        return grain_map(self.mapped(), cells)

    def simulated_frame(self, detector: str | int = 0, frame: int = 0) -> xr.Dataset:
        """One frame as it was `measured`, without its background, and as the stored map has it
        `simulated`. Their `difference` is in standard deviations."""
        from napari_laueot.outputs.predictions import simulated_frame

        now = self.snapshot()
        view = (
            editing.detector_index(now.state, detector),
            editing.frame_indices(now.state, frame)[0],
        )
        return simulated_frame(now, *view)

    def scan_map(self, name: str = "ipf_z", *, layer: str = "film") -> xr.DataArray:
        """One of a scan's maps, such as "kam" or "strain_xx", over `y_um` and `x_um`.

        Of several crystals at a point, it shows the `layer`: "film", "largest" or "second".
        """
        from napari_laueot.outputs.grain_map import scan_map

        return scan_map(self.snapshot(), name, layer)

    def _to_draw(self, name: str, options: dict[str, Any], progress: Progress | None) -> Snapshot:
        """Also puts the `options` as the figures take them."""
        from napari_laueot.outputs.figures.catalogue import kind_of

        kind = kind_of(name, options)
        if options.get("grains") is not None:
            options["grains"] = list(options["grains"])
        if options.get("other") is not None:
            options["other"] = _snapshot_of(options["other"])
        return self.mapped(progress) if kind.needs == "map" else self.snapshot()

    def plot(
        self, name: str = "residuals", *, grains: Iterable[int] | None = None, **options: Any
    ) -> Figure:
        """One of the figures that the manual lists, such as "overlay", "sizes", "boundaries" or
        "pole_figure", with its options. `grains` are the ids of those to single out."""
        from napari_laueot.outputs.figures.catalogue import draw

        options["grains"] = grains
        return draw(self._to_draw(name, options, None), name, **options)[0]

    def plot_slices(self, colour: str = "ipf", *, at_mm: ArrayLike | None = None) -> Figure:
        """Three sections through the map, coloured by "ipf", "size" or "confidence". They meet
        `at_mm` (x, y, z), or in the middle."""
        return self.plot("slices", colour=colour, at_mm=at_mm)

    def plot_map(self, name: str = "ipf_z", *, layer: str = "film") -> Figure:
        """A `scan_map`, as a figure."""
        return self.plot("map", quantity=name, layer=layer)

    def save_figure(
        self,
        name: str,
        file: PathLike,
        *,
        width_mm: float | None = None,
        progress: Progress | None = None,
        **options: Any,
    ) -> str:
        """Write a `plot` for print as .svg, .pdf or .png, with its numbers beside it in
        NAME-numbers.csv, and return its caption. It is 85 or 170 mm wide by default."""
        from napari_laueot.outputs.export import warn_if_outdated
        from napari_laueot.outputs.figures.catalogue import check_figure_file, save_figure

        check_figure_file(self.snapshot(), Path(file), width_mm)
        snapshot = self._to_draw(name, options, progress)
        caption = save_figure(snapshot, Path(file), name, width_mm, **options)
        warn_if_outdated(snapshot.state)
        return caption
