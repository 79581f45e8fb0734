"""Thresholds that can be differentiated."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def above(value: Array, threshold: Array | float, width: Array | float) -> Array:
    """1 where `value` reaches `threshold`, and 0 below.

    A positive `width` smooths the step into a sigmoid, over that fraction of the threshold.
    """
    span = jnp.where(width > 0, width * jnp.maximum(jnp.abs(threshold), 1e-3), 1.0)
    return jnp.where(width > 0, jax.nn.sigmoid((value - threshold) / span), value >= threshold)


def below(value: Array, threshold: Array | float, width: Array | float) -> Array:
    return above(-value, -threshold, width)
