"""Any supported input as one stream of captures."""

import math
import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from ec3r_jax.errors import Ec3rError
from ec3r_jax.io import video
from ec3r_jax.io.images import SUFFIXES, UnreadableImage, is_image, read_colour
from ec3r_jax.io.layouts import Entry, recognise
from ec3r_jax.slam.records import Capture

Warn = Callable[[str], None]
_SIZE_SAMPLES = 5


@dataclass
class Sequence:
    """Captures of one size in order of time, decoded on demand. It can be iterated again."""

    kind: str
    """folder, video, tum, 7-scenes, replica, euroc or kitti."""
    count: int | None
    """How many frames to expect, None if unknown. Damaged frames make it an overestimate."""
    _read: Callable[[Warn], Iterator[Capture]] = field(repr=False)
    warnings: list[str] = field(default_factory=list)
    """What was skipped, and why. It grows during iteration."""

    def __iter__(self) -> Iterator[Capture]:
        return self._read(self._warn)

    def _warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)


def open_sequence(
    path: str | os.PathLike[str],
    *,
    fps: float = 30.0,
    depth: bool = False,
    start: int = 0,
    stop: int | None = None,
    stride: int = 1,
) -> Sequence:
    """Opens a video, a folder of images or a data set's folder, recognised by its content.

    `fps` gives times to frames that have none. `start`, `stop` and `stride` slice the frames
    without changing their times. With `depth`, the captures that have a depth map carry it.
    """
    path = Path(path)
    if not (math.isfinite(fps) and fps > 0):
        raise Ec3rError(f"fps must be a positive number, not {fps}")
    if stride < 1:
        raise Ec3rError(f"stride must be at least 1, not {stride}")
    if start < 0 or (stop is not None and stop <= start):
        raise Ec3rError(f"start must be at least 0 and less than stop, not {start} and {stop}")
    if not path.exists():
        raise Ec3rError(f"{path} does not exist")
    chosen = slice(start, stop, stride)
    opener = _open_folder if path.is_dir() else _open_video
    sequence = opener(path, fps, depth, chosen)
    if (usable := len(list(islice(sequence, 2)))) < 2:
        among = "" if chosen == slice(0, None, 1) else " within start, stop and stride"
        cause = f" ({sequence.warnings[0]})" if sequence.warnings else ""
        frames = "only one usable frame" if usable else "no usable frames"
        raise Ec3rError(f"{path} has {frames}{among}; at least two are needed{cause}")
    return sequence


def _open_video(path: Path, fps: float, depth: bool, chosen: slice) -> Sequence:
    if not path.is_file():
        raise Ec3rError(f"{path} is neither a file nor a folder")
    if path.suffix.lower() in SUFFIXES and is_image(path):
        raise Ec3rError(f"{path} is a single image; give a video or a folder of images")
    total = video.count_frames(path)
    if depth:
        raise Ec3rError(_no_depth(path))
    count = len(range(total)[chosen]) if total else None
    return Sequence("video", count, lambda warn: video.read_video(path, fps, chosen, warn))


def _open_folder(path: Path, fps: float, depth: bool, chosen: slice) -> Sequence:
    kind, entries = recognise(path, fps, depth)
    if not entries:
        inside = sorted(p.name for p in path.iterdir() if p.is_dir() and p.name[0] != ".")
        hint = f"; try a folder inside it, such as {path / inside[0]}" if inside else ""
        raise Ec3rError(f"{path} holds no images ({' '.join(SUFFIXES)}){hint}")
    entries = entries[chosen]
    if depth and entries and not any(entry.depth for entry in entries):
        raise Ec3rError(_no_depth(path))
    shape = _usual_shape(entries)
    return Sequence(kind, len(entries), lambda warn: _read_entries(entries, shape, warn))


def _no_depth(path: Path) -> str:
    return f"found no depth for the frames of {path}; it is read from TUM, 7-Scenes and Replica"


def _usual_shape(entries: list[Entry]) -> tuple[int, ...] | None:
    """By a vote, so that a stray image at the start cannot disqualify all the others."""
    shapes: Counter[tuple[int, ...]] = Counter()
    for entry in entries[:: max(1, len(entries) // _SIZE_SAMPLES)]:
        with suppress(UnreadableImage):
            shapes[read_colour(entry.image).shape] += 1
    return shapes.most_common(1)[0][0] if shapes else None


def _read_entries(
    entries: list[Entry], shape: tuple[int, ...] | None, warn: Warn
) -> Iterator[Capture]:
    for entry in entries:
        try:
            image = read_colour(entry.image)
        except UnreadableImage as error:
            warn(f"skipped a frame: {error}")
            continue
        shape = shape or image.shape
        if image.shape != shape:
            size, usual = (f"{s[1]}x{s[0]}" for s in (image.shape, shape))
            warn(f"skipped a frame: {entry.image} is {size}, but the others are {usual}")
            continue
        try:
            depth = entry.depth() if entry.depth else None
        except UnreadableImage as error:
            warn(f"skipped a depth map: {error}")
            depth = None
        yield Capture(entry.time, image, depth)
