"""Video files, upright and with their own times."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import av
import av.container
import cv2
import numpy as np

from ec3r_jax.errors import Ec3rError, Warn
from ec3r_jax.io.inputs.images import MAX_PIXELS, UnreadableImage, check_size
from ec3r_jax.io.inputs.video_tags import video_focal
from ec3r_jax.slam.captures import Capture

# FFmpeg renders any text file as a video in one of these.
_TEXT_CODECS = ("ansi", "bintext", "xbin", "idf")
# Only a PyAV that decodes tags strictly has this argument. Cameras write tags in any encoding.
_LENIENT_TAGS: dict[str, Any] = (
    {"metadata_errors": "ignore"} if hasattr(av.container.Container, "metadata_errors") else {}
)


def count_frames(path: Path) -> int | None:
    """The number of frames that the file declares, if it does."""
    with _open(path) as container:
        return container.streams.video[0].frames or None


def read_video(path: Path, fps: float, chosen: slice, warn: Warn) -> Iterator[tuple[int, Capture]]:
    """The chosen frames among those that decode, numbered. `fps` serves if they have no times."""
    with _open(path) as container:
        aspect = float(container.streams.video[0].sample_aspect_ratio or 1)
        frames = enumerate(_timed(_decode(container, path, warn), fps))
        shape, focal = None, None
        for number, (time, frame) in islice(frames, chosen.start, chosen.stop, chosen.step):
            image = _upright(frame, aspect)
            if shape is None:
                shape, tags = image.shape, container.metadata | container.streams.video[0].metadata
                focal = video_focal(path, tags, (shape[1], shape[0]))
            if image.shape == shape:
                yield number, Capture(time, image, focal=focal)
            else:
                warn(f"skipped the frames of {path} that differ in size from the first")


def _open(path: Path) -> av.container.InputContainer:
    try:
        # A playlist may name other sources: allow local files only.
        options = {"protocol_whitelist": "file"}
        container = av.open(str(path.resolve()), options=options, **_LENIENT_TAGS)
    except PermissionError as error:
        raise Ec3rError(f"{path} may not be read") from error
    except av.FFmpegError as error:
        raise Ec3rError(_unopenable(path)) from error
    codec = container.streams.video[0].codec_context if container.streams.video else None
    if codec is None or codec.name in _TEXT_CODECS:
        container.close()
        raise Ec3rError(f"{path} holds no video; give a video file or a folder of images")
    stretch = max(1, container.streams.video[0].sample_aspect_ratio or 1)
    try:
        check_size(round(codec.width * stretch), codec.height, path)
    except UnreadableImage:
        container.close()
        raise
    codec.options = {"max_pixels": str(MAX_PIXELS)}  # Later frames may be larger than declared.
    return container


def _unopenable(path: Path) -> str:
    with path.open("rb") as file:
        is_mp4 = file.read(8)[4:] == b"ftyp"
    if is_mp4:
        return f"{path} is cut short or damaged, and cannot be opened without the index it has lost"
    return f"{path} is not a video, or is too damaged to open"


def _decode(
    container: av.container.InputContainer, path: Path, warn: Warn
) -> Iterator[av.VideoFrame]:
    stream = container.streams.video[0]
    damaged, packets, end = False, 0, 0.0
    try:
        for packet in container.demux(stream):
            packets += packet.size > 0
            damaged |= packet.is_corrupt
            try:
                frames = stream.decode(packet)
            except av.FFmpegError:
                damaged = True
                continue
            for frame in frames:
                end = max(end, frame.time or 0.0)
                yield frame
    except av.FFmpegError:
        damaged = True
    if stream.frames:
        damaged |= packets < stream.frames
    elif container.duration and end and len(container.streams) == 1:
        declared = (container.duration + (container.start_time or 0)) / av.time_base
        damaged |= end < declared - max(0.25, 3 * declared / packets)
    if damaged:
        warn(f"{path} is cut short or damaged; used the frames that decode, up to {end:.2f} s")


def _timed(frames: Iterator[av.VideoFrame], fps: float) -> Iterator[tuple[float, av.VideoFrame]]:
    previous = None
    for frame in frames:
        time = frame.time
        if time is None or (previous is not None and time <= previous):
            time = 0.0 if previous is None else previous + 1 / fps
        previous = time
        yield time, frame


def _upright(frame: av.VideoFrame, pixel_aspect: float) -> np.ndarray:
    image: np.ndarray = frame.to_ndarray(format="rgb24")
    if abs(pixel_aspect - 1) > 0.005:
        image = cv2.resize(image, (round(frame.width * pixel_aspect), frame.height))
    return np.ascontiguousarray(np.rot90(image, round(frame.rotation / 90)))
