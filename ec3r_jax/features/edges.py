"""An image's edge pixels, and the corners at which two straight edges meet."""

import cv2
import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from ec3r_jax.features.base import Image, equalised

THRESHOLDS = (50, 120)
MIN_ARM = 15.0
MAX_GAP = 8.0
"""Pixels between the ends of two segments that meet."""
MAX_COSINE = 0.7


def edge_mask(image: Image) -> Bool[np.ndarray, "h w"]:
    """Canny's edges."""
    return (
        cv2.Canny(cv2.GaussianBlur(equalised(image), (0, 0), 1.2), *THRESHOLDS, None, 3, True) > 0
    )


def edge_pixels(mask: Bool[np.ndarray, "h w"]) -> Float[np.ndarray, "n 2"]:
    return np.argwhere(mask)[:, ::-1].astype(np.float32)


def l_shapes(image: Image) -> Float[np.ndarray, "n 3 2"]:
    """Each one's corner, then the far ends of its two arms, clockwise."""
    lines = cv2.createLineSegmentDetector(cv2.LSD_REFINE_NONE, 0.5).detect(equalised(image))[0]
    lines = np.zeros((0, 2, 2), np.float32) if lines is None else lines.reshape(-1, 2, 2)
    lines = lines[np.linalg.norm(lines[:, 0] - lines[:, 1], axis=1) >= MIN_ARM]
    near, far = lines.reshape(-1, 2), lines[:, ::-1].reshape(-1, 2)
    pairs = KDTree(near).query_pairs(MAX_GAP, output_type="ndarray")
    pairs = pairs[np.lexsort(pairs.T)]
    along = (far - near) / np.linalg.norm(far - near, axis=1, keepdims=True)
    pairs = pairs[np.abs(np.vecdot(*along[pairs.T])) < MAX_COSINE]
    first, second = np.where(np.linalg.det(along[pairs]) > 0, pairs.T, pairs.T[::-1])
    gap = np.linalg.det(np.stack([near[second] - near[first], along[second]], 1))
    reach = gap / np.linalg.det(np.stack([along[first], along[second]], 1))
    return np.stack([near[first] + reach[:, None] * along[first], far[first], far[second]], 1)
