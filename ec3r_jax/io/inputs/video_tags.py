"""The focal length in a video's tags. FFmpeg shows neither a track's own tags nor GoPro's."""

import math
import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from ec3r_jax.io.inputs.exif import from_equivalent, plausible

MAX_BOX_BYTES = 2**20
_EQUIVALENT = "focal_length.35mm_equivalent"
_PARENTS = (b"moov", b"trak", b"udta")
_TEXT, _FLOAT, _DOUBLE = 1, 23, 24


def video_focal(path: Path | None, tags: Mapping[str, str], size: tuple[int, int]) -> float | None:
    """In pixels of frames of `size`. `tags` are those that FFmpeg found."""
    for name, value in tags.items():
        if name.lower().endswith(_EQUIVALENT):
            return from_equivalent(_leading_number(value), size)
    if path is None:
        return None
    with suppress(OSError, struct.error), path.open("rb") as file:
        for kind, start, end in _leaves(file, 0, path.stat().st_size):
            if kind == b"meta" and (equivalent := _apple_equivalent(file, start, end)):
                return from_equivalent(equivalent, size)
            if kind == b"GPMF":
                return _gopro_focal(_content(file, start, end), size)
    return None


def boxes(file: BinaryIO, start: int, end: int) -> Iterator[tuple[bytes, int, int]]:
    """The boxes of an MP4 or QuickTime file between two offsets: kind, and content's offsets."""
    while start + 8 <= end:
        file.seek(start)
        (size, kind), head = struct.unpack(">I4s", file.read(8)), 8
        if size == 1:
            (size,), head = struct.unpack(">Q", file.read(8)), 16
        size = size or end - start
        if size < head:
            return
        yield kind, start + head, min(start + size, end)
        start += size


def _leaves(
    file: BinaryIO, start: int, end: int, depth: int = 3
) -> Iterator[tuple[bytes, int, int]]:
    for kind, first, last in boxes(file, start, end):
        if kind in _PARENTS and depth:
            yield from _leaves(file, first, last, depth - 1)
        else:
            yield kind, first, last


def _content(file: BinaryIO, start: int, end: int) -> bytes:
    file.seek(start)
    return file.read(max(0, min(end - start, MAX_BOX_BYTES)))


def _apple_equivalent(file: BinaryIO, start: int, end: int) -> float:
    """`keys` lists the names. An item of `ilst` has the number of its name for a kind."""
    parts = {kind: (first, last) for kind, first, last in boxes(file, start, end)}
    if not {b"keys", b"ilst"} <= parts.keys():
        return 0.0
    keys = boxes(file, parts[b"keys"][0] + 8, parts[b"keys"][1])
    names = {struct.pack(">I", n): _content(file, *span) for n, (_, *span) in enumerate(keys, 1)}
    for number, *span in boxes(file, *parts[b"ilst"]):
        if names.get(number, b"").endswith(_EQUIVALENT.encode()):
            item = _content(file, *span)
            (form,), value = struct.unpack_from(">I", item, 8), item[16:]
            if form in (_FLOAT, _DOUBLE):
                return struct.unpack(">f" if form == _FLOAT else ">d", value)[0]
            if form == _TEXT:
                return _leading_number(value.decode("latin-1"))
            return int.from_bytes(value[:8])
    return 0.0


def _gopro_focal(settings: bytes, size: tuple[int, int]) -> float | None:
    """ZFOV is the angle from corner to corner, and VFOV the letter of the digital lens."""
    angle = re.search(rb"ZFOVf\x04\x00\x01(....)", settings, re.S)
    lens = re.search(rb"VFOVc\x01\x00\x01([LW])", settings)  # Others are stretched unevenly.
    half = math.radians(struct.unpack(">f", angle[1])[0]) / 2 if angle else 0
    if not (lens and 0 < half < math.pi / 2):
        return None
    # Linear is a pinhole. Wide is a fisheye, in which the radius grows about as the angle does.
    return plausible(math.hypot(*size) / 2 / (math.tan(half) if lens[1] == b"L" else half), size)


def _leading_number(text: str) -> float:
    number = re.match(r"\s*(\d+(\.\d+)?)", text)
    return float(number[1]) if number else 0.0
