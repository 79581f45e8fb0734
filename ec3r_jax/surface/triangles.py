"""A triangle mesh, and what is done to one after marching cubes."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csgraph, csr_array

from ec3r_jax.errors import Ec3rError
from ec3r_jax.slam.results import Cloud

MIN_PIECE = 8
"""Vertices."""
SMOOTHING_STEPS = 4
ROUGHNESS = 0.02
"""Noise, as a share of an edge, without which a plane is decimated to faces that no view holds."""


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


def without_specks(mesh: Mesh) -> Mesh:
    piece = pieces(adjacency(mesh))
    return part(mesh, np.bincount(piece)[piece] >= MIN_PIECE)


def smoothed(mesh: Mesh) -> Mesh:
    """Irons out far surfaces, where depth is noisier than a voxel is wide.

    Rims stay where they are, or every hole would widen.
    """
    edges, points = adjacency(mesh), mesh.vertices.points
    inner = (edges == 1).sum(1)[:, None] == 0
    for _ in range(SMOOTHING_STEPS):
        points = points + 0.7 * (blurred(edges, points, 1) - points) * inner
    return Mesh(Cloud(points, mesh.vertices.colours), mesh.faces)


def decimated(mesh: Mesh, triangles: int) -> Mesh:
    """By Open3D's quadric error, to about this many faces if it has more."""
    if len(mesh.faces) <= triangles:
        return mesh
    o3d, points = import_open3d(), mesh.vertices.points.astype(float)
    middle, edge = (
        points.mean(0),
        np.linalg.norm(np.subtract(*points[mesh.faces.T[:2]]), axis=1).mean(),
    )
    rough = np.random.default_rng(0).normal((points - middle) / edge, ROUGHNESS)
    fine = o3d.geometry.TriangleMesh(
        o3d.utility.Vector3dVector(rough), o3d.utility.Vector3iVector(mesh.faces.astype(np.int32))
    )
    fine.vertex_colors = o3d.utility.Vector3dVector(mesh.vertices.colours.astype(float))
    coarse = fine.simplify_quadric_decimation(triangles).remove_unreferenced_vertices()
    points = (edge * np.asarray(coarse.vertices) + middle).astype(np.float32)
    colours = np.rint(coarse.vertex_colors).astype(np.uint8)
    return Mesh(Cloud(points, colours), np.array(coarse.triangles))


def blurred(
    edges: csr_array, values: Float[np.ndarray, "n c"], rings: int
) -> Float[np.ndarray, "n c"]:
    """Each vertex's values, averaged along a surface that has this `adjacency`."""
    degree = edges.sum(1)[:, None].clip(min=1)
    for _ in range(rings):
        values = edges @ values / degree
    return values


def part(mesh: Mesh, wanted: Bool[np.ndarray, " n"]) -> Mesh:
    """The faces between these vertices."""
    faces = mesh.faces[wanted[mesh.faces].all(1)]
    used = np.bincount(faces.ravel(), minlength=len(wanted)) > 0
    renumbered = np.cumsum(used, dtype=np.int32) - 1
    return Mesh(Cloud(mesh.vertices.points[used], mesh.vertices.colours[used]), renumbered[faces])


def pieces(edges: csr_array) -> Int[np.ndarray, " n"]:
    return csgraph.connected_components(edges, directed=False)[1]


def sampled(mesh: Mesh, count: int) -> Cloud:
    """Points that are spread evenly by area."""
    rng, (a, b, c) = np.random.default_rng(0), mesh.vertices.points[mesh.faces.T].astype(float)
    area = np.linalg.norm(np.cross(b - a, c - a), axis=1)
    corners = mesh.faces[rng.choice(len(area), count, p=area / area.sum())]
    points = (rng.dirichlet([1, 1, 1], count)[..., None] * mesh.vertices.points[corners]).sum(1)
    return Cloud(points, mesh.vertices.colours[corners[:, 0]])


def face_neighbours(faces: Int[np.ndarray, "f 3"]) -> Int[np.ndarray, "f 3"]:
    """The face across each edge, or -1."""
    first, second = faces.astype(np.int64).ravel(), np.roll(faces, 1, 1).astype(np.int64).ravel()
    keys, wanted = first << 32 | second, second << 32 | first
    order = np.argsort(keys, kind="stable")
    found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return np.where(keys[found] == wanted, found // 3, -1).reshape(-1, 3)


def adjacency(mesh: Mesh) -> csr_array:
    """The number of faces at each edge."""
    ends = mesh.faces.ravel(), np.roll(mesh.faces, 1, 1).ravel()
    sides = csr_array((np.ones(len(ends[0]), np.float32), ends), (len(mesh.vertices.points),) * 2)
    return sides + sides.T
