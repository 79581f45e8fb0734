"""The Schur complement: eliminating a tile's points is one dense matrix product."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from ec3r_jax.compilation import stored
from ec3r_jax.solvers import factors
from ec3r_jax.solvers.levenberg_marquardt import damped_solve
from ec3r_jax.solvers.reprojection import (
    LENS,
    Estimate,
    Problem,
    Step,
    Tiles,
    chart,
    columns,
    jacobians,
    tile_of,
)

_times = partial(jnp.matmul, precision="highest")


class Eliminated(NamedTuple):
    """With L L^T a point's Hessian: L^-1, and L^-1 times its coupling to poses and (lens, 1)."""

    root: Float[Array, "3 3 p"]
    poses: Float[Array, "w*c 3*p"]
    shared: Float[Array, "7 3*p"]

    @staticmethod
    def empty(problem: Problem, dtype: DTypeLike) -> "Eliminated":
        """Room for every tile's."""
        tiles, width, points = problem.tiles.weight.shape
        shapes = (3, 3, points), (_width(problem) * width, 3 * points), (LENS + 1, 3 * points)
        return Eliminated(*(jnp.zeros((tiles, *shape), dtype) for shape in shapes))

    def put(self, index: Array, tile: "Eliminated") -> "Eliminated":
        return Eliminated(*(a.at[index].set(b) for a, b in zip(self, tile, strict=True)))


class Reduced(NamedTuple):
    """The Gauss-Newton system of the factors' variables, the poses and the lens."""

    hessian: Float[Array, "m m"]
    gradient: Float[Array, " m"]
    free: Bool[Array, " m"]
    points: Eliminated


class _Sums(NamedTuple):
    """The reduced system in blocks, which a tile adds to far faster than to single entries."""

    poses: Float[Array, "n n w*w"]
    side: Float[Array, "n w 7"]
    corner: Float[Array, "7 7"]

    def matrix(self) -> Array:
        """Its last row and column carry the gradient."""
        n, w, _ = self.side.shape
        poses = stored(self.poses.reshape(n, n, w, w).swapaxes(1, 2)).reshape(n * w, n * w)
        side = self.side.reshape(n * w, -1)
        return jnp.block([[poses, side], [side.T, self.corner]])


def reduce(
    problem: Problem, estimate: Estimate, damping: Array, room: Eliminated | None = None
) -> Reduced:
    """Eliminates the points, into the `room` of an earlier step if there is one."""
    width, cameras = problem.tiles.camera.shape[1], len(problem.fixed)
    w, dtype = estimate.width(), estimate.lens.dtype

    def add(index: Array, carry: tuple[_Sums, Eliminated]) -> tuple[_Sums, Eliminated]:
        sums, kept = carry
        tile, x = tile_of(problem, estimate, index)
        blocks, eliminated = eliminate(tile, x, problem.kernel_scale, damping)
        _, poses, shared = eliminated
        diagonal = jnp.eye(width, dtype=dtype)[:, :, None, None] * blocks[:, None, :w, :w]
        own = diagonal - _times(poses, poses.T).reshape(width, w, width, w).swapaxes(1, 2)
        side = blocks[:, :w, w:] - _times(poses, shared.T).reshape(width, w, -1)
        sums = _Sums(
            sums.poses.at[tile.camera[:, None], tile.camera[None]].add(
                own.reshape(width, width, -1)
            ),
            sums.side.at[tile.camera].add(side),
            sums.corner + (blocks[:, w:, w:].sum(0) - _times(shared, shared.T)),
        )
        return sums, kept.put(index, eliminated)

    shapes = (cameras, cameras, w * w), (cameras, w, LENS + 1), (LENS + 1, LENS + 1)
    start = _Sums(*(jnp.zeros(s, dtype) for s in shapes)), room or Eliminated.empty(problem, dtype)
    sums, kept = jax.lax.fori_loop(0, problem.tile_count, add, start)
    system = sums.matrix()
    free, prior, pull = priors(problem, estimate)
    hessian = jnp.where(free[:, None] & free[None], system[:-1, :-1], 0) + jnp.diag(prior)
    gradient = free * system[:-1, -1].at[-LENS:].add(pull)
    if problem.zoom_prior is not None:
        at = w * jnp.arange(cameras) + 6
        rows = problem.zoom_prior * free[at][None]
        hessian = hessian.at[at[:, None], at[None]].add(_times(rows.T, rows))
        gradient = gradient.at[at].add(_times(jnp.sum(problem.zoom_prior * estimate.zoom, 1), rows))
    if problem.factors:
        extra = problem.factors, estimate.variables, chart(estimate)
        hessian, gradient = factors.extended(hessian, gradient, free, *extra)
        free = jnp.pad(free, (len(gradient) - len(free), 0), constant_values=True)
    return Reduced(hessian, gradient, free, kept)


