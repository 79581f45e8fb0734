"""The final pose of each frame, measured against the final points of a keyframe near it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ec3r_jax.settings import Params
from ec3r_jax.slam.frontend import shutter
from ec3r_jax.slam.frontend.history import History
from ec3r_jax.slam.frontend.tracking import KNOWN, Location, locate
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
) -> dict[int, Reposed]:
    """The frames that can be posed. `smear` is image velocity times readout."""
    located = partial(locate, jax.device_put(params), jax.random.key(0))
    found = in_threads(partial(_repose, params, located, history, keyframes, smear), indices)
    return {index: pose for index, pose in zip(indices, found, strict=True) if pose}


def _repose(
    params: Params,
    located: Callable[..., Location],
    history: History,
    keyframes: dict[int, Keyframe],
    smear: Float[np.ndarray, "n 3 2"],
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
        start = (guess @ keyframe.node_from_camera).astype(np.float32)
        pixels = steadied(frame.pixels, index)
        pose, inliers = jax.device_get(located(points, pixels, shared(keyframe), start)[:2])
        if inliers.sum() >= params.min_inliers:
            return Reposed(option, pose.astype(np.float64))
    return None
