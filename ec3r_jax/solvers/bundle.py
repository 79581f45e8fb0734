"""Bundle adjustment on tiles: its cost, its step, and the gradient of its result."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ec3r_jax.runtime.arrays import AnyArray
from ec3r_jax.runtime.compilation import jit, stored
from ec3r_jax.runtime.threads import in_threads
from ec3r_jax.solvers import factors, implicit, schur, subspace
from ec3r_jax.solvers.cholesky import damped_solve
from ec3r_jax.solvers.levenberg_marquardt import Termination, minimise
from ec3r_jax.solvers.reprojection import (
    BEHIND,
    Estimate,
    Local,
    Points,
    Problem,
    Step,
    Tiles,
    by_camera,
    chart,
    jacobians,
    moved_points,
    over_tiles,
    point_costs,
    point_system,
    project,
    put,
    retract,
    tile_of,
)
from ec3r_jax.solvers.schur import Room

SIDE_BY_SIDE = 256
"""With more cameras, two solves at once would double the peak of the memory."""
MARGINAL_DAMPINGS = 1e-6, 1e-5, 1e-4
"""With less, rounding decides a variance. The last is for when the first gives no factor."""
ROUNDING = 5e-7
"""A search to a finer tolerance ends in damped steps, whose variances are far too small."""


class Adjustment(NamedTuple):
    estimate: Estimate
    lens_variance: Float[AnyArray, " terms"]
    """Of each term's mean over the cameras. It is that of the last step that was taken, so the
    more that was damped, the more it falls short."""
    tried_variance: Float[Array, " terms"]
    """The same by the last step that was tried."""
    inverse_range_sigma: tuple[Float[Array, "t p"], ...]
    """Given the cameras."""
    squared_error: tuple[Float[Array, "t c p"], ...]
    """NaN behind a camera."""
    penalty: Float[Array, ""]
    """The part of the cost that is charged for those."""
    cost: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


class _Linearised(NamedTuple):
    estimate: Estimate
    lens_variance: Float[Array, " terms"]
    inverse_range_sigma: tuple[Float[Array, "t p"], ...]
    gain: Float[Array, ""]
    """What the last step of the cameras was to gain. Outliers creep on long after they settle."""
    damping: Float[Array, ""]
    """That of the step which gave `inverse_range_sigma`."""


_Solve = Callable[[Problem, Estimate, Array, Room], tuple[Array, Array, Array, Room]]
"""Gives the cameras' step, their gradient, the lens's variance and the eliminated points."""


@jit
def schur_adjust(problem: Problem, start: Estimate, termination: Termination) -> Adjustment:
    """Minimises the robust cost of the reprojection errors, the priors and the factors."""
    return _minimised(_by_cholesky, problem, start, termination)


@jit
def subspace_adjust(problem: Problem, start: Estimate, termination: Termination) -> Adjustment:
    """The same by subspace Gauss-Newton steps. They give no `lens_variance`, which stays at 1."""
    return _minimised(_by_subspaces, problem, start, termination)


def lens_variance(problem: Problem, estimate: Estimate) -> Float[np.ndarray, " terms"]:
    """Marginal, for observations with a noise of one pixel. Infinite if it cannot be found.

    Damping acts as a prior, so the information at two dampings is extended in a line to none.
    Single steps of `schur_adjust` give it, which spares a program of its own.
    """

    def information(damping: float) -> np.ndarray:
        step = schur_adjust(problem, estimate, Termination(1, 0.0, damping=damping))
        return 1 / np.maximum(step.tried_variance, 1e-30)

    each: Callable[..., Any] = in_threads if len(estimate.lens) <= SIDE_BY_SIDE else map
    for low, high in pairwise(MARGINAL_DAMPINGS):
        least, most = each(information, (low, high))
        if np.isfinite(undamped := least - (most - least) * low / (high - low)).all():
            return 1 / np.maximum(undamped, 1e-12)
    return np.full(estimate.lens.shape[1], np.inf, np.float32)


def differentiable_adjust(problem: Problem, start: Estimate, termination: Termination) -> Estimate:
    """The estimate of `schur_adjust`, with its derivative."""
    found = schur_adjust(*jax.lax.stop_gradient((problem, start, termination))).estimate
    return with_derivative(problem, start, found)


def with_derivative(problem: Problem, start: Estimate, minimum: Estimate) -> Estimate:
    """By all that `problem` holds, and by the parts of `start` that are not free."""
    problem, start = jax.tree.map(jnp.asarray, (problem, start))
    layout, data = problem.layout, (problem, start)

    def cost(x: Estimate, data: tuple[Problem, Estimate]) -> Array:
        return reversible_cost(data[0], _constrained(*data, x))

    def zero(x: Estimate) -> Step:
        cameras = jnp.zeros(len(x.lens) * layout.width() + len(layout.shared), x.lens.dtype)
        rest = tuple(band.direction for band in x.points), x.variables
        return Step(cameras, *jax.tree.map(jnp.zeros_like, rest))

    def solver(product: Callable[[Step], Step], right: Step, x: Estimate, data: tuple) -> Step:
        return implicit.conjugate_gradients(product, right, schur.inverse_operator(data[0], x))

    attached = implicit.differentiable(minimum, data, cost, partial(retract, layout), zero, solver)
    return _constrained(*data, attached)


def reversible_cost(problem: Problem, x: Estimate) -> Array:
    """The cost, in a loop that can be reversed, and that keeps nothing of a tile."""

    @partial(jax.checkpoint, prevent_cse=False)
    def tile_cost(row: tuple[Array, Tiles, Array, Array, Points]) -> Array:
        local = Local(problem.layout, problem.loss, *row[1:])
        return jax.lax.cond(  # type: ignore[no-any-return]
            row[0], lambda: point_costs(local).sum(), lambda: jnp.zeros((), x.lens.dtype)
        )

    total = _other_cost(problem, x)
    for tiles, count, points in zip(problem.bands, problem.counts, x.points, strict=True):
        used, cameras = jnp.arange(len(tiles.camera)) < count, tiles.camera
        rows = used, tiles, x.camera_from_world[cameras], x.lens[cameras], points
        total += jax.lax.map(tile_cost, rows).sum()
    return total


def penalty(problem: Problem, squared_error: tuple[Array, ...]) -> Array:
    """The part of the cost that is charged for the observations behind their cameras."""
    pairs = zip(problem.bands, squared_error, strict=True)
    behind = sum(jnp.sum(band.weight * jnp.isnan(errors)) for band, errors in pairs)
    return behind * problem.loss(jnp.asarray(BEHIND, squared_error[0].dtype))


def _minimised(
    solve: _Solve, problem: Problem, start: Estimate, termination: Termination
) -> Adjustment:
    def step(x: _Linearised, damping: Array, room: Room) -> tuple[_Linearised, Room]:
        cameras, gradient, variance, room = solve(problem, x.estimate, damping, room)
        moved = retract(problem.layout, x.estimate, schur.back_substitute(problem, room, cameras))
        moved = _settled(problem, _constrained(problem, start, moved), termination.thorough)
        stale = (termination.tolerance < ROUNDING) & (damping > x.damping)
        pairs = zip(x.inverse_range_sigma, room, strict=True)
        sigma = tuple(jnp.where(stale, old, new.root[:, 2, 2]) for old, new in pairs)
        gain = -jnp.sum(gradient * cameras)
        return _Linearised(moved, variance, sigma, gain, jnp.where(stale, x.damping, damping)), room

    ones = jax.tree.map(
        jnp.ones_like, (start.lens[0], tuple(p.inverse_range for p in start.points))
    )
    first = _Linearised(start, ones[0], ones[1], ones[0][0], jnp.inf * ones[0][0])
    found = minimise(
        lambda x: _cost(problem, x.estimate),
        step,
        first,
        termination,
        gain=lambda x: x.gain,
        correcting=True,
        room=schur.empty_room(problem),
    )
    estimate, variance, sigma, *_ = found.value
    errors = _squared_errors(problem, estimate)
    charged, tried = penalty(problem, errors), found.tried.lens_variance
    return Adjustment(estimate, variance, tried, sigma, errors, charged, *found[1:4])


def _by_cholesky(
    problem: Problem, estimate: Estimate, damping: Array, room: Room
) -> tuple[Array, Array, Array, Room]:
    hessian, gradient, moving, points = schur.reduce(problem, estimate, damping, room)
    free = problem.free.astype(gradient.dtype)
    means = jax.jacrev(lambda step: by_camera(problem.layout, step)[1].sum(0))(free) * free[None]
    means /= jnp.maximum(means.sum(1, keepdims=True), 1)
    probes = jnp.pad(means.T, ((len(gradient) - len(free), 0), (0, 0)))
    solved = damped_solve(hessian, jnp.hstack([-gradient[:, None], probes]), damping, moving)
    return solved[:, 0], gradient, jnp.sum(probes * solved[:, 1:], 0), points


def _by_subspaces(
    problem: Problem, estimate: Estimate, damping: Array, room: Room
) -> tuple[Array, Array, Array, Room]:
    step, gradient, points = subspace.camera_step(problem, estimate, damping, room)
    return step, gradient, jnp.ones_like(estimate.lens[0]), points


def _constrained(problem: Problem, start: Estimate, x: Estimate) -> Estimate:
    """What is held is as it started, a group is as its first camera, and no point is too far."""
    moving, open_terms = by_camera(problem.layout, problem.free)
    poses = jnp.where(moving[:, :1, None], x.camera_from_world, start.camera_from_world)
    lens = jnp.where(open_terms, x.lens, start.lens)
    if problem.alias is not None:
        own, width = len(problem.layout.own), problem.layout.width()
        first = by_camera(problem.layout, problem.alias)[1][:, :own] // width
        lens = lens.at[:, :own].set(jnp.take_along_axis(lens[:, :own], first, 0))
    return Estimate(poses, lens, tuple(map(_bounded, problem.bands, start.points, x.points)), x[3])


def _bounded(tiles: Tiles, start: Points, points: Points) -> Points:
    rho = jnp.where(points.inverse_range > tiles.floor, points.inverse_range, tiles.floor)
    return Points(
        jnp.where(tiles.free[..., None, :], points.direction, start.direction),
        jnp.where(tiles.free, rho, start.inverse_range),
    )


def _settled(problem: Problem, estimate: Estimate, wanted: Array | bool) -> Estimate:
    """One more step of each point alone, which a long step of the cameras has left behind."""

    def settle(band: int, index: Array, points: tuple[Points, ...]) -> tuple[Points, ...]:
        x = tile_of(problem, estimate._replace(points=points), band, index)
        rows, by_point = jacobians(x)
        hessian, gradient = point_system(x, stored(rows[:, -1]), stored(by_point))
        root = schur.inverse_cholesky(hessian)
        step = -jnp.sum(root * jnp.sum(root * gradient[None], 1)[:, None], 0)
        trial = _bounded(x.tile, x.points, moved_points(x.points, step))
        better = point_costs(x._replace(points=trial)) < point_costs(x)
        direction = jnp.where(better[None], trial.direction, x.points.direction)
        rho = jnp.where(better, trial.inverse_range, x.points.inverse_range)
        return put(points, band, index, Points(direction, rho))

    some = problem._replace(counts=tuple(count * wanted for count in problem.counts))
    return estimate._replace(points=over_tiles(some, settle, estimate.points))


def _other_cost(problem: Problem, x: Estimate) -> Array:
    lens = jnp.sum(problem.prior.precision * (x.lens - problem.prior.mean) ** 2)
    ties = jnp.sum(schur.tie_residuals(problem, x) ** 2)
    return lens + ties + factors.cost(problem.factors, x.variables, chart(problem, x))


def _cost(problem: Problem, x: Estimate) -> Array:
    def add(band: int, index: Array, total: Array) -> Array:
        return total + point_costs(tile_of(problem, x, band, index)).sum()

    return over_tiles(problem, add, _other_cost(problem, x))


def _squared_errors(problem: Problem, estimate: Estimate) -> tuple[Array, ...]:
    def fill(band: int, index: Array, errors: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, error2, in_front = project(tile_of(problem, estimate, band, index))
        return put(errors, band, index, jnp.where(in_front, error2, jnp.nan))

    return over_tiles(problem, fill, tuple(jnp.zeros_like(band.weight) for band in problem.bands))
