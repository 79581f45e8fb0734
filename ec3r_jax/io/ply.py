"""Coloured clouds as binary PLY."""

import re
from pathlib import Path

import numpy as np

from ec3r_jax.errors import Ec3rError
from ec3r_jax.slam.records import Cloud

_VERTEX = np.dtype([("point", "<f4", 3), ("colour", "u1", 3)])


def encode_cloud(cloud: Cloud) -> bytes:
    """The bytes of the file."""
    vertices = np.empty(len(cloud.points), _VERTEX)
    vertices["point"], vertices["colour"] = cloud.points, cloud.colours
    return _header(len(vertices)) + vertices.tobytes()


def read_cloud(path: Path) -> Cloud:
    """Reads what `encode_cloud` wrote, and no other kind of PLY."""
    if not path.is_file():
        raise Ec3rError(f"{path} is missing")
    data = path.read_bytes()
    declared = re.search(rb"element vertex (\d+)\n", data[:200])
    count = int(declared[1]) if declared else 0
    header = _header(count)
    if not data.startswith(header) or len(data) != len(header) + count * _VERTEX.itemsize:
        raise Ec3rError(f"{path} is cut short, or was saved by another program")
    vertices = np.frombuffer(data, _VERTEX, offset=len(header))
    return Cloud(vertices["point"].copy(), vertices["colour"].copy())


def _header(count: int) -> bytes:
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {count}"]
    lines += [f"property float {axis}" for axis in "xyz"]
    lines += [f"property uchar {channel}" for channel in ("red", "green", "blue")]
    return "\n".join([*lines, "end_header\n"]).encode()
