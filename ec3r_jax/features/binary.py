"""ORB's binary features and their matches, which find a motion that nothing predicts."""

import cv2
import numpy as np
from jaxtyping import Float, Int, UInt8

Codes = UInt8[np.ndarray, "n 32"]
Coded = tuple[Float[np.ndarray, "n 2"], Codes]
"""The pixels of features, and their codes."""
_ROWS = 64
"""So many are compared at once, which a processor's cache holds."""


def coded(orb: cv2.ORB, grey: np.ndarray) -> Coded:
    found, codes = orb.detectAndCompute(grey, None)
    pixels = np.array([point.pt for point in found], np.float32).reshape(-1, 2)
    return pixels, codes if found else np.zeros((0, 32), np.uint8)


def mutual_nearest(ours: Codes, theirs: Codes) -> Int[np.ndarray, "2 m"]:
    """The rows that are each other's nearest by Hamming distance. The first wins a tie."""
    if not (len(ours) and len(theirs)):
        return np.zeros((2, 0), int)
    a, b = (np.ascontiguousarray(codes).view(np.uint64).T.copy() for codes in (ours, theirs))
    distance = np.zeros((len(ours), len(theirs)), np.int16)
    for start in range(0, len(ours), _ROWS):
        for words, others in zip(a[:, start : start + _ROWS], b, strict=True):
            distance[start : start + _ROWS] += np.bitwise_count(words[:, None] ^ others)
    nearest = distance.argmin(1)
    rows = np.flatnonzero(distance.min(1) == distance.min(0)[nearest])
    rows = np.sort(rows[np.unique(nearest[rows], return_index=True)[1]])
    return np.stack([rows, nearest[rows]])
