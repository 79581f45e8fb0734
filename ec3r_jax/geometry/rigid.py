"""Rigid transforms as 4x4 matrices, the form in which points are moved in bulk."""

import jax.numpy as jnp
import jaxlie
from jaxtyping import Array, Float


def skew(v: Float[Array, "*n 3"]) -> Float[Array, "*n 3 3"]:
    """The matrix of the cross product with `v`."""
    x, y, z, o = v[..., 0], v[..., 1], v[..., 2], jnp.zeros_like(v[..., 0])
    return jnp.stack([o, -z, y, z, o, -x, -y, x, o], -1).reshape(*v.shape, 3)


def homogeneous(linear: Float[Array, "*n 3 3"], shift: Float[Array, "*n 3"]) -> Array:
    """The 4x4 matrix of p -> linear p + shift."""
    top = jnp.concatenate([linear, shift[..., None]], -1)
    bottom = jnp.broadcast_to(jnp.array([0, 0, 0, 1], top.dtype), top[..., :1, :].shape)
    return jnp.concatenate([top, bottom], -2)


def compose(a_from_b: Float[Array, "*n 4 4"], b_from_c: Float[Array, "*n 4 4"]) -> Array:
    """The product, in full precision on accelerators too."""
    return jnp.matmul(a_from_b, b_from_c, precision="highest")


def inverse(a_from_b: Float[Array, "*n 4 4"]) -> Float[Array, "*n 4 4"]:
    rotation = a_from_b[..., :3, :3]
    return homogeneous(rotation.mT, -jnp.sum(rotation * a_from_b[..., :3, 3:], -2))


def transform(
    a_from_b: Float[Array, "4 4"], points: Float[Array, "k 3"], weight: Array | float = 1.0
) -> Float[Array, "k 3"]:
    """Moves homogeneous points (points, weight). A weight of 0 is a point at infinity."""
    weights = jnp.broadcast_to(weight, points.shape[:-1])
    columns = (points[:, 0], points[:, 1], points[:, 2], weights)
    x, y, z, w = (column[:, None] * a_from_b[None, :3, i] for i, column in enumerate(columns))
    return x + y + z + w


def retract(a_from_b: Float[Array, "*n 4 4"], delta: Float[Array, "*n 6"]) -> Array:
    """Turns, then shifts, frame a by a small (translation, rotation)."""
    turn = jaxlie.SO3.exp(delta[..., 3:]).as_matrix()
    return compose(homogeneous(turn, delta[..., :3]), a_from_b)


def orthonormalised(a_from_b: Float[Array, "4 4"]) -> Float[Array, "4 4"]:
    """One Newton step to the nearest rotation, so that rounding does not build up in products."""
    rotation = a_from_b[:3, :3]
    cubed = compose(compose(rotation, rotation.T), rotation)
    return homogeneous(1.5 * rotation - 0.5 * cubed, a_from_b[:3, 3])


def unit(v: Array, axis: int = -1) -> Array:
    """`v` at unit length; zero stays zero, with a finite gradient."""
    return v / jnp.sqrt(jnp.sum(v**2, axis, keepdims=True) + 1e-24)
