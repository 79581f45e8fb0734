"""Video files, upright and with their own times."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import av
import av.container

from ec3r_jax.errors import Ec3rError, Warn
from ec3r_jax.io.inputs.images import MAX_PIXELS, check_size
from ec3r_jax.io.inputs.video_frames import Display, Frames, timed
from ec3r_jax.io.inputs.video_tags import video_focal
from ec3r_jax.slam.captures import Capture

# FFmpeg renders any text file as a video in one of these.
_TEXT_CODECS = ("ansi", "bintext", "xbin", "idf")
_DOLBY_TAGS, _UNSPECIFIED = ("dvh1", "dvhe"), 2
# Only a PyAV that decodes tags strictly has this argument. Cameras write tags in any encoding.
_LENIENT_TAGS: dict[str, Any] = (
    {"metadata_errors": "ignore"} if hasattr(av.container.Container, "metadata_errors") else {}
)


def count_frames(path: Path) -> int | None:
    """The number of frames that the file declares, if it does."""
    with _open(path) as container:
        stream = container.streams.video[0]
        return (stream.frames and _listed_frames(stream)) or None


def read_video(path: Path, fps: float, chosen: slice, warn: Warn) -> Iterator[tuple[int, Capture]]:
    """The chosen frames among those that decode, numbered. `fps` serves if they have no times."""
    with _open(path) as container:
        frames = enumerate(timed(_decode(container, path, warn), fps))
        wanted = islice(frames, chosen.start, chosen.stop, chosen.step)
        yield from to_captures(wanted, container.streams.video[0], path, warn)


def to_captures(
    frames: Iterator[tuple[int, tuple[float, av.VideoFrame]]],
    stream: av.VideoStream,
    source: Path | str,
    warn: Warn,
) -> Iterator[tuple[int, Capture]]:
    """Those of the first one's size. `source` is the file, or what to call a stream."""
    display, shape, focal = None, None, None
    for number, (time, frame) in frames:
        display = display or Display.of(stream, frame)
        image = display.image(frame, source)
        if shape is None:
            shape, tags = image.shape, stream.container.metadata | stream.metadata
            focal = video_focal(source if isinstance(source, Path) else None, tags, shape[1::-1])
        if image.shape == shape:
            yield number, Capture(time, image, focal=focal)
        else:
            warn(f"skipped the frames of {source} that differ in size from the first")


def open_container(source: Any, name: object, **arguments: Any) -> av.container.InputContainer:
    """As `av.open`, for what holds a video that can be used."""
    container: av.container.InputContainer = av.open(source, "r", **arguments, **_LENIENT_TAGS)
    try:
        _prepare(container, name)
    except Ec3rError:
        container.close()
        raise
    return container


def _prepare(container: av.container.InputContainer, name: object) -> None:
    codec = container.streams.video[0].codec_context if container.streams.video else None
    if codec is None or codec.name in _TEXT_CODECS:
        raise Ec3rError(f"{name} holds no video; give a video file or a folder of images")
    if codec.codec_tag in _DOLBY_TAGS and codec.color_trc == _UNSPECIFIED:
        raise Ec3rError(
            f"{name} is Dolby Vision without an HLG or PQ base layer, so its colours cannot be"
            " read; export it as HDR10 or SDR"
        )
    stretch = max(1, container.streams.video[0].sample_aspect_ratio or 1)
    check_size(round(codec.width * stretch), codec.height, name)
    codec.options = {"max_pixels": str(MAX_PIXELS)}  # Later frames may be larger than declared.


def _open(path: Path) -> av.container.InputContainer:
    try:
        # A playlist may name other sources: allow local files only.
        return open_container(str(path.resolve()), path, options={"protocol_whitelist": "file"})
    except PermissionError as error:
        raise Ec3rError(f"{path} may not be read") from error
    except av.FFmpegError as error:
        raise Ec3rError(_unopenable(path)) from error


def _unopenable(path: Path) -> str:
    with path.open("rb") as file:
        is_mp4 = file.read(8)[4:] == b"ftyp"
    if is_mp4:
        return f"{path} is cut short or damaged, and cannot be opened without the index it has lost"
    return f"{path} is not a video, or is too damaged to open"


def _decode(container: av.container.InputContainer, path: Path, warn: Warn) -> Frames:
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
        damaged |= packets < _listed_frames(stream)
    elif container.duration and end and len(container.streams) == 1:
        declared = (container.duration + (container.start_time or 0)) / av.time_base
        damaged |= end < declared - max(0.25, 3 * declared / packets)
    if damaged:
        warn(f"{path} is cut short or damaged; used the frames that decode, up to {end:.2f} s")


def _listed_frames(stream: av.VideoStream) -> int:
    """An MP4 that was trimmed by an edit list counts frames that are in no part of its index."""
    is_mp4 = "mp4" in stream.container.format.name
    return len(stream.index_entries) if is_mp4 else stream.frames