def priors(problem: Problem, estimate: Estimate) -> tuple[Array, Array, Float[Array, "6"]]:
    """Of the poses and the lens: which are free, their priors' precision, and the lens's pull."""
    free = jnp.concatenate([jnp.repeat(~problem.fixed, estimate.width()), ~problem.lens_fixed])
    poses = jnp.full(estimate.width() * len(problem.fixed), 1e-3, estimate.lens.dtype)
    pull = problem.lens_precision * (estimate.lens - problem.lens_mean)
    return free, jnp.concatenate([poses, problem.lens_precision]), pull


def back_substitute(
    problem: Problem, points: Eliminated, reduced: Float[Array, " m"], white: Array | None = None
) -> Step:
    """Completes a step of the reduced system with that of the points.

    `white` is L^-1 times the points' right-hand side, by default that of the negative gradient.
    """
    variables, cameras = factors.split(reduced, tuple(f.variables for f in problem.factors))
    extended = jnp.append(cameras, 1.0 if white is None else 0.0)

    def solve(index: Array, steps: Array) -> Array:
        local = extended[_columns(problem.tiles.camera[index], len(problem.fixed), _width(problem))]
        root, poses, shared = (field[index] for field in points)
        taken = _times(local[: len(poses)], poses) + _times(local[len(poses) :], shared)
        left = -taken if white is None else white[index] - taken
        return steps.at[index].set(jnp.sum(root * left.reshape(3, 1, -1), 0))

    steps = jax.lax.fori_loop(0, problem.tile_count, solve, jnp.zeros_like(points.root[:, 0]))
    return Step(cameras[:-LENS].reshape(-1, _width(problem)), cameras[-LENS:], steps, variables)


def inverse_operator(problem: Problem, estimate: Estimate) -> Callable[[Step], Step]:
    """The product with the inverse of the whole Gauss-Newton matrix."""
    damping = 10 * jnp.asarray(jnp.finfo(estimate.lens.dtype).eps)
    hessian, _, free, points = reduce(problem, estimate, damping)
    inverse = damped_solve(hessian, jnp.diag(free.astype(hessian.dtype)), damping)

    def apply(right: Step) -> Step:
        white = jnp.sum(points.root * right.points[:, None], 2).reshape(len(points.root), -1)

        def take(index: Array, cameras: Array) -> Array:
            at = _columns(problem.tiles.camera[index], len(problem.fixed), _width(problem))
            return cameras.at[at].add(
                -jnp.hstack([_times(p[index], white[index]) for p in points[1:]])
            )

        cameras = jnp.concatenate([right.poses.ravel(), right.lens, jnp.zeros(1, white.dtype)])
        cameras = jax.lax.fori_loop(0, problem.tile_count, take, cameras)
        reduced = jnp.concatenate([*right.variables, cameras[:-1]])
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


def eliminate(
    tile: Tiles, x: Estimate, kernel_scale: Array, damping: Array
) -> tuple[Float[Array, "c w+7 w+7"], Eliminated]:
    """One tile's Gram matrix for each camera, and what its points take away from them."""
    rows, by_point = jacobians(tile, x, kernel_scale)
    flat = rows.reshape(*rows.shape[:2], -1)
    blocks = _times(flat, flat.mT)
    stacked = jnp.stack(by_point, 1)
    hessian = jnp.sum(stacked[:, :, None] * stacked[:, None], (0, 3))
    hessian = hessian.at[2, 2].add(tile.prior_precision)
    root = inverse_cholesky(hessian * (1 + damping * jnp.eye(3, dtype=damping.dtype))[..., None])
    a, b, c = (root[None, :, k, None] * by_point[k][:, None] for k in range(3))
    white = stored(a + b + c)[:, None]

    def couple(part: Array) -> Array:
        return part[:, :, :1] * white[..., 0, :] + part[:, :, 1:] * white[..., 1, :]

    pull = root[2, 2] * tile.prior_precision * (x.inverse_range - tile.prior_mean)
    poses = stored(couple(rows[:, : x.width()])).reshape(-1, 3 * len(pull))
    shared = couple(rows[:, x.width() :]).sum(0).at[-1, 2].add(pull).reshape(-1, 3 * len(pull))
    return blocks, Eliminated(root, poses, shared)


def _columns(camera: Int[Array, " c"], cameras: int, width: int) -> Array:
    """Where a tile's cameras, then the lens and the gradient, stand in the reduced system."""
    return jnp.append(columns(camera, cameras, width), width * cameras + LENS)


def _width(problem: Problem) -> int:
    return 6 if problem.zoom_prior is None else 7
