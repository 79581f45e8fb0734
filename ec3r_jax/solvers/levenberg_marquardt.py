"""The one nonlinear solver. A problem supplies its cost and its damped Gauss-Newton step."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ec3r_jax.solvers.cholesky import damped_solve
from ec3r_jax.solvers.implicit import differentiable, small_hessian, solve_dense
from ec3r_jax.solvers.kernels import Kernel, robust_weight

MIN_DAMPING = 1e-7
MAX_DAMPING = 1e4
CORRECTING = 1e-4
"""The least damping of a step that corrects a bolder one."""


class Termination(NamedTuple):
    """When a search ends, and how it begins."""

    iterations: Array | int
    tolerance: Array | float
    """A step that changes the cost by a smaller fraction is the last."""
    enough: Array | float = 0.0
    """So is a step that lowers it, if the problem says that it gained a smaller fraction."""
    thorough: Array | bool = False
    """Asks a problem that has them to use the dearer steps which follow a curved valley."""
    damping: Array | float = 1e-4
    """Of the first step."""


class Solution(NamedTuple):
    value: Any
    cost: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    """False when the iterations ran out first."""
    tried: Any = None
    """Of a problem that allows correcting: where the last step led, even if it was refused."""


class _Search(NamedTuple):
    best: Solution
    damping: Array
    bold: Any
    on_wall: Bool[Array, ""]
    """Whether the next step is to correct `bold`."""
    room: Any


def minimise(
    cost: Callable[[Any], Array],
    advance: Callable[..., Any],
    start: Any,
    termination: Termination,
    gain: Callable[[Any], Array | float] = lambda _: jnp.inf,
    correcting: bool = False,
    room: Any = None,
) -> Solution:
    """Lowers `cost` until a step hardly changes it.

    `advance(x, damping)` returns the point that one damped step reaches on x's manifold. A step
    that raises the cost or makes it NaN is refused, so the result is never worse than `start`.

    A long step along a curved valley lands on its wall. If the problem allows `correcting` and the
    search is thorough, such a step is judged only after a shorter one has come down from there.

    Given `room`, which is memory for a step to overwrite, `advance` also takes and returns that.
    """
    iterations, tolerance, enough, thorough, damping = termination

    def iterate(carry: _Search) -> _Search:
        best, damping, bold, on_wall, room = carry
        at = best.value, damping
        if correcting:
            at = _chosen(on_wall, (bold, jnp.maximum(damping, CORRECTING)), at)
        trial, room = (advance(*at), None) if room is None else advance(*at, room)
        trial_cost = cost(trial)
        better = trial_cost < best.cost
        done = jnp.abs(best.cost - trial_cost) <= tolerance * best.cost
        done = ~on_wall & (done | better & (gain(trial) < enough * best.cost))
        solution = Solution(
            _chosen(better, trial, best.value),
            jnp.where(better, trial_cost, best.cost),
            best.iterations + 1,
            done | (damping > MAX_DAMPING),
        )
        wall = correcting & thorough & ~better & ~on_wall & jnp.isfinite(trial_cost)
        factor = jnp.where(better, jnp.where(on_wall, 1.0, 0.2), jnp.where(wall, 1.0, 10.0))
        damping = jnp.maximum(damping * factor, MIN_DAMPING)
        return _Search(solution, damping, trial if correcting else None, wall, room)

    def unfinished(carry: _Search) -> Array:
        return (carry.best.iterations < iterations) & ~carry.best.converged

    first = Solution(start, cost(start), jnp.int32(0), jnp.bool_(False))
    bold = start if correcting else None
    search = _Search(first, jnp.full_like(first.cost, damping), bold, first.converged, room)
    search = jax.lax.while_loop(unfinished, iterate, search)
    return search.best._replace(tried=search.bold)


def _chosen(condition: Array, this: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, otherwise)


def least_squares(
    residuals: Callable[[Any, Any], Float[Array, "n r"] | tuple[Array, ...]],
    retract: Callable[[Any, Float[Array, " d"]], Any],
    dimension: int,
    start: Any,
    data: Any,
    weights: Float[Array, " n"],
    kernel: Kernel,
    scale: Array | float,
    termination: Termination,
) -> Solution:
    """Minimises the weighted robust cost of any factors `residuals(x, data)`.

    They may come as a tuple of columns, which a CPU differentiates several times faster.
    The minimum is differentiable with respect to `data`, `weights` and `scale`.
    """
    problem = data, weights, jnp.asarray(scale, weights.dtype)
    fixed = jax.lax.stop_gradient(problem)

    def columns(x: Any, data: Any) -> tuple[Array, ...]:
        found = residuals(x, data)
        return found if isinstance(found, tuple) else tuple(found.T)

    def cost(x: Any, problem: tuple[Any, Array, Array]) -> Array:
        data, weights, scale = problem
        return jnp.sum(weights * kernel(reduce(jnp.add, map(jnp.square, columns(x, data))), scale))

    def zero(x: Any) -> Array:
        return jnp.zeros(dimension, weights.dtype)

    def advance(x: Any, damping: Array) -> Any:
        data, weights, scale = fixed
        residual, linear = jax.linearize(lambda step: columns(retract(x, step), data), zero(x))
        jacobian = jax.vmap(linear)(jnp.eye(dimension, dtype=weights.dtype))
        error2 = reduce(jnp.add, map(jnp.square, residual))
        root = jnp.sqrt(weights * robust_weight(kernel, error2, scale))
        times, rows = partial(jnp.matmul, precision="highest"), [root[None] * j for j in jacobian]
        hessian = reduce(jnp.add, [times(j, j.T) for j in rows])
        gradient = reduce(jnp.add, map(times, rows, [root * r for r in residual]))
        return retract(x, -damped_solve(hessian, gradient, damping))

    def solver(_: Any, right: Array, x: Any, problem: Any) -> Array:
        hessian = small_hessian(lambda step: cost(retract(x, step), problem), zero(x))
        return solve_dense(hessian, right)

    found = minimise(lambda x: cost(x, fixed), advance, jax.lax.stop_gradient(start), termination)
    return found._replace(value=differentiable(found.value, problem, cost, retract, zero, solver))
