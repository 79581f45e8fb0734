"""Sparse normal equations of a graph, solved as a block-tridiagonal system.

Reverse Cuthill-McKee numbers the nodes so that every edge joins nodes at most `width` apart. Runs
of `width` nodes then couple only to the next run, and Cholesky's method is a scan of dense blocks.
"""

from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int
from scipy.sparse.csgraph import reverse_cuthill_mckee

MIN_WIDTH = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ordering:
    position: Int[Array, " n"]
    width: int = field(metadata={"static": True})


def band_ordering(ends: Int[np.ndarray, "e 2"], nodes: int) -> Ordering:
    """An ordering, found on the host, that suits these edges and any subset of them."""
    links = scipy.sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (nodes, nodes))
    position = np.argsort(reverse_cuthill_mckee(links, symmetric_mode=False)).astype(np.int32)
    span = int(np.abs(position[ends[:, 0]] - position[ends[:, 1]]).max(initial=1))
    step = 1 << max(span.bit_length() - 4, 0)  # Eight widths to a doubling, each a program.
    width = min(nodes, max(MIN_WIDTH, -(-span // step) * step))
    return Ordering(jax.device_put(position), width)


def solve(
    ordering: Ordering,
    ends: Int[Array, "e 2"],
    jacobians: Float[Array, "e 2 r d"],
    residuals: Float[Array, "e r"],
    damping: Array,
) -> Float[Array, "n d"]:
    """The damped Gauss-Newton step. A parameter that no residual depends on stays still."""
    width, d = ordering.width, jacobians.shape[-1]
    runs, at = -(-len(ordering.position) // width), ordering.position[ends]
    zeros = jnp.zeros((runs * width, d), residuals.dtype)
    scale = jax.lax.rsqrt(jnp.maximum(zeros.at[at].add(jnp.sum(jacobians**2, 2)), 1e-12))
    jacobians = jacobians * scale[at][:, :, None]
    gradient = zeros.at[at].add(jnp.sum(jacobians * residuals[:, None, :, None], 2))
    products = jnp.einsum("eira,ejrb->eijab", jacobians, jacobians, precision="highest")
    row, column = jnp.broadcast_arrays(at[:, :, None], at[:, None])
    side = jnp.where(row // width >= column // width, row // width - column // width, 2)
    blocks = jnp.zeros((runs, 2, width, d, width, d), zeros.dtype)
    index = (column // width, side, row % width, slice(None), column % width)
    blocks = blocks.at[index].add(products, mode="drop").reshape(runs, 2, width * d, width * d)

    solved = partial(jax.lax.linalg.triangular_solve, lower=True)

    def forward(run: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Overwrites a run's two blocks with their factors, transposed as LAPACK holds them."""
        blocks, right, left = carry
        remainder = blocks[run, 0] - jnp.matmul(left, left.T, precision="highest")
        remainder += damping * jnp.eye(len(left), dtype=left.dtype)
        factor = jnp.linalg.cholesky(remainder.T, symmetrize_input=False)
        own = right[run] - jnp.matmul(left, right[run - 1], precision="highest")
        own = solved(factor, own[:, None], left_side=True)[:, 0]
        left = solved(factor, blocks[run, 1].T, left_side=True).T
        return blocks.at[run].set(jnp.stack([factor.T, left])), right.at[run].set(own), left

    def backward(later: Array, run: tuple[Array, Array]) -> tuple[Array, Array]:
        (factor, below), right = run
        right -= jnp.matmul(later, below, precision="highest")
        step = solved(factor.T, right[:, None], left_side=True, transpose_a=True)[:, 0]
        return step, step

    start = blocks, -gradient.reshape(runs, -1), jnp.zeros_like(blocks[0, 0])
    blocks, right, _ = jax.lax.fori_loop(0, runs, forward, start)
    _, steps = jax.lax.scan(backward, jnp.zeros_like(right[0]), (blocks, right), reverse=True)
    return (scale * steps.reshape(-1, d))[ordering.position]
