"""A pinhole camera with square pixels and radial distortion."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

MIN_DEPTH = 1e-6
# Beyond this squared radius the polynomial may fold back, so its factor is held constant.
MAX_RADIUS_SQUARED = 2.0


class Camera(NamedTuple):
    """Intrinsics. Pixel centres are at integers and the axes are OpenCV's.

    The fields may share leading batch axes; use `jax.vmap` to call the methods on a batch.
    """

    focal: Float[Array, ""]
    centre: Float[Array, "2"]
    radial: Float[Array, "2"]
    """OpenCV's k1 and k2."""

    @staticmethod
    def centred(focal: float, width: int, height: int) -> Camera:
        """An undistorted camera whose axis meets the middle of the image."""
        fields = (focal, [(width - 1) / 2, (height - 1) / 2], [0, 0])
        return Camera(*(jnp.asarray(np.float32(field)) for field in fields))

    def distortion(self, radius_squared: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """The factor by which the lens stretches a point on the plane z = 1."""
        r2 = jnp.minimum(radius_squared, MAX_RADIUS_SQUARED)
        return 1 + r2 * (self.radial[0] + r2 * self.radial[1])

    def project(self, points: Float[Array, "*n 3"]) -> Float[Array, "*n 2"]:
        """Pixels of points in the camera's frame: finite, but meaningless, behind the camera."""
        z = points[..., 2:]
        xy = points[..., :2] / jnp.where(z > MIN_DEPTH, z, 1.0)
        stretch = self.distortion(xy[..., :1] ** 2 + xy[..., 1:] ** 2)
        return self.focal * stretch * xy + jnp.broadcast_to(self.centre, xy.shape)

    def rays(self, pixels: Float[Array, "*n 2"]) -> Float[Array, "*n 3"]:
        """The points at z = 1 that project to `pixels`."""
        distorted = (pixels - jnp.broadcast_to(self.centre, pixels.shape)) / self.focal
        d2 = distorted[..., :1] ** 2 + distorted[..., 1:] ** 2
        shrink = jnp.ones_like(d2)
        for _ in range(4):  # Newton's method on shrink * distortion(shrink^2 * d2) = 1
            r2 = jnp.minimum(shrink**2 * d2, MAX_RADIUS_SQUARED)
            slope = 1 + r2 * (3 * self.radial[0] + 5 * r2 * self.radial[1])
            shrink -= (shrink * self.distortion(r2) - 1) / jnp.maximum(slope, 0.2)
        return jnp.concatenate([shrink * distorted, jnp.ones_like(d2)], -1)

    def resized(self, factor_xy: Float[Array, "2"]) -> Camera:
        """The camera of the same image after scaling its sides by nearly equal factors."""
        focal = self.focal * (factor_xy[0] * factor_xy[1]) ** 0.5
        return Camera(focal, (self.centre + 0.5) * factor_xy - 0.5, self.radial)
