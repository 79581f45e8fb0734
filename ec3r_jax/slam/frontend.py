"""Reading, shrinking and following features, on a thread that runs ahead of the tracker."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import cv2

from ec3r_jax.errors import Ec3rError
from ec3r_jax.features.base import Features, Frame
from ec3r_jax.features.classic import Classic
from ec3r_jax.slam.keyframes import stacked
from ec3r_jax.slam.records import Capture
from ec3r_jax.slam.stopwatch import Stopwatch

WORKING_AREA = 640 * 480
MIN_SIDE = 48
AHEAD = 64
DEPTH_PATIENCE = 10
"""For this many frames after a depth map, a keyframe waits for the next one."""

T = TypeVar("T")


class Following(NamedTuple):
    """All that the next frame needs of those before it."""

    memory: Any = None
    since_depth: int = DEPTH_PATIENCE


class Observed(NamedTuple):
    capture: Capture
    """At the working size."""
    frame: Frame
    original_size: tuple[int, int]
    is_last: bool
    following: Following


def working_size(width: int, height: int) -> tuple[int, int]:
    if min(width, height) < MIN_SIDE:
        raise Ec3rError(f"images of {width}x{height} are too small; a side needs {MIN_SIDE} pixels")
    shrink = min(1.0, (WORKING_AREA / (width * height)) ** 0.5)
    return round(width * shrink), round(height * shrink)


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
) -> Iterator[Observed]:
    """Each capture with its features. Nothing flows back, so the thread changes no result."""
    return _prefetched(_observed(captures, features, stopwatch, start or Following()))


def _observed(
    captures: Iterable[Capture], features: Features, stopwatch: Stopwatch, start: Following
) -> Iterator[Observed]:
    (memory, since_depth), original = start, None
    for capture, upcoming in itertools.pairwise(itertools.chain(captures, [None])):
        assert capture is not None
        image = capture.image
        if image.ndim != 3 or image.shape[2] != 3 or image.dtype != "uint8":
            raise Ec3rError(f"an image must be RGB uint8, not {image.dtype} of shape {image.shape}")
        size = image.shape[1], image.shape[0]
        original = original or size
        if size != original:
            raise Ec3rError(
                f"the image at {capture.time} s is {size}, but the first was {original}"
            )
        with stopwatch("features"):
            image = cv2.resize(image, working_size(*size), interpolation=cv2.INTER_AREA)
            memory, frame = features.follow(memory, image)
        since_depth = since_depth + 1 if capture.depth is None else 0
        frame = frame._replace(eligible=not 0 < since_depth < DEPTH_PATIENCE)
        yield Observed(
            replace(capture, image=image),
            frame,
            original,
            upcoming is None,
            Following(memory, since_depth),
        )


def _prefetched(items: Iterator[T]) -> Iterator[T]:
    pool = ThreadPoolExecutor(1)
    try:
        pending = deque(pool.submit(next, items, None) for _ in range(AHEAD))
        while (item := pending.popleft().result()) is not None:
            pending.append(pool.submit(next, items, None))
            yield item
    finally:
        pool.shutdown(cancel_futures=True)
