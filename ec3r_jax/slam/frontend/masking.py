"""Keeps what a mask hides out of the image, the depth and the tracks."""

from dataclasses import replace

import cv2
import numpy as np
from jaxtyping import Bool, Int

from ec3r_jax.features.base import Frame
from ec3r_jax.slam.captures import Capture
from ec3r_jax.slam.frontend.rectification import mask_at

MARGIN = 10
"""In working pixels. It keeps the window that follows a point clear of the mask."""

Dropped = Int[np.ndarray, " k"]
"""The latest track to be dropped from each slot, or -1."""


def concealed(capture: Capture) -> Capture:
    """A smooth fill for the masked pixels, and no depth there. The mask is of the image's size."""
    image, depth, mask = capture.image, capture.depth, capture.mask
    if mask is None or mask.all():
        return capture
    known = mask.astype(np.uint8)
    weighted = cv2.copyTo(cv2.cvtColor(image, cv2.COLOR_RGB2RGBA), known).astype(np.float32)
    fill = cv2.cvtColor(cv2.convertScaleAbs(_spread(weighted)), cv2.COLOR_RGBA2RGB)
    if depth is not None:
        depth = np.where(mask_at(mask, (depth.shape[1], depth.shape[0])), depth, 0)
    return replace(capture, image=cv2.copyTo(image, known, fill), depth=depth)


def drop_tracks(
    frame: Frame, mask: Bool[np.ndarray, "h w"] | None, dropped: Dropped | None
) -> tuple[Frame, Dropped]:
    """The frame without the tracks that are near the mask, or ever were."""
    track = np.asarray(frame.track)
    dropped = np.full_like(track, -1) if dropped is None else dropped
    if mask is not None:
        near = cv2.dilate((~mask).astype(np.uint8), np.ones((2 * MARGIN + 1,) * 2, np.uint8))
        slots = np.flatnonzero(track >= 0)
        pixels = np.rint(np.asarray(frame.pixels)[slots]).astype(int)
        x, y = pixels.clip(0, np.array(mask.shape[::-1]) - 1).T
        slots = slots[near[y, x] > 0]
        dropped = dropped.copy()
        dropped[slots] = track[slots]
    return frame.without(dropped), dropped


def _spread(weighted: np.ndarray) -> np.ndarray:
    """Push-pull: what a pixel's alpha lacks of 255 comes from the next coarser level."""
    height, width = weighted.shape[:2]
    alpha = weighted[..., 3:] / 255
    if max(height, width) <= 2:
        return weighted / np.maximum(alpha, 1e-12)
    coarse = cv2.pyrUp(_spread(cv2.pyrDown(weighted)), dstsize=(width, height))
    coarse *= 1 - alpha
    coarse += weighted
    return coarse
