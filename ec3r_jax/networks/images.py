"""Fitting an image to a transformer's grid of patches, on the host and without cropping."""

import cv2
import numpy as np
from jaxtyping import UInt8

from ec3r_jax.errors import Ec3rError


def fit_to_patches(
    image: UInt8[np.ndarray, "h w 3"], longer_side: int, patch: int
) -> UInt8[np.ndarray, "h2 w2 3"]:
    """Resizes the whole image, with each side rounded to a whole number of patches."""
    image = np.asarray(image)
    if image.dtype != np.uint8 or image.ndim != 3 or image.shape[2] != 3 or image.size == 0:
        raise Ec3rError(f"expected an 8-bit RGB image, not {image.dtype} of shape {image.shape}")
    scale = longer_side / max(image.shape[:2])
    height, width = (patch * max(round(side * scale / patch), 1) for side in image.shape[:2])
    method = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
    return cv2.resize(image, (width, height), interpolation=method)
