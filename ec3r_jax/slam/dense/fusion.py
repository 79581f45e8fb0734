"""Depth maps to one cloud: each point is checked against other views, then kept in one of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import jax
import numpy as np
from jaxtyping import Float

from ec3r_jax.runtime.arrays import Keep
from ec3r_jax.runtime.progress import counting
from ec3r_jax.runtime.threads import in_threads, streamed
from ec3r_jax.settings import Detail
from ec3r_jax.slam.dense import merging
from ec3r_jax.slam.dense.agreement import cross_check, keep_nearest
from ec3r_jax.slam.dense.grid import (
    Lens,
    Others,
    cached,
    gather_others,
    grid_image,
    grid_mask,
    grid_shape,
    make_lenses,
)
from ec3r_jax.slam.dense.neighbours import CHECK_VIEWS, MAX_SAMPLES, check_views, find_overlaps
from ec3r_jax.slam.results import Cloud, View

MIN_CONFIDENCE = (8.0, 40.0)
"""Bounds on the confidence that a fused point needs, which follows that of the maps."""
DEFAULT_CONFIDENCE = 100.0
"""For a depth map that comes without one."""


class Plan(NamedTuple):
    groups: dict[int, tuple[list[int], Others]]
    """For each view that has points, its check views as `gather_others` gives them."""
    needed: np.float32
    """The confidence that a fused point needs."""
    spacing: float
    """The size of a pixel at the usual depth."""


def fuse(
    views: Sequence[View], keep: Keep = np.asarray, detail: Detail = "medium"
) -> tuple[list[View], Cloud]:
    """The views with only the depth that others confirm, and their cloud in the world frame."""
    chosen = [i for i, view in enumerate(views) if view.depth is not None]
    everyone, views = list(views), [views[i] for i in chosen]
    if not views:
        return everyone, merging.merged([], keep, 0)
    shape = grid_shape(views[0], detail)
    lenses = make_lenses(views, shape)
    checked, (groups, _, spacing) = _checked(views, lenses, keep)
    inverses = cached(lambda i: jax.device_put(reciprocal(np.asarray(checked[i].depth))), shape)

    def own_points(i: int) -> tuple[merging.Rows, merging.Cubes]:
        inverse = kept = np.asarray(inverses(i))
        if i in groups:
            slots, others = groups[i]
            theirs, later = [*map(inverses, slots)], np.array(slots, np.float32) - i
            kept = np.asarray(keep_nearest(inverse, lenses[i].rays, theirs, others, later))
        image = grid_image(views[i], shape)
        return merging.points_of(checked[i], lenses[i], inverse, kept > 0, image, spacing)

    parts = streamed(counting("fusing", views, own_points), range(len(views)))
    for index, view in zip(chosen, checked, strict=True):
        everyone[index] = view
    return everyone, merging.merged(parts, keep, math.prod(shape))


def _checked(views: list[View], lenses: list[Lens], keep: Keep) -> tuple[list[View], Plan]:
    shape = lenses[0].shape
    maps = cached(lambda i: jax.device_put(resample(views[i], shape)), shape)
    groups, needed, _ = plan = plan_fusion(views, lenses, lambda i: np.asarray(maps(i)))

    def check(i: int) -> View:
        inverse, confidence = np.zeros((2, *shape), np.float32)
        if i in groups:
            slots, others = groups[i]
            found = cross_check(maps(i), lenses[i].rays, [*map(maps, slots)], others, needed)
            inverse, confidence = map(np.asarray, found)
        return replace(views[i], depth=keep(reciprocal(inverse)), confidence=keep(confidence))

    backwards = range(len(views))[::-1]  # The last maps are still in the cache.
    return in_threads(counting("checking depth", views, check), backwards)[::-1], plan


def plan_fusion(views: list[View], lenses: list[Lens], maps: Callable[[int], np.ndarray]) -> Plan:
    """`maps` gives what `resample` does, by a view's index."""
    step = max(lenses[0].shape) // 80 + 1

    def sampled(i: int) -> tuple[np.ndarray, np.ndarray]:
        inverse, confidence = maps(i)
        points = lift(lenses[i].rays, inverse, step)
        few = points[:: len(points) // MAX_SAMPLES + 1].copy()
        return few, confidence[:: 2 * step, :: 2 * step].flatten()

    every, confidences = zip(*in_threads(sampled, range(len(views))), strict=True)
    samples = {i: points for i, points in enumerate(every) if len(points)}
    groups = {
        i: gather_others(views, lenses, i, check_views(overlap), CHECK_VIEWS)
        for i, overlap in find_overlaps(views, lenses, samples)
    }
    footprints = [points[:, 2] / lenses[i].camera.focal for i, points in samples.items()]
    spacing = float(np.median(np.concatenate(footprints))) if samples else 1.0
    return Plan(groups, _needed_confidence(np.concatenate(confidences)), spacing)


def _needed_confidence(confidence: np.ndarray) -> np.float32:
    """Lower for footage with little parallax, so that it gives a rough cloud and not none."""
    usual = np.median(confidence[confidence > 0]) if confidence.any() else 0
    return np.float32(np.clip(0.8 * usual, *MIN_CONFIDENCE))


def resample(view: View, shape: tuple[int, int]) -> Float[np.ndarray, "2 h w"]:
    """Inverse depth and confidence on the grid, never interpolated across an edge or a hole."""
    depth = np.asarray(view.depth, np.float32)
    confidence = np.asarray(DEFAULT_CONFIDENCE if view.confidence is None else view.confidence)
    known = (depth > 0) & np.isfinite(depth) & (confidence > 0)
    if view.mask is not None:
        known &= grid_mask(view, depth.shape)
    confidence = np.where(known, np.minimum(confidence, 1e4), 0).astype(np.float32)
    if depth.shape == shape:
        return np.stack([1 / np.where(known, depth, np.inf), confidence])
    inverse = 1 / np.where(known, depth, np.nan)
    smooth = cv2.resize(inverse, shape[::-1], interpolation=cv2.INTER_LINEAR)
    nearest, confidence = (
        cv2.resize(values, shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
        for values in (np.nan_to_num(inverse), confidence)
    )
    return np.stack(
        [np.where(np.abs(smooth - nearest) < 0.02 * nearest, smooth, nearest), confidence]
    )


def reciprocal(values: np.ndarray) -> np.ndarray:
    return 1 / np.where(values > 0, values, np.inf)


def lift(rays: np.ndarray, inverse: np.ndarray, step: int = 1) -> Float[np.ndarray, "n 3"]:
    """The points of every `step`-th row and column that have a depth, in the camera's frame."""
    (x, y), inverse = rays[:, ::step, ::step], inverse[::step, ::step]
    known = inverse > 0
    return np.stack([x[known], y[known], np.ones_like(x[known])], 1) / inverse[known, None]
