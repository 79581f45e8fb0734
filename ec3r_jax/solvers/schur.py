"""The Schur complement: eliminating a tile's points is one dense matrix product."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ec3r_jax.runtime.compilation import stored
from ec3r_jax.solvers import factors
from ec3r_jax.solvers.cholesky import damped_solve
from ec3r_jax.solvers.reprojection import (
    Estimate,
    Local,
    Problem,
    Step,
    Tiles,
    chart,
    columns,
    jacobians,
    over_tiles,
    point_system,
    put,
    tile_of,
)

POSE_PRECISION = 1e-3
"""Keeps a camera that sees too little from making the system singular."""

_BY_BLOCK = jax.lax.ScatterDimensionNumbers((2, 3), (), (0, 1))
"""Whole blocks are added far faster than single entries."""
_times = partial(jnp.matmul, precision="highest")


class Eliminated(NamedTuple):
    """With L L^T a point's Hessian: L^-1, and L^-1 times its coupling to the cameras, and to the
    shared terms and the residual."""

    root: Float[Array, "3 3 p"]
    poses: Float[Array, "w*c 3*p"]
    shared: Float[Array, "shared+1 3*p"]


Room = tuple[Eliminated, ...]
"""For every tile of each band."""


def empty_room(problem: Problem) -> Room:
    def empty(band: Tiles) -> Eliminated:
        (tiles, rows, points), layout = band.weight.shape, problem.layout
        sides = layout.width() * rows, len(layout.shared) + 1
        shapes = (3, 3, points), *((side, 3 * points) for side in sides)
        return Eliminated(*(jnp.zeros((tiles, *shape), band.weight.dtype) for shape in shapes))

    return tuple(map(empty, problem.bands))


class Reduced(NamedTuple):
    """The Gauss-Newton system of the factors' variables and the cameras."""

    hessian: Float[Array, "m m"]
    """It keeps the rows that are not `free`, which `damped_solve` leaves out."""
    gradient: Float[Array, " m"]
    free: Bool[Array, " m"]
    points: Room


class Blocks(NamedTuple):
    """One tile's share of the reduced system. The last row and column carry the gradient."""

    poses: Float[Array, "c c w w"]
    side: Float[Array, "c w shared+1"]
    corner: Float[Array, "shared+1 shared+1"]


