"""The smooth trajectory: the tracker's motions end to end, which no loop has corrected."""

import numpy as np
from jaxtyping import Float, Int

from ec3r_jax.slam.frontend.history import History
from ec3r_jax.slam.mapping.keyframes import Keyframes


def odometry(
    history: History,
    keyframes: Keyframes,
    frames: Int[np.ndarray, " n"],
    final: Float[np.ndarray, "n 4 4"],
) -> Float[np.ndarray, "n 4 4"]:
    """Of one segment's frames, from the first of their `final` poses and in the same unit.

    The tracker's unit changes at each keyframe, so each keyframe's motions are scaled to the final
    ones. Where the tracker lost its way, the final poses bridge the gap.
    """
    row_of = {frame: row for row, frame in enumerate(frames.tolist())}
    base = np.array([row_of.get(_tracked_against(history, keyframes, f), -1) for f in row_of])
    base, bridged = np.where(base < 0, np.arange(len(base)) - 1, base), base < 0
    tracked = np.array([history.camera_from_reference[frame] for frame in row_of])
    steps = np.linalg.inv(np.where(bridged[:, None, None], np.eye(4), tracked))
    wanted = np.linalg.inv(final[base]) @ final
    ours, theirs = steps[:, :3, 3] * ~bridged[:, None], wanted[:, :3, 3]
    agreement, size = (np.bincount(base + 1, np.sum(ours * other, 1)) for other in (theirs, ours))
    steps[:, :3, 3] *= (agreement.clip(0) / np.maximum(size, 1e-30))[base + 1, None]
    steps[bridged], poses = wanted[bridged], final.copy()
    for row in range(1, len(poses)):
        poses[row] = poses[base[row]] @ steps[row]
    return poses


def _tracked_against(history: History, keyframes: Keyframes, frame: int) -> int:
    """The frame that was the tracker's reference, or -1."""
    index = history.reference[frame]
    if index < 0 or keyframes[index].frame != frame:
        return keyframes[index].frame if index >= 0 else -1
    follows = index > 0 and keyframes[index - 1].stretch == keyframes[index].stretch
    return keyframes[index - 1].frame if follows else -1
