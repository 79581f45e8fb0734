"""Depth maps to a surface, by Open3D's truncated signed distance volume."""

from collections.abc import Iterable, Iterator

import numpy as np

from ec3r_jax.export.depth import nearest_around, usual_depth
from ec3r_jax.export.filling import hole_filler
from ec3r_jax.export.pinhole import PinholeFrame, pinhole_frame
from ec3r_jax.export.planes import cube_keys, find_tiles
from ec3r_jax.export.triangles import (
    Mesh,
    import_open3d,
    ordered,
    smoothed,
    visible,
    without_specks,
)
from ec3r_jax.slam.records import Cloud, View

VOXEL_PIXELS = 2.0
"""A voxel's side, in pixels of a depth map at the scene's usual depth."""
TRUNCATION_VOXELS = 3.0
TILE_VOXELS = 4.0
MAX_CELLS = 20_000
"""Voxels grow until the cloud occupies no more blocks than this, which bounds the memory."""
_BLOCK = 8


def fuse_mesh(views: list[View], cloud: Cloud) -> Mesh:
    """The surface of these views' depth maps. `cloud` gives their extent and their planes."""
    voxel, cells = _voxel_size(views, cloud)
    split = hole_filler(find_tiles(cloud.points, TILE_VOXELS * voxel), map(pinhole_frame, views))

    def frames() -> Iterator[PinholeFrame]:
        return (part for view in views for part in split(pinhole_frame(view)))

    mesh = _zero_surface(frames(), voxel, cells)
    if not len(mesh.faces):
        return mesh
    return smoothed(without_specks(visible(ordered(mesh), frames(), voxel)))


def _voxel_size(views: list[View], cloud: Cloud) -> tuple[float, int]:
    """And the number of blocks that the cloud then occupies."""
    voxel = VOXEL_PIXELS * usual_depth(views) / pinhole_frame(views[-1]).matrix[0, 0]
    while True:
        if (cells := len(np.unique(cube_keys(cloud.points / (_BLOCK * voxel))))) <= MAX_CELLS:
            return float(voxel), cells
        voxel *= 1.2


def _zero_surface(frames: Iterable[PinholeFrame], voxel: float, cells: int) -> Mesh:
    o3d = import_open3d()
    tensor, geometry = o3d.core.Tensor, o3d.t.geometry
    channels = ("tsdf", "weight", "color"), (o3d.core.float32,) * 3, (1, 1, 3)
    volume = geometry.VoxelBlockGrid(*channels, voxel, _BLOCK, 3 * cells + 1)
    for frame in frames:
        if not len(points := frame.points(1)):
            continue
        blocks = volume.compute_unique_block_coordinates(
            geometry.PointCloud(tensor(points)), TRUNCATION_VOXELS
        )
        # One pixel into each hole: marching cubes needs all eight corners, so it shrinks a patch.
        depth = np.where(frame.depth > 0, frame.depth, nearest_around(frame.depth))
        volume.integrate(
            blocks,
            geometry.Image(tensor(depth)),
            geometry.Image(tensor(frame.image.astype(np.float32))),
            *map(tensor, frame.open3d_camera()),
            depth_scale=1.0,
            depth_max=np.inf,
            trunc_voxel_multiplier=TRUNCATION_VOXELS,
        )
    found = volume.extract_triangle_mesh(weight_threshold=0.5) if volume.hashmap().size() else None
    if found is None or found.is_empty():
        return Mesh(Cloud(np.empty((0, 3), "f4"), np.empty((0, 3), "u1")), np.empty((0, 3), "i4"))
    colours = np.rint(found.vertex.colors.numpy().clip(0, 255)).astype(np.uint8)
    return Mesh(Cloud(found.vertex.positions.numpy(), colours), found.triangle.indices.numpy())
