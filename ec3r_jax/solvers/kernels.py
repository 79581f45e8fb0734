"""Robust kernels. Each maps a squared error to a cost and to the weight of its residual."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

Kernel = Callable[[Array, Array | float], tuple[Array, Array]]
"""(squared error, scale) -> (cost, the cost's derivative with respect to the squared error)."""


def squared(error2: Array, scale: Array | float) -> tuple[Array, Array]:
    return error2, jnp.ones_like(error2)


def huber(error2: Array, scale: Array | float) -> tuple[Array, Array]:
    error = jnp.sqrt(jnp.maximum(error2, scale**2))
    return jnp.where(error2 < scale**2, error2, 2 * scale * error - scale**2), scale / error


def cauchy(error2: Array, scale: Array | float) -> tuple[Array, Array]:
    growth = 1 + error2 / scale**2
    return scale**2 * jnp.log(growth), 1 / growth  # XLA does not vectorise log1p on a CPU.


def geman_mcclure(error2: Array, scale: Array | float) -> tuple[Array, Array]:
    shrink = 1 / (1 + error2 / scale**2)
    return error2 * shrink, shrink**2