def reduce(
    problem: Problem, estimate: Estimate, damping: Array, room: Room | None = None
) -> Reduced:
    """Eliminates the points, into the `room` of an earlier step if there is one."""

    n, w, rest = len(estimate.lens), problem.layout.width(), len(problem.layout.shared) + 1

    def add(band: int, index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (hessian, side, corner, kept), x = carry, tile_of(problem, estimate, band, index)
        (own, eliminated), camera = reduce_tile(x, damping), x.tile.camera
        corners = jnp.stack(jnp.meshgrid(w * camera, w * camera, indexing="ij"), -1)
        hessian = jax.lax.scatter_add(hessian, corners, own.poses, _BY_BLOCK)
        kept = put(kept, band, index, eliminated)
        return hessian, side.at[camera].add(own.side), corner + own.corner, kept

    shapes = (len(problem.free),) * 2, (n, w, rest), (rest, rest)
    start = *(jnp.zeros(shape, damping.dtype) for shape in shapes), room or empty_room(problem)
    hessian, side, corner, kept = over_tiles(problem, add, start)
    border = jnp.concatenate([side.reshape(n * w, rest), corner[:-1]])
    hessian = jax.lax.dynamic_update_slice(hessian, border[:, :-1], (0, n * w))
    hessian = jax.lax.dynamic_update_slice(hessian, border[:, :-1].T, (n * w, 0))
    precision, pull = priors(problem, estimate)
    hessian = hessian.at[jnp.diag_indices(len(pull))].add(precision)
    gradient = border[:, -1] + pull
    if problem.layout.own:
        ties, at = (
            problem.prior.ties,
            w * problem.prior.neighbours + jnp.arange(6, w)[None, :, None],
        )
        hessian = hessian.at[at[..., None], at[:, :, None]].add(ties[..., None] * ties[:, :, None])
        gradient = gradient.at[at].add(ties * tie_residuals(problem, estimate)[..., None])
    if problem.factors:
        extra = problem.factors, estimate.variables, chart(problem, estimate)
        hessian, gradient = factors.extended(hessian, gradient, jnp.ones_like(problem.free), *extra)
    if problem.alias is not None:
        hessian = _gathered(problem, _gathered(problem, hessian).T)
    free = jnp.pad(problem.free, (len(gradient) - len(problem.free), 0), constant_values=True)
    return Reduced(hessian, free * _gathered(problem, gradient), free, kept)


def reduce_tile(x: Local, damping: Array) -> tuple[Blocks, Eliminated]:
    """One tile's share of the reduced system, over its own cameras."""
    gram, eliminated = eliminate(x, damping)
    (_, poses, shared), c, w = eliminated, len(gram), x.layout.width()
    diagonal = jnp.eye(c, dtype=gram.dtype)[:, :, None, None] * gram[:, None, :w, :w]
    own = diagonal - _times(poses, poses.T).reshape(c, w, c, w).swapaxes(1, 2)
    side = gram[:, :w, w:] - _times(poses, shared.T).reshape(c, w, -1)
    corner = gram[:, w:, w:].sum(0) - _times(shared, shared.T)
    return Blocks(own, side, corner), eliminated


def priors(problem: Problem, estimate: Estimate) -> tuple[Array, Array]:
    """The precision and the gradient of the priors on the cameras' unknowns, each taken alone."""
    own, prior = len(problem.layout.own), problem.prior

    def laid_out(lens: Array, pose: float) -> Array:
        rows = jnp.pad(lens[:, :own], ((0, 0), (6, 0)), constant_values=pose)
        return jnp.concatenate([rows.ravel(), lens[0, own:]])

    pull = prior.precision * (estimate.lens - prior.mean)
    return laid_out(prior.precision, POSE_PRECISION), laid_out(pull, 0)


def tie_residuals(problem: Problem, estimate: Estimate) -> Float[Array, "n own"]:
    terms = jnp.arange(len(problem.layout.own))[None, :, None]
    return jnp.sum(problem.prior.ties * estimate.lens[problem.prior.neighbours, terms], -1)


def back_substitute(
    problem: Problem, points: Room, reduced: Float[Array, " m"], white: tuple | None = None
) -> Step:
    """Completes a step of the reduced system with that of the points.

    `white` is L^-1 times the points' right-hand side, by default that of the negative gradient.
    """
    variables, cameras = factors.split(reduced, tuple(f.variables for f in problem.factors))
    every = cameras if problem.alias is None else cameras[problem.alias]

    def solve(band: int, index: Array, steps: tuple[Array, ...]) -> tuple[Array, ...]:
        local = every[columns(problem, problem.bands[band].camera[index])]
        local = jnp.append(local, 1.0 if white is None else 0.0)
        root, poses, shared = (field[index] for field in points[band])
        taken = _times(local[: len(poses)], poses) + _times(local[len(poses) :], shared)
        left = -taken if white is None else white[band][index] - taken
        return put(steps, band, index, jnp.sum(root * left.reshape(3, 1, -1), 0))

    still = tuple(jnp.zeros_like(band.root[:, 0]) for band in points)
    return Step(cameras, over_tiles(problem, solve, still), variables)


def inverse_operator(problem: Problem, estimate: Estimate) -> Callable[[Step], Step]:
    """The product with the inverse of the whole Gauss-Newton matrix."""
    damping = 10 * jnp.asarray(jnp.finfo(estimate.lens.dtype).eps)
    hessian, _, free, points = reduce(problem, estimate, damping)
    identity = jnp.diag(free.astype(hessian.dtype))

    def damped_more(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return damped_solve(hessian, identity, carry[1], free), 10 * carry[1]

    def has_failed(carry: tuple[Array, Array]) -> Array:
        return ~jnp.isfinite(carry[0]).all() & (carry[1] < 1)

    # Rounding may leave a weak gauge without a factor. A preconditioner need not be exact.
    inverse = jax.lax.while_loop(has_failed, damped_more, (jnp.nan * identity, damping))[0]

    def apply(right: Step) -> Step:
        pairs = zip(points, right.points, strict=True)
        white = tuple(jnp.sum(e.root * r[:, None], 2).reshape(len(r), -1) for e, r in pairs)

        def take(band: int, index: Array, cameras: Array) -> Array:
            at = columns(problem, problem.bands[band].camera[index])
            taken = [_times(part[index], white[band][index]) for part in points[band][1:]]
            return cameras.at[at].add(-jnp.hstack(taken)[:-1])

        cameras = _gathered(problem, over_tiles(problem, take, right.cameras))
        reduced = jnp.concatenate([*right.variables, cameras])
        return back_substitute(problem, points, _times(inverse, reduced), white)

    return apply


def inverse_cholesky(h: Float[Array, "3 3 p"]) -> Float[Array, "3 3 p"]:
    def pivot(value: Array, diagonal: Array) -> Array:
        return jax.lax.rsqrt(jnp.maximum(value, 1e-6 * diagonal + 1e-12))

    a = pivot(h[0, 0], h[0, 0])
    l10, l20 = h[1, 0] * a, h[2, 0] * a
    b = pivot(h[1, 1] - l10**2, h[1, 1])
    l21 = (h[2, 1] - l20 * l10) * b
    c = pivot(h[2, 2] - l20**2 - l21**2, h[2, 2])
    zero, m10 = jnp.zeros_like(a), -l10 * a * b
    rows = [a, zero, zero, m10, b, zero, -(l20 * a + l21 * m10) * c, -l21 * b * c, c]
    return jnp.stack(rows).reshape(3, 3, -1)


def eliminate(x: Local, damping: Array) -> tuple[Array, Eliminated]:
    """One tile's Gram matrix for each camera, and what its points take away from them."""
    (rows, by_point), tile, rho = map(stored, jacobians(x)), x.tile, x.points.inverse_range
    flat = rows.reshape(*rows.shape[:2], -1)
    blocks = _times(flat, flat.mT)
    hessian, gradient = point_system(x, rows[:, -1], by_point)
    root = inverse_cholesky(hessian * (1 + damping * jnp.eye(3, dtype=damping.dtype))[..., None])
    # A point that presses on its floor keeps its range, and one that is held has no unknowns.
    pressing = (rho <= tile.floor) & (gradient[2] > 0)
    root = root * jnp.stack([tile.free, tile.free, tile.free & ~pressing])[:, None]
    a, b, c = (root[None, :, k, None] * by_point[:, k, None] for k in range(3))
    white = stored(a + b + c)[:, None]

    def couple(part: Array) -> Array:
        return part[:, :, :1] * white[..., 0, :] + part[:, :, 1:] * white[..., 1, :]

    width, pull = x.layout.width(), root[2, 2] * tile.prior_precision * (rho - tile.prior_mean)
    poses = stored(couple(rows[:, :width])).reshape(-1, 3 * len(pull))
    shared = stored(couple(rows[:, width:]).sum(0)).at[-1, 2].add(pull)
    return blocks, Eliminated(root, poses, shared.reshape(-1, 3 * len(pull)))


def _gathered(problem: Problem, rows: Array) -> Array:
    """With the rows of a group's terms added to those that stand for them."""
    if problem.alias is None:
        return rows
    first = len(rows) - len(problem.alias)
    target = jnp.concatenate([jnp.arange(first), first + problem.alias])
    return jax.ops.segment_sum(rows, target, len(rows))
