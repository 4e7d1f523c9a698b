"""Finding and reading detector frames, one at a time.

Each format has a module with two functions. `parts(path, name)` checks a file and lists the arrays
that hold its frames, or those that the user named. `read(path, part, place)` reads one frame of
such an array, and repeats none of the checks.
"""

from napari_laueot.formats.images.files import KIND_OF, find_files
from napari_laueot.formats.images.series import (
    ArrayFrame,
    FrameFile,
    Series,
    array_series,
    open_series,
)

__all__ = [
    "KIND_OF",
    "ArrayFrame",
    "FrameFile",
    "Series",
    "array_series",
    "find_files",
    "open_series",
]
