"""Rolling shutter: a row that is read late shows the scene after it has moved a little further."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from ec3r_jax.arrays import AnyArray
from ec3r_jax.features.base import Frame


def image_velocity(frames: Iterable[Frame], times: np.ndarray) -> Float[np.ndarray, "n 3 2"]:
    """For each frame, the affine map from (x, y, 1) to motion in pixels per frame interval."""
    interval = np.median(np.diff(times)) if len(times) > 1 else 0.0
    steps = np.full((len(times) + 1, 3, 2), np.nan)
    for i, (a, b) in enumerate(pairwise(frames), 1):
        elapsed = times[i] - times[i - 1]
        shared = (a.track == b.track) & (a.track >= 0)
        if shared.sum() >= 12 and 0 < elapsed < 4 * interval:
            rows = np.c_[(a.pixels[shared] + b.pixels[shared]) / 2, np.ones(shared.sum())]
            motion = (b.pixels[shared] - a.pixels[shared]) * interval / elapsed
            steps[i] = np.linalg.lstsq(rows, motion, rcond=None)[0]
    sides = np.stack([steps[:-1], steps[1:]])
    return np.nansum(sides, 0) / np.maximum(np.isfinite(sides).sum(0), 1)


def sweep(
    velocity: Float[AnyArray, "*n 3 2"], pixels: Float[AnyArray, "*n 2"], height: AnyArray
) -> Float[AnyArray, "*n 2"]:
    """How far a readout of one whole frame interval displaces each pixel from mid-frame."""
    x, y = pixels[..., :1], pixels[..., 1:]
    motion = x * velocity[..., 0, :] + y * velocity[..., 1, :] + velocity[..., 2, :]
    return motion * (y / height - 0.5)
