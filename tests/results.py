"""Results made from exact renders of the room, and a check of a run's COLMAP export."""

import json
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import cv2
import numpy as np

from ec3r_jax.cli import main
from ec3r_jax.evaluation import room
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.io import read_run, write_run
from ec3r_jax.slam.captures import Calibration
from ec3r_jax.slam.results import Cloud, Intrinsics, Loop, PoseGraph, Result, View

VIEWS = 8


def pixel_grid(width, height):
    return np.indices((height, width), np.float32)[::-1].transpose(1, 2, 0)


def seen(pose, camera, width, height):
    """The room's image and depth through a camera with distortion, and each pixel's point."""
    rays = camera.rays(pixel_grid(width, height))
    wide = Camera.centred(float(camera.focal), 2 * width, 2 * height)
    image, depth = room.render(pose, float(camera.focal), 2 * width, 2 * height)
    at = np.ascontiguousarray(wide.project(rays), np.float32)
    image, depth = (cv2.remap(x, at, None, cv2.INTER_LINEAR) for x in (image, depth))
    return image, depth, (rays * depth[..., None]) @ pose[:3, :3].T + pose[:3, 3]


@cache
def room_result(width=128, height=96, count=VIEWS):
    """Every other frame is a view, through a barrel lens. Keypoints are exact."""
    rng = np.random.default_rng(0)
    camera = Camera.on_host(0.75 * width, [0.48 * width, 0.52 * height], [-0.15, 0.03])
    poses = room.loop_path(120)[: 2 * count]
    frames = [seen(pose, camera, width, height) for pose in poses[::2]]
    marks = rng.permutation(frames[count // 2][2].reshape(-1, 3))[: 2 * width]
    descriptors = rng.normal(size=(len(marks), 8)).astype(np.float32)
    descriptors /= np.linalg.norm(descriptors, axis=1, keepdims=True)
    views = []
    for i, (pose, (image, depth, _)) in enumerate(zip(poses[::2], frames, strict=True)):
        local = (marks - pose[:3, 3]) @ pose[:3, :3]
        pixels = camera.project(local).astype(np.float32)
        inside = ((pixels > 0) & (pixels < (width - 1, height - 1))).all(1)
        z = np.float32(inside * local[:, 2])
        view = View(image, pose, camera, pixels * inside[:, None], z, np.float32(100 * inside))
        landmark = np.where(inside, np.arange(len(marks)), -1)
        view = replace(view, landmark=landmark, descriptors=descriptors, frame=2 * i, time=i / 15)
        views.append(replace(view, depth=depth, confidence=600 / depth))
    cloud = Cloud(
        np.concatenate([points.reshape(-1, 3) for *_, points in frames], dtype=np.float32),
        np.concatenate([view.image.reshape(-1, 3) for view in views]),
        np.concatenate([view.confidence.ravel() for view in views]),
    )
    nodes = poses[:3] * np.array([[1, 1, 1, 1], [2, 2, 2, 1], [0.5, 0.5, 0.5, 1]])[:, None]
    ends = np.array([[0, 1], [1, 2], [2, 0]])
    root = rng.normal(size=(3, 7, 7))
    measured = np.linalg.inv(nodes[ends[:, 0]]) @ nodes[ends[:, 1]]
    lens = np.hstack(camera).tolist()
    return Result(
        times=np.arange(2 * count) / 30,
        world_from_camera=poses,
        segment=np.zeros(2 * count, int),
        is_keyframe=np.arange(2 * count) % 2 == 0,
        clouds=(cloud,),
        intrinsics=Intrinsics(width, height, lens[0], *lens, True),
        loops=(Loop("global", 2 * count - 2, 0, 90),),
        views=tuple(views),
        graph=PoseGraph(nodes, ends, measured, root.mT @ root + np.eye(7)),
    )


def mixed_result():
    """Tiny, with all that a map may hold: tests/io/run_map_v1 is this one."""
    result, earlier = room_result(16, 12, 2), room_result(12, 16, 2).views[0]
    bare = {"depth": None, "confidence": None, "landmark": None, "descriptors": None}
    earlier = replace(earlier, frame=-1, mask=np.tri(16, 12, dtype=bool), **bare)
    known = Calibration(16, 12, 12.0, 12.5, 7.5, 5.5, (0.1, 0.0, 0.0, 0.01), "fisheye")
    return replace(result, views=(earlier, *result.views), calibration=known)


def check_colmap_export(pycolmap, run, max_error=1.0):
    """Exports a run folder, and returns the model once pycolmap has measured it afresh."""
    assert main(["export", str(run), "--formats", "colmap", "--overwrite"]) == 0
    model = pycolmap.Reconstruction(run / "export/colmap/sparse/0")
    stated = model.compute_mean_reprojection_error()
    model.update_point_3d_errors()
    assert model.compute_mean_reprojection_error() < max_error
    assert abs(model.compute_mean_reprojection_error() - stated) < 1e-3
    views = [view for view in read_run(run).views if view.segment == 0]
    assert model.num_reg_images() == len(views)
    # Dropping observations must not be what makes the error small.
    tracked = sum(((v.landmark >= 0) & (v.keypoint_confidence > 10)).sum() for v in views)
    assert model.compute_num_observations() > 0.7 * tracked > 0
    for number, view in enumerate(views, 1):
        image = model.images[number]
        np.testing.assert_allclose(
            image.projection_center(), view.world_from_camera[:3, 3], 0, 1e-5
        )
        picture = cv2.imread(str(run / "export/colmap/images" / image.name))
        assert picture.shape[:2] == (image.camera.height, image.camera.width)
    return model


def stored_bytes(result):
    """Every file of its run folder, but for the time and memory that it took."""
    with tempfile.TemporaryDirectory() as folder:
        write_run(folder, result, {})
        files = {path.name: path.read_bytes() for path in Path(folder).iterdir()}
    return files | {"run.json": json.loads(files["run.json"]) | {"resources": None}}
