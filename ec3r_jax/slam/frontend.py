"""Reading, shrinking and following features, on threads that run ahead of the tracker."""

import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ec3r_jax.errors import Ec3rError
from ec3r_jax.features.base import Features, Frame
from ec3r_jax.features.classic import Classic
from ec3r_jax.slam.keyframes import stacked
from ec3r_jax.slam.masking import Dropped, concealed, drop_tracks, forget
from ec3r_jax.slam.records import Calibration, Capture, Sensors
from ec3r_jax.slam.rectification import (
    checked,
    working_depth,
    working_image,
    working_mask,
    working_pinhole,
)
from ec3r_jax.slam.rectification import working_size as working_size
from ec3r_jax.slam.sensors import checks
from ec3r_jax.slam.sensors.rig import Rig, build_rig
from ec3r_jax.slam.sensors.rig_tracking import RigTracker, track_rig
from ec3r_jax.slam.stopwatch import Stopwatch

AHEAD = 64
DECODED_AHEAD = 4
"""Fewer, since these are still at full size."""
DEPTH_PATIENCE = 10
"""For this many frames after a depth map, a keyframe waits for the next one."""

T = TypeVar("T")


class Following(NamedTuple):
    """All that the next frame needs of those before it."""

    memory: Any = None
    since_depth: int = DEPTH_PATIENCE
    dropped: Dropped | None = None
    """None until a capture has had a mask."""
    others: tuple[Any, ...] = ()
    """The `Following` of each further camera that is followed."""
    rig: RigTracker | None = None


class Observed(NamedTuple):
    capture: Capture
    """At the working size, as is its mask. If calibrated, it is undistorted to a pinhole."""
    frame: Frame
    original_size: tuple[int, int]
    is_last: bool
    following: Following
    calibration: Calibration | None = None
    """The one that the capture came with."""
    rig: Rig | None = None
    """If stereo is in use. The capture and the frame are then those of its leading camera."""


def follow(captures: Iterable[Capture], features: Features | None = None) -> Frame:
    """The frames that `step` takes, stacked on a first axis for `jax.lax.scan`.

    Their pixels are those of the working image. The default features are the classic ones.
    """
    frames = [seen.frame for seen in observe(captures, features or Classic(), Stopwatch())]
    return stacked(frames)


def observe(
    captures: Iterable[Capture],
    features: Features,
    stopwatch: Stopwatch,
    start: Following | None = None,
    use: Sequence[str] = (),
) -> Iterator[Observed]:
    """Each capture with its features. Nothing flows back, so the threads change no result."""
    decoded = _prefetched(_decoded(iter(captures), stopwatch), DECODED_AHEAD)
    observed = _observed((c for (c,) in decoded), features, stopwatch, start or Following(), use)
    return _prefetched(observed, AHEAD)


def _decoded(captures: Iterator[Capture], stopwatch: Stopwatch) -> Iterator[tuple[Capture, ...]]:
    """Each in a tuple, so that a stray None is not taken for the end."""
    while True:
        with stopwatch("decoding"):
            item = tuple(itertools.islice(captures, 1))
        if not item:
            return
        yield item


def _observed(
    captures: Iterable[Capture],
    features: Features,
    stopwatch: Stopwatch,
    following: Following,
    use: Sequence[str],
) -> Iterator[Observed]:
    first, rig = None, None
    for capture, upcoming in itertools.pairwise(itertools.chain(captures, [None])):
        given = _validated(capture, first)
        if first is None:
            first, rig = given, _checked_rig(given, use)
        if "depth" in use and given.depth is not None:
            checks.check_depth(given.depth, given.time)
        with stopwatch("features"):
            if rig and len(rig.partners) > 1:
                capture, frame, following = _follow_rig(features, rig, _working(given), following)
            else:
                capture, frame, following = _follow(features, _working(given), following)
        is_last = upcoming is None
        yield Observed(capture, frame, _size(given), is_last, following, given.calibration, rig)


def _follow(
    features: Features, capture: Capture, before: Following
) -> tuple[Capture, Frame, Following]:
    (memory, frame), dropped = features.follow(before.memory, capture.image), before.dropped
    if capture.mask is not None or dropped is not None:
        frame, dropped = drop_tracks(frame, capture.mask, dropped)
        memory = forget(memory, dropped)
    since_depth = before.since_depth + 1 if capture.depth is None else 0
    frame = frame._replace(eligible=not 0 < since_depth < DEPTH_PATIENCE)
    return capture, frame, Following(memory, since_depth, dropped)


