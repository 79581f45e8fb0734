"""A posed keyframe, as dense mapping sees it."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, UInt8

from ec3r_jax.geometry.camera import Camera


@dataclass(frozen=True)
class View:
    """Depth is z, in the unit of the poses.

    A confidence is a depth divided by its standard deviation, and 0 where there is no depth.
    """

    image: UInt8[np.ndarray, "h w 3"]
    """RGB. The views of one map have one size."""
    world_from_camera: Float[np.ndarray, "4 4"]
    camera: Camera
    """In pixels of `image`."""
    pixels: Float[np.ndarray, "k 2"]
    keypoint_depth: Float[np.ndarray, " k"]
    keypoint_confidence: Float[np.ndarray, " k"]
    depth: Float[np.ndarray, "hd wd"] | None = None
    """Covers the whole of `image`, distortion included, at any resolution."""
    confidence: Float[np.ndarray, "hd wd"] | None = None
    """Of the same shape as `depth`."""
