"""Depth from two views, as an update of a Gaussian belief about inverse depth."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class Rays(NamedTuple):
    """Points on the plane z = 1. A CPU vectorises separate x and y ten times better than rows."""

    x: Float[Array, "*n"]
    y: Float[Array, "*n"]

    @staticmethod
    def of(rows: Float[Array, "*n 3"]) -> "Rays":
        return Rays(rows[..., 0], rows[..., 1])

    def at(self, depth: Float[Array, "*n"]) -> Float[Array, "*n 3"]:
        return jnp.stack([self.x * depth, self.y * depth, depth], -1)


class InverseDepth(NamedTuple):
    """A belief about 1 / z. It stays meaningful for far points and with no parallax at all."""

    mean: Float[Array, " n"]
    sigma: Float[Array, " n"]


def triangulate(
    b_from_a: Float[Array, "4 4"],
    rays_a: Rays,
    rays_b: Rays,
    prior: InverseDepth,
    ray_sigma: Array | float,
) -> InverseDepth:
    """The belief about points along `rays_a` once they are seen along `rays_b`."""
    (x, y, z), (u, v), shift = turned(b_from_a, rays_a), rays_b, b_from_a[:3, 3]
    # The point turned + rho * shift lies on ray b when offset + rho * slope = 0.
    slope_u, slope_v = shift[0] - u * shift[2], shift[1] - v * shift[2]
    pull = slope_u * (x - u * z) + slope_v * (y - v * z)
    noise = (ray_sigma * jnp.maximum(z + prior.mean * shift[2], 0.1)) ** 2
    precision = (slope_u**2 + slope_v**2) / noise + 1 / prior.sigma**2
    mean = (prior.mean / prior.sigma**2 - pull / noise) / precision
    return InverseDepth(mean, 1 / jnp.sqrt(precision))


def turned(b_from_a: Float[Array, "4 4"], rays: Rays) -> list[Float[Array, " n"]]:
    """The x, y and z of the rays in frame b."""
    return [row[0] * rays.x + row[1] * rays.y + row[2] for row in b_from_a[:3]]
