"""The final pose of each frame, measured against the final points of a keyframe near it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ec3r_jax.settings import Params
from ec3r_jax.slam.frontend import shutter
from ec3r_jax.slam.frontend.history import History
from ec3r_jax.slam.frontend.tracking import KNOWN, SparseMap, pose_against
from ec3r_jax.slam.mapping.keyframes import Keyframe
from ec3r_jax.threads import in_threads


class Reposed(NamedTuple):
    keyframe: int
    camera_from_keyframe: Float[np.ndarray, "4 4"]


def repose(
    params: Params,
    history: History,
    indices: list[int],
    keyframes: dict[int, Keyframe],
    smear: Float[np.ndarray, "n 3 2"],
    focals: Float[np.ndarray, " n"] | None = None,
    travels: bool = True,
) -> dict[int, Reposed]:
    """The frames that can be posed. `smear` is image velocity times readout.

    `focals` are each frame's, if they differ.
    """
    located: Callable[..., tuple] = partial(pose_against, jax.device_put(params), jax.random.key(0))
    located = located if travels else partial(_turned, params)
    one = partial(_repose, params, located, history, keyframes, smear, focals)
    found = in_threads(one, indices)
    return {index: pose for index, pose in zip(indices, found, strict=True) if pose}


def _repose(
    params: Params,
    located: Callable[..., tuple],
    history: History,
    keyframes: dict[int, Keyframe],
    smear: Float[np.ndarray, "n 3 2"],
    focals: Float[np.ndarray, " n"] | None,
    index: int,
) -> Reposed | None:
    """Tries the keyframes before and after a frame."""
    frame, before = history.frame(index), history.reference[index]
    if keyframes[before].frame == index:
        return Reposed(before, np.eye(4))
    guess = history.camera_from_reference[index] @ np.linalg.inv(keyframes[before].node_from_camera)
    height = keyframes[before].image.shape[0]

    def shared(keyframe: Keyframe) -> np.ndarray:
        same = (keyframe.points.track == frame.track) & (frame.track >= 0)
        return same & (frame.score >= params.match_score)

    def merit(option: int) -> float:
        keyframe = keyframes[option]
        known = np.sum(shared(keyframe) & (keyframe.points.confidence >= KNOWN))
        return (known + 1) / abs(keyframe.frame - index) ** 0.5

    def steadied(pixels: np.ndarray, at: int) -> np.ndarray:
        return (pixels - shutter.sweep(smear[at], pixels, height)).astype(np.float32)

    for option in sorted(keyframes.keys() & {before, before + 1}, key=merit, reverse=True):
        keyframe = keyframes[option]
        points = keyframe.points._replace(pixels=steadied(keyframe.points.pixels, keyframe.frame))
        if np.sum(shared(keyframe) & (points.confidence >= KNOWN)) < 2 * params.min_inliers:
            points = _with_borrowed_depths(points)
        start = guess @ keyframe.node_from_camera
        pixels = steadied(frame.pixels, index)
        if focals is not None:
            pixels = points.camera.magnified(pixels, float(points.camera.focal / focals[index]))
        pose, inliers = located(points, pixels, shared(keyframe), start)
        if inliers.sum() >= params.min_inliers:
            return Reposed(option, pose)
    return None


def _with_borrowed_depths(points: SparseMap) -> SparseMap:
    """A track that no other keyframe sees lies about as deep as the measured points around it."""
    known = points.confidence >= KNOWN
    if known.sum() < 3:
        return points
    distance, nearest = KDTree(points.pixels[known]).query(points.pixels, 3)
    around = np.log(points.depth[known][nearest])
    trust = 1 / (0.02 + np.ptp(around, axis=1) + distance[:, 0] / points.camera.focal)
    depth = np.where(known, points.depth, np.exp(np.median(around, 1)))
    confidence = np.where(known, points.confidence, trust)
    return points._replace(depth=depth.astype(np.float32), confidence=confidence.astype(np.float32))


def _turned(
    params: Params, points: SparseMap, pixels: np.ndarray, valid: np.ndarray, _: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `pose_against`, for a camera that stays where it is."""
    rays = np.asarray(points.camera.rays(np.stack([points.pixels, pixels])))
    before, after = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    pose, weight = np.eye(4), valid.astype(float)
    if valid.sum() < params.min_inliers:
        return pose, valid
    for _step in range(6):
        pose[:3, :3] = Rotation.align_vectors(after, before, weight)[0].as_matrix()
        error = points.camera.focal * np.linalg.norm(before @ pose[:3, :3].T - after, axis=1)
        weight = valid / (1 + (error / params.kernel_pixels) ** 2)
    return pose, valid & (error < params.inlier_pixels)
