"""Bundle adjustment by the Schur complement, with one shared camera.

Observations come in tiles of a few cameras by a few hundred points (see `tiling`), so that
eliminating the points is one dense matrix product for each tile. The axes are t for tiles, c for a
tile's cameras and p for its points; p comes last, where it vectorises.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ec3r_jax.compilation import jit
from ec3r_jax.geometry import rigid
from ec3r_jax.geometry.camera import MAX_RADIUS_SQUARED
from ec3r_jax.solvers.kernels import cauchy
from ec3r_jax.solvers.levenberg_marquardt import Effort, damped_solve, minimise

LENS = 6
"""The lens vector is (log focal, k1, k2, cx, cy, shutter readout in frame intervals)."""
BEHIND = 1e4
"""The squared error charged for a point behind its camera."""
_times = partial(jnp.matmul, precision="highest")


class Tiles(NamedTuple):
    camera: Int[Array, "t c"]
    pixels: Float[Array, "t c 2 p"]
    sweep: Float[Array, "t c 2 p"]
    """How far a readout of one frame interval displaces each observation."""
    weight: Float[Array, "t c p"]
    origin: Float[Array, "t 3 p"]
    prior_mean: Float[Array, "t p"]
    prior_precision: Float[Array, "t p"]
    """A weak prior on inverse range holds the scale, and the points that show no parallax."""


class Problem(NamedTuple):
    tiles: Tiles
    tile_count: Int[Array, ""]
    fixed: Bool[Array, " n"]
    lens_mean: Float[Array, "6"]
    lens_precision: Float[Array, "6"]
    kernel_scale: Float[Array, ""]


class Estimate(NamedTuple):
    """A point lies at origin + direction / inverse_range, which may be at infinity."""

    camera_from_world: Float[Array, "n 4 4"]
    lens: Float[Array, "6"]
    direction: Float[Array, "t 3 p"]
    inverse_range: Float[Array, "t p"]


class Adjustment(NamedTuple):
    estimate: Estimate
    cost: Float[Array, ""]
    lens_variance: Float[Array, "6"]
    """Marginal, for observations with a noise of one pixel."""
    inverse_range_sigma: Float[Array, "t p"]
    """Given the cameras."""
    squared_error: Float[Array, "t c p"]


class _Projection(NamedTuple):
    point: Float[Array, "c 3 p"]
    residual: Float[Array, "c 2 p"]
    squared_error: Float[Array, "c p"]


class _Eliminated(NamedTuple):
    """With L L^T a point's Hessian: L^-1, and L^-1 times its coupling to poses and (lens, 1)."""

    root: Float[Array, "3 3 p"]
    poses: Float[Array, "6*c 3*p"]
    shared: Float[Array, "7 3*p"]


class _Linearised(NamedTuple):
    estimate: Estimate
    lens_variance: Float[Array, "6"]
    inverse_range_sigma: Float[Array, "t p"]


@jit
def bundle_adjust(problem: Problem, start: Estimate, effort: Effort) -> Adjustment:
    """Minimises the Cauchy cost of the reprojection errors, and the priors."""
    first = _Linearised(start, jnp.ones_like(start.lens), jnp.ones_like(start.inverse_range))
    solution = minimise(
        lambda x: _cost(problem, x.estimate),
        lambda x, damping: _advance(problem, x.estimate, damping),
        first,
        effort,
    )
    estimate, lens_variance, sigma = solution.value
    errors = _squared_errors(problem, estimate)
    return Adjustment(estimate, solution.cost, lens_variance, sigma, errors)


def _tile(problem: Problem, estimate: Estimate, index: Array) -> tuple[Tiles, Estimate]:
    tile = Tiles(*(field[index] for field in problem.tiles))
    poses = estimate.camera_from_world[tile.camera]
    points = estimate.direction[index], estimate.inverse_range[index]
    return tile, Estimate(poses, estimate.lens, *points)


def _stored(x: Array) -> Array:
    """`x`, computed once. On a CPU, only a branch stops XLA from redoing it in each consumer."""
    return jax.lax.cond(jnp.isnan(x.ravel()[0]), jnp.zeros_like, lambda same: same, x)


def _move(poses: Float[Array, "c 4 4"], v: Float[Array, "3 p"], weight: Array) -> Array:
    """Homogeneous points in each camera's frame, shaped c 3 p."""
    x, y, z, w = (poses[:, :3, i, None] * row[None, None] for i, row in enumerate([*v, weight]))
    return x + y + z + w


def _on_plane(point: Array) -> tuple[Array, Array, Array]:
    reciprocal = 1 / jnp.maximum(point[:, 2:], 1e-2)
    r2 = (point[:, :1] ** 2 + point[:, 1:2] ** 2) * reciprocal**2
    return point[:, :2] * reciprocal, jnp.minimum(r2, MAX_RADIUS_SQUARED), reciprocal


