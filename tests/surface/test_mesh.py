import builtins
import json
import struct
from dataclasses import replace

import numpy as np
import pytest
from results import room_result
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ec3r_jax.arrays import transformed
from ec3r_jax.cli import main
from ec3r_jax.errors import Ec3rError
from ec3r_jax.evaluation import room
from ec3r_jax.export import check_mesh, write_mesh
from ec3r_jax.io import read_run, write_run
from ec3r_jax.slam.results import Cloud
from ec3r_jax.surface import planes, tsdf


@pytest.fixture
def open3d(need):
    return need("open3d")


def distance_to_room(points):
    low, high = np.array([room.WALLS, *room.BOXES]).transpose(1, 0, 2)[:, :, None]
    return np.abs(np.maximum(low - points, points - high).max(-1)).min(0)


def test_the_mesh_is_the_room_in_both_files_and_repeats(run, open3d):
    assert write_mesh(run, read_run(run)) == []
    assert main(["export", str(run), "--formats", "mesh"]) == 0
    for name in ("mesh.ply", "mesh.glb"):
        assert (run / name).read_bytes() == (run / "export/mesh" / name).read_bytes()
    mesh, cloud = open3d.io.read_triangle_mesh(str(run / "mesh.ply")), room_result().clouds[0]
    points, colours = np.asarray(mesh.vertices), np.asarray(mesh.vertex_colors)
    assert np.percentile(distance_to_room(points), 75) < 0.01
    distance, nearest = KDTree(points).query(cloud.points[::7])
    assert np.percentile(distance, 98) < 0.08
    assert np.abs(255 * colours[nearest] - cloud.colours[::7]).mean() < 12
    outwards = np.sum(np.asarray(mesh.compute_vertex_normals().vertex_normals) * points, 1)
    assert np.mean(outwards < 0) > 0.9

    data = (run / "mesh.glb").read_bytes()
    total, length = struct.unpack_from("<II", data, 8)
    turn = Rotation.from_quat(json.loads(data[20 : 20 + length])["nodes"][0]["rotation"])
    assert total == len(data) and turn.apply([0, -1, 0])[1] > 0.9
    glb = open3d.io.read_triangle_mesh(str(run / "mesh.glb"))
    assert len(glb.triangles) == len(mesh.triangles)
    assert glb.get_surface_area() == pytest.approx(mesh.get_surface_area(), 1e-4)

    write_run(run, read_run(run), {}, overwrite=True)
    assert not list(run.glob("mesh*"))


def test_a_reflection_behind_a_wall_is_dropped_at_any_scale(open3d):
    views = []
    for number, view in enumerate(room_result().views[:3]):
        depth, pose = 1000 * view.depth, view.world_from_camera.copy()
        depth[10:30, 50:80] *= 1.5 if number == 1 else 1
        pose[:3, 3] *= 1000
        views.append(replace(view, depth=depth, world_from_camera=pose))
    cloud = room_result().clouds[0]
    mesh = tsdf.fuse_mesh(views, Cloud(1000 * cloud.points, cloud.colours))
    assert len(mesh.faces) > 5000 and distance_to_room(mesh.vertices.points / 1000).max() < 0.3


def test_stray_pixels_far_away_make_no_surface(open3d):
    view, cloud = room_result().views[0], room_result().clouds[0]
    depth = view.depth.copy()
    depth[10:40, 50:90] *= 4
    points = tsdf.fuse_mesh([replace(view, depth=depth)], cloud).vertices.points
    assert len(points) > 1000 and distance_to_room(points).max() < 0.3


def test_voxels_grow_to_bound_the_memory(open3d, monkeypatch):
    views, cloud = list(room_result().views[:2]), room_result().clouds[0]
    fine = tsdf.fuse_mesh(views, cloud)
    monkeypatch.setattr(tsdf, "MAX_CELLS", 30)
    assert 0 < len(tsdf.fuse_mesh(views, cloud).faces) < len(fine.faces) / 2


def test_no_depth_gives_a_warning_and_a_users_mesh_stays(tmp_path, open3d):
    view = room_result().views[0]
    for depth, cause in ((None, "no depth maps"), (0 * view.depth, "too sparse")):
        (warning,) = write_mesh(
            tmp_path, replace(room_result(), views=(replace(view, depth=depth),))
        )
        assert cause in warning and not list(tmp_path.iterdir())
    (tmp_path / "mesh.glb").write_text("mine")
    with pytest.raises(Ec3rError, match=r"mesh\.glb is not from a run"):
        write_mesh(tmp_path, replace(room_result(), views=(view,)))


@pytest.mark.parametrize(
    ("error", "remedy"),
    [
        (ModuleNotFoundError("no module", name="open3d"), r"pip install 'ec3r-jax\[mesh\]'"),
        (ImportError("libusb-1.0.so.0: cannot open", name="pybind"), "apt install libusb-1.0-0"),
    ],
)
def test_an_unusable_open3d_says_what_to_install(monkeypatch, error, remedy):
    real = builtins.__import__

    def failing(name, *args, **kwargs):
        if name == "open3d":
            raise error
        return real(name, *args, **kwargs)

    monkeypatch.setattr(builtins, "__import__", failing)
    with pytest.raises(Ec3rError, match=remedy):
        check_mesh()


