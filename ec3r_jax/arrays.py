"""The type of an array that may live on either side of `jax.jit`."""

from typing import Any, TypeAlias

AnyArray: TypeAlias = Any
"""A NumPy array on the host or a JAX array, as in records that both sides build and read."""
