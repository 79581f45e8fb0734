"""Multi-view stereo: which views get a depth map, from which sources and over which range."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import cv2
import jax
import numpy as np
from jaxtyping import Bool, Float

from ec3r_jax.arrays import Keep
from ec3r_jax.slam.dense.grid import (
    CACHED,
    gather_others,
    grid_image,
    grid_shape,
    make_lenses,
)
from ec3r_jax.slam.dense.neighbours import NEAR_IN_TIME, Overlap, choose, find_overlaps
from ec3r_jax.slam.dense.sweep import sweep
from ec3r_jax.slam.results import View
from ec3r_jax.threads import in_threads

SOURCES = 6
WIDE_SOURCES = 2
"""This many of them are chosen for the wider parallax, which pins down what is far."""
MIN_KEYPOINTS = 8
BEST_PARALLAX, WIDE_PARALLAX = np.radians([4.5, 11.0])
REDUNDANT_PARALLAX = np.radians(2.0)
REVISIT_MERIT = 0.7
"""A view from another pass has more drift against the reference, and other light."""
RANGE_MARGINS = (0.5, 1.4)
"""Factors on the inverse depths of the far and the near keypoints."""


def complete_depth(views: Sequence[View], keep: Keep = np.asarray) -> list[View]:
    """The views, in order of time, with depth and confidence from stereo where they had none.

    A view stays without depth if it has too few keypoints, if no other view sees them with
    parallax, or if one with depth already shows the same.
    """
    views = list(views)
    points = {i: _keypoints(view) for i, view in enumerate(views) if view.depth is None}
    points = {i: local for i, local in points.items() if len(local) >= MIN_KEYPOINTS}
    if not points:
        return views
    shape = grid_shape(views[0])
    lenses = make_lenses(views, shape)
    grey = lru_cache(CACHED)(
        lambda i: cv2.cvtColor(grid_image(views[i], shape), cv2.COLOR_RGB2GRAY)
    )
    has_depth, sources = np.array([view.depth is not None for view in views]), {}
    for i, overlap in find_overlaps(views, lenses, points):
        chosen = choose(overlap.candidates, _merit(overlap, i), SOURCES - WIDE_SOURCES)
        if chosen and not _is_redundant(overlap, chosen, has_depth):
            free = ~np.isin(overlap.candidates, chosen)[:, None]
            wide = choose(
                overlap.candidates, free * _merit(overlap, i, WIDE_PARALLAX), WIDE_SOURCES
            )
            sources[i], has_depth[i] = chosen + wide, True

    def complete(i: int) -> View:
        if i not in sources:
            return views[i]
        slots, others = gather_others(views, lenses, i, sources[i], SOURCES)
        inverse_range = np.percentile(1 / points[i][:, 2], [2, 98]) * RANGE_MARGINS
        images = np.stack([grey(j) for j in slots])
        maps = sweep(grey(i), lenses[i].rays, images, others, inverse_range.astype(np.float32))
        depth, confidence = jax.device_get(maps)
        return replace(views[i], depth=keep(depth), confidence=keep(confidence))

    return in_threads(complete, range(len(views)))


def _keypoints(view: View) -> Float[np.ndarray, "k 3"]:
    """Those with a depth, in the camera's frame."""
    depth = np.asarray(view.keypoint_depth)
    known = (np.asarray(view.keypoint_confidence) > 0) & (depth > 0) & np.isfinite(depth)
    return view.camera.rays(np.asarray(view.pixels)[known]) * depth[known, None]


def _merit(
    overlap: Overlap, reference: int, best: float = BEST_PARALLAX
) -> Float[np.ndarray, "c k"]:
    """Parallax gives precision, but a change of angle or of size spoils the match."""
    ratio = overlap.parallax / best
    likeness = np.exp(-((overlap.zoom / 0.35) ** 2) - (overlap.parallax / 0.5) ** 2)
    revisit = np.abs(overlap.candidates - reference)[:, None] > NEAR_IN_TIME
    merit = overlap.visible * likeness * 2 * ratio / (1 + ratio**2)
    return np.where(revisit, REVISIT_MERIT * merit, merit)


def _is_redundant(overlap: Overlap, sources: list[int], has_depth: Bool[np.ndarray, " n"]) -> bool:
    # Where the camera hardly moves, the limit shrinks, to leave several maps to check each other.
    usual = np.median(overlap.parallax[np.isin(overlap.candidates, sources)])
    limit = min(REDUNDANT_PARALLAX, usual / 2)
    same = overlap.visible & (overlap.parallax < limit) & (overlap.zoom < 2 * limit)
    return bool((same[has_depth[overlap.candidates]].mean(1) > 0.85).any())
