"""Any supported input as one stream of captures."""

import math
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path

from ec3r_jax.errors import Ec3rError
from ec3r_jax.io import bags, video
from ec3r_jax.io.calibration import file_camera, folder_camera, no_calibration, to_calibration
from ec3r_jax.io.calibration_files import CameraFields, read_cameras
from ec3r_jax.io.images import SUFFIXES, UnreadableImage, is_image, list_files, read_colour
from ec3r_jax.io.layouts import Entry, recognise
from ec3r_jax.io.masks import Labelled, match_masks, with_masks, with_one_mask
from ec3r_jax.io.sensor_input import Frames, Request, attach, in_depth_units
from ec3r_jax.settings import Sensor, sensor_names
from ec3r_jax.slam.records import Calibration, Capture

Warn = Callable[[str], None]
_SIZE_SAMPLES = 5


@dataclass
class Sequence:
    """Captures of one size in order of time, decoded on demand. It can be iterated again."""

    kind: str
    """folder, video, bag, tum, 7-scenes, replica, euroc, kalibr or kitti."""
    count: int | None
    """How many frames to expect, None if unknown. Damaged frames make it an overestimate."""
    _read: Callable[[Warn], Iterator[Capture]] = field(repr=False)
    warnings: list[str] = field(default_factory=list)
    """What was skipped, and why. It grows during iteration."""
    use: tuple[Sensor, ...] = ()
    """The sensors that it was opened with."""

    def __iter__(self) -> Iterator[Capture]:
        return self._read(self._warn)

    def _warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)


@dataclass(frozen=True)
class _Source:
    kind: str
    count: int | None
    read: Callable[[Warn], Labelled]
    labels: list[str] | range
    """Of the frames that it may have."""
    name: str = ""
    """The topic, or the folder of the images, by which a calibration file may know the camera."""
    camera: Callable[[Warn], CameraFields] | None = None
    entries: list[Entry] = field(default_factory=list)
    """Of a folder's chosen frames."""
    bag: bags.Bag | None = None


def open_sequence(
    path: str | os.PathLike[str],
    *,
    fps: float = 30.0,
    depth: bool = False,
    start: int = 0,
    stop: int | None = None,
    stride: int = 1,
    topic: str | None = None,
    calibration: str | os.PathLike[str] | None = None,
    masks: str | os.PathLike[str] | None = None,
    use: Iterable[str] = (),
    rig: str | os.PathLike[str] | None = None,
    depth_units: float | None = None,
    pose_priors: str | os.PathLike[str] | None = None,
    velocity_log: str | os.PathLike[str] | None = None,
) -> Sequence:
    """Opens a video, a ROS bag, a folder of images or a data set's folder.

    `fps` gives times to frames that have none. `start`, `stop` and `stride` slice the frames
    without changing their times. With `depth`, the captures that have a depth map carry it.
    `topic` chooses among a bag's image topics. `calibration` is a file, or "dataset" for the
    input's own. `masks` is one image or a folder with one for each frame; black is ignored.

    `use` names the sensors to read: depth, stereo, imu. Their calibration is the data set's, or
    that in the Kalibr file `rig`. `depth_units` are the stored units in a metre. `pose_priors` is
    a COLMAP model or a trajectory file, and `velocity_log` a drone's velocity and attitude.
    """
    path, use = Path(path), sensor_names(use)
    request = Request(use, _path(rig), _path(pose_priors), _path(velocity_log))
    if calibration is None and request.rig:
        calibration = request.rig.absolute()
    elif calibration is None and use:
        calibration = "dataset"
    elif calibration is not None and request.rig is None and os.fspath(calibration) != "dataset":
        request = request._replace(rig=Path(calibration), rig_is_optional=True)
    if not (math.isfinite(fps) and fps > 0):
        raise Ec3rError(f"fps must be a positive number, not {fps}")
    if stride < 1:
        raise Ec3rError(f"stride must be at least 1, not {stride}")
    if start < 0 or (stop is not None and stop <= start):
        raise Ec3rError(f"start must be at least 0 and less than stop, not {start} and {stop}")
    if not path.exists():
        raise Ec3rError(f"{path} does not exist")
    if rig and request.rig and topic is None and bags.is_bag(path):
        topic = next(iter(read_cameras(request.rig).values())).word("rostopic") or None
    chosen = slice(start, stop, stride)
    source = _open(path, fps, depth or "depth" in use, chosen, topic)
    if depth_units is not None or "depth" in use:
        entries = in_depth_units(path, source.kind, source.entries, depth_units)
        source = replace(source, read=partial(_read_entries, entries, _usual_shape(entries)))
    sequence = Sequence(source.kind, source.count, lambda warn: _captures(source.read(warn)))
    first = list(islice(sequence, 2))
    if (usable := len(first)) < 2:
        among = "" if chosen == slice(0, None, 1) else " within start, stop and stride"
        cause = f" ({sequence.warnings[0]})" if sequence.warnings else ""
        frames = "only one usable frame" if usable else "no usable frames"
        raise Ec3rError(f"{path} has {frames}{among}; at least two are needed{cause}")
    read, known = source.read, None
    if calibration is not None:
        camera = _camera(path, source, calibration, sequence._warn)
        height, width = first[0].image.shape[:2]
        known = to_calibration(camera, (width, height), sequence._warn)
    if masks is not None:
        read = _masked(source, Path(masks))
        next(read(sequence._warn))  # A wrong mask is refused now, not during the run.
    if use or request.priors or request.velocity:
        frames_of = Frames(path, source.kind, source.name, source.entries, source.bag, source.read)
        read = attach(request, frames_of, known, read, sequence._warn)
    return replace(sequence, _read=lambda warn: _captures(read(warn), known), use=use)


