"""Which parts of a mesh the depth maps bear out."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from ec3r_jax.export.pinhole import PinholeFrame
from ec3r_jax.export.planes import cube_keys
from ec3r_jax.export.triangles import Mesh, part, pieces, ray_caster, without_specks

MIN_SUPPORT = 0.6
"""Pixels with a depth for each vertex of a block. A few stray pixels far away span a large area."""
FILLED_WEIGHT = 0.2
"""A pixel whose depth comes from a plane counts this much."""
MAX_BLOCKED = 0.1
"""A piece is in doubt if more than this share of the rays that measured it cross the mesh."""
MAJOR_PIECE = 0.05
"""Unless it has this share of all measurements, as a wall that drift has doubled may."""
REACH_VOXELS, MAX_BLOCKED_NEARBY = 60, 0.3
"""A block in doubt stays if it is this near a sure one, and no more of its rays are blocked."""
_BLOCK_VOXELS = 8
_RAY_STEP = 3


def supported(
    mesh: Mesh, own: Iterable[PinholeFrame], filled: Iterable[PinholeFrame], voxel: float
) -> Mesh:
    """Without strays, overshooting planes, and what was seen through a surface, as mirrored."""
    points, piece = mesh.vertices.points, pieces(mesh)
    tree, scene = KDTree(points, balanced_tree=False), ray_caster(points, mesh.faces)

    def rays(frames: Iterable[PinholeFrame]) -> Float[np.ndarray, "2 n"]:
        """How many end at each vertex, and how many of those cross the mesh on their way."""
        counts = np.zeros((2, len(points)))
        for frame in frames:
            ends, centre = frame.points(_RAY_STEP), frame.centre
            distance, nearest = tree.query(ends, distance_upper_bound=2 * voxel)
            ends, nearest = ends[np.isfinite(distance)], nearest[np.isfinite(distance)]
            if len(ends):
                lines = np.hstack([np.broadcast_to(centre, ends.shape), ends - centre], dtype="f4")
                np.add.at(counts[0], nearest, 1)
                np.add.at(counts[1], nearest[scene.test_occlusions(lines, tfar=0.9).numpy()], 1)
        return _RAY_STEP**2 * counts

    measured, guessed = rays(own), rays(filled)
    seen, blocked = (np.bincount(piece, count) for count in measured + guessed)
    clear = (blocked <= MAX_BLOCKED * seen) | (seen > MAJOR_PIECE * seen.sum())

    _, block = np.unique(cube_keys(points / (_BLOCK_VOXELS * voxel)), return_inverse=True)
    counts = measured[0], guessed[0], measured[1] + guessed[1]
    real, planar, crossing = ((np.bincount(block, c) / np.bincount(block))[block] for c in counts)
    hidden = crossing / np.maximum(real + planar, 1e-9)
    sure = clear[piece] & ((real + FILLED_WEIGHT * planar) * (1 - hidden) >= MIN_SUPPORT)
    core = KDTree(without_specks(part(mesh, sure)).vertices.points, balanced_tree=False)
    near = np.isfinite(core.query(points, distance_upper_bound=REACH_VOXELS * voxel)[0])
    plausible = near & (hidden <= MAX_BLOCKED_NEARBY) & ((real > 0) | (planar == 0))
    return without_specks(part(mesh, sure | plausible))
