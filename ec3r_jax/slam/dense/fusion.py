"""Depth maps to one cloud: each point is checked against other views, then kept in one of them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ec3r_jax.arrays import AnyArray, Bulk, Keep, joined, transformed
from ec3r_jax.compilation import jit_images
from ec3r_jax.slam.dense.grid import (
    CACHED,
    Others,
    Warp,
    gather_others,
    grid_image,
    grid_shape,
    make_lenses,
    read,
    staged,
    warp,
)
from ec3r_jax.slam.dense.neighbours import MAX_SAMPLES, Overlap, choose, find_overlaps
from ec3r_jax.slam.results import Cloud, View
from ec3r_jax.threads import in_threads

WITNESSES = 10
CONFIRMATIONS = 2
VOTES_PER_OBJECTION = 2
TOLERANCE = 0.01
"""Depths within this relative difference always agree."""
SAME_SURFACE = 0.05
"""The relative difference in depth beyond which two points lie on different surfaces."""
NOISE_FACTOR = 1.2
"""Widens the tolerance for two maps that differ throughout."""
SLOPE_FACTOR = 0.25
"""Widens it on surfaces seen at a grazing angle."""
MIN_CONFIDENCE = (8.0, 30.0)
"""Bounds on the confidence that a fused point needs, which follows that of the maps."""
DEFAULT_CONFIDENCE = 100.0
"""For a depth map that comes without one."""
_TIE_BREAK = 1e-4

Map = Float[Array, "h w"]


def fuse(views: Sequence[View], keep: Keep = np.asarray) -> tuple[list[View], Cloud]:
    """The views with only the depth that others confirm, and their cloud in the world frame."""
    chosen = [i for i, view in enumerate(views) if view.depth is not None]
    everyone, views = list(views), [views[i] for i in chosen]
    if not views:
        return everyone, Cloud(np.empty((0, 3), "f4"), np.empty((0, 3), "u1"), np.empty(0, "f4"))
    shape = grid_shape(views[0])
    lenses = make_lenses(views, shape)
    maps = lru_cache(CACHED)(lambda i: resample(views[i], shape))
    samples, confidences = {}, []
    for i, lens in enumerate(lenses):
        if len(points := lift(lens.rays, maps(i)[0], step=4)):
            samples[i] = points[:: len(points) // MAX_SAMPLES + 1].copy()
        confidences.append(maps(i)[1, ::8, ::8].flatten())
    groups = {
        i: gather_others(views, lenses, i, witnesses(overlap), WITNESSES)
        for i, overlap in find_overlaps(views, lenses, samples)
    }
    needed = _needed_confidence(np.concatenate(confidences))

    def check(i: int) -> View:
        inverse, confidence = np.zeros((2, *shape), np.float32)
        if i in groups:
            slots, others = groups[i]
            theirs = np.stack([maps(j) for j in slots])
            found = cross_check(maps(i), lenses[i].rays, theirs, others, needed)
            inverse, confidence = jax.device_get(found)
        return replace(views[i], depth=keep(reciprocal(inverse)), confidence=keep(confidence))

    checked = in_threads(check, range(len(views)))
    inverses = lru_cache(CACHED)(lambda i: reciprocal(np.asarray(checked[i].depth)))

    def own_points(i: int) -> tuple[Bulk, ...]:
        inverse = inverses(i)
        if i in groups:
            slots, others = groups[i]
            theirs, later = np.stack([inverses(j) for j in slots]), np.array(slots, np.float32) - i
            inverse = np.asarray(keep_nearest(inverse, lenses[i].rays, theirs, others, later))
        pose = np.asarray(views[i].world_from_camera, np.float32)
        points = transformed(pose, lift(lenses[i].rays, inverse))
        colours, confidence = grid_image(views[i], shape), np.asarray(checked[i].confidence)
        return keep(points), keep(colours[inverse > 0]), keep(confidence[inverse > 0])

    parts = zip(*in_threads(own_points, range(len(views))), strict=True)
    for index, view in zip(chosen, checked, strict=True):
        everyone[index] = view
    return everyone, Cloud(*map(joined, parts))


@jit_images
def cross_check(
    own: Float[AnyArray, "2 h w"],
    rays: Float[AnyArray, "2 h w"],
    theirs: Float[AnyArray, "n 2 h w"],
    others: Others,
    needed: Float[AnyArray, ""],
) -> tuple[Map, Map]:
    """Inverse depth and confidence, fused with the views that confirm it; 0 where too few do.

    `own` and `theirs` hold inverse depth and confidence. A view objects to a point if it sees
    through it to a surface behind. The confidences, added in squares, must reach `needed`.
    """
    inverse, confidence = own
    slope = _slope(inverse)

    def look(maps: Array, other: Others) -> tuple[Map, Map]:
        at = warp(other, rays, inverse, inverse.shape)
        return _difference(maps[0], at, inverse), _nearest(maps[1], at)

    def vote(tally: list[Map], witness: tuple[Array, Others]) -> tuple[list[Map], None]:
        error, trust = staged(witness[1].limit > 0, lambda: look(*witness))
        tolerance = (
            jnp.maximum(TOLERANCE, NOISE_FACTOR * _usual_error(error)) + SLOPE_FACTOR * slope
        )
        agrees = jnp.abs(error) < jnp.minimum(tolerance, SAME_SURFACE)
        objects = (trust > 0) & (error < -SAME_SURFACE)
        weights = [jnp.where(agrees, value, 0) for value in (trust**2, trust**2 * error)]
        counts = [flag.astype(jnp.float32) for flag in (trust >= 0, agrees, objects)]
        return [a + b for a, b in zip(tally, counts + weights, strict=True)], None

    tally, _ = jax.lax.scan(vote, [jnp.zeros_like(inverse)] * 5, (theirs, others))
    seen, votes, objections, weight, shift = tally
    weight += confidence**2
    kept = (
        (votes >= jnp.minimum(seen, CONFIRMATIONS))
        & (votes >= VOTES_PER_OBJECTION * objections)
        & (weight >= needed**2)
    )
    fused = inverse * (1 + shift / jnp.maximum(weight, 1))
    return jnp.where(kept, fused, 0), jnp.where(kept & (inverse > 0), jnp.sqrt(weight), 0)


@jit_images
def keep_nearest(
    inverse: Float[AnyArray, "h w"],
    rays: Float[AnyArray, "2 h w"],
    theirs: Float[AnyArray, "n h w"],
    others: Others,
    later: Float[AnyArray, " n"],
) -> Map:
    """Inverse depth, with 0 where a nearer camera holds the same surface in more detail.

    `later` is each other view's index less this one's. The earlier view wins a tie.
    """

    def yield_to(own: Map, witness: tuple[Map, Others, Array]) -> tuple[Map, None]:
        their_inverse, other, offset = witness
        at = warp(other, rays, inverse, inverse.shape)
        same = jnp.abs(_difference(their_inverse, at, inverse)) < SAME_SURFACE
        return jnp.where(same & (at.depth_ratio < jnp.exp(-_TIE_BREAK * offset)), 0, own), None

    return jax.lax.scan(yield_to, inverse, (theirs, others, later))[0]


def _nearest(image: Map, at: Warp) -> Map:
    return jnp.where(at.inside, read(image, jnp.floor(at.x + 0.5), jnp.floor(at.y + 0.5)), jnp.nan)


def _difference(their_inverse: Map, at: Warp, inverse: Map) -> Map:
    """Relative, and negative where their surface is behind the point. NaN outside their view."""
    return (
        _nearest(their_inverse, at) * at.depth_ratio / jnp.where(inverse > 0, inverse, jnp.nan) - 1
    )


def _usual_error(error: Map) -> Float[Array, ""]:
    """The geometric mean of the differences between two maps, where they show the same surface."""
    sizes = jnp.abs(error[::4, ::4])
    close = sizes < 2 * SAME_SURFACE
    logs = jnp.where(close, jnp.log(sizes + 1e-4), 0).sum()
    return jnp.exp(logs / jnp.maximum(close.sum(), 1).astype(jnp.float32))


def _slope(inverse: Map) -> Map:
    """The relative change over two pixels. Taking the lesser side ignores the edges of objects."""
    p = jnp.pad(inverse, 2, "edge")
    across = jnp.minimum(jnp.abs(p[2:-2, 4:] - inverse), jnp.abs(p[2:-2, :-4] - inverse))
    down = jnp.minimum(jnp.abs(p[4:, 2:-2] - inverse), jnp.abs(p[:-4, 2:-2] - inverse))
    return (across + down) / jnp.where(inverse > 0, inverse, 1)


def _needed_confidence(confidence: np.ndarray) -> np.float32:
    """Lower for footage with little parallax, so that it gives a rough cloud and not none."""
    usual = np.median(confidence[confidence > 0]) if confidence.any() else 0
    return np.float32(np.clip(0.8 * usual, *MIN_CONFIDENCE))


def witnesses(overlap: Overlap) -> list[int]:
    """Views that see the same points, best from a little way off, where errors differ."""
    likeness = np.exp(-((overlap.parallax / 0.7) ** 2) - (overlap.zoom / 0.7) ** 2)
    independence = np.clip(overlap.parallax / 0.05, 0.2, 1)
    return choose(overlap.candidates, overlap.visible * likeness * independence, WITNESSES)


def resample(view: View, shape: tuple[int, int]) -> Float[np.ndarray, "2 h w"]:
    """Inverse depth and confidence on the grid, never interpolated across an edge or a hole."""
    depth = np.asarray(view.depth, np.float32)
    confidence = np.asarray(DEFAULT_CONFIDENCE if view.confidence is None else view.confidence)
    known = (depth > 0) & np.isfinite(depth) & (confidence > 0)
    if view.mask is not None:
        mask = np.asarray(view.mask, np.float32)
        known &= cv2.resize(mask, depth.shape[::-1], interpolation=cv2.INTER_AREA) > 0.99
    inverse = 1 / np.where(known, depth, np.nan)
    confidence = np.where(known, np.minimum(confidence, 1e4), 0).astype(np.float32)
    smooth = cv2.resize(inverse, shape[::-1], interpolation=cv2.INTER_LINEAR)
    nearest, confidence = (
        cv2.resize(values, shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
        for values in (np.nan_to_num(inverse), confidence)
    )
    return np.stack(
        [np.where(np.abs(smooth - nearest) < 0.02 * nearest, smooth, nearest), confidence]
    )


def reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def lift(rays: np.ndarray, inverse: np.ndarray, step: int = 1) -> Float[np.ndarray, "n 3"]:
    """The points of every `step`-th row and column that have a depth, in the camera's frame."""
    (x, y), inverse = rays[:, ::step, ::step], inverse[::step, ::step]
    known = inverse > 0
    return np.stack([x[known], y[known], np.ones_like(x[known])], 1) / inverse[known, None]
