"""Rigid transforms as 4x4 matrices, the form in which points are moved in bulk."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3)[None])


def bilinear(table: Float[np.ndarray, "i j k"], a: Array, b: Array) -> Float[Array, "*n k"]:
    """The sum of a_i b_j table_ijk. As one product, its derivatives compile several times faster
    than those of the same sum written out."""
    a, b = jnp.broadcast_arrays(a[..., :, None], b[..., None, :])
    flat = jnp.asarray(table.reshape(-1, table.shape[-1]), a.dtype)
    return jnp.matmul((a * b).reshape(*a.shape[:-2], -1), flat, precision="highest")


def cross(a: Float[Array, "*n 3"], b: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
    return bilinear(LEVI_CIVITA, a, b)


def skew(v: Float[Array, "*n 3"]) -> Float[Array, "*n 3 3"]:
    """The matrix of the cross product with `v`."""
    table = jnp.asarray(-LEVI_CIVITA.reshape(3, 9), v.dtype)
    return jnp.matmul(v, table, precision="highest").reshape(*v.shape, 3)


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
    """Turns (by Cayley's map), then shifts, frame a by a small (translation, rotation)."""
    k, angle2 = skew(delta[..., 3:]), jnp.sum(delta[..., None, 3:] ** 2, -1, keepdims=True)
    identity = jnp.broadcast_to(jnp.eye(3, dtype=k.dtype), k.shape)
    turn = identity + (k + compose(k, k) / 2) / (1 + angle2 / 4)
    return compose(homogeneous(turn, delta[..., :3]), a_from_b)


def orthonormalised(a_from_b: Float[Array, "4 4"]) -> Float[Array, "4 4"]:
    """One Newton step to the nearest rotation, so that rounding does not build up in products."""
    rotation = a_from_b[:3, :3]
    cubed = compose(compose(rotation, rotation.T), rotation)
    return homogeneous(1.5 * rotation - 0.5 * cubed, a_from_b[:3, 3])


def unit(v: Array, axis: int = -1) -> Array:
    """`v` at unit length; zero stays zero, with a finite gradient."""
    return v / jnp.sqrt(jnp.sum(v**2, axis, keepdims=True) + 1e-24)
