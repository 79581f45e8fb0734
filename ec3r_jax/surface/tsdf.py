"""Depth maps to a surface, by Open3D's truncated signed distance volume."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ec3r_jax.slam.results import Cloud, View
from ec3r_jax.slam.spill import SpillFile, fetched
from ec3r_jax.surface.depth_maps import nearest_around, usual_depth
from ec3r_jax.surface.filling import hole_filler
from ec3r_jax.surface.pinhole import PinholeFrame, pinhole_frame
from ec3r_jax.surface.planes import cube_keys, find_tiles
from ec3r_jax.surface.support import supported
from ec3r_jax.surface.triangles import Mesh, import_open3d, ordered, smoothed

VOXEL_PIXELS = 2.0
"""A voxel's side, in pixels of a depth map at the scene's usual depth."""
TRUNCATION_VOXELS = 3.0
TILE_VOXELS = 4.0
MAX_CELLS = 20_000
"""Voxels grow until the cloud occupies no more blocks than this, which bounds the memory."""
_BLOCK = 8
_FREE = 0.95


def fuse_mesh(views: list[View], cloud: Cloud) -> Mesh:
    """The surface of these views' depth maps. `cloud` gives their extent and their planes."""
    spill = SpillFile()
    frames = [spill.keep_all(pinhole_frame(view)) for view in views]
    voxel, cells = _voxel_size(usual_depth(views) / float(frames[-1].camera.focal), cloud)
    split = hole_filler(find_tiles(cloud.points, TILE_VOXELS * voxel), frames)
    depths = zip(*(spill.keep_all(split(fetched(frame))) for frame in frames), strict=True)
    own, filled = (
        [f._replace(depth=d) for f, d in zip(frames, kind, strict=True)] for kind in depths
    )
    mesh = _zero_surface(map(fetched, own), map(fetched, filled), voxel, cells)
    if not len(mesh.faces):
        return mesh
    return smoothed(supported(ordered(mesh), map(fetched, own), map(fetched, filled), voxel))


def _voxel_size(pixel: float, cloud: Cloud) -> tuple[float, int]:
    """From a pixel's usual size. With the number of blocks that the cloud then occupies."""
    voxel = VOXEL_PIXELS * pixel
    while True:
        if (cells := len(np.unique(cube_keys(cloud.points / (_BLOCK * voxel))))) <= MAX_CELLS:
            return float(voxel), cells
        voxel *= 1.2


def _zero_surface(
    own: Iterable[PinholeFrame], filled: Iterable[PinholeFrame], voxel: float, cells: int
) -> Mesh:
    o3d = import_open3d()
    channels = ("tsdf", "weight", "color"), (o3d.core.float32,) * 3, (1, 1, 3)
    volume = o3d.t.geometry.VoxelBlockGrid(*channels, voxel, _BLOCK, 3 * cells + 1)
    for frame in filled:
        _integrate(volume, frame)
    # A hole may be an object in front of a tile, so a filling says nothing about free space.
    volume.attribute("weight").numpy()[volume.attribute("tsdf").numpy() > _FREE] = 0
    for frame in own:
        _integrate(volume, frame)
    found = volume.extract_triangle_mesh(weight_threshold=0.5) if volume.hashmap().size() else None
    if found is None or found.is_empty():
        return Mesh(Cloud(np.empty((0, 3), "f4"), np.empty((0, 3), "u1")), np.empty((0, 3), "i4"))
    colours = np.rint(found.vertex.colors.numpy().clip(0, 255)).astype(np.uint8)
    return Mesh(Cloud(found.vertex.positions.numpy(), colours), found.triangle.indices.numpy())


def _integrate(volume: Any, frame: PinholeFrame) -> None:
    if not len(points := frame.points(1)):
        return
    o3d = import_open3d()
    tensor, geometry = o3d.core.Tensor, o3d.t.geometry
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
