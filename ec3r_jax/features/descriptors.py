"""Upright RootSIFT at one scale, read from orientation maps that all points share."""

import cv2
import numpy as np
from jaxtyping import Float

from ec3r_jax.features.base import Image

CELL = 12.0
"""Pixels. A descriptor has 4x4 cells of 8 orientations."""
CLIP = 0.2
_ANGLES = np.arange(4) * np.pi / 4
_AXES = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], 1).astype(np.float32)
_GRID = CELL * (np.mgrid[:4, :4][::-1].reshape(2, -1) - 1.5).astype(np.float32)
_FALLOFF = np.exp(-np.sum(_GRID**2, 0) / (8 * CELL**2))[:, None]


def root_sift(image: Image, pixels: Float[np.ndarray, "k 2"]) -> Float[np.ndarray, "k 128"]:
    """Turned to their own gradient, all corners would look alike."""
    grey = cv2.pyrDown(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)).astype(np.float32)
    half = cv2.GaussianBlur(grey, (0, 0), 0.85)
    slopes = [cv2.Sobel(half, -1, dx, 1 - dx, ksize=1) for dx in (1, 0)]
    # A gradient counts in a bin for as much as it lies within 45 degrees of the bin's axis.
    floor = cv2.magnitude(slopes[0], slopes[1]) * np.float32(0.5**0.5)
    along = [cos * slopes[0] + sin * slopes[1] for cos, sin in _AXES]
    x, y = ((pixels[:, axis, None] + _GRID[axis]).astype(np.float32) / 4 for axis in range(2))
    bins = []
    for sign in (1, -1):
        maps = cv2.merge([cv2.pyrDown(np.maximum(sign * a - floor, 0)) for a in along])
        pooled = cv2.GaussianBlur(maps, (0, 0), 0.37 * CELL / 4, borderType=cv2.BORDER_CONSTANT)
        bins.append(cv2.remap(pooled, x, y, cv2.INTER_LINEAR))
    histograms = (np.concatenate(bins, -1) * _FALLOFF).reshape(len(pixels), -1)
    histograms = np.minimum(histograms, CLIP * np.linalg.norm(histograms, axis=1, keepdims=True))
    return np.sqrt(histograms / np.maximum(histograms.sum(1, keepdims=True), 1e-6))
