"""Depth maps to a surface, by Open3D's truncated signed distance volume."""

from typing import Any, NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, Int, UInt8
from scipy.sparse import csgraph, csr_array
from scipy.spatial import KDTree

from ec3r_jax.errors import Ec3rError
from ec3r_jax.export.depth import resampled, usual_depth
from ec3r_jax.slam.dense.grid import grid_image, grid_shape
from ec3r_jax.slam.records import Cloud, View

VOXEL_PIXELS = 2.0
"""A voxel's side, in pixels of a depth map at the scene's usual depth."""
TRUNCATION_VOXELS = 3.0
MAX_CELLS = 20_000
"""Voxels grow until the cloud occupies no more blocks than this, which bounds the memory."""
MAX_BLOCKED = 0.1
"""A piece is dropped if more than this share of the rays that measured it cross the mesh."""
MAJOR_PIECE = 0.05
"""Unless it has this share of all measurements, as a wall that drift has doubled may."""
MIN_SUPPORT = 0.6
"""Measured pixels for each vertex of a block. A few stray pixels far away span a large area."""
SMOOTHING_STEPS = 4
_BLOCK = 8
_RAY_STEP = 3


class Mesh(NamedTuple):
    vertices: Cloud
    faces: Int[np.ndarray, "f 3"]
    """Anticlockwise as the cameras see them."""


class _Frame(NamedTuple):
    """A view through a pinhole."""

    depth: Float[np.ndarray, "h w"]
    image: UInt8[np.ndarray, "h w 3"]
    matrix: Float[np.ndarray, "3 3"]
    world_from_camera: Float[np.ndarray, "4 4"]

    def points(self, step: int) -> Float[np.ndarray, "n 3"]:
        y, x = step * np.argwhere(self.depth[::step, ::step]).T
        local = np.stack([x, y, np.ones_like(x)], 1) * self.depth[y, x, None]
        turn = self.world_from_camera[:3, :3] @ np.linalg.inv(self.matrix)
        return (local @ turn.T + self.world_from_camera[:3, 3]).astype(np.float32)


def import_open3d() -> Any:
    try:
        import open3d
    except (ImportError, OSError) as error:
        if getattr(error, "name", None) == "open3d":
            raise Ec3rError("a mesh needs Open3D: pip install 'ec3r-jax[mesh]'") from error
        raise Ec3rError(
            f"Open3D is installed but does not load ({error}); it needs system libraries, which"
            " on Debian and Ubuntu come with: apt install libusb-1.0-0 libgl1 libegl1 libgomp1"
        ) from error
    return open3d


def fuse_mesh(views: list[View], cloud: Cloud) -> Mesh:
    """The surface of these views' depth maps. `cloud`, or a sample of it, gives their extent."""
    o3d = import_open3d()
    tensor, geometry = o3d.core.Tensor, o3d.t.geometry
    voxel, cells = _voxel_size(views, cloud)
    volume = geometry.VoxelBlockGrid(
        ("tsdf", "weight", "color"),
        (o3d.core.float32,) * 3,
        (1, 1, 3),
        voxel,
        _BLOCK,
        3 * cells + 1,
    )
    for frame in map(_frame, views):
        if not len(points := frame.points(1)):
            continue
        blocks = volume.compute_unique_block_coordinates(
            geometry.PointCloud(tensor(points)), TRUNCATION_VOXELS
        )
        depth, image = _widened(frame.depth), frame.image.astype(np.float32)
        # Open3D rounds a projection down, so its pixel centres are at halves.
        matrix = frame.matrix + np.array([[0, 0, 0.5], [0, 0, 0.5], [0, 0, 0]])
        volume.integrate(
            blocks,
            geometry.Image(tensor(depth)),
            geometry.Image(tensor(image)),
            tensor(matrix),
            tensor(np.linalg.inv(frame.world_from_camera)),
            depth_scale=1.0,
            depth_max=np.inf,
            trunc_voxel_multiplier=TRUNCATION_VOXELS,
        )
    mesh = Mesh(Cloud(np.empty((0, 3), "f4"), np.empty((0, 3), "u1")), np.empty((0, 3), "i4"))
    if volume.hashmap().size():
        found = volume.extract_triangle_mesh(weight_threshold=0.5)
        if not found.is_empty():
            colours = np.rint(found.vertex.colors.numpy().clip(0, 255)).astype(np.uint8)
            mesh = Mesh(
                Cloud(found.vertex.positions.numpy(), colours), found.triangle.indices.numpy()
            )
    del volume
    return _smoothed(_visible(_ordered(mesh), views, voxel)) if len(mesh.faces) else mesh


def _voxel_size(views: list[View], cloud: Cloud) -> tuple[float, int]:
    """And the number of blocks that the cloud then occupies."""
    voxel = VOXEL_PIXELS * usual_depth(views) / _frame(views[-1]).matrix[0, 0]
    while True:
        if (cells := len(np.unique(_blocks(cloud.points, voxel)))) <= MAX_CELLS:
            return float(voxel), cells
        voxel *= 1.2


def _blocks(points: Float[np.ndarray, "n 3"], voxel: float) -> Int[np.ndarray, " n"]:
    return np.floor(points / (_BLOCK * voxel)).astype(np.int64) @ (1 << 42, 1 << 21, 1)


