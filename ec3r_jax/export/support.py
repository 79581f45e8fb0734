"""Which parts of a mesh the depth maps bear out."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from ec3r_jax.export.maps import nearest_around
from ec3r_jax.export.pinhole import PinholeFrame
from ec3r_jax.export.triangles import Mesh, blurred, part, ray_caster, without_specks

AGREES, THROUGH, HIDDEN = 0.03, 0.06, 0.1
"""Relative differences in depth."""
MIN_VIEWS = 0.5
"""A view counts for less where a voxel is smaller than a pixel, and so does the rim of its map."""
MAX_OBJECTIONS = 1.0
"""Views that see through a vertex, for each that measures it."""
RINGS = 4


def supported(mesh: Mesh, frames: Iterable[PinholeFrame], voxel: float) -> Mesh:
    """Without far strays, what floats in free space, and what was seen through a surface."""
    points = mesh.vertices.points
    scene, tally = ray_caster(points, mesh.faces), np.zeros((len(points), 3), np.float32)
    for frame in frames:
        rows, votes = _votes(frame, points, scene, voxel)
        tally[rows] += votes
    views, clear, objections = blurred(mesh, tally, RINGS).T
    return without_specks(part(mesh, (clear >= MIN_VIEWS) & (objections <= MAX_OBJECTIONS * views)))


def _votes(
    frame: PinholeFrame, points: Float[np.ndarray, "n 3"], scene: Any, voxel: float
) -> tuple[np.ndarray, Float[np.ndarray, "m 3"]]:
    """The vertices in view. For each: if it is measured, if so in the clear, if seen through."""
    rows, pixel, z = frame.landing(points)
    nearest = nearest_around(frame.depth).flat[pixel] / z
    ratio = frame.depth.flat[pixel] / z
    agrees = np.minimum(np.abs(ratio - 1), np.abs(nearest - 1)) < AGREES
    clear = agrees & (frame.cast(scene).flat[pixel] > (1 - HIDDEN) * z)
    detail = np.minimum(voxel * frame.camera.focal / z, 1) ** 2
    return rows, np.stack([agrees, clear * detail, nearest > 1 + THROUGH], 1)
