"""Where points are likely to have gone: VITAMIN-E's dominant flow, and the parallax it leaves."""

from typing import NamedTuple

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ec3r_jax.features.binary import coded, mutual_nearest
from ec3r_jax.runtime.arrays import AnyArray
from ec3r_jax.runtime.compilation import jit
from ec3r_jax.solvers.kernels import geman_mcclure
from ec3r_jax.solvers.levenberg_marquardt import Termination, least_squares

PAIRS = 300
MIN_PAIRS = 8
SCALES = (64.0, 24.0, 8.0)
"""Of the kernel, in pixels. It narrows in steps, so that the fit needs no start."""
_IDENTITY = np.eye(2, 3, dtype=np.float32)


class Coarse(NamedTuple):
    """An image at half its size, and its BRIEF features in pixels of the whole."""

    grey: np.ndarray
    pixels: Float[np.ndarray, "n 2"]
    codes: np.ndarray


def coarse(grey: np.ndarray) -> Coarse:
    half = cv2.pyrDown(grey)
    orb = cv2.ORB.create(PAIRS, 1.5, 2, edgeThreshold=12, patchSize=19, fastThreshold=7)
    pixels, codes = coded(orb, half)
    return Coarse(half, 2 * pixels, codes)


def predict(
    source: Coarse, target: Coarse, pixels: Float[np.ndarray, "k 2"]
) -> Float[np.ndarray, "k 2"]:
    """Equation 4, after the parallax: that is often more than the distance between two extrema."""
    affine = _matched_flow(source, target)
    flags, size = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, source.grey.shape[::-1]
    halved = affine * (1, 1, 0.5)
    back = cv2.warpAffine(target.grey, halved, size, None, flags, cv2.BORDER_REPLICATE)
    moved = pixels + 2 * _parallax(source.grey, back, pixels / 2)
    return moved @ affine[:, :2].T + affine[:, 2]


@jit
def dominant_flow(
    before: Float[AnyArray, "n 2"], after: Float[AnyArray, "n 2"], weights: Float[AnyArray, " n"]
) -> Float[Array, "2 3"]:
    """Equations 2 and 3: the affine map that most pairs follow, by the Geman-McClure kernel."""

    def residuals(affine: Array, pairs: tuple[Array, Array]) -> Array:
        return jnp.sum(affine[None, :, :2] * pairs[0][:, None], -1) + affine[None, :, 2] - pairs[1]

    def retract(affine: Array, step: Array) -> Array:
        return affine + step.reshape(2, 3)

    def narrow(affine: Array, scale: Array) -> tuple[Array, None]:
        rest = (before, after), weights, geman_mcclure, scale, Termination(8, 1e-3)
        return least_squares(residuals, retract, 6, affine, *rest).value, None

    shift = jnp.nanmedian(jnp.where(weights[:, None] > 0, after - before, jnp.nan), 0)
    return jax.lax.scan(narrow, jnp.eye(2, 3).at[:, 2].set(shift), jnp.array(SCALES))[0]


def _matched_flow(source: Coarse, target: Coarse) -> Float[np.ndarray, "2 3"]:
    """The identity if there is no plausible flow."""
    matches = mutual_nearest(source.codes, target.codes).T
    if len(matches) < MIN_PAIRS:
        return _IDENTITY
    ours, theirs = np.resize(matches, (PAIRS, 2)).T
    weights = np.float32(np.arange(PAIRS) < len(matches))
    affine = np.asarray(dominant_flow(source.pixels[ours], target.pixels[theirs], weights))
    return affine if 0.4 < np.linalg.det(affine[:, :2]) < 2.5 else _IDENTITY


def _parallax(source: np.ndarray, target: np.ndarray, at: np.ndarray) -> np.ndarray:
    """By dense inverse search, which needs images of a few patches."""
    if min(source.shape) < 32:
        return np.zeros_like(at)
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_ULTRAFAST)
    search.setFinestScale(0)
    search.setPatchStride(4)
    search.setGradientDescentIterations(6)
    flow = search.calc(source, target, np.empty(0))
    x, y = at.T[:, None].astype(np.float32)
    return cv2.remap(flow, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)[0]
