"""What the exports that use the views' depth maps share."""

from itertools import groupby

import cv2
import numpy as np
from jaxtyping import Float, Int

from ec3r_jax.arrays import AnyArray
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.slam.dense.fusion import reciprocal, resample
from ec3r_jax.slam.dense.grid import Lens, grid_shape, make_lenses
from ec3r_jax.slam.records import View

_SURVEYED = 50


def resampled(view: View, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Depth and confidence, both 0 where unknown or masked, never blended across an edge."""
    inverse, confidence = resample(view, (shape[0], shape[1]))
    return reciprocal(inverse), confidence


def nearest_around(depth: Float[np.ndarray, "h w"]) -> Float[np.ndarray, "h w"]:
    """The least known depth in each 3x3 pixels, or 0."""
    return reciprocal(cv2.dilate(reciprocal(depth), np.ones((3, 3), np.uint8)))


def usual_depth(views: list[View]) -> float:
    """The median over views that have a map; 1 if all of those are empty."""
    maps = (np.asarray(view.depth)[::4, ::4] for view in views[:: len(views) // _SURVEYED + 1])
    known = np.concatenate([depth[(depth > 0) & np.isfinite(depth)] for depth in maps])
    return float(np.median(known)) if len(known) else 1.0


def view_lenses(views: list[View]) -> list[Lens]:
    """Each on a grid of its own image's proportions."""
    runs = groupby(views, grid_shape)
    return [lens for shape, alike in runs for lens in make_lenses(list(alike), shape)]


def landing(
    camera: Camera,
    local: Float[np.ndarray, "n 3"],
    shape: tuple[int, ...],
    limit: AnyArray = np.inf,
) -> tuple[Int[np.ndarray, " m"], Int[np.ndarray, " m"]]:
    """The rows that fall on an image, and their pixels' flat indices. `limit` is a `Lens`'s."""
    x, y, z = local.T
    rows = np.flatnonzero(z > 0)
    rows = rows[(x * x + y * y)[rows] / z[rows] ** 2 <= limit]
    pixels = np.rint(camera.project(local[rows]))
    inside = ((pixels >= 0) & (pixels < shape[::-1])).all(1)
    return rows[inside], pixels[inside].astype(int) @ (1, shape[1])
