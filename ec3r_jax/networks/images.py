"""Fitting an image to a transformer's grid of patches, on the host and without cropping."""

import cv2
import numpy as np
from jaxtyping import UInt8
from PIL import Image

from ec3r_jax.errors import Ec3rError


def fit_to_patches(
    image: UInt8[np.ndarray, "h w 3"], longer_side: int, patch: int
) -> UInt8[np.ndarray, "h2 w2 3"]:
    """Resizes the whole image, with each side rounded to a whole number of patches."""
    height, width, _ = (image := _checked(image)).shape
    method = cv2.INTER_AREA if longer_side < max(width, height) else cv2.INTER_CUBIC
    return cv2.resize(image, fitted_size((width, height), longer_side, patch), interpolation=method)


def fit_to_width(
    image: UInt8[np.ndarray, "h w 3"], side: int, patch: int
) -> UInt8[np.ndarray, "h2 side 3"]:
    """As VGGT's own loader, whose images are all `side` wide.

    Its default mode would crop a portrait image, so that takes its other mode: the middle of a
    white square.
    """
    picture = Image.fromarray(_checked(image))
    size = fitted_size(picture.size, side, patch)
    margin = (side - size[0]) // 2
    resized = np.asarray(picture.resize(size, Image.Resampling.BICUBIC))
    return np.pad(resized, ((0, 0), (margin, margin), (0, 0)), constant_values=255)


def fitted_size(size: tuple[int, int], longer_side: int, patch: int) -> tuple[int, int]:
    """Width and height in whole patches."""
    scale = longer_side / max(size)
    width, height = (patch * max(round(side * scale / patch), 1) for side in size)
    return width, height


def _checked(image: np.ndarray) -> np.ndarray:
    image = np.asarray(image)
    if image.dtype != np.uint8 or image.ndim != 3 or image.shape[2] != 3 or image.size == 0:
        raise Ec3rError(f"expected an 8-bit RGB image, not {image.dtype} of shape {image.shape}")
    return image
