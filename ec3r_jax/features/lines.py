"""Straight edges in an image."""

import cv2
import numpy as np
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components

from ec3r_jax.features.base import Image
from ec3r_jax.runtime.arrays import Bulk

Segments = Float[np.ndarray, "m 2 2"]
"""Two ends each, in pixels. Their order says which side is the darker."""

AREA = 320 * 240
"""They are sought at about this size, where blur and noise break fewer of them."""
MIN_LENGTH, GAP, STRAIGHT, RIM = 0.04, 0.03, 0.002, 0.02
"""Shares of the image's longer side: the shortest, what may lie between two parts of one along it
and across it, and the margin in which an edge is taken for the frame's own."""
_LIFT = (255 * np.linspace(0, 1, 256) ** 0.6).astype(np.uint8)


def straight_edges(image: Image, mask: Bulk | None = None) -> Segments:
    """The longest first, by LSD (von Gioi et al., 2010)."""
    size, side = np.array(image.shape[1::-1]), max(image.shape[:2])
    scale = min(1, (AREA / size.prod()) ** 0.5)
    detector = cv2.createLineSegmentDetector(cv2.LSD_REFINE_STD, scale, 0.6, 1.0)
    found = detector.detect(cv2.LUT(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), _LIFT))[0]
    ends = np.reshape([] if found is None else found, (-1, 2, 2)) + 0.5 / scale - 0.5
    is_rim = ((ends < RIM * side).all(1) | (ends > size - RIM * side).all(1)).any(1)
    ends = _joined(ends[~is_rim & (lengths(ends) > MIN_LENGTH * side / 2)], side)
    if mask is not None:
        clear = cv2.erode(np.asarray(mask, np.uint8), np.ones((9, 9), np.uint8))
        x, y = ends.mean(1).clip(0, size - 1).astype(int).T
        ends = ends[clear[y, x] > 0]
    ends = ends[lengths(ends) > MIN_LENGTH * side]
    return ends[np.argsort(-lengths(ends), kind="stable")]


def lengths(ends: Float[np.ndarray, "*m 2 2"]) -> Float[np.ndarray, " *m"]:
    return np.linalg.norm(ends[..., 1, :] - ends[..., 0, :], axis=-1)


def against(ends: Float[np.ndarray, "*m 2 2"], others: Float[np.ndarray, "*m 2 2"]) -> np.ndarray:
    """Each of two ends as a complex number: how far along the other segment, and how far across."""
    ours, theirs = ends @ [1, 1j], others @ [1, 1j]
    way = theirs[..., 1:] - theirs[..., :1]
    return (ours - theirs[..., :1]) * (way.conj() / (abs(way) + 1e-30))


def _joined(ends: Segments, side: int) -> Segments:
    """The parts of one edge become one segment."""
    own, length = against(ends[:, None], ends[None]), lengths(ends)
    is_next = (own.real[..., 0] < length + GAP * side) & (own.real[..., 1] > -GAP * side)
    is_part = (abs(own.imag) < STRAIGHT * side).all(-1) & (own.real[..., 1] > own.real[..., 0])
    count, edge = connected_components(is_next & is_part & (length[:, None] <= length))
    found = np.zeros((count, 2, 2))
    for number in range(count):
        parts, weight = ends[edge == number], length[edge == number]
        middle, way = weight @ parts.mean(1) / weight.sum(), weight @ (parts[:, 1] - parts[:, 0])
        way /= np.linalg.norm(way)
        along = (parts - middle) @ way
        found[number] = middle + np.outer([along.min(), along.max()], way)
    return found
