"""Depth and confidence for every view, at its image's size."""

import json
from dataclasses import replace
from functools import partial
from itertools import groupby

import cv2
import numpy as np
from jaxtyping import Float

from ec3r_jax.arrays import transformed
from ec3r_jax.export.segment import Segment
from ec3r_jax.io.files import Files
from ec3r_jax.io.map_file import as_jpeg
from ec3r_jax.slam.dense.fusion import lift, reciprocal, resample
from ec3r_jax.slam.dense.grid import Lens, grid_shape, make_lenses
from ec3r_jax.slam.dense.neighbours import choose, find_overlaps
from ec3r_jax.slam.records import View

LENDERS = 4
_SURVEYED = 50


def depth_files(segment: Segment) -> Files:
    """An image and two maps for each view, and views.json with their cameras."""
    views, reach = segment.views(), usual_depth(segment.dense_views())
    lenses = view_lenses(views)
    lenders, records = _lenders(views, lenses, reach), []
    for number, view in enumerate(views):
        if number in lenders:
            points = [_points(views[i], lenses[i], view) for i in lenders[number]]
            depth, confidence = _splat(np.concatenate([np.empty((0, 4)), *points]), lenses[number])
            view = replace(view, depth=depth, confidence=confidence)
        depth, confidence = resampled(view, view.image.shape[:2])
        yield f"images/{number:06d}.jpg", as_jpeg(view.image)
        yield f"depth/{number:06d}.npy", partial(np.save, arr=depth)
        yield f"confidence/{number:06d}.npy", partial(np.save, arr=confidence.astype(np.float16))
        records.append({"name": f"{number:06d}", "projected": number in lenders} | _about(view))
    yield "views.json", json.dumps({"format_version": 1, "views": records}, indent=1).encode()


def resampled(view: View, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Depth and confidence, both 0 where unknown or masked, never blended across an edge."""
    inverse, confidence = resample(view, (shape[0], shape[1]))
    return reciprocal(inverse), confidence


def nearest_around(depth: Float[np.ndarray, "h w"]) -> Float[np.ndarray, "h w"]:
    """The least known depth in each 3x3 pixels, or 0."""
    return reciprocal(cv2.dilate(reciprocal(depth), np.ones((3, 3), np.uint8)))


def usual_depth(views: list[View]) -> float:
    """The median over views that have a map; 1 if all of those are empty."""
    maps = (np.asarray(view.depth)[::4, ::4] for view in views[:: len(views) // _SURVEYED + 1])
    known = np.concatenate([depth[(depth > 0) & np.isfinite(depth)] for depth in maps])
    return float(np.median(known)) if len(known) else 1.0


def _about(view: View) -> dict[str, object]:
    focal, cx, cy, k1, k2 = np.hstack(view.camera).tolist()
    return {
        "frame": int(view.frame),
        "time": float(view.time),
        "camera": {"fx": focal, "fy": focal, "cx": cx, "cy": cy, "k1": k1, "k2": k2},
        "world_from_camera": view.world_from_camera.tolist(),
    }


def view_lenses(views: list[View]) -> list[Lens]:
    """Each on a grid of its own image's proportions."""
    runs = groupby(views, grid_shape)
    return [lens for shape, alike in runs for lens in make_lenses(list(alike), shape)]


def _lenders(views: list[View], lenses: list[Lens], reach: float) -> dict[int, list[int]]:
    """For each view without a map, those with one that cover it from the most similar places."""
    has_map = np.array([view.depth is not None for view in views])
    probes = {
        i: lift(lens.rays, np.full(lens.rays.shape[1:], 1 / reach), len(lens.rays[0]) // 16 + 1)
        for i, lens in enumerate(lenses)
        if not has_map[i]
    }
    chosen = {}
    for i, (others, visible, parallax, zoom) in find_overlaps(views, lenses, probes):
        likeness = np.exp(-2 * (parallax + zoom))
        chosen[i] = choose(others, has_map[others, None] * visible * likeness, LENDERS)
    return chosen


def _points(lender: View, lens: Lens, borrower: View) -> Float[np.ndarray, "n 4"]:
    """The lender's points in the borrower's frame, each with its confidence."""
    inverse, confidence = resample(lender, (lens.rays.shape[1], lens.rays.shape[2]))
    pose = np.linalg.inv(borrower.world_from_camera) @ lender.world_from_camera
    points = transformed(pose, lift(lens.rays, inverse))
    return np.column_stack([points, confidence[inverse > 0]])


def _splat(points: Float[np.ndarray, "n 4"], lens: Lens) -> Float[np.ndarray, "2 h w"]:
    """The nearest point in each pixel. A crack between points takes its neighbours' median."""
    height, width = lens.rays.shape[1:]
    x, y, z, _ = points.T
    points = points[(z > 0) & (x * x + y * y <= 1.1 * lens.limit * z * z)]
    pixels = np.rint(lens.camera.project(points[:, :3])).astype(int)
    inside = ((pixels >= 0) & (pixels < (width, height))).all(1)
    cells, points = pixels[inside] @ (1, width), points[inside]
    nearest, maps = np.full(height * width, np.inf), np.zeros((2, height * width), np.float32)
    np.minimum.at(nearest, cells, points[:, 2])
    front = points[:, 2] == nearest[cells]
    maps[:, cells[front]] = points[front, 2:].T
    return np.stack([np.where(m > 0, m, cv2.medianBlur(m, 3)) for m in maps.reshape(2, height, -1)])
