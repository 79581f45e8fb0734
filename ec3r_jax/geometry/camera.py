"""A pinhole camera with square pixels and radial distortion."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ec3r_jax.geometry.lenses import turning_radius_squared
from ec3r_jax.runtime.arrays import AnyArray, namespace

if TYPE_CHECKING:  # Naming it imports JAX, which reading a run folder can spare.
    from jaxtyping import Array

MIN_DEPTH = 1e-6


class Camera(NamedTuple):
    """Intrinsics. Pixel centres are at integers and the axes are OpenCV's.

    The fields may share leading batch axes; use `jax.vmap` to call the methods on a batch.
    With NumPy fields and NumPy arguments, the methods stay in NumPy and compile nothing.
    """

    focal: Float[Array, ""]
    centre: Float[Array, "2"]
    radial: Float[Array, "2"]
    """OpenCV's k1 and k2."""

    @staticmethod
    def centred(focal: float, width: int, height: int) -> Camera:
        """An undistorted camera whose axis meets the middle of the image."""
        return Camera.on_host(focal, [(width - 1) / 2, (height - 1) / 2], [0, 0])

    @staticmethod
    def on_host(focal: Any, centre: Any, radial: Any) -> Camera:
        """A camera with float32 NumPy fields."""
        fields: list[Any] = [np.array(field, np.float32) for field in (focal, centre, radial)]
        return Camera(*fields)

    def distortion(self, radius_squared: AnyArray) -> AnyArray:
        """The factor by which the lens stretches a point on the plane z = 1."""
        r2 = self._unfolded(radius_squared)
        return 1 + r2 * (self.radial[0] + r2 * self.radial[1])

    def undistortion(self, radius_squared: AnyArray) -> AnyArray:
        """The factor that undoes it, from the radius of the stretched point, by Newton's method."""
        shrink = radius_squared.__array_namespace__().ones_like(radius_squared)
        for _ in range(5):
            r2 = self._unfolded(shrink**2 * radius_squared)
            slope = 1 + r2 * (3 * self.radial[0] + 5 * r2 * self.radial[1])
            shrink = shrink - (shrink * self.distortion(r2) - 1) / slope.clip(min=0.2)
        return shrink

    def _unfolded(self, radius_squared: AnyArray) -> AnyArray:
        limit = turning_radius_squared(self.radial[0], self.radial[1])
        return namespace(radius_squared, limit).minimum(radius_squared, limit)

    def project(self, points: AnyArray) -> AnyArray:
        """Pixels of points in the camera's frame: finite, but meaningless, behind the camera."""
        z = points[..., 2:]
        xy = points[..., :2] / z.__array_namespace__().where(z > MIN_DEPTH, z, 1.0)
        stretch = self.distortion(xy[..., :1] ** 2 + xy[..., 1:] ** 2)
        return self.focal * stretch * xy + self.centre.reshape(*(1,) * (xy.ndim - 1), 2)

    def rays(self, pixels: AnyArray) -> AnyArray:
        """The points at z = 1 that project to `pixels`."""
        distorted = (pixels - self.centre.reshape(*(1,) * (pixels.ndim - 1), 2)) / self.focal
        shrink = self.undistortion(distorted[..., :1] ** 2 + distorted[..., 1:] ** 2)
        xp = shrink.__array_namespace__()
        return xp.concatenate([shrink * distorted, xp.ones_like(shrink)], -1)

    def shifted(self, before: Camera, now: Camera) -> Camera:
        """Changed as `before` has changed into `now`."""
        return Camera(
            self.focal * now.focal / before.focal,
            self.centre + now.centre - before.centre,
            self.radial + now.radial - before.radial,
        )

    def resized(self, factor_xy: Float[Array, "2"]) -> Camera:
        """The camera of the same image after scaling its sides by nearly equal factors."""
        focal = self.focal * (factor_xy[0] * factor_xy[1]) ** 0.5
        return Camera(focal, (self.centre + 0.5) * factor_xy - 0.5, self.radial)