def _follow_rig(
    features: Features, rig: Rig, first: Capture, before: Following
) -> tuple[Capture, Frame, Following]:
    """Follows each camera that the rig's graph names, and returns what the leading one saw."""
    sources, captures = list(rig.partners), [first]
    for index in sources[1:]:
        raw = first.others[index - 1]
        image = np.zeros_like(first.image) if raw is None else rig.resampled(raw, index, index)
        captures.append(
            concealed(replace(first, image=image, depth=None, mask=rig.coverage(index)))
        )
    earlier = [before, *(before.others or [Following()] * len(sources[1:]))]
    _, frames, states = zip(*map(partial(_follow, features), captures, earlier), strict=True)
    tracker = track_rig(rig, before.rig, [c.image for c in captures], frames, first.others)
    lead = sources.index(tracker.pose.lead)
    track = np.asarray(frames[lead].track)
    frame = frames[lead]._replace(track=np.where(track < 0, -1, len(sources) * track + lead))
    return captures[lead], frame, states[0]._replace(others=states[1:], rig=tracker)


def _checked_rig(first: Capture, use: Sequence[str]) -> Rig | None:
    checks.check_present(use, first)
    if first.sensors is None:
        return None
    checks.check_sensors(first.sensors)
    return build_rig(first.calibration, first.sensors) if "stereo" in use else None


def _working(capture: Capture) -> Capture:
    depth, mask, camera = capture.depth, capture.mask, capture.calibration
    shrunk = replace(
        capture,
        image=working_image(capture.image, camera),
        depth=None if depth is None else working_depth(depth, camera),
        mask=None if mask is None else working_mask(np.asarray(mask), _size(capture), camera),
        calibration=camera and working_pinhole(camera),
    )
    return concealed(shrunk)


def _validated(capture: object, first: Capture | None) -> Capture:
    if not isinstance(capture, Capture):
        raise Ec3rError(f"expected a Capture(time, image), not {_described(capture)}")
    time, image, camera = capture.time, capture.image, capture.calibration
    if not (isinstance(time, Real) and math.isfinite(time)):
        raise Ec3rError(f"a capture's time must be a finite number of seconds, not {time!r:.40}")
    _check_image(image)
    _check_plane(capture.depth, "f", f"the depth at {time} s must be floats in metres")
    _check_plane(capture.mask, "b", f"the mask at {time} s must be boolean")
    size = _size(capture)
    if first and size != _size(first):
        raise Ec3rError(f"the image at {time} s is {size}, but the first was {_size(first)}")
    if camera is not None:
        if not isinstance(camera, Calibration):
            raise Ec3rError(f"a calibration must be a Calibration, not {_described(camera)}")
        camera = checked(camera)
        if (expected := (camera.width, camera.height)) != size:
            raise Ec3rError(f"the calibration is for images of {expected}, but they are {size}")
    if first and camera != first.calibration:
        raise Ec3rError(f"the calibration at {time} s differs from that of the first capture")
    _check_others(capture, first)
    return replace(capture, calibration=camera)


def _check_others(capture: Capture, first: Capture | None) -> None:
    sensors, time = capture.sensors, capture.time
    if not isinstance(sensors, Sensors | None):
        raise Ec3rError(f"a capture's sensors must be a Sensors, not {_described(sensors)}")
    if first and sensors is not first.sensors:
        raise Ec3rError(f"the sensors at {time} s are not those of the first capture")
    cameras = [camera.calibration for camera in sensors.cameras] if sensors else []
    if (count := len(capture.others)) != len(cameras):
        raise Ec3rError(
            f"the capture at {time} s has {count} other images, and its sensors have the"
            f" calibration of {len(cameras)} other cameras"
        )
    for number, (image, camera) in enumerate(zip(capture.others, cameras, strict=True), 1):
        if image is not None:
            _check_image(image)
            if (size := image.shape[1::-1]) != (expected := (camera.width, camera.height)):
                raise Ec3rError(f"camera {number} is calibrated for {expected}, but gives {size}")


def _check_image(image: object) -> None:
    if not isinstance(image, np.ndarray) or image.shape[2:] != (3,) or image.dtype != "uint8":
        raise Ec3rError(f"an image must be RGB uint8, not {_described(image)}")


def _check_plane(array: Any, kind: str, rule: str) -> None:
    if array is None:
        return
    if getattr(array, "ndim", 0) != 2 or array.dtype.kind != kind or not array.size:
        raise Ec3rError(f"{rule}, of shape (height, width), not {_described(array)}")


def _described(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"{value.dtype} of shape {value.shape}"
    return type(value).__name__


def _size(capture: Capture) -> tuple[int, int]:
    return capture.image.shape[1], capture.image.shape[0]


def _prefetched(items: Iterator[T], ahead: int) -> Iterator[T]:
    pool = ThreadPoolExecutor(1)
    try:
        pending = deque(pool.submit(next, items, None) for _ in range(ahead))
        while (item := pending.popleft().result()) is not None:
            pending.append(pool.submit(next, items, None))
            yield item
    finally:
        pool.shutdown(cancel_futures=True)
