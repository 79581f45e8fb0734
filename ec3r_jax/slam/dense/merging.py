"""The points that the views keep, with normals, averaged to one in each cube of a grid."""

from collections.abc import Iterator, Sequence

import cv2
import numpy as np
from jaxtyping import Bool, Float, Int

from ec3r_jax.arrays import Bulk, Keep, joined
from ec3r_jax.slam.dense.grid import Lens
from ec3r_jax.slam.results import Cloud, View
from ec3r_jax.threads import in_threads

SPACING = 0.8
"""The side of a cube, in pixels of the grid at the usual depth."""
BATCH = 1_500_000
"""About this many points are merged at once, which bounds the memory that it takes."""
_SPAN = 2
_POINT, _NORMAL, _COLOUR, _CONFIDENCE, _SIDE = np.s_[0:3, 3:6, 6:9, 9, 10]

Rows = Float[np.ndarray, "11 n"]


def points_of(
    view: View,
    lens: Lens,
    inverse: Float[np.ndarray, "h w"],
    kept: Bool[np.ndarray, "h w"],
    image: np.ndarray,
    spacing: float,
) -> Rows:
    """The `kept` pixels in the world. `spacing` is the size of a pixel at the usual depth."""
    index = np.flatnonzero(kept)
    (x, y), own = lens.rays.reshape(2, -1).take(index, 1), inverse.take(index)
    pose = np.asarray(view.world_from_camera, np.float32)
    rows = np.empty((11, len(index)), np.float32)
    rows[_POINT] = pose[:3, :3] @ (np.stack([x, y, np.ones_like(x)]) / own) + pose[:3, 3:]
    rows[_NORMAL] = pose[:3, :3] @ _normals(lens, inverse, index)
    rows[_COLOUR] = image.reshape(-1, 3).take(index, 0).T
    rows[_CONFIDENCE] = np.asarray(view.confidence).take(index)
    # What is far was seen in less detail, and gets cubes that are larger by a power of two.
    coarser = np.maximum(np.floor(-np.log2(own * lens.camera.focal * spacing)), 0)
    rows[_SIDE] = SPACING * spacing * np.exp2(coarser)
    return rows


def merged(parts: Sequence[Bulk], keep: Keep) -> Cloud:
    """Of the rows that `points_of` gave for each view, in order of time."""
    batches = [[keep(field) for field in _averaged(rows)] for rows in _batches(parts)]
    return Cloud(*map(joined, zip(*batches, strict=True)))


def _batches(parts: Sequence[Bulk]) -> Iterator[Rows]:
    waiting = [np.empty((11, 0), np.float32)]
    for part in parts:
        if sum(rows.shape[1] for rows in waiting) > BATCH:
            whole, waiting = np.concatenate(waiting, 1), []
            yield whole
        waiting.append(np.asarray(part))
    yield np.concatenate(waiting, 1)


def _averaged(rows: Rows) -> tuple[np.ndarray, ...]:
    """The fields of a `Cloud`. Points weigh by their squared confidence."""
    x, y, z = np.floor(rows[_POINT] / rows[_SIDE]).astype(np.int64) & (1 << 19) - 1
    size = np.frexp(rows[_SIDE])[1].astype(np.int64) & 31
    cube = np.unique(size << 57 | z << 38 | y << 19 | x, return_inverse=True)[1]
    weight = rows[_CONFIDENCE].astype(float) ** 2
    total = np.bincount(cube, weight)
    mean = np.empty((len(total), _SIDE), np.float32)

    def average(field: int) -> None:
        mean[:, field] = np.bincount(cube, weight * rows[field]) / total

    in_threads(average, range(_SIDE))
    length = np.linalg.norm(mean[:, _NORMAL], axis=1, keepdims=True)
    normals = mean[:, _NORMAL] / np.maximum(length, 1e-20)
    return (
        mean[:, _POINT],
        np.rint(mean[:, _COLOUR]).astype(np.uint8),
        mean[:, _CONFIDENCE],
        normals,
    )


def _normals(lens: Lens, inverse: np.ndarray, index: Int[np.ndarray, " n"]) -> np.ndarray:
    """Of the plane in which inverse depth changes as it does around each pixel."""
    known = (inverse > 0).astype(np.float32)
    mean = cv2.blur(inverse, (3, 3)) / np.maximum(cv2.blur(known, (3, 3)), 1e-3)
    smooth = np.pad(np.where(np.abs(mean - inverse) < 0.01 * inverse, mean, inverse), _SPAN)
    row = index // lens.shape[1]
    centre = index + 2 * _SPAN * row + _SPAN * smooth.shape[1] + _SPAN
    own, (x, y) = smooth.take(centre), lens.rays.reshape(2, -1).take(index, 1)
    slopes = []
    for stride in (_SPAN, _SPAN * smooth.shape[1]):
        ahead, behind = smooth.take(centre + stride) - own, own - smooth.take(centre - stride)
        # Beside a step or a hole, only the side that changes less is on this surface.
        lesser = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
        slope = np.where(np.abs(ahead - behind) < 0.02 * own, (ahead + behind) / 2, lesser)
        slopes.append(np.where(np.abs(slope) < own / 2, slope, 0) / _SPAN)
    # From slopes in pixels to slopes on the plane z = 1, through the Jacobian of the lens.
    squared = x * x + y * y
    around = lens.camera.distortion(squared)
    excess = 2 * (lens.camera.distortion(squared + 0.01) - around) / 0.01
    outwards = excess * (x * slopes[0] + y * slopes[1])
    a, b = (
        lens.camera.focal * (around * s + outwards * c) for s, c in zip(slopes, (x, y), strict=True)
    )
    normals = np.stack([a, b, own - a * x - b * y]) / own
    return -normals / np.linalg.norm(normals, axis=0)
