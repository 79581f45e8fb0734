"""Damped normal equations in one matrix, solved by Cholesky's method.

A keyframe shares points with few others, and padding with none. So most rows of a large matrix
begin near the diagonal, and the factor has no entry before that: it stays within the skyline.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

BLOCK, LARGE = 96, 1000
"""Rows in a block, and in a matrix from which skipping blocks pays on a CPU."""

_times = partial(jnp.matmul, precision="highest")


def damped_solve(
    hessian: Float[Array, "n n"],
    right: Array,
    damping: Array | float,
    free: Bool[Array, " n"] | None = None,
) -> Array:
    """Solves (H + damping diag H) x = right. Scaling H to a unit diagonal keeps float32 enough.

    The unknowns that are not `free` take no part, and are 0.
    """
    count, scale = len(hessian), jax.lax.rsqrt(jnp.maximum(jnp.diagonal(hessian), 1e-12))
    added = jnp.full_like(scale, damping)
    if free is not None:
        scale, added = jnp.where(free, scale, 0), jnp.where(free, added, 1)
    by_row = scale.reshape(-1, *(1,) * (right.ndim - 1))
    right = by_row * right
    if count < LARGE or jax.default_backend() != "cpu":
        factor = _factor(hessian * scale[:, None] * scale[None] + jnp.diag(added))
        return by_row * jax.scipy.linalg.cho_solve((factor, True), right)
    more = 0, -count % BLOCK
    padded = jnp.pad(hessian, more), jnp.pad(scale, more), jnp.pad(added, more, constant_values=1)
    right = jnp.pad(right, [more, *[(0, 0)] * (right.ndim - 1)])
    return by_row * jax.scipy.linalg.cho_solve((_skyline_factor(*padded).T, False), right)[:count]


def _factor(symmetric: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return jnp.linalg.cholesky(symmetric.T, symmetrize_input=False)  # As LAPACK holds it.


def _skyline_factor(
    hessian: Float[Array, "n n"], scale: Float[Array, " n"], added: Float[Array, " n"]
) -> Float[Array, "n n"]:
    """L in the lower triangle, of the matrix that is scaled and has `added` on its diagonal."""
    blocks, still = len(hessian) // BLOCK, jnp.int32(0)

    def part(array: Array, *index: Array) -> Array:
        return jax.lax.dynamic_slice(array, [BLOCK * i for i in index], (BLOCK,) * len(index))

    def with_row(i: Array, carry: tuple[Array, Int[Array, " blocks"]]) -> tuple[Array, Array]:
        """The rows above are L's already, and `first` is the block at which each begins."""
        lower, first = carry
        row = jax.lax.dynamic_slice_in_dim(lower, BLOCK * i, BLOCK)
        row *= part(scale, i)[:, None] * scale[None]
        is_used = jnp.abs(row).sum(0).reshape(blocks, BLOCK).sum(1) != 0
        first = first.at[i].set(jnp.argmax(is_used.at[i].set(True)).astype(jnp.int32))

        def remainder(k: Array, row: Array, other: Array, at: Array) -> Array:
            def less(j: Array, block: Array) -> Array:
                return block - _times(part(row, still, j), part(other, at, j).T)

            return jax.lax.fori_loop(jnp.maximum(first[i], first[k]), k, less, part(row, still, k))

        def with_block(k: Array, row: Array) -> Array:
            found = jax.lax.linalg.triangular_solve(
                part(lower, k, k).T, remainder(k, row, lower, k).T, left_side=True, transpose_a=True
            )
            return jax.lax.dynamic_update_slice(row, found.T, (still, BLOCK * k))

        row = jax.lax.fori_loop(first[i], i, with_block, row)
        last = _factor(remainder(i, row, row, still) + jnp.diag(part(added, i)))
        row = jax.lax.dynamic_update_slice(row, last, (still, BLOCK * i))
        return jax.lax.dynamic_update_slice(lower, row, (BLOCK * i, still)), first

    start = hessian, jnp.zeros(blocks, jnp.int32)
    return jax.lax.fori_loop(still, jnp.int32(blocks), with_row, start)[0]