def _project(tile: Tiles, x: Estimate) -> _Projection:
    rho, lens = x.inverse_range, x.lens
    point = _move(x.camera_from_world, x.direction + rho[None] * tile.origin, rho)
    xy, r2, _ = _on_plane(point)
    stretch = jnp.exp(lens[0]) * (1 + r2 * (lens[1] + r2 * lens[2]))
    residual = stretch * xy + lens[None, 3:5, None] + lens[5] * tile.sweep - tile.pixels
    error2 = jnp.where(point[:, 2] > 1e-2, residual[:, 0] ** 2 + residual[:, 1] ** 2, BEHIND)
    return _Projection(point, residual, error2)


def _squared_errors(problem: Problem, estimate: Estimate) -> Float[Array, "t c p"]:
    def fill(index: Array, errors: Array) -> Array:
        return errors.at[index].set(_project(*_tile(problem, estimate, index)).squared_error)

    return jax.lax.fori_loop(0, problem.tile_count, fill, jnp.zeros_like(problem.tiles.weight))


def _cost(problem: Problem, estimate: Estimate) -> Array:
    def add(index: Array, total: Array) -> Array:
        tile, x = _tile(problem, estimate, index)
        data = tile.weight * cauchy(_project(tile, x).squared_error, problem.kernel_scale)[0]
        prior = tile.prior_precision * (x.inverse_range - tile.prior_mean) ** 2
        return total + data.sum() + prior.sum()

    lens = jnp.sum(problem.lens_precision * (estimate.lens - problem.lens_mean) ** 2)
    return jax.lax.fori_loop(0, problem.tile_count, add, lens)


def _across(direction: Float[Array, "3 *n"]) -> tuple[Array, Array]:
    """Two unit vectors square to a unit direction (Duff et al., 2017)."""
    x, y, z = direction
    sign = jnp.where(z < 0, -1.0, 1.0)
    a = -1 / (sign + z)
    first = jnp.stack([1 + sign * x * x * a, sign * x * y * a, -sign * x])
    return first, jnp.stack([x * y * a, sign + y * y * a, -y])


def _jacobians(tile: Tiles, x: Estimate, kernel_scale: Array) -> tuple[Array, list[Array]]:
    """Whitened derivatives by (pose, lens, 1), shaped c 13 2 p, and by the point, 3 of c 2 p."""
    point, residual, error2 = _project(tile, x)
    root = jnp.sqrt(tile.weight * (error2 < BEHIND) * cauchy(error2, kernel_scale)[1])[:, None]
    xy, r2, reciprocal = _on_plane(point)
    focal, (k1, k2) = root * jnp.exp(x.lens[0]), x.lens[1:3]
    stretch, slope = focal * (1 + r2 * (k1 + r2 * k2)), focal * 2 * (k1 + 2 * k2 * r2)
    is_u, is_v = jnp.eye(2, dtype=xy.dtype)[:, None, :, None]
    # (gx, gy, gz) is the gradient of each pixel coordinate by the point in the camera's frame.
    gx = (stretch * is_u + slope * xy * xy[:, :1]) * reciprocal
    gy = (stretch * is_v + slope * xy * xy[:, 1:]) * reciprocal
    gz = -gx * xy[:, :1] - gy * xy[:, 1:]
    px, py, pz = jnp.split(point, 3, 1)
    rho, zero = x.inverse_range[None, None], jnp.zeros_like(x.inverse_range)
    by_turn = [py * gz - pz * gy, pz * gx - px * gz, px * gy - py * gx]
    by_lens = [stretch * xy, focal * r2 * xy, focal * r2**2 * xy, root * is_u, root * is_v]
    rest = [*by_turn, *by_lens, root * tile.sweep, root * residual]
    axes = zip((*_across(x.direction), tile.origin), (zero, zero, zero + 1), strict=True)
    moves = [_move(x.camera_from_world, *axis) for axis in axes]
    by_point = [gx * move[:, :1] + gy * move[:, 1:2] + gz * move[:, 2:] for move in moves]
    return _stored(jnp.stack([rho * gx, rho * gy, rho * gz, *rest], 1)), by_point


def _inverse_cholesky(h: Float[Array, "3 3 p"]) -> Float[Array, "3 3 p"]:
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


