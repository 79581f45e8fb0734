"""Reading, shrinking and following features, on threads that run ahead of the tracker."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ec3r_jax.features.base import Features, Frame
from ec3r_jax.features.classic import Classic
from ec3r_jax.slam.captures import Calibration, Capture
from ec3r_jax.slam.frontend import sensor_checks
from ec3r_jax.slam.frontend.masking import Dropped, concealed, drop_tracks, forget
from ec3r_jax.slam.frontend.rectification import (
    working_depth,
    working_image,
    working_mask,
    working_pinhole,
)
from ec3r_jax.slam.frontend.rig.cameras import Rig, build_rig
from ec3r_jax.slam.frontend.rig.rig_tracking import RigTracker, track_rig
from ec3r_jax.slam.frontend.validation import size_of, validated
from ec3r_jax.slam.stopwatch import Stopwatch
from ec3r_jax.trees import stacked

AHEAD = 64
PREPARED_AHEAD = 16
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


class _Prepared(NamedTuple):
    """The fields of `Observed` that need no features."""

    capture: Capture
    original_size: tuple[int, int]
    calibration: Calibration | None
    rig: Rig | None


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
    prepared = _prefetched(_prepared(iter(captures), stopwatch, use), PREPARED_AHEAD)
    return _prefetched(_observed(prepared, features, stopwatch, start or Following()), AHEAD)


def _prepared(
    captures: Iterator[Capture], stopwatch: Stopwatch, use: Sequence[str]
) -> Iterator[_Prepared]:
    first, rig = None, None
    while True:
        with stopwatch("decoding"):
            if not (item := tuple(itertools.islice(captures, 1))):  # A stray None is not the end.
                return
            given = validated(item[0], first)
            if first is None:
                first, rig = given, _checked_rig(given, use)
            if "depth" in use and given.depth is not None:
                sensor_checks.check_depth(given.depth, given.time)
            working = _working(given)
        yield _Prepared(working, size_of(given), given.calibration, rig)


def _observed(
    prepared: Iterable[_Prepared], features: Features, stopwatch: Stopwatch, following: Following
) -> Iterator[Observed]:
    for item, upcoming in itertools.pairwise(itertools.chain(prepared, [None])):
        assert item is not None
        capture, size, calibration, rig = item
        with stopwatch("features"):
            if rig and len(rig.partners) > 1:
                capture, frame, following = _follow_rig(features, rig, capture, following)
            else:
                capture, frame, following = _follow(features, capture, following)
        yield Observed(capture, frame, size, upcoming is None, following, calibration, rig)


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
    sensor_checks.check_present(use, first)
    if first.sensors is None:
        return None
    sensor_checks.check_sensors(first.sensors)
    return build_rig(first.calibration, first.sensors) if "stereo" in use else None


def _working(capture: Capture) -> Capture:
    depth, mask, camera = capture.depth, capture.mask, capture.calibration
    shrunk = replace(
        capture,
        image=working_image(capture.image, camera),
        depth=None if depth is None else working_depth(depth, camera),
        mask=None if mask is None else working_mask(np.asarray(mask), size_of(capture), camera),
        calibration=camera and working_pinhole(camera),
    )
    return concealed(shrunk)


def _prefetched(items: Iterator[T], ahead: int) -> Iterator[T]:
    pool = ThreadPoolExecutor(1)
    try:
        pending = deque(pool.submit(next, items, None) for _ in range(ahead))
        while (item := pending.popleft().result()) is not None:
            pending.append(pool.submit(next, items, None))
            yield item
    finally:
        pool.shutdown(cancel_futures=True)
