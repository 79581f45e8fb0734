"""From a decoder's frames to upright, progressive images with times that increase."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, groupby
from typing import NamedTuple

import av
import av.filter
import cv2
import numpy as np
from av.sidedata.sidedata import Type

from ec3r_jax.io.inputs.video_colour import to_rgb

Frames = Iterator[av.VideoFrame]


class Display(NamedTuple):
    """How a video's frames are meant to be shown."""

    pixel_aspect: float
    matrix: np.ndarray
    """2x2. It takes a row of a pixel's x and y to where that is shown."""

    @staticmethod
    def of(stream: av.VideoStream, frame: av.VideoFrame) -> "Display":
        cos, sin = np.cos(angle := np.radians(frame.rotation)), np.sin(angle)
        matrix = np.array([[cos, -sin], [sin, cos]])
        # Only the whole matrix tells a mirror image. PyAV refuses side data that it does not know.
        with suppress(KeyError, ValueError):
            numbers = np.frombuffer(bytes(frame.side_data[Type.DISPLAYMATRIX]), np.int32)
            matrix = numbers.reshape(3, 3)[:2, :2].astype(float)
        return Display(float(stream.sample_aspect_ratio or 1), matrix)

    def image(self, frame: av.VideoFrame, name: object) -> np.ndarray:
        image = to_rgb(frame, name)
        if abs(self.pixel_aspect - 1) > 0.005:
            image = cv2.resize(image, (round(frame.width * self.pixel_aspect), frame.height))
        (x, y_from_x), (x_from_y, y) = self.matrix
        if abs(y_from_x) > abs(x):
            image, x, y = image.swapaxes(0, 1), x_from_y, y_from_x
        return np.ascontiguousarray(image[:: -1 if y < 0 else 1, :: -1 if x < 0 else 1])


def timed(frames: Frames, fps: float) -> Iterator[tuple[float, av.VideoFrame]]:
    """Deinterlaced. `fps` serves where frames have no times, or go back in time."""
    previous = None
    for frame in _progressive(frames):
        time = frame.time
        if time is None or (previous is not None and time <= previous):
            time = 0.0 if previous is None else previous + 1 / fps
        previous = time
        yield time, frame


def _progressive(frames: Frames) -> Frames:
    """A filter takes frames of one kind, and holds one back, so only what needs it has one."""
    for _, alike in groupby(frames, lambda frame: (frame.width, frame.height, frame.format.name)):
        for frame in alike:
            if frame.interlaced_frame:
                yield from _deinterlaced(frame, alike)  # noqa: B031
            else:
                yield frame


def _deinterlaced(first: av.VideoFrame, rest: Frames) -> Frames:
    """Each frame's first field, completed."""
    graph = av.filter.Graph()
    source = graph.add_buffer(
        width=first.width, height=first.height, format=first.format, time_base=first.time_base
    )
    bwdif = graph.add("bwdif", "mode=send_frame:deint=interlaced")
    graph.link_nodes(source, bwdif, graph.add("buffersink")).configure()
    for frame in chain([first], rest, [None]):
        graph.vpush(frame)
        with suppress(BlockingIOError, EOFError):
            while True:
                yield graph.vpull()
