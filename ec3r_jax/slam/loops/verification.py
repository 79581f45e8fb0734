"""Geometric verification of a pair of keyframes, for loops and relocalisation alike."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ec3r_jax.arrays import Bulk, scaling
from ec3r_jax.compilation import jit
from ec3r_jax.features.base import coherent
from ec3r_jax.geometry.two_view import homography_ransac
from ec3r_jax.settings import Params
from ec3r_jax.slam.frontend.tracking import KNOWN, SparseMap, pose_against
from ec3r_jax.slam.mapping.keyframes import Keyframe, Keyframes, Link
from ec3r_jax.slam.mapping.landmarks import usual_depths

MAX_SOUGHT = 1024
MIN_BREADTH = 0.17
"""Matches in a narrower strip of the image fit poses that are tens of degrees apart."""

_homography_ransac: Callable[..., Any] = jit(homography_ransac)


def best_link(
    params: Params,
    key: jax.Array,
    keyframes: Keyframes,
    pairs: list[tuple[int, int]],
    homography: bool,
    enough: float = 1.0,
) -> Link | None:
    """The one with the most inliers. An inlier ratio above `enough` ends the search."""
    links = []
    for pair in dict.fromkeys(pairs):
        if link := verify(params, key, keyframes, *pair, homography):
            links.append(link)
            if link.inlier_ratio > enough:
                break
    return max(links, key=lambda link: len(link.slots), default=None)


def verify(
    params: Params,
    key: jax.Array,
    keyframes: Keyframes | list[Keyframe],
    keyframe: int,
    earlier: int,
    homography: bool,
) -> Link | None:
    """The link between two keyframes, if enough of their matches fit a pose or a `homography`.

    The homography is the paper's test. It refuses true loops that have parallax.
    """
    new, old = keyframes[keyframe], keyframes[earlier]
    nearest, matched = match(old.descriptors, old.points, new.descriptors, new.points)
    pixels = new.points.pixels[nearest]
    if matched.sum() < params.loop_inliers:
        return None
    pose, inliers = pose_against(params, key, old.points, pixels, matched, np.eye(4))
    supporters = inliers
    if homography:
        camera = old.points.camera
        rays, limit = map(camera.rays, (old.points.pixels, pixels)), params.inlier_pixels
        supporters = np.asarray(
            _homography_ransac(key, *rays, matched, limit / camera.focal).inliers
        )
    ratio = supporters.sum() / matched.sum()
    if inliers.sum() < params.loop_inliers or ratio <= params.loop_ratio:
        return None
    if breadth(pixels[inliers], new.image.shape) < MIN_BREADTH:
        return None
    slots, earlier_slots = nearest[inliers], np.flatnonzero(inliers)
    scale = relative_scale(new.points, old.points, slots, earlier_slots, pose)
    return Link(keyframe, earlier, slots, earlier_slots, scaling(scale) @ pose, float(ratio))


def match(
    descriptors: Bulk, points: SparseMap, other_descriptors: Bulk, other_points: SparseMap
) -> tuple[np.ndarray, np.ndarray]:
    """For each point its nearest among the others, and whether the two are a plausible match.

    Only the `MAX_SOUGHT` most confident are sought, so the cost is linear in the slots.
    """
    merit = np.where(points.track >= 0, points.confidence, -1)
    sought = np.sort(np.argsort(-merit, kind="stable")[: min(MAX_SOUGHT, np.sum(merit >= 0))])
    among = np.flatnonzero(other_points.track >= 0)
    nearest, matched = np.zeros(len(merit), np.int32), np.zeros(len(merit), bool)
    if not (len(sought) and len(among)):
        return nearest, matched
    ours, theirs = (np.asarray(d, np.float32) for d in (descriptors, other_descriptors))
    cosine = ours[sought] @ theirs[among].T
    best = cosine.argmax(1)
    mutual = np.flatnonzero(cosine[np.arange(len(best)), best] >= cosine.max(0)[best])
    nearest[sought] = among[best]
    matched[sought[mutual[np.unique(best[mutual], return_index=True)[1]]]] = True
    matched[matched] = coherent(points.pixels[matched], other_points.pixels[nearest[matched]])
    return nearest, matched


def breadth(pixels: np.ndarray, shape: tuple[int, ...]) -> float:
    """The share of the image that an evenly filled strip spans, if it is as narrow as `pixels`."""
    if len(pixels) < 3:
        return 0.0
    return float(12 * np.linalg.eigvalsh(np.cov((pixels / shape[1::-1]).T))[0].clip(0)) ** 0.5


def relative_scale(
    new: SparseMap, old: SparseMap, slots: np.ndarray, earlier_slots: np.ndarray, pose: np.ndarray
) -> float:
    """The new keyframe's unit of depth over the old one's."""
    camera, pixels, _, depth, confidence = old
    z = (camera.rays(pixels) * depth[:, None] @ pose[2, :3] + pose[2, 3])[earlier_slots]
    both = (np.minimum(confidence[earlier_slots], new.confidence[slots]) >= KNOWN) & (z > 0)
    if both.sum() >= 8:
        return float(np.median(new.depth[slots[both]] / z[both]))
    ours, theirs = (usual_depths(p.depth[None], p.confidence[None]) for p in (new, old))
    return float(ours[0] / theirs[0])
