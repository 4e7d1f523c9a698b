"""The run store: one zarr hierarchy. docs/store.md gives its layout."""

from __future__ import annotations

import json
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import LocalStore

from laueot.runtime.errors import InputError
from napari_laueot.formats import atomic
from napari_laueot.store.sharing import only_writer, share_alike

if TYPE_CHECKING:
    import xarray as xr

FORMAT = "napari-laueot run"
FORMAT_VERSION = 2
# Without the checksum, Blosc turns a chunk that was cut short into arbitrary numbers.
CODECS = BloscCodec(cname="lz4", clevel=5, shuffle="bitshuffle"), Crc32cCodec()
CHUNK_ROWS = 2**22

Attrs = dict[str, Any]
Columns = Mapping[str, tuple[tuple[str, ...], np.ndarray]]  # with their dimensions


class _EveryChunk(LocalStore):
    """We write every chunk, so one that is missing is damage. zarr would read it as zeros."""

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        found = await super().get(key, prototype, byte_range)
        if found is None and re.search(r"/c(/\d+)+$", key):
            raise InputError(f"{self.root / key}: this chunk is missing, so the run is damaged")
        return found


def new_token() -> str:
    """Names one version of a group, so that a reader can tell when it has been replaced."""
    return uuid.uuid4().hex[:16]


def read_attrs(group: Path) -> Attrs | None:
    """None if there is no such group."""
    try:
        return json.loads((group / "zarr.json").read_bytes())["attributes"]
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{group / 'zarr.json'}: cannot be read: {error}") from None


def write_attrs(group: Path, attrs: Mapping[str, Any]) -> None:
    group.mkdir(parents=True, exist_ok=True)
    content = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    atomic.write_text(group / "zarr.json", json.dumps(content))


@contextmanager
def _intact(group: Path | str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{group}: is damaged: {error}") from None


def lazy_frames(group: Path) -> xr.DataArray:
    import xarray as xr

    with _intact(group):
        source = cast(Any, _EveryChunk(group, read_only=True))
        return xr.open_zarr(source, consolidated=False, mask_and_scale=False, zarr_format=3).image


def read_table(group: Path) -> dict[str, np.ndarray]:
    with _intact(group):
        nodes = {
            each.parent.name: json.loads(each.read_bytes()) for each in group.glob("*/zarr.json")
        }
        return {
            name: read_array(group, name)
            for name, node in nodes.items()
            if node["node_type"] == "array"
        }


def write_table(group: Path, columns: Columns, attrs: Mapping[str, Any] | None = None) -> None:
    """As xarray would, which takes most of a second to load what it needs for that."""
    for name, (dimensions, values) in columns.items():
        chunks = tuple(min(max(size, 1), CHUNK_ROWS) for size in values.shape)
        zarr.create_array(
            group / name,
            data=values,
            chunks=chunks,
            compressors=CODECS,
            dimension_names=dimensions,
            config={"write_empty_chunks": True},
        )
    write_attrs(group, attrs or {})


def create_frames(group: Path, count: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
    zarr.create_array(
        group / "image",
        shape=(count, *shape),
        chunks=(1, *shape),
        dtype=dtype,
        compressors=CODECS,
        dimension_names=("frame", "row", "col"),
        overwrite=True,
    )


def make_room(group: Path, frames: int) -> None:
    """For at least so many frames. The run's angles say how many of them count."""
    array = zarr.open_array(group / "image", mode="r+", zarr_format=3)
    if array.shape[0] < frames:
        array.resize((frames, *array.shape[1:]))


def has_frame(group: Path, frame: int) -> bool:
    """A chunk appears by a rename, so it is whole if it is there."""
    return (group / "image" / "c" / str(frame) / "0" / "0").exists()


def write_frame(group: Path, frame: int, image: np.ndarray) -> None:
    array = zarr.open_array(group / "image", mode="r+", zarr_format=3)
    array.with_config({"write_empty_chunks": True})[frame : frame + 1] = image[None]


def open_array(group: Path, name: str) -> zarr.Array:
    return zarr.open_array(_EveryChunk(group, read_only=True), path=name, mode="r", zarr_format=3)


def read_array(group: Path, name: str) -> np.ndarray:
    with _intact(group):
        return np.asarray(open_array(group, name)[:])


def read_frame(array: zarr.Array, frame: int) -> np.ndarray:
    with _intact(f"{array.store_path}, frame {frame}"):
        return np.asarray(array[frame])


def is_run(path: Path) -> bool:
    try:
        return (read_attrs(atomic.last_whole(path)) or {}).get("format") == FORMAT
    except InputError:
        return False


def root_attrs(path: Path) -> Attrs:
    attrs = read_attrs(atomic.last_whole(path))
    if attrs is None or attrs.get("format") != FORMAT:
        raise InputError(f"{path}: " + ("is not a run" if path.exists() else "no such run"))
    if attrs.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path}: has format version {attrs.get('format_version')}, and this release reads up "
            f"to {FORMAT_VERSION}: upgrade napari-laueot"
        )
    return attrs


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The right to write, for one operation."""
    with atomic.writing(path), only_writer(path):
        try:
            for folder in (path, path / "spots", path / "fit"):
                atomic.tidy(folder)
            yield
        finally:
            share_alike(path)
