"""A nerfstudio data set: transforms.json, its images and a cloud to start from."""

import json
from functools import partial
from typing import Any

import numpy as np

from ec3r_jax.export.photos import image_name, mask_path, photo_camera, photo_files
from ec3r_jax.export.segment import Segment
from ec3r_jax.io.files import Files
from ec3r_jax.io.ply import write_ply

MAX_POINTS = 300_000
MIN_SPLIT = 10
"""Of fewer images, nerfstudio's own split leaves none to evaluate on."""
_KEYS = ("w", "h", "fl_x", "fl_y", "cx", "cy", "k1", "k2")
_OPENCV_FROM_OPENGL = np.diag([1.0, -1, -1, 1])


def nerfstudio_files(segment: Segment) -> Files:
    """The world is the trajectory's; only the cameras' axes change."""
    views = segment.views()
    cameras = [photo_camera(segment, view) for view in views]
    shared, masked = len(set(cameras)) == 1, any(view.mask is not None for view in views)
    record: dict[str, Any] = {"camera_model": "OPENCV", "ply_file_path": "points.ply"}
    frames = []
    for number, (view, camera) in enumerate(zip(views, cameras, strict=True)):
        frame = {
            "file_path": f"images/{image_name(number)}",
            "transform_matrix": (view.world_from_camera @ _OPENCV_FROM_OPENGL).tolist(),
        }
        (record if shared else frame).update(zip(_KEYS, camera, strict=True), p1=0.0, p2=0.0)
        frames.append(frame | ({"mask_path": mask_path(number)} if masked else {}))
    if len(frames) < MIN_SPLIT:
        paths = [frame["file_path"] for frame in frames]
        record |= {
            "train_filenames": paths,
            "val_filenames": paths[-1:],
            "test_filenames": paths[-1:],
        }
    yield "transforms.json", json.dumps(record | {"frames": frames}, indent=1).encode()
    yield "points.ply", partial(write_ply, cloud=segment.cloud(MAX_POINTS))
    yield from photo_files(segment)