def _frame(view: View) -> _Frame:
    shape = grid_shape(view)
    factor: Any = np.divide(shape, view.image.shape[:2])[::-1]
    camera = view.camera.resized(factor)
    focal, cx, cy, k1, k2 = np.hstack(camera).tolist()
    matrix = np.array([[focal, 0, cx], [0, focal, cy], [0, 0, 1]])
    # A barrel lens sees more than a pinhole of its focal length, so the frame grows to hold it.
    height, width = shape
    corners = np.array([[0, 0], [width - 1, 0], [0, height - 1], [width - 1, height - 1]], float)
    moved = focal * camera.rays(corners)[:, :2] + (cx, cy) - corners
    margin = int(np.clip(np.abs(moved).max(), 0, max(shape) / 4))
    wider, size = matrix.copy(), (width + 2 * margin, height + 2 * margin)
    wider[:2, 2] += margin
    distortion = np.array([k1, k2, 0, 0])
    x, y = cv2.initUndistortRectifyMap(matrix, distortion, np.eye(3), wider, size, cv2.CV_32FC1)
    depth = cv2.remap(resampled(view, shape)[0], x, y, cv2.INTER_NEAREST)
    image = cv2.remap(grid_image(view, shape), x, y, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
    return _Frame(depth, image, wider, view.world_from_camera.astype(float))


def _widened(depth: np.ndarray) -> np.ndarray:
    """One pixel into each hole: marching cubes needs all eight corners, so it shrinks a patch."""
    nearest = cv2.erode(np.where(depth > 0, depth, np.inf), np.ones((3, 3), np.uint8))
    return np.where((depth > 0) | (nearest >= np.finfo(np.float32).max), depth, nearest)


def _ordered(mesh: Mesh) -> Mesh:
    """In an order that does not depend on Open3D's threads, and with equal vertices joined."""
    points, colours = mesh.vertices.points, mesh.vertices.colours
    order = np.lexsort([*colours.T, *points.T])
    first = np.r_[True, np.diff(points[order], axis=0).any(1)]
    rank = np.empty(len(order), np.int32)
    rank[order] = np.cumsum(first) - 1
    faces = rank[mesh.faces]
    faces = faces[(faces != np.roll(faces, 1, 1)).all(1)]
    return Mesh(Cloud(points[order[first]], colours[order[first]]), faces[np.lexsort(faces.T)])


def _visible(mesh: Mesh, views: list[View], voxel: float) -> Mesh:
    """Without what was hardly measured, or was measured through a surface as a reflection is."""
    o3d, (vertices, faces) = import_open3d(), mesh
    piece = csgraph.connected_components(_adjacency(mesh), directed=False)[1]
    tree, scene = KDTree(vertices.points, balanced_tree=False), o3d.t.geometry.RaycastingScene()
    scene.add_triangles(o3d.core.Tensor(vertices.points), o3d.core.Tensor(faces.astype(np.uint32)))
    seen, blocked = np.zeros((2, len(piece)))
    for frame in map(_frame, views):
        points, centre = frame.points(_RAY_STEP), frame.world_from_camera[:3, 3]
        distance, nearest = tree.query(points, distance_upper_bound=2 * voxel)
        points, nearest = points[np.isfinite(distance)], nearest[np.isfinite(distance)]
        if len(points):
            rays = np.hstack([np.broadcast_to(centre, points.shape), points - centre], dtype="f4")
            crosses = scene.test_occlusions(o3d.core.Tensor(rays), tfar=0.9).numpy()
            np.add.at(seen, nearest, 1)
            np.add.at(blocked, nearest[crosses], 1)
    block = np.unique(_blocks(vertices.points, voxel), return_inverse=True)[1]
    support = _RAY_STEP**2 * np.bincount(block, seen - blocked) / np.bincount(block)
    rays_of, crossing = np.bincount(piece, seen), np.bincount(piece, blocked)
    clear = (crossing <= MAX_BLOCKED * rays_of) | (rays_of > MAJOR_PIECE * seen.sum())
    faces = faces[(clear[piece] & (support[block] >= MIN_SUPPORT))[faces].all(1)]
    kept = np.bincount(faces.ravel(), minlength=len(piece)) > 0
    renumbered = np.cumsum(kept, dtype=np.int32) - 1
    kept_vertices = Cloud(vertices.points[kept], vertices.colours[kept])
    return Mesh(kept_vertices, renumbered[faces])


def _smoothed(mesh: Mesh) -> Mesh:
    """Irons out far surfaces, where depth is noisier than a voxel is wide."""
    adjacency, points = _adjacency(mesh), mesh.vertices.points
    degree = adjacency.sum(1)[:, None]
    for _ in range(SMOOTHING_STEPS):
        points = points + 0.7 * (adjacency @ points - degree * points) / degree.clip(min=1)
    return Mesh(Cloud(points, mesh.vertices.colours), mesh.faces)


def _adjacency(mesh: Mesh) -> csr_array:
    ends = mesh.faces.ravel(), np.roll(mesh.faces, 1, 1).ravel()
    sides = csr_array((np.ones(len(ends[0]), np.float32), ends), (len(mesh.vertices.points),) * 2)
    return sides + sides.T