@pytest.mark.parametrize("masked", [False, True])
def test_a_hole_in_a_wall_is_filled_unless_it_is_masked(open3d, masked):
    view, cloud = room_result().views[0], room_result().clouds[0]
    hole = np.zeros(view.depth.shape, bool)
    hole[14:26, 60:76] = True
    pose = view.world_from_camera
    middle = pose[:3, :3] @ view.camera.rays(np.array([[68.0, 20]]))[0] * view.depth[20, 68]
    view = replace(view, depth=view.depth * ~hole, mask=~hole if masked else None)
    points = tsdf.fuse_mesh([view] * 3, cloud).vertices.points
    assert (KDTree(points).query(middle + pose[:3, 3])[0] > 0.08) == masked


def test_a_filled_wall_does_not_carve_what_one_view_saw_before_it(open3d):
    view, cloud = room_result().views[0], room_result().clouds[0]
    patch = np.zeros(view.depth.shape, bool)
    patch[14:26, 60:76] = True
    blind = replace(view, depth=view.depth * ~patch)
    seeing = replace(view, depth=np.where(patch, 0.9, 1) * view.depth)
    local = view.camera.rays(np.array([[68.0, 20]])) * seeing.depth[20, 68]
    points = tsdf.fuse_mesh([seeing, *[blind] * 5], cloud).vertices.points
    assert KDTree(points).query(transformed(view.world_from_camera, local))[0] < 0.05


def test_a_small_plane_takes_the_normal_of_a_larger_one_that_is_nearly_parallel():
    def sheet(side, slope, height):
        x, y = np.mgrid[:side:0.5, :side:0.5].reshape(2, -1)
        return np.c_[x, y, height + slope * x]

    points = np.vstack([sheet(30, 0, 0), sheet(12, 0.1, 20), sheet(12, 1, 50)])
    equations = planes.find_tiles(points, 1.0).equations
    np.testing.assert_allclose(sorted(np.abs(equations[:, 2])), [0.5**0.5, 1, 1], atol=1e-3)
    assert np.isclose(np.abs(equations[:, 3]), 20.6, atol=0.2).sum() == 1


def test_a_table_is_not_tilted_towards_a_sparse_counter_that_is_a_little_lower():
    x, y = np.mgrid[:20:0.2, :20:0.2].reshape(2, -1)
    table = np.c_[x, y, np.full_like(x, 0.5)]
    counter = table[(x < 10)][::23] + np.array([25, 0, 0.9])
    (normal, *_) = planes.find_tiles(np.vstack([table, counter]), 1.0).equations[:, :3]
    assert np.degrees(np.arccos(abs(normal[2]))) < 0.2


def test_what_more_views_see_through_than_measure_is_dropped(open3d):
    view, cloud = room_result().views[0], room_result().clouds[0]
    depth = view.depth.copy()
    depth[14:30, 50:76] *= 0.6
    local = view.camera.rays(np.array([[63.0, 22]])) * depth[22, 63]
    phantom, fooled = transformed(view.world_from_camera, local), replace(view, depth=depth)
    for views, kept in (([fooled, view, view], False), ([fooled, fooled, view], True)):
        points = tsdf.fuse_mesh(views, cloud).vertices.points
        assert (KDTree(points).query(phantom)[0] < 0.05) == kept


@pytest.mark.parametrize(("tilt", "filled"), [(0, True), (25, False)])
def test_one_view_fills_a_floor_and_no_other_plane(open3d, tilt, filled):
    view, views, points = room_result().views[0], [], []
    rays = view.camera.rays(np.indices(view.depth.shape, float)[::-1].transpose(1, 2, 0))
    normal = Rotation.from_euler("z", tilt, degrees=True).apply([0, 1, 0])
    middle = np.array([0, 1 / normal[1], 0.6 / normal[1]])
    for yaw in (0, -90):
        pose = np.eye(4)
        pose[:3, :3] = Rotation.from_euler("YX", [yaw, -60], degrees=True).as_matrix()
        depth = np.float32(1 / (rays @ pose[:3, :3].T @ normal))
        seen = transformed(pose, rays * depth[..., None])
        depth[np.linalg.norm(seen - middle, axis=-1) < 0.15] = 0
        views.append(replace(view, depth=depth, world_from_camera=pose, image=0 * view.image + 128))
        points.append(seen[depth > 0])
    cloud = Cloud(np.vstack(points), np.zeros((sum(map(len, points)), 3), np.uint8))
    gap = KDTree(tsdf.fuse_mesh(views, cloud).vertices.points).query(middle)[0]
    assert (gap < 0.05) == filled
