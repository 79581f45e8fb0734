"""The poses of a COLMAP model's images, from its text or its binary form."""

import struct
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ec3r_jax.errors import Ec3rError
from ec3r_jax.io.text import Row, read_text
from ec3r_jax.io.trajectory import pose_matrices

FILES = ("images.bin", "images.txt")
_IMAGE = struct.Struct("<I7dI")
_POINT_BYTES = 24


def read_colmap_model(path: Path) -> tuple[Path, dict[str, Float[np.ndarray, "4 4"]]]:
    """The largest model below `path`: its file of images, and `world_from_camera` by name."""
    places = ("", "*/", "sparse/*/")
    found = (
        [path] if path.is_file() else [p for d in places for f in FILES for p in path.glob(d + f)]
    )
    if not found:
        raise Ec3rError(f"{path} holds no COLMAP model: there is no {' or '.join(FILES)}")
    models = {
        file: _binary(file) if file.suffix == ".bin" else _text(file) for file in sorted(found)
    }
    file, images = max(models.items(), key=lambda model: len(model[1]))
    if not images:
        raise Ec3rError(f"{file} holds no images")
    rows = np.array(list(images.values()))
    if not np.isfinite(rows).all():
        raise Ec3rError(f"{file} holds a pose that is not finite")
    camera_from_world = pose_matrices(rows[:, 4:], rows[:, [1, 2, 3, 0]], file)
    return file, dict(zip(images, np.linalg.inv(camera_from_world), strict=True))


def _text(path: Path) -> dict[str, list[float]]:
    """An image's line is followed by one of its points, which may be blank."""
    images, is_points = {}, False
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if is_points or not line.strip() or line.lstrip().startswith("#"):
            is_points = False
            continue
        row, is_points = Row(f"{path}, line {number}", line.strip().split(None, 9)), True
        if len(row.fields) < 10:
            raise Ec3rError(f"{row.place}: expected an image's number, pose, camera and name")
        images[row.fields[9]] = [row.number(column) for column in range(1, 8)]
    return images


def _binary(path: Path) -> dict[str, list[float]]:
    images, size = {}, path.stat().st_size
    with path.open("rb") as file:
        try:
            for _ in range(struct.unpack("<Q", file.read(8))[0]):
                pose = _IMAGE.unpack(file.read(_IMAGE.size))[1:8]
                name = b"".join(iter(lambda: file.read(1).strip(b"\0"), b""))
                end = _POINT_BYTES * struct.unpack("<Q", file.read(8))[0] + file.tell()
                if end > size:
                    raise struct.error
                file.seek(end)
                images[name.decode(errors="surrogateescape")] = list(pose)
        except struct.error as error:
            raise Ec3rError(f"{path} is cut short, or is not COLMAP's images.bin") from error
    return images
