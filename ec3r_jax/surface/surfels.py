"""A map of surfels: oriented discs, each the weighted mean of the pixels that have seen it."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, Int

from ec3r_jax.slam.dense.grid import Lens, grid_image, grid_shape, make_lenses
from ec3r_jax.slam.results import Cloud, View
from ec3r_jax.surface.depth_maps import landing, resampled

SAME_SURFACE = 0.03
"""A pixel joins a surfel whose depth is within this share of its own,"""
MIN_COSINE = 0.5
"""and whose normal is within this angle."""
GRAZING = 0.25
"""A disc grows as its surface tilts away from the camera, down to this cosine."""
NORMAL_WINDOW = 7
MIN_SIGHTINGS = 2
# A surfel is a row of these columns. Those up to the weight are averaged.
_POINT, _NORMAL, _COLOUR, _WEIGHT, _RADIUS, _SIGHTINGS = np.s_[0:3, 3:6, 6:9, 9, 10, 11]

Rows = Float[np.ndarray, "n 12"]


class Surfels(NamedTuple):
    centres: Cloud
    normals: Float[np.ndarray, "n 3"]
    """Of unit length, towards the cameras."""
    radii: Float[np.ndarray, " n"]


def fuse_surfels(views: Sequence[View]) -> Surfels:
    """Of views that share a world. Where there are several, a surfel needs two to confirm it."""
    dense, store, count = [v for v in views if v.depth is not None], np.empty((0, 12), "f4"), 0
    for view in dense:
        lens = make_lenses([view], grid_shape(view))[0]
        depth, seen = _measure(view, lens)
        matched, pixel = _associate(store[:count], seen, depth, view, lens)
        store[matched] = _merged(store[matched], seen[pixel])
        claimed: np.ndarray = np.zeros(depth.shape, np.uint8)
        claimed.flat[pixel] = 1
        # A crack between surfels that were made from further away is no new surface.
        claimed = cv2.morphologyEx(claimed, cv2.MORPH_CLOSE, np.ones((3, 3), np.uint8))
        new = seen[(claimed.ravel() == 0) & (seen[:, _WEIGHT] > 0)]
        if count + len(new) > len(store):
            store = np.pad(store, ((0, len(store) + len(new)), (0, 0)))
        store[count : count + len(new)], count = new, count + len(new)
    rows = store[:count][store[:count, _SIGHTINGS] >= min(MIN_SIGHTINGS, len(dense))]
    colours, confidence = np.rint(rows[:, _COLOUR]).astype(np.uint8), np.sqrt(rows[:, _WEIGHT])
    return Surfels(Cloud(rows[:, _POINT], colours, confidence), rows[:, _NORMAL], rows[:, _RADIUS])


def _measure(view: View, lens: Lens) -> tuple[np.ndarray, Rows]:
    """The depth on the grid, and a surfel in the world for each pixel, of weight 0 if unknown."""
    shape = lens.rays.shape[1], lens.rays.shape[2]
    depth, confidence = resampled(view, shape)
    rays = np.dstack([*lens.rays, np.ones_like(depth)])
    normals = _normals(rays, depth)
    facing = np.abs(np.sum(normals * rays, -1)) / np.linalg.norm(rays, axis=-1)
    radius = depth / float(lens.camera.focal) / 2**0.5 / np.maximum(facing, GRAZING)
    rotation, centre = view.world_from_camera[:3, :3], view.world_from_camera[:3, 3]
    placed = depth[..., None] * rays @ rotation.T + centre, normals @ rotation.T
    columns = *placed, grid_image(view, shape), confidence**2, radius, np.ones_like(depth)
    return depth, np.dstack(columns).reshape(-1, 12).astype(np.float32)


def _normals(rays: np.ndarray, depth: np.ndarray) -> Float[np.ndarray, "h w 3"]:
    """On a plane, inverse depth is the normal's product with the ray. This fits it in a window."""
    known = (depth > 0).astype(float)
    x, y, rho = rays[..., 0].astype(float), rays[..., 1].astype(float), known / (depth + 1 - known)

    def mean(values: np.ndarray) -> np.ndarray:
        return cv2.blur(known * values, (NORMAL_WINDOW,) * 2) / share

    share = np.maximum(cv2.blur(known, (NORMAL_WINDOW,) * 2), 1e-9)
    mx, my, mr = mean(x), mean(y), mean(rho)
    xx, xy, yy = mean(x * x) - mx * mx + 1e-9, mean(x * y) - mx * my, mean(y * y) - my * my + 1e-9
    xr, yr = mean(x * rho) - mx * mr, mean(y * rho) - my * mr
    a, b = np.stack([yy * xr - xy * yr, xx * yr - xy * xr]) / np.maximum(xx * yy - xy * xy, 1e-18)
    return -_unit(np.dstack([a, b, mr - a * mx - b * my]))


def _associate(
    surfels: Rows, seen: Rows, depth: np.ndarray, view: View, lens: Lens
) -> tuple[Int[np.ndarray, " m"], Int[np.ndarray, " m"]]:
    """Surfels, and the pixel onto which each projects, where the two are the same surface."""
    points, pose = surfels[:, _POINT], view.world_from_camera
    index, pixel, z = landing(points, pose, lens.camera, depth.shape, lens.limit)
    near = np.abs(depth.flat[pixel] - z) < SAME_SURFACE * z
    index, pixel = index[near], pixel[near]
    alike = np.sum(surfels[index, _NORMAL] * seen[pixel, _NORMAL], 1) > MIN_COSINE
    return index[alike], pixel[alike]


def _merged(old: Rows, new: Rows) -> Rows:
    """Weighted by precision. The radius is that of the closest look."""
    rows = old + new
    gain = (new[:, _WEIGHT] / rows[:, _WEIGHT])[:, None]
    rows[:, :_WEIGHT] = old[:, :_WEIGHT] + gain * (new[:, :_WEIGHT] - old[:, :_WEIGHT])
    rows[:, _NORMAL] = _unit(rows[:, _NORMAL])
    rows[:, _RADIUS] = np.minimum(old[:, _RADIUS], new[:, _RADIUS])
    return rows


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-20)
