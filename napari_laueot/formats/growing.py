"""One detector's files, while they are being written. A frame is known by a digest of its values,
since a file's name and time do not tell which of its frames have changed."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from laueot.runtime.errors import InputError
from napari_laueot.formats.images import FrameFile, Series, open_series
from napari_laueot.formats.images.series import Listing, list_file, stamp_of

# For how long one look reads frames of a changed file without finding news. Later looks go on.
REREAD_S = 0.25
DOUBTED = "doubted"  # in place of a stamp


class Unsteady(InputError):
    """A frame is no longer as it was at the last look."""


def digest_of(image: np.ndarray) -> str:
    """The same for equal values of any type."""
    return hashlib.sha256(np.ascontiguousarray(image, np.float32).data).hexdigest()[:16]


@dataclass(frozen=True)
class SeenFrame(FrameFile):
    """A frame with the values that it had when its file had this `stamp`."""

    digest: str
    is_blank: bool  # one value throughout, as the room for a frame to come has

    def read(self) -> np.ndarray:
        try:
            image = super().read()
        except InputError as error:
            raise Unsteady(str(error)) from None
        if digest_of(image) != self.digest:
            raise Unsteady(f"{self.path}: is being written")
        return image

    def identity(self) -> str:
        return self.digest


def _seen(frame: FrameFile, stamp: str) -> SeenFrame:
    image = frame.read()
    is_blank = not np.fmin.reduce(image, None) < np.fmax.reduce(image, None)
    return SeenFrame(
        **vars(replace(frame, stamp=stamp)), digest=digest_of(image), is_blank=is_blank
    )


@dataclass
class _File:
    """
    Attributes
    ----------
    stamp
        Of the file and its sources, just before they were last listed.
    seen
        By index, those that were read longest ago first.
    offered
        What the last look made of it.
    """

    path: Path
    dataset: str
    stamp: str = ""
    listing: Listing = field(default_factory=Listing)
    seen: dict[int, SeenFrame] = field(default_factory=dict)
    offered: Listing = field(default_factory=Listing)
    is_settled: bool = False

    def _unread(self) -> list[FrameFile]:
        """Since the file changed, with those first that are the likeliest to have changed."""
        frames = {frame.index: frame for frame in self.listing.frames if frame}
        self.seen = {index: seen for index, seen in self.seen.items() if index in frames}
        written = [index for index, seen in self.seen.items() if not seen.is_blank]
        ends = [min(written), max(written)] if written else []
        order = dict.fromkeys([*ends, *sorted(frames.keys() - written), *written])
        return [frames[i] for i in order if i not in self.seen or self.seen[i].stamp != self.stamp]

    def _read(self, pulse: Callable[[], None]) -> set[int]:
        """Returns the frames that are new or have changed."""
        news, deadline_s = set(), time.monotonic() + REREAD_S
        for frame in self._unread():
            can_wait = frame.index in self.seen and self.seen[frame.index].stamp != DOUBTED
            if can_wait and time.monotonic() > deadline_s:
                continue
            pulse()
            now = _seen(frame, self.stamp)
            before, self.seen[frame.index] = self.seen.pop(frame.index, None), now
            if before is None or before.digest != now.digest:
                news.add(frame.index)
                deadline_s = time.monotonic() + REREAD_S
        return news

    def _offer(self, news: set[int]) -> Listing:
        """Without the room at the end of a stack. The last frame may be half written, so it waits
        for a second look."""
        frames = [self.seen.get(index) for index in range(len(self.listing.frames))]
        for index in reversed(range(len(frames))):
            frame = frames[index]
            is_room = frame is None or (frame.is_blank and len(frames) > 1)
            if is_room or index in news:
                frames[index] = None
            if not is_room:
                break
        return replace(self.listing, frames=tuple(frames) if any(frames) else ())

    def look(self, pulse: Callable[[], None]) -> str:
        """Why it is not whole and at rest; empty if it is."""
        stamp = stamp_of(self.listing.sources or [self.path])
        if stamp == self.stamp and self.is_settled:
            return ""
        self.is_settled = False
        try:
            if stamp != self.stamp or self.listing.lacks:
                self.listing, self.stamp = list_file(self.path, self.dataset), stamp
            news = self._read(pulse)
        except InputError as error:  # what it held before still counts
            self.stamp = ""
            return str(error)
        self.offered = self._offer(news)
        self.is_settled = not (news or self.listing.lacks or self._unread())
        return "" if self.is_settled else self.listing.lacks or f"{self.path}: is being written"


class GrowingFiles:
    """`unsettled` says why the files were not all whole and at rest, at the last look."""

    def __init__(self, where: str, folder: Path, pulse: Callable[[], None]) -> None:
        self._where, self._folder, self._pulse = where, folder, pulse
        self._files: dict[Path, _File] = {}
        self._causes: list[str] = []

    @property
    def unsettled(self) -> str:
        return next(filter(None, self._causes), "")

    def _listed(self, path: Path, dataset: str) -> Listing:
        file = self._files.setdefault(path, _File(path, dataset))
        self._causes.append(file.look(self._pulse))
        return file.offered

    def look(self) -> Series | None:
        """As a batch run would list them. None stands for a frame that is still to come."""
        self._causes = []
        try:
            return open_series(self._where, self._folder, self._listed)
        except (InputError, OSError) as error:
            self._causes.append(str(error))
            return None

    def doubt(self) -> None:
        """Have every frame read again. A writer that maps its file may leave the time as it was."""
        for file in self._files.values():
            file.seen = {index: replace(seen, stamp=DOUBTED) for index, seen in file.seen.items()}
            file.stamp = ""
