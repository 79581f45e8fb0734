"""Each frame's final pose, against the final points of a keyframe. It has a derivative."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float

from ec3r_jax.core.tracking import SparseMap, belief, fit_pose
from ec3r_jax.geometry import gates, lenses
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.geometry.triangulation import InverseDepth, Rays
from ec3r_jax.runtime.arrays import AnyArray
from ec3r_jax.settings import Params
from ec3r_jax.solvers.levenberg_marquardt import Termination
from ec3r_jax.solvers.pose import Correspondences


class Shutter(NamedTuple):
    readout: Float[Array, ""]
    scan: Float[AnyArray, " 2"]

    def rays(self, camera: Camera, pixels: Array, velocity: Float[Array, "3 2"]) -> Rays:
        """With the rolling shutter taken out. Rows of x and y would make its gradient slow."""
        sweep = lenses.sweep(velocity[None], pixels, self.scan)
        x, y = (
            (pixels[:, i] - self.readout * sweep[:, i] - camera.centre[i]) / camera.focal
            for i in (0, 1)
        )
        shrink = camera.undistortion(x**2 + y**2)
        return Rays(shrink * x, shrink * y)


class References(NamedTuple):
    """Keyframes, as frames are posed against them."""

    rays: Rays
    inverse_depth: InverseDepth
    track: Array
    focal: Array

    @staticmethod
    def of(points: SparseMap, velocity: Float[Array, "m 3 2"], shutter: Shutter) -> "References":
        rays = jax.vmap(shutter.rays)(points.camera, points.pixels, velocity)
        return References(rays, jax.vmap(belief)(points), points.track, points.camera.focal)

    def pairs(
        self, row: Array, seen: Rays, track: Array, posed: Bool[Array, ""]
    ) -> Correspondences:
        rays, inverse_depth, own, focal = jax.tree.map(lambda leaf: leaf[row], self)
        shared = (own == track) & (track >= 0) & posed
        return Correspondences(rays, inverse_depth, seen, shared.astype(seen.x.dtype), focal)


def frame_pose(
    params: Params,
    pairs: Correspondences,
    score: Float[Array, " k"],
    guess: Float[Array, "4 4"],
    gate_width: Array | float,
    termination: Termination,
) -> Float[Array, "4 4"]:
    """`camera_from_keyframe`. Each pair counts as far as its match has a good `score`."""
    weight = pairs.weight * gates.above(score, params.match_score, gate_width)
    start = jax.lax.stop_gradient(guess)
    return fit_pose(params, start, pairs._replace(weight=weight), gate_width, termination)