def _eliminate(
    tile: Tiles, x: Estimate, kernel_scale: Array, damping: Array
) -> tuple[Float[Array, "c 13 13"], _Eliminated]:
    """One tile's Gram matrix for each camera, and what its points take away from them."""
    rows, by_point = _jacobians(tile, x, kernel_scale)
    flat = rows.reshape(*rows.shape[:2], -1)
    blocks = _times(flat, flat.mT)
    stacked = jnp.stack(by_point, 1)
    hessian = jnp.sum(stacked[:, :, None] * stacked[:, None], (0, 3))
    hessian = hessian.at[2, 2].add(tile.prior_precision)
    root = _inverse_cholesky(hessian * (1 + damping * jnp.eye(3, dtype=damping.dtype))[..., None])
    a, b, c = (root[None, :, k, None] * by_point[k][:, None] for k in range(3))
    white = _stored(a + b + c)[:, None]

    def couple(part: Array) -> Array:
        return part[:, :, :1] * white[..., 0, :] + part[:, :, 1:] * white[..., 1, :]

    pull = root[2, 2] * tile.prior_precision * (x.inverse_range - tile.prior_mean)
    poses = couple(rows[:, :6]).reshape(-1, 3 * len(pull))
    shared = couple(rows[:, 6:]).sum(0).at[-1, 2].add(pull).reshape(-1, 3 * len(pull))
    return blocks, _Eliminated(root, poses, shared)


def _columns(camera: Int[Array, " c"], cameras: int) -> Array:
    """Where a tile's cameras, then the lens and the gradient, stand in the reduced system."""
    own = 6 * camera[:, None] + jnp.arange(6)[None]
    return jnp.concatenate([own.ravel(), 6 * cameras + jnp.arange(LENS + 1)])


def _reduce(problem: Problem, estimate: Estimate, damping: Array) -> tuple[Array, _Eliminated]:
    """The reduced camera system, whose last column is the gradient."""
    (tiles, width, points), cameras = problem.tiles.weight.shape, len(problem.fixed)

    def add(index: Array, carry: tuple[Array, _Eliminated]) -> tuple[Array, _Eliminated]:
        system, kept = carry
        tile, x = _tile(problem, estimate, index)
        blocks, eliminated = _eliminate(tile, x, problem.kernel_scale, damping)
        diagonal = jnp.eye(width, dtype=blocks.dtype)[:, None, :, None] * blocks[:, :6, None, :6]
        _, poses, shared = eliminated
        own = diagonal.reshape(6 * width, -1) - _times(poses, poses.T)
        side = blocks[:, :6, 6:].reshape(6 * width, -1) - _times(poses, shared.T)
        corner = blocks[:, 6:, 6:].sum(0) - _times(shared, shared.T)
        local = jnp.block([[own, side], [side.T, corner]])
        at = _columns(tile.camera, cameras)
        kept = _Eliminated(*(a.at[index].set(b) for a, b in zip(kept, eliminated, strict=True)))
        return system.at[at[:, None], at[None]].add(local), kept

    size, dtype = 6 * cameras + LENS + 1, estimate.lens.dtype
    shapes = (3, 3, points), (6 * width, 3 * points), (LENS + 1, 3 * points)
    kept = _Eliminated(*(jnp.zeros((tiles, *shape), dtype) for shape in shapes))
    start = jnp.zeros((size, size), dtype), kept
    return jax.lax.fori_loop(0, problem.tile_count, add, start)


def _advance(problem: Problem, estimate: Estimate, damping: Array) -> _Linearised:
    cameras = len(problem.fixed)
    system, kept = _reduce(problem, estimate, damping)
    free = jnp.concatenate([jnp.repeat(~problem.fixed, 6), jnp.ones(LENS, bool)])
    prior = jnp.concatenate([jnp.full(6 * cameras, 1e-3, system.dtype), problem.lens_precision])
    hessian = jnp.where(free[:, None] & free[None], system[:-1, :-1], 0) + jnp.diag(prior)
    pull = problem.lens_precision * (estimate.lens - problem.lens_mean)
    gradient = jnp.where(free, system[:-1, -1], 0).at[-LENS:].add(pull)
    probes = jnp.eye(len(free), LENS, -6 * cameras, dtype=system.dtype)
    solved = damped_solve(hessian, jnp.hstack([-gradient[:, None], probes]), damping)
    delta = jnp.append(solved[:, 0], 1.0)

    def back_substitute(index: Array, steps: Array) -> Array:
        local = delta[_columns(problem.tiles.camera[index], cameras)]
        root, poses, shared = (field[index] for field in kept)
        white = _times(local[: len(poses)], poses) + _times(local[len(poses) :], shared)
        return steps.at[index].set(-jnp.sum(root * white.reshape(3, 1, -1), 0))

    steps = jax.lax.fori_loop(0, problem.tile_count, back_substitute, 0 * estimate.direction)
    first, second = (e.swapaxes(0, 1) for e in _across(estimate.direction.swapaxes(0, 1)))
    moved = Estimate(
        rigid.retract(estimate.camera_from_world, delta[: 6 * cameras].reshape(-1, 6)),
        estimate.lens + delta[-LENS - 1 : -1],
        rigid.unit(estimate.direction + steps[:, :1] * first + steps[:, 1:2] * second, 1),
        estimate.inverse_range + steps[:, 2],
    )
    return _Linearised(moved, jnp.diagonal(solved[-LENS:, 1:]), kept.root[:, 2, 2])
