"""A detector's program, in a process of its own: `writers.py KIND` writes a frame for each line of
its input into the present folder, and answers with a line."""

import sys

import h5py
import numpy as np

FRAMES = np.random.default_rng(0).integers(1, 60_000, (6, 24, 32)).astype("u2")
SHAPE = FRAMES.shape[1:]


def growing(file, name="data"):
    return file.create_dataset(name, (0, *SHAPE), "u2", maxshape=(None, *SHAPE), chunks=(1, *SHAPE))


def append(dataset, frame):
    dataset.resize(len(dataset) + 1, 0)
    dataset[-1] = frame
    dataset.flush()


def reopening():
    with h5py.File("scan.h5", "w") as file:
        growing(file)
    for frame in FRAMES:
        yield
        with h5py.File("scan.h5", "a") as file:
            append(file["data"], frame)


def swmr(name="scan.h5", frames=FRAMES):
    with h5py.File(name, "w", libver="latest") as file:
        dataset = growing(file)
        file.swmr_mode = True
        for frame in frames:
            yield
            append(dataset, frame)
        yield


def locked():
    """It keeps the file open for itself, so that nothing can be read until the end."""
    with h5py.File("scan.h5", "w", libver="latest") as file:
        dataset = growing(file)
        for frame in FRAMES:
            yield
            append(dataset, frame)


def eiger():
    with h5py.File("scan.h5", "w") as file:
        for number in (1, 2, 3):
            link = h5py.ExternalLink(f"scan_data_{number:06}.h5", "data")
            file[f"entry/data/data_{number:06}"] = link
    for index, frame in enumerate(FRAMES):
        yield
        with h5py.File(f"scan_data_{index // 2 + 1:06}.h5", "a") as file:
            append(file["data"] if index % 2 else growing(file), frame)


def virtual(end=6):
    layout = h5py.VirtualLayout(FRAMES.shape, "u2", maxshape=(None, *SHAPE))
    source = h5py.VirtualSource("raw.h5", "data", FRAMES.shape, maxshape=(None, *SHAPE))
    layout[0:end] = source[0:end]
    with h5py.File("scan.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    yield from swmr("raw.h5")


def endless_virtual():
    yield from virtual(h5py.h5s.UNLIMITED)


def virtual_of_files():
    layout = h5py.VirtualLayout(FRAMES.shape, "u2")
    for index in range(6):
        layout[index] = h5py.VirtualSource(f"raw{index}.h5", "data", SHAPE)
    with h5py.File("scan.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    yield from raw_files()


def virtual_of_a_pattern():
    space = h5py.h5s.create_simple((0, *SHAPE), (h5py.h5s.UNLIMITED, *SHAPE))
    space.select_hyperslab((0, 0, 0), (h5py.h5s.UNLIMITED, 1, 1), (1, 1, 1), (1, *SHAPE))
    mapping = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    mapping.set_virtual(space, b"raw%b.h5", b"data", h5py.h5s.create_simple(SHAPE))
    with h5py.File("scan.h5", "w") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_UINT16, space, mapping)
    yield from raw_files()


def raw_files():
    for index, frame in enumerate(FRAMES):
        yield
        with h5py.File(f"raw{index}.h5", "w") as file:
            file["data"] = frame


def zarr_array(room=0):
    import zarr

    array = zarr.create_array("scan.zarr", shape=(room, *SHAPE), chunks=(1, *SHAPE), dtype="u2")
    for index, frame in enumerate(FRAMES):
        yield
        if not room:
            array.resize((index + 1, *SHAPE))
        array[index] = frame


def zarr_with_room():
    yield from zarr_array(6)


if __name__ == "__main__":
    for _ in globals()[sys.argv[1]]():
        print(flush=True)
        sys.stdin.readline()
