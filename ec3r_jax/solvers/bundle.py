"""Bundle adjustment: its cost, its step, and the gradient of its result."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ec3r_jax.arrays import AnyArray
from ec3r_jax.compilation import jit
from ec3r_jax.solvers import factors, implicit, schur, subspace
from ec3r_jax.solvers.kernels import cauchy
from ec3r_jax.solvers.levenberg_marquardt import Effort, damped_solve, minimise
from ec3r_jax.solvers.reprojection import (
    LENS,
    Estimate,
    Problem,
    Step,
    Tiles,
    chart,
    moved_points,
    point_system,
    project,
    retract,
    tile_of,
)
from ec3r_jax.solvers.schur import Eliminated
from ec3r_jax.threads import in_threads
from ec3r_jax.trees import row_of

MARGINAL_DAMPINGS = 1e-6, 1e-5, 1e-4
"""With less, rounding decides a variance. The last is for when the first gives no factor."""
ROUNDING = 5e-7
"""A search to a finer tolerance ends in damped steps, whose variances are far too small."""


class Adjustment(NamedTuple):
    estimate: Estimate
    cost: Float[Array, ""]
    lens_variance: Float[AnyArray, "6"]
    """By the last step that was taken, so the more that was damped, the more it falls short."""
    inverse_range_sigma: Float[Array, "t p"]
    """Given the cameras."""
    squared_error: Float[Array, "t c p"]
    converged: Bool[Array, ""]
    tried_variance: Float[Array, "6"]
    """Of the lens, by the last step that was tried."""


class _Linearised(NamedTuple):
    estimate: Estimate
    lens_variance: Float[Array, "6"]
    inverse_range_sigma: Float[Array, "t p"]
    gain: Float[Array, ""]
    """What the last step of the cameras was to gain. Outliers creep on long after they settle."""
    damping: Float[Array, ""] | float = jnp.inf
    """That of the step which gave `inverse_range_sigma`."""


@jit
def bundle_adjust(problem: Problem, start: Estimate, effort: Effort) -> Adjustment:
    """Minimises the Cauchy cost of the reprojection errors, and the priors."""
    return _minimised(_advance, problem, start, effort)


@jit
def subspace_adjust(problem: Problem, start: Estimate, effort: Effort) -> Adjustment:
    """The same by subspace Gauss-Newton steps. They give no `lens_variance`, which stays at 1."""
    return _minimised(_subspace_advance, problem, start, effort)


def lens_variance(problem: Problem, estimate: Estimate) -> Float[np.ndarray, "6"]:
    """Marginal, for observations with a noise of one pixel. Infinite if it cannot be found.

    Damping acts as a prior, so the information at two dampings is extended in a line to none.
    Single steps of `bundle_adjust` give it, which spares a program of its own.
    """

    def information(damping: float) -> np.ndarray:
        step = bundle_adjust(problem, estimate, Effort(1, 0.0, damping=damping))
        return 1 / np.asarray(step.tried_variance)

    for low, high in pairwise(MARGINAL_DAMPINGS):
        least, most = in_threads(information, (low, high))
        if np.isfinite(undamped := least - (most - least) * low / (high - low)).all():
            return 1 / np.maximum(undamped, 1e-12)
    return np.full(LENS, np.inf, np.float32)


def _minimised(
    advance: Callable[[Problem, Estimate, Array, Eliminated], tuple[_Linearised, Eliminated]],
    problem: Problem,
    start: Estimate,
    effort: Effort,
) -> Adjustment:
    start = _held(problem, start)
    first = _Linearised(
        start, *map(jnp.ones_like, (start.lens, start.inverse_range, start.lens[0]))
    )._replace(damping=jnp.full_like(start.lens[0], jnp.inf))

    def step(x: _Linearised, damping: Array, room: Eliminated) -> tuple[_Linearised, Eliminated]:
        moved, room = advance(problem, x.estimate, damping, room)
        stale = (effort.tolerance < ROUNDING) & (damping > x.damping)
        return moved._replace(
            estimate=_settled(problem, moved.estimate, effort.thorough),
            inverse_range_sigma=jnp.where(stale, x.inverse_range_sigma, moved.inverse_range_sigma),
            damping=jnp.where(stale, x.damping, damping),
        ), room

    solution = minimise(
        lambda x: _cost(problem, x.estimate),
        step,
        first,
        effort,
        gain=lambda x: x.gain,
        correcting=True,
        room=Eliminated.empty(problem, start.lens.dtype),
    )
    estimate, variance, sigma, *_ = solution.value
    errors, tried = _squared_errors(problem, estimate), solution.tried.lens_variance
    return Adjustment(estimate, solution.cost, variance, sigma, errors, solution.converged, tried)


def differentiable_adjust(problem: Problem, start: Estimate, effort: Effort) -> Estimate:
    """As `bundle_adjust`, with the derivative of the estimate by all that `problem` holds."""
    found = bundle_adjust(*jax.lax.stop_gradient((problem, start, effort))).estimate

    def cost(x: Estimate, problem: Problem) -> Array:
        """As `_cost`, in a loop that can be reversed, and that keeps nothing of a tile."""
        x, cameras = _held(problem, x), problem.tiles.camera

        @partial(jax.checkpoint, prevent_cse=False)
        def tile_cost(row: tuple[Array, Tiles, tuple]) -> Array:
            is_used, tile, (poses, direction, rho, zoom) = row
            rest = tile, Estimate(poses, x.lens, direction, rho, (), zoom), problem.kernel_scale
            return jax.lax.cond(  # type: ignore[no-any-return]
                is_used, lambda: _point_costs(*rest).sum(), lambda: jnp.zeros_like(x.lens[0])
            )

        poses, zoom = row_of((x.camera_from_world, x.zoom), cameras)
        own = poses, x.direction, x.inverse_range, zoom
        rows = jnp.arange(len(cameras)) < problem.tile_count, problem.tiles, own
        return jax.lax.map(tile_cost, rows).sum() + _other_cost(problem, x)

    def zero(x: Estimate) -> Step:
        poses = jnp.zeros((len(x.camera_from_world), x.width()), x.lens.dtype)
        return Step(poses, *jax.tree.map(jnp.zeros_like, (x.lens, x.direction, x.variables)))

    def solver(product: Callable[[Step], Step], right: Step, x: Estimate, problem: Problem) -> Step:
        return implicit.conjugate_gradients(product, right, schur.inverse_operator(problem, x))

    return _held(problem, implicit.differentiable(found, problem, cost, retract, zero, solver))


def _held(problem: Problem, x: Estimate) -> Estimate:
    return x._replace(lens=jnp.where(problem.lens_fixed, problem.lens_mean, x.lens))


def _point_costs(tile: Tiles, x: Estimate, kernel_scale: Array) -> Float[Array, " p"]:
    data = tile.weight * cauchy(project(tile, x).squared_error, kernel_scale)[0]
    return data.sum(0) + tile.prior_precision * (x.inverse_range - tile.prior_mean) ** 2


def _tile_cost(problem: Problem, estimate: Estimate, index: Array) -> Array:
    return _point_costs(*tile_of(problem, estimate, index), problem.kernel_scale).sum()


def _settled(problem: Problem, estimate: Estimate, wanted: Array | bool) -> Estimate:
    """One more step of each point alone, which a long step of the cameras has left behind."""

    def settle(index: Array, estimate: Estimate) -> Estimate:
        tile, x = tile_of(problem, estimate, index)
        hessian, gradient = point_system(tile, x, problem.kernel_scale)
        root = schur.inverse_cholesky(hessian)
        step = -jnp.sum(root * jnp.sum(root * gradient[None], 1)[:, None], 0)
        direction, rho = moved_points(x.direction[None], x.inverse_range[None], step[None])
        trial = x._replace(direction=direction[0], inverse_range=rho[0])
        costs = [_point_costs(tile, y, problem.kernel_scale) for y in (trial, x)]
        better = costs[0] < costs[1]
        direction = jnp.where(better[None], trial.direction, x.direction)
        rho = jnp.where(better, trial.inverse_range, x.inverse_range)
        return estimate._replace(
            direction=estimate.direction.at[index].set(direction),
            inverse_range=estimate.inverse_range.at[index].set(rho),
        )

    return jax.lax.fori_loop(0, problem.tile_count * wanted, settle, estimate)


def _other_cost(problem: Problem, x: Estimate) -> Array:
    lens = jnp.sum(problem.lens_precision * (x.lens - problem.lens_mean) ** 2)
    if x.zoom is not None:
        lens += jnp.sum(jnp.sum(problem.zoom_prior * x.zoom[None], 1) ** 2)
    return lens + factors.cost(problem.factors, x.variables, chart(x))


def _cost(problem: Problem, x: Estimate) -> Array:
    def add(index: Array, total: Array) -> Array:
        return total + _tile_cost(problem, x, index)

    return jax.lax.fori_loop(0, problem.tile_count, add, _other_cost(problem, x))


def _squared_errors(problem: Problem, estimate: Estimate) -> Float[Array, "t c p"]:
    def fill(index: Array, errors: Array) -> Array:
        return errors.at[index].set(project(*tile_of(problem, estimate, index)).squared_error)

    return jax.lax.fori_loop(0, problem.tile_count, fill, jnp.zeros_like(problem.tiles.weight))


def _advance(
    problem: Problem, estimate: Estimate, damping: Array, room: Eliminated
) -> tuple[_Linearised, Eliminated]:
    hessian, gradient, _, points = schur.reduce(problem, estimate, damping, room)
    probes = jnp.eye(len(gradient), LENS, LENS - len(gradient), dtype=gradient.dtype)
    solved = damped_solve(hessian, jnp.hstack([-gradient[:, None], probes]), damping)
    moved = retract(estimate, schur.back_substitute(problem, points, solved[:, 0]))
    gain = -jnp.sum(gradient * solved[:, 0])
    return _Linearised(moved, jnp.diagonal(solved[-LENS:, 1:]), points.root[:, 2, 2], gain), points


def _subspace_advance(
    problem: Problem, estimate: Estimate, damping: Array, room: Eliminated
) -> tuple[_Linearised, Eliminated]:
    step, gradient, points = subspace.camera_step(problem, estimate, damping, room)
    moved = retract(estimate, schur.back_substitute(problem, points, step))
    gain = -jnp.sum(gradient * step)
    return _Linearised(moved, jnp.ones_like(moved.lens), points.root[:, 2, 2], gain), points
