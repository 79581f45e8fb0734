"""Equation 1: the pose of one camera from points whose depths may be uncertain."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ec3r_jax.geometry import rigid
from ec3r_jax.geometry.triangulation import InverseDepth, triangulate
from ec3r_jax.solvers.kernels import cauchy
from ec3r_jax.solvers.levenberg_marquardt import Effort, Solution, least_squares

QUICK = Effort(10, 1e-3)


class Correspondences(NamedTuple):
    """Points of a reference camera, and the rays (z = 1) along which another camera sees them."""

    reference_rays: Float[Array, "n 3"]
    inverse_depth: InverseDepth
    rays: Float[Array, "n 3"]
    weight: Float[Array, " n"]
    focal: Float[Array, ""]


def reprojection(camera_from_reference: Array, pairs: Correspondences) -> Float[Array, "n 3"]:
    """Each point's error in pixels at its likeliest depth, and how far that depth moved in sigmas.

    A well-known depth makes this the plain reprojection error, and an unknown one the distance
    from the epipolar line. One cost thus serves a camera that has not yet moved.
    """
    prior = pairs.inverse_depth
    rho = triangulate(
        camera_from_reference, pairs.reference_rays, pairs.rays, prior, 1 / pairs.focal
    ).mean
    seen = rigid.transform(camera_from_reference, pairs.reference_rays, rho)
    error = pairs.focal * (seen[:, :2] / jnp.maximum(seen[:, 2:], 1e-2) - pairs.rays[:, :2])
    return jnp.concatenate([error, ((rho - prior.mean) / prior.sigma)[:, None]], -1)


def refine_pose(
    camera_from_reference: Float[Array, "4 4"],
    pairs: Correspondences,
    scale: Array | float = 1.5,
    effort: Effort = QUICK,
) -> Solution:
    """Minimises the Cauchy cost of `reprojection`, whose `scale` is in pixels."""
    start, weights = camera_from_reference, pairs.weight.astype(pairs.rays.dtype)
    return least_squares(
        reprojection, rigid.retract, 6, start, pairs, weights, cauchy, scale, effort
    )
