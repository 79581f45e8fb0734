"""Section III-E: optimisation of a graph of Sim(3) poses."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ec3r_jax.arrays import AnyArray
from ec3r_jax.compilation import jit
from ec3r_jax.geometry import rigid
from ec3r_jax.geometry.sim3 import Sim3
from ec3r_jax.solvers import banded
from ec3r_jax.solvers.implicit import differentiable
from ec3r_jax.solvers.kernels import Kernel, squared
from ec3r_jax.solvers.levenberg_marquardt import Effort, Solution, minimise

USUAL = Effort(30, 1e-5)


class Edges(NamedTuple):
    ends: Int[AnyArray, "e 2"]
    """The nodes i and j."""
    i_from_j: Sim3
    root_information: Float[AnyArray, "e 7 7"]
    """A matrix R whose R^T R is the information matrix. Zero marks an unused edge."""


def edge_error(i_from_j: Sim3, world_from_i: Sim3, world_from_j: Sim3) -> Float[Array, "*e 7"]:
    """Equation 5."""
    return ((world_from_i @ i_from_j).inverse() @ world_from_j).log()


def chi_squared(world_from_node: Sim3, edges: Edges) -> Float[Array, " e"]:
    """The terms of equation 6."""
    ends = (world_from_node[index] for index in edges.ends.T)
    error = edge_error(edges.i_from_j, *ends)
    return jnp.sum(jnp.sum(edges.root_information * error[:, None], -1) ** 2, -1)


@partial(jit, static=("kernel",), work="small")
def optimise(
    world_from_node: Sim3,
    edges: Edges,
    free: Bool[Array, "n d"],
    ordering: banded.Ordering,
    effort: Effort = USUAL,
    kernel: Kernel = squared,
    kernel_scale: Array | float = 1.0,
) -> Solution:
    """Minimises equation 6 over the `free` coordinates. Six, without scale, give SE(3)."""

    def cost(nodes: Sim3) -> Array:
        return kernel(chi_squared(nodes, edges), kernel_scale)[0].sum()

    def advance(nodes: Sim3, damping: Array) -> Sim3:
        world_from_i, world_from_j = (nodes[index] for index in edges.ends.T)
        gap = (world_from_i @ edges.i_from_j).inverse() @ world_from_j
        zero = jnp.zeros(7, damping.dtype)
        error, linear = jax.linearize(lambda delta: _nudged(gap, delta).log(), zero)
        times = partial(jnp.matmul, precision="highest")
        by_j = times(edges.root_information, jax.vmap(linear, out_axes=2)(jnp.diag(zero + 1)))
        by_i = -times(by_j, (world_from_j.inverse() @ world_from_i).adjoint())
        residual = jnp.sum(edges.root_information * error[:, None], -1)
        root = jnp.sqrt(kernel(jnp.sum(residual**2, -1), kernel_scale)[1])[:, None]
        jacobians = jnp.stack([by_i, by_j], 1)[..., : free.shape[1]] * root[..., None, None]
        jacobians *= free[edges.ends][:, :, None]
        step = banded.solve(ordering, edges.ends, jacobians, root * residual, damping)
        return (nodes @ Sim3.exp(jnp.pad(step, ((0, 0), (0, 7 - free.shape[1]))))).normalize()

    return minimise(cost, advance, world_from_node, effort._replace(damping=1e-6))


def differentiable_optimise(
    world_from_node: Sim3,
    edges: Edges,
    free: Bool[Array, "n 7"],
    ordering: banded.Ordering,
    effort: Effort,
) -> Sim3:
    """As `optimise`, with the derivative of the nodes by the edges. Its Hessian is dense."""
    found = optimise(*jax.lax.stop_gradient((world_from_node, edges)), free, ordering, effort).value

    def cost(nodes: Sim3, data: tuple[Edges, Array]) -> Array:
        edges, free = data
        held = jax.tree.map(
            lambda x: jnp.where(free.any(1, keepdims=True), x, jax.lax.stop_gradient(x)), nodes
        )
        return chi_squared(held, edges).sum()

    def zero(nodes: Sim3) -> Array:
        return jnp.zeros_like(nodes.wxyz_xyz_log_scale[:, 1:])

    return differentiable(found, (edges, free), cost, _nudged, zero)


def _nudged(pose: Sim3, step: Float[Array, "*n 7"]) -> Sim3:
    """Equal to pose exp(step) to first order, which is all that a derivative needs."""
    wxyz = rigid.unit(jnp.concatenate([jnp.ones_like(step[..., :1]), step[..., 3:6] / 2], -1))
    return pose @ Sim3(jnp.concatenate([wxyz, step[..., :3], step[..., 6:]], -1))
