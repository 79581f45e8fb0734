"""VITAMIN-E's subspace Gauss-Newton step, which inverts nothing larger than one camera's block.

A sweep solves every point with the cameras held, then every camera with the points held. Repeated
as they are, sweeps crawl along whatever cameras and points must do together, so conjugate gradients
combine them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from ec3r_jax.solvers import factors, schur
from ec3r_jax.solvers.reprojection import LENS, Estimate, Problem, chart, columns, tile_of
from ec3r_jax.solvers.schur import Eliminated

MAX_SWEEPS = 100
TOLERANCE = 0.03
"""Sweeps end when the next would move the cameras by this share of what the first did."""

_times = partial(jnp.matmul, precision="highest")


class Blocks(NamedTuple):
    """Equation 8, with the lens as one more camera."""

    gram: Float[Array, "n 13 13"]
    """Of each camera's derivatives by (pose, lens, 1)."""
    points: Eliminated


def camera_step(
    problem: Problem, estimate: Estimate, damping: Array, room: Eliminated | None = None
) -> tuple[Float[Array, " m"], Float[Array, " m"], Eliminated]:
    """The step and the gradient of the system that `schur.reduce` would build, and the points."""
    gram, points = blocks = _linearise(problem, estimate, damping, room)
    free, prior, pull = schur.priors(problem, estimate)
    held = jnp.append(gram[:, :6, -1], gram[:, 6:-1, -1].sum(0) + pull)
    gradient = free * (held + _through_points(problem, points, 0 * held, 1.0))
    own = jnp.concatenate([gram[:, :6, :6], gram[:, 6:-1, 6:-1].sum(0)[None]])
    own = own * free.reshape(-1, 6, 1) * free.reshape(-1, 1, 6)
    own += prior.reshape(-1, 6, 1) * jnp.eye(6, dtype=own.dtype)[None]
    if problem.factors:  # They tie cameras to each other, which makes all of them one block.
        whole = jnp.eye(len(own), dtype=own.dtype)[:, None, :, None] * own[:, :, None]
        extra = problem.factors, estimate.variables, chart(estimate)
        own, gradient = factors.extended(whole.reshape(len(free), -1), gradient, free, *extra)
        own = own[None]
    own *= 1 + damping * jnp.eye(own.shape[1], dtype=own.dtype)[None]
    root = _inverse_root(own)

    def sweep(white: Array) -> Array:
        """Equation 11, in coordinates in which each camera's block is the identity."""
        cameras = free * _each(root.mT, white)[-len(free) :]
        push = free * _from_the_rest(problem, blocks, cameras)
        return white + _each(root, jnp.pad(push, (len(white) - len(free), 0)))

    white = cg(sweep, -_each(root, gradient), tol=TOLERANCE, maxiter=MAX_SWEEPS)[0]
    return _each(root.mT, white), gradient, points


def _linearise(
    problem: Problem, estimate: Estimate, damping: Array, room: Eliminated | None
) -> Blocks:
    def add(index: Array, blocks: Blocks) -> Blocks:
        tile, x = tile_of(problem, estimate, index)
        gram, points = schur.eliminate(tile, x, problem.kernel_scale, damping)
        return Blocks(blocks.gram.at[tile.camera].add(gram), blocks.points.put(index, points))

    gram = jnp.zeros((len(problem.fixed), 7 + LENS, 7 + LENS), estimate.lens.dtype)
    start = Blocks(gram, room or Eliminated.empty(problem, gram.dtype))
    return jax.lax.fori_loop(0, problem.tile_count, add, start)


def _through_points(problem: Problem, points: Eliminated, cameras: Array, slope: float) -> Array:
    """Equation 12 for a step of the cameras, and what the points' step adds to their gradient.

    `slope` is 1 to include the points' own gradient, and 0 to leave it out.
    """

    def add(index: Array, total: Array) -> Array:
        at = columns(problem.tiles.camera[index], len(problem.fixed))
        poses, shared, local = points.poses[index], points.shared[index], cameras[at]
        step = -_times(local[:-LENS], poses) - _times(jnp.append(local[-LENS:], slope), shared)
        return total.at[at].add(jnp.append(_times(poses, step), _times(shared[:-1], step)))

    return jax.lax.fori_loop(0, problem.tile_count, add, jnp.zeros_like(cameras))


def _from_the_rest(problem: Problem, blocks: Blocks, cameras: Float[Array, " m"]) -> Array:
    """How a step changes each camera's gradient, other than through its own block."""
    coupling, poses, lens = blocks.gram[:, :6, 6:-1], cameras[:-LENS], cameras[-LENS:]
    coupling = coupling.reshape(-1, LENS)
    direct = jnp.append(_times(coupling, lens), _times(poses, coupling))
    return direct + _through_points(problem, blocks.points, cameras, 0.0)


def _inverse_root(blocks: Float[Array, "b k k"]) -> Float[Array, "b k k"]:
    """L^-1 for each block's L L^T. Scaling to a unit diagonal keeps float32 enough."""
    scale = jax.lax.rsqrt(jnp.diagonal(blocks, axis1=1, axis2=2))
    identity = jnp.eye(blocks.shape[1], dtype=blocks.dtype)[None]
    lower = jnp.linalg.cholesky(blocks * scale[:, None] * scale[..., None])
    return jax.scipy.linalg.solve_triangular(lower, identity * scale[:, None], lower=True)


def _each(blocks: Float[Array, "b k k"], vector: Float[Array, " b*k"]) -> Float[Array, " b*k"]:
    return jnp.sum(blocks * vector.reshape(len(blocks), 1, -1), -1).ravel()