def _path(given: str | os.PathLike[str] | None) -> Path | None:
    return None if given is None else Path(given)


def _captures(frames: Labelled, calibration: Calibration | None = None) -> Iterator[Capture]:
    return (replace(capture, calibration=calibration) for _, capture in frames)


def _camera(
    path: Path, source: _Source, calibration: str | os.PathLike[str], warn: Warn
) -> CameraFields:
    if os.fspath(calibration) != "dataset":
        return file_camera(Path(calibration), source.name, warn)
    if source.camera is None:
        raise no_calibration(path)
    return source.camera(warn)


def _masked(source: _Source, path: Path) -> Callable[[Warn], Labelled]:
    if not path.is_dir():
        return lambda warn: with_one_mask(source.read(warn), path)
    masks = match_masks(path, source.labels)
    return lambda warn: with_masks(source.read(warn), masks, warn)


def _open(path: Path, fps: float, depth: bool, chosen: slice, topic: str | None) -> _Source:
    if bags.is_bag(path):
        return _open_bag(path, depth, chosen, topic)
    if topic is not None:
        raise Ec3rError(f"{path} is not a ROS bag, so it has no topic {topic}")
    return (_open_folder if path.is_dir() else _open_video)(path, fps, depth, chosen)


def _open_bag(path: Path, depth: bool, chosen: slice, topic: str | None) -> _Source:
    if depth:
        raise Ec3rError(_no_depth(path))
    bag = bags.open_bag(path)
    topic = bags.image_topic(bag, topic)
    numbers = range(bag.topics[topic].messages)[chosen]
    read = partial(bags.read_images, bag, topic, chosen)
    camera = partial(bags.camera_info, bag, topic)
    return _Source("bag", len(numbers), read, numbers, topic, camera, bag=bag)


def _open_video(path: Path, fps: float, depth: bool, chosen: slice) -> _Source:
    if not path.is_file():
        raise Ec3rError(f"{path} is neither a file nor a folder")
    if path.suffix.lower() in SUFFIXES and is_image(path):
        raise Ec3rError(f"{path} is a single image; give a video or a folder of images")
    total = video.count_frames(path)
    if depth:
        raise Ec3rError(_no_depth(path))
    numbers = range(total or sys.maxsize)[chosen]
    read = partial(video.read_video, path, fps, chosen)
    return _Source("video", len(numbers) if total else None, read, numbers)


def _open_folder(path: Path, fps: float, depth: bool, chosen: slice) -> _Source:
    kind, entries = recognise(path, fps, depth)
    if not entries:
        raise Ec3rError(f"{path} holds no images ({' '.join(SUFFIXES)}){_instead(path)}")
    images = entries[0].image.absolute().parent
    name = images.parent.name if images.name == "data" else images.name
    entries = entries[chosen]
    if depth and entries and not any(entry.depth for entry in entries):
        raise Ec3rError(_no_depth(path))
    read = partial(_read_entries, entries, _usual_shape(entries))
    labels = [entry.image.name for entry in entries]
    return _Source(
        kind, len(entries), read, labels, name, partial(folder_camera, kind, path), entries
    )


def _instead(folder: Path) -> str:
    if others := list_files(folder, (".heic", ".heif", ".avif", ".dng", ".exr")):
        return f"; convert files such as {others[0].name} to JPEG or PNG"
    if recordings := list_files(folder, (".bag", ".mp4", ".mov", ".mkv", ".avi")):
        return f"; try a file inside it, such as {recordings[0]}"
    inside = sorted(p for p in folder.iterdir() if p.is_dir() and p.name[0] != ".")
    return f"; try a folder inside it, such as {inside[0]}" if inside else ""


def _no_depth(path: Path) -> str:
    return f"found no depth for the frames of {path}; it is read from TUM, 7-Scenes and Replica"


def _usual_shape(entries: list[Entry]) -> tuple[int, ...] | None:
    """By a vote, so that a stray image at the start cannot disqualify all the others."""
    shapes: Counter[tuple[int, ...]] = Counter()
    for entry in entries[:: max(1, len(entries) // _SIZE_SAMPLES)]:
        with suppress(UnreadableImage):
            shapes[read_colour(entry.image).shape] += 1
    return shapes.most_common(1)[0][0] if shapes else None


def _read_entries(entries: list[Entry], shape: tuple[int, ...] | None, warn: Warn) -> Labelled:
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
        yield entry.image.name, Capture(entry.time, image, depth)
