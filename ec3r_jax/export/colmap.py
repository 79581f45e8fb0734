"""A COLMAP project: images, and a binary model in sparse/0."""

import struct
from collections.abc import Iterator

import numpy as np

from ec3r_jax.export.photos import PhotoCamera, image_name, photo_camera, photo_files
from ec3r_jax.export.segment import Segment
from ec3r_jax.export.tracks import Tracks, find_tracks
from ec3r_jax.io.files import Files
from ec3r_jax.io.trajectory import pose_rows
from ec3r_jax.slam.results import View

_PINHOLE, _OPENCV = 1, 4
_KEYPOINT = np.dtype([("pixel", "<f8", 2), ("point", "<i8")])


def colmap_files(segment: Segment) -> Files:
    """COLMAP numbers cameras, images and points from 1."""
    views = segment.views()
    cameras = [photo_camera(segment, view) for view in views]
    ids = {camera: number for number, camera in enumerate(dict.fromkeys(cameras), 1)}
    tracks = find_tracks(views)
    starts = np.searchsorted(tracks.view, np.arange(len(views) + 1))
    zoom = np.divide([c[:2] for c in cameras], [v.image.shape[1::-1] for v in views])[tracks.view]
    keypoints = np.rec.fromarrays([zoom * (tracks.pixels + 0.5), tracks.point + 1], _KEYPOINT)
    images = (
        _image(number, view, ids[cameras[number]], keypoints[starts[number] : starts[number + 1]])
        for number, view in enumerate(views)
    )
    errors = np.linalg.norm(zoom * tracks.residual, axis=1)
    yield "sparse/0/cameras.bin", _counted(_camera(*item) for item in ids.items())
    yield "sparse/0/images.bin", _counted(images)
    yield "sparse/0/points3D.bin", _counted(_points(views, tracks, starts, errors))
    yield from photo_files(segment)


def _counted(records: Iterator[bytes]) -> bytes:
    parts = list(records)
    return b"".join([struct.pack("<Q", len(parts)), *parts])


def _camera(camera: PhotoCamera, camera_id: int) -> bytes:
    if camera.k1 == camera.k2 == 0:
        return struct.pack("<IiQQ4d", camera_id, _PINHOLE, *camera[:6])
    return struct.pack("<IiQQ8d", camera_id, _OPENCV, *camera, 0, 0)


def _image(number: int, view: View, camera_id: int, keypoints: np.ndarray) -> bytes:
    x, y, z, *xyz, w = pose_rows(np.linalg.inv(view.world_from_camera)[None])[0]
    head = struct.pack("<I7dI", number + 1, w, *xyz, x, y, z, camera_id)
    name = image_name(number).encode() + b"\0"
    return head + name + struct.pack("<Q", len(keypoints)) + keypoints.tobytes()


def _points(
    views: list[View], tracks: Tracks, starts: np.ndarray, errors: np.ndarray
) -> Iterator[bytes]:
    colours = np.zeros((len(tracks.points), 3), np.uint8)
    for view, start, stop in zip(views, starts, starts[1:], strict=False):
        last = np.subtract(view.image.shape[1::-1], 1)
        x, y = np.rint(tracks.pixels[start:stop].clip(0, last)).astype(int).T
        colours[tracks.point[start:stop]] = np.asarray(view.image)[y, x]
    order, lengths = np.argsort(tracks.point, kind="stable"), np.bincount(tracks.point)
    elements = np.stack([tracks.view[order] + 1, order - starts[tracks.view[order]]], 1)
    mean_errors, ends = np.bincount(tracks.point, errors) / lengths, np.cumsum(lengths)
    for i, (point, length, end) in enumerate(zip(tracks.points, lengths, ends, strict=True)):
        head = struct.pack("<Q3d3BdQ", i + 1, *point, *colours[i], mean_errors[i], length)
        yield head + elements[end - length : end].astype("<u4").tobytes()
