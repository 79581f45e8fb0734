"""Finding a patch of one image again in another, given how the view distorts it."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

from ec3r_jax.features.base import Image

RADIUS = 5
ITERATIONS = (2, 2)
"""At half resolution, then at full."""
_GRID = np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1][::-1].reshape(2, -1).astype(np.float32)
_OFFSETS = np.vstack([_GRID, np.ones_like(_GRID[:1])])


class Templates(NamedTuple):
    probes: Float[np.ndarray, "n level 4 p"]
    """Their products with a patch give its shift in x and y, its contrast and its mean."""
    looseness: Float[np.ndarray, " n"]
    """The variance of the shift for each unit of mismatch."""

    def take(self, index: np.ndarray) -> "Templates":
        return Templates(self.probes[index], self.looseness[index])


class Alignment(NamedTuple):
    pixels: Float[np.ndarray, "n 2"]
    correlation: Float[np.ndarray, " n"]
    variance: Float[np.ndarray, " n"]


def levels(image: Image) -> tuple[np.ndarray, np.ndarray]:
    """The grey image at half its size for the coarse search, and whole for the fine one."""
    grey = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY).astype(np.float32)
    return cv2.GaussianBlur(cv2.pyrDown(grey), (5, 5), 0.65), cv2.GaussianBlur(grey, (0, 0), 0.8)


def templates(images: tuple[np.ndarray, np.ndarray], pixels: Float[np.ndarray, "n 2"]) -> Templates:
    """Prepares inverse-compositional alignment that is blind to gain and offset."""
    probes, identity = [], np.tile(np.eye(2, dtype=np.float32), (len(pixels), 1, 1))
    for image, spacing in zip(images, (2, 1), strict=True):
        steps = np.array([[0, 0], [0.5, 0], [-0.5, 0], [0, 0.5], [0, -0.5]])
        samples = np.stack([_sample(image, (pixels + s) / spacing, identity) for s in steps], 1)
        samples -= samples.mean(-1, keepdims=True)
        samples /= np.linalg.norm(samples[:, :1], axis=-1, keepdims=True) + 1e-3
        patch, slopes = samples[:, :1], samples[:, 1::2] - samples[:, 2::2]
        slopes -= np.sum(slopes * patch, -1, keepdims=True) * patch
        covariance = np.linalg.inv(slopes @ slopes.transpose(0, 2, 1) + 1e-4 * identity)
        mean = np.full_like(patch, 1 / patch.shape[-1])
        probes.append(np.concatenate([covariance @ slopes, patch, mean], 1))
    return Templates(np.stack(probes, 1), np.trace(covariance, axis1=1, axis2=2))


def align(
    wanted: Templates,
    images: tuple[np.ndarray, np.ndarray],
    pixels: Float[np.ndarray, "n 2"],
    warp: Float[np.ndarray, "n 2 2"],
) -> Alignment:
    """Searches near `pixels`. `warp` maps an offset in a template to one in `images`."""
    for level, (image, spacing) in enumerate(zip(images, (2, 1), strict=True)):
        for _ in range(ITERATIONS[level]):
            patch = _sample(image, pixels / spacing, warp)
            products = np.matvec(wanted.probes[:, level], patch)
            patch -= products[:, 3:]
            contrast = np.sqrt(np.vecdot(patch, patch)) + 1e-3
            shift = products[:, :2] / np.maximum(products[:, 2], 0.5 * contrast)[:, None]
            pixels = pixels - np.matvec(warp, np.minimum(np.maximum(shift, -2), 2))
    correlation = np.minimum(products[:, 2] / contrast, 1)
    unsettled = np.sum(shift**2, 1)
    return Alignment(pixels, correlation, (1 - correlation) * wanted.looseness + unsettled)


def _sample(image: np.ndarray, centres: np.ndarray, warp: np.ndarray) -> Float[np.ndarray, "n p"]:
    affine = np.concatenate([warp, centres[..., None]], -1).astype(np.float32)
    x, y = affine[:, 0] @ _OFFSETS, affine[:, 1] @ _OFFSETS
    return cv2.remap(image, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
