"""A triangle mesh, and what is done to one after marching cubes."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csgraph, csr_array
from scipy.spatial import KDTree

from ec3r_jax.errors import Ec3rError
from ec3r_jax.export.pinhole import PinholeFrame
from ec3r_jax.export.planes import cube_keys
from ec3r_jax.slam.records import Cloud

MAX_BLOCKED = 0.1
"""A piece is dropped if more than this share of the rays that measured it cross the mesh."""
MAJOR_PIECE = 0.05
"""Unless it has this share of all measurements, as a wall that drift has doubled may."""
MIN_SUPPORT = 0.6
"""Pixels with a depth for each vertex of a block. A few stray pixels far away span a large area."""
MIN_PIECE = 16
"""Vertices."""
SMOOTHING_STEPS = 4
_SUPPORT_VOXELS = 8
_RAY_STEP = 3


class Mesh(NamedTuple):
    vertices: Cloud
    faces: Int[np.ndarray, "f 3"]
    """Anticlockwise as the cameras see them."""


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


def ray_caster(points: Float[np.ndarray, "n 3"], faces: Int[np.ndarray, "f 3"]) -> Any:
    scene = import_open3d().t.geometry.RaycastingScene()
    scene.add_triangles(points.astype(np.float32), faces.astype(np.uint32))
    return scene


def ordered(mesh: Mesh) -> Mesh:
    """In an order that does not depend on Open3D's threads, and with equal vertices joined."""
    points, colours = mesh.vertices.points, mesh.vertices.colours
    order = np.lexsort([*colours.T, *points.T])
    first = np.r_[True, np.diff(points[order], axis=0).any(1)]
    rank = np.empty(len(order), np.int32)
    rank[order] = np.cumsum(first) - 1
    faces = rank[mesh.faces]
    faces = faces[(faces != np.roll(faces, 1, 1)).all(1)]
    return Mesh(Cloud(points[order[first]], colours[order[first]]), faces[np.lexsort(faces.T)])


def visible(mesh: Mesh, frames: Iterable[PinholeFrame], voxel: float) -> Mesh:
    """Without what was hardly measured, or was measured through a surface as a reflection is."""
    vertices, faces = mesh
    piece = _pieces(mesh)
    tree, scene = KDTree(vertices.points, balanced_tree=False), ray_caster(vertices.points, faces)
    seen, blocked = np.zeros((2, len(piece)))
    for frame in frames:
        points, centre = frame.points(_RAY_STEP), frame.centre
        distance, nearest = tree.query(points, distance_upper_bound=2 * voxel)
        points, nearest = points[np.isfinite(distance)], nearest[np.isfinite(distance)]
        if len(points):
            rays = np.hstack([np.broadcast_to(centre, points.shape), points - centre], dtype="f4")
            crosses = scene.test_occlusions(rays, tfar=0.9).numpy()
            np.add.at(seen, nearest, 1)
            np.add.at(blocked, nearest[crosses], 1)
    block = np.unique(cube_keys(vertices.points / (_SUPPORT_VOXELS * voxel)), return_inverse=True)[
        1
    ]
    support = _RAY_STEP**2 * np.bincount(block, seen - blocked) / np.bincount(block)
    rays_of, crossing = np.bincount(piece, seen), np.bincount(piece, blocked)
    clear = (crossing <= MAX_BLOCKED * rays_of) | (rays_of > MAJOR_PIECE * seen.sum())
    return _part(mesh, clear[piece] & (support[block] >= MIN_SUPPORT))


def without_specks(mesh: Mesh) -> Mesh:
    piece = _pieces(mesh)
    return _part(mesh, np.bincount(piece)[piece] >= MIN_PIECE)


def smoothed(mesh: Mesh) -> Mesh:
    """Irons out far surfaces, where depth is noisier than a voxel is wide.

    Rims stay where they are, or every hole would widen.
    """
    adjacency, points = _adjacency(mesh), mesh.vertices.points
    degree, inner = adjacency.sum(1)[:, None], (adjacency == 1).sum(1)[:, None] == 0
    for _ in range(SMOOTHING_STEPS):
        points = points + 0.7 * (adjacency @ points / degree.clip(min=1) - points) * inner
    return Mesh(Cloud(points, mesh.vertices.colours), mesh.faces)


def _part(mesh: Mesh, wanted: Bool[np.ndarray, " n"]) -> Mesh:
    """The faces between these vertices."""
    faces = mesh.faces[wanted[mesh.faces].all(1)]
    used = np.bincount(faces.ravel(), minlength=len(wanted)) > 0
    renumbered = np.cumsum(used, dtype=np.int32) - 1
    return Mesh(Cloud(mesh.vertices.points[used], mesh.vertices.colours[used]), renumbered[faces])


def _pieces(mesh: Mesh) -> Int[np.ndarray, " n"]:
    return csgraph.connected_components(_adjacency(mesh), directed=False)[1]


def _adjacency(mesh: Mesh) -> csr_array:
    """The number of faces at each edge."""
    ends = mesh.faces.ravel(), np.roll(mesh.faces, 1, 1).ravel()
    sides = csr_array((np.ones(len(ends[0]), np.float32), ends), (len(mesh.vertices.points),) * 2)
    return sides + sides.T
