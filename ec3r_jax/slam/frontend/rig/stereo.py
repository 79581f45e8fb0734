"""Section 2.1 of cuVSLAM: points followed into another camera, by Lucas-Kanade and an NCC check."""

import cv2
import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from ec3r_jax.features.base import Image
from ec3r_jax.geometry.camera import Camera

LEVELS = 5
RADIUS = 5
MIN_CORRELATION = 0.8
COARSE_CORRELATION = 0.6
EPIPOLAR_PIXELS = 1.0
DISPARITY_SIGMA = 0.4
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 20, 0.01)

Pixels = Float[np.ndarray, "n 2"]


def follow_across(
    source: Image, target: Image, pixels: Pixels
) -> tuple[Pixels, Bool[np.ndarray, " n"]]:
    """Where the points are in `target`, and which of them pass the check.

    On a coarse level, a point that fails it takes the flow of the nearest that passes.
    """
    flow, window = np.zeros_like(pixels), (2 * RADIUS + 1,) * 2
    for level, (a, b) in reversed(list(enumerate(_pyramids(source, target)))):
        start, flags = pixels / 2**level, cv2.OPTFLOW_USE_INITIAL_FLOW
        found, held, _ = cv2.calcOpticalFlowPyrLK(
            a, b, start, start + 2 * flow, winSize=window, maxLevel=0, criteria=_STOP, flags=flags
        )
        needed = COARSE_CORRELATION if level else MIN_CORRELATION
        good = (held[:, 0] > 0) & (correlation(a, start, b, found) > needed)
        if good.any():
            flow = (found - start)[good][KDTree(pixels[good]).query(pixels)[1]]
        else:
            flow = 2 * flow
    return found, good


def correlation(a: np.ndarray, at: Pixels, b: np.ndarray, to: Pixels) -> Float[np.ndarray, " n"]:
    """The normalised cross-correlation of the patches around pairs of points."""
    y, x = np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1].reshape(2, -1).astype(np.float32)

    def patches(image: np.ndarray, centres: Pixels) -> np.ndarray:
        values = cv2.remap(image, centres[:, :1] + x, centres[:, 1:] + y, cv2.INTER_LINEAR)
        values = values - values.mean(1, keepdims=True)
        return values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-3)

    return np.sum(patches(a, at) * patches(b, to), 1)


def stereo_depth(
    source: Image, target: Image, pixels: Pixels, camera: Camera, baseline: Float[np.ndarray, "3"]
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Depth and confidence, or 0. `target` is from the same camera, moved by `baseline`."""
    if not len(pixels):
        return np.zeros(0), np.zeros(0)
    found, good = follow_across(source, target, np.ascontiguousarray(pixels, np.float32))
    # A point moves along `slope` by its inverse depth.
    slope = (found - camera.centre) * baseline[2] - camera.focal * baseline[:2]
    length = np.linalg.norm(slope, axis=1) + 1e-9
    along, flow = slope / length[:, None], found - pixels
    disparity = np.sum(flow * along, 1)
    off_line = np.linalg.norm(flow - disparity[:, None] * along, axis=1)
    good &= (off_line < EPIPOLAR_PIXELS) & (disparity > 2 * DISPARITY_SIGMA)
    return good * length / np.where(good, disparity, 1), good * disparity / DISPARITY_SIGMA


def _pyramids(source: Image, target: Image) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each level loses its local mean, and the two cameras' gains are made equal."""
    greys: list[np.ndarray] = [
        cv2.cvtColor(i, cv2.COLOR_RGB2GRAY).astype(np.float32) for i in (source, target)
    ]
    greys[1] *= (greys[0].mean() + 1) / (greys[1].mean() + 1)
    levels: list[tuple[np.ndarray, np.ndarray]] = []
    while len(levels) < LEVELS and min(greys[0].shape) > 2 * RADIUS:
        a, b = (np.clip(g - cv2.blur(g, (15, 15)) + 128.5, 0, 255).astype(np.uint8) for g in greys)
        levels.append((a, b))
        greys = [cv2.pyrDown(grey) for grey in greys]
    return levels
