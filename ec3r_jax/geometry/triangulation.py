"""Depth from two views, as an update of a Gaussian belief about inverse depth."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ec3r_jax.geometry import rigid


class InverseDepth(NamedTuple):
    """A belief about 1 / z. It stays meaningful for far points and with no parallax at all."""

    mean: Float[Array, " n"]
    sigma: Float[Array, " n"]


def triangulate(
    b_from_a: Float[Array, "4 4"],
    rays_a: Float[Array, "n 3"],
    rays_b: Float[Array, "n 3"],
    prior: InverseDepth,
    ray_sigma: Array | float,
) -> InverseDepth:
    """The belief about points along `rays_a` once they are seen along `rays_b`. Rays have z = 1."""
    turned, shift = rigid.transform(b_from_a, rays_a, 0.0), b_from_a[:3, 3]
    # The point turned + rho * shift lies on ray b when offset + rho * slope = 0.
    offset = turned[:, :2] - rays_b[:, :2] * turned[:, 2:]
    slope = shift[None, :2] - rays_b[:, :2] * shift[2]
    noise = (ray_sigma * jnp.maximum(turned[:, 2] + prior.mean * shift[2], 0.1)) ** 2
    precision = jnp.sum(slope**2, -1) / noise + 1 / prior.sigma**2
    mean = (prior.mean / prior.sigma**2 - jnp.sum(slope * offset, -1) / noise) / precision
    return InverseDepth(mean, 1 / jnp.sqrt(precision))
