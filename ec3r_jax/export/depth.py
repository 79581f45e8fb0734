"""Depth and confidence for every view, at its image's size."""

import json
from dataclasses import replace
from functools import partial

import cv2
import numpy as np
from jaxtyping import Float

from ec3r_jax.arrays import transformed
from ec3r_jax.export.segment import Segment
from ec3r_jax.io.files import Files
from ec3r_jax.io.runs.map_file import as_jpeg
from ec3r_jax.slam.dense.fusion import lift, resample
from ec3r_jax.slam.dense.grid import Lens
from ec3r_jax.slam.dense.neighbours import choose, find_overlaps
from ec3r_jax.slam.results import View
from ec3r_jax.surface.depth_maps import landing, resampled, usual_depth, view_lenses

LENDERS = 4


def depth_files(segment: Segment) -> Files:
    """An image and two maps for each view, and views.json with their cameras."""
    views, reach = segment.views(), usual_depth(segment.dense_views())
    lenses = view_lenses(views)
    lenders, records = _lenders(views, lenses, reach), []
    for number, view in enumerate(views):
        if number in lenders:
            points = [_points(views[i], lenses[i]) for i in lenders[number]]
            lent = np.concatenate([np.empty((0, 4)), *points])
            depth, confidence = _splat(lent, view, lenses[number])
            view = replace(view, depth=depth, confidence=confidence)
        depth, confidence = resampled(view, view.image.shape[:2])
        yield f"images/{number:06d}.jpg", as_jpeg(view.image)
        yield f"depth/{number:06d}.npy", partial(np.save, arr=depth)
        yield f"confidence/{number:06d}.npy", partial(np.save, arr=confidence.astype(np.float16))
        records.append({"name": f"{number:06d}", "projected": number in lenders} | _about(view))
    yield "views.json", json.dumps({"format_version": 1, "views": records}, indent=1).encode()


def _about(view: View) -> dict[str, object]:
    focal, cx, cy, k1, k2 = np.hstack(view.camera).tolist()
    return {
        "frame": int(view.frame),
        "time": float(view.time),
        "camera": {"fx": focal, "fy": focal, "cx": cx, "cy": cy, "k1": k1, "k2": k2},
        "world_from_camera": view.world_from_camera.tolist(),
    }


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


def _points(lender: View, lens: Lens) -> Float[np.ndarray, "n 4"]:
    """The lender's points in the world, each with its confidence."""
    inverse, confidence = resample(lender, (lens.rays.shape[1], lens.rays.shape[2]))
    points = transformed(lender.world_from_camera, lift(lens.rays, inverse))
    return np.column_stack([points, confidence[inverse > 0]])


def _splat(points: Float[np.ndarray, "n 4"], view: View, lens: Lens) -> Float[np.ndarray, "2 h w"]:
    """The nearest point in each pixel. A crack between points takes its neighbours' median."""
    height, width = lens.rays.shape[1:]
    pose, limit = view.world_from_camera, 1.1 * lens.limit
    rows, cells, z = landing(points[:, :3], pose, lens.camera, (height, width), limit)
    nearest, maps = np.full(height * width, np.inf), np.zeros((2, height * width), np.float32)
    np.minimum.at(nearest, cells, z)
    front = z == nearest[cells]
    maps[:, cells[front]] = z[front], points[rows[front], 3]
    return np.stack([np.where(m > 0, m, cv2.medianBlur(m, 3)) for m in maps.reshape(2, height, -1)])
