"""The reprojection factor of bundle adjustment, with one shared camera that may zoom.

Observations come in tiles of a few cameras by a few hundred points (see `tiling`). The axes are t
for tiles, c for a tile's cameras and p for its points; p comes last, where it vectorises.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ec3r_jax.arrays import AnyArray
from ec3r_jax.compilation import stored
from ec3r_jax.geometry import rigid
from ec3r_jax.geometry.camera import MAX_RADIUS_SQUARED, Camera
from ec3r_jax.solvers.factors import Chart, Factor
from ec3r_jax.solvers.kernels import cauchy

LENS = 6
"""The lens vector is (log focal, k1, k2, cx, cy, shutter readout in frame intervals)."""
BEHIND = 1e4
"""The squared error charged for a point behind its camera."""


class Tiles(NamedTuple):
    camera: Int[AnyArray, "t c"]
    pixels: Float[AnyArray, "t c 2 p"]
    sweep: Float[AnyArray, "t c 2 p"]
    """How far a readout of one frame interval displaces each observation."""
    weight: Float[AnyArray, "t c p"]
    origin: Float[AnyArray, "t 3 p"]
    prior_mean: Float[AnyArray, "t p"]
    prior_precision: Float[AnyArray, "t p"]
    """A weak prior on inverse range holds the scale, and the points that show no parallax."""


class Problem(NamedTuple):
    tiles: Tiles
    tile_count: Int[AnyArray, ""]
    fixed: Bool[AnyArray, " n"]
    lens_fixed: Bool[AnyArray, "6"]
    """These parts of the lens are held at `lens_mean`."""
    lens_mean: Float[AnyArray, "6"]
    lens_precision: Float[AnyArray, "6"]
    kernel_scale: Float[AnyArray, ""]
    factors: tuple[Factor, ...] = ()
    zoom_prior: Float[AnyArray, "n n"] | None = None
    """Its product with the zooms gives residuals. None unless the estimate has zooms."""


class Estimate(NamedTuple):
    """A point lies at origin + direction / inverse_range, which may be at infinity."""

    camera_from_world: Float[AnyArray, "n 4 4"]
    lens: Float[AnyArray, "6"]
    direction: Float[AnyArray, "t 3 p"]
    inverse_range: Float[AnyArray, "t p"]
    variables: tuple[AnyArray, ...] = ()
    """Of each of the problem's factors."""
    zoom: Float[AnyArray, " n"] | None = None
    """What each camera adds to the logarithm of the focal length. None for a lens that is fixed."""

    def width(self) -> int:
        """The unknowns of one camera: its pose, then any zoom."""
        return 6 if self.zoom is None else 7


class Step(NamedTuple):
    poses: Float[Array, "n w"]
    lens: Float[Array, "6"]
    points: Float[Array, "t 3 p"]
    """Two turns of the direction, then the inverse range."""
    variables: tuple[Array, ...] = ()


class Projection(NamedTuple):
    point: Float[Array, "c 3 p"]
    residual: Float[Array, "c 2 p"]
    squared_error: Float[Array, "c p"]


def moved_points(direction: Array, inverse_range: Array, step: Array) -> tuple[Array, Array]:
    first, second = (e.swapaxes(0, 1) for e in _across(direction.swapaxes(0, 1)))
    turned = direction + step[:, :1] * first + step[:, 1:2] * second
    return rigid.unit(turned, 1), inverse_range + step[:, 2]


def retract(estimate: Estimate, step: Step) -> Estimate:
    return Estimate(
        rigid.retract(estimate.camera_from_world, step.poses[:, :6]),
        estimate.lens + step.lens,
        *moved_points(estimate.direction, estimate.inverse_range, step.points),
        jax.tree.map(jnp.add, estimate.variables, step.variables),
        None if estimate.zoom is None else estimate.zoom + step.poses[:, 6],
    )


def columns(camera: Int[Array, " c"], cameras: int, width: int = 6, used: int = 0) -> Array:
    """Where some cameras, and then the lens, stand in the system of all cameras and the lens.

    A camera has `width` columns, of which the first `used` are wanted, or else all.
    """
    own = width * camera[:, None] + jnp.arange(used or width)[None]
    return jnp.concatenate([own.ravel(), width * cameras + jnp.arange(LENS)])


def chart(estimate: Estimate) -> Chart:
    """How factors see that system."""

    def moved(keyframes: Array, step: Array) -> tuple[Array, Camera]:
        poses = rigid.retract(estimate.camera_from_world[keyframes], step[:-LENS].reshape(-1, 6))
        return rigid.inverse(poses), camera_of(estimate.lens + step[-LENS:])

    cameras = len(estimate.camera_from_world)
    return Chart(partial(columns, cameras=cameras, width=estimate.width(), used=6), moved)


def camera_of(lens: Float[Array, "6"]) -> Camera:
    return Camera(jnp.exp(lens[0]), lens[3:5], lens[1:3])


def tile_of(problem: Problem, estimate: Estimate, index: Array) -> tuple[Tiles, Estimate]:
    tile = Tiles(*(field[index] for field in problem.tiles))
    poses = estimate.camera_from_world[tile.camera]
    points = estimate.direction[index], estimate.inverse_range[index]
    zoom = None if estimate.zoom is None else estimate.zoom[tile.camera]
    return tile, Estimate(poses, estimate.lens, *points, (), zoom)


def _move(poses: Float[Array, "c 4 4"], v: Float[Array, "3 p"], weight: Array) -> Array:
    """Homogeneous points in each camera's frame, shaped c 3 p."""
    x, y, z, w = (poses[:, :3, i, None] * row[None, None] for i, row in enumerate([*v, weight]))
    return x + y + z + w


def _on_plane(point: Array) -> tuple[Array, Array, Array]:
    reciprocal = 1 / jnp.maximum(point[:, 2:], 1e-2)
    r2 = (point[:, :1] ** 2 + point[:, 1:2] ** 2) * reciprocal**2
    return point[:, :2] * reciprocal, jnp.minimum(r2, MAX_RADIUS_SQUARED), reciprocal


def _focal(x: Estimate) -> Array:
    return jnp.exp(x.lens[0] if x.zoom is None else x.lens[0] + x.zoom[:, None, None])


def project(tile: Tiles, x: Estimate) -> Projection:
    rho, lens = x.inverse_range, x.lens
    point = _move(x.camera_from_world, x.direction + rho[None] * tile.origin, rho)
    xy, r2, _ = _on_plane(point)
    stretch = _focal(x) * (1 + r2 * (lens[1] + r2 * lens[2]))
    residual = stretch * xy + lens[None, 3:5, None] + lens[5] * tile.sweep - tile.pixels
    error2 = jnp.where(point[:, 2] > 1e-2, residual[:, 0] ** 2 + residual[:, 1] ** 2, BEHIND)
    return Projection(point, residual, error2)


def _across(direction: Float[Array, "3 *n"]) -> tuple[Array, Array]:
    """Two unit vectors square to a unit direction (Duff et al., 2017)."""
    x, y, z = direction
    sign = jnp.where(z < 0, -1.0, 1.0)
    a = -1 / (sign + z)
    first = jnp.stack([1 + sign * x * x * a, sign * x * y * a, -sign * x])
    return first, jnp.stack([x * y * a, sign + y * y * a, -y])


def jacobians(tile: Tiles, x: Estimate, kernel_scale: Array) -> tuple[Array, list[Array]]:
    """Whitened derivatives by (camera, lens, 1), shaped c w+7 2 p, and by the point, 3 of c 2 p."""
    rows, by_point = _derivatives(tile, x, kernel_scale)
    return stored(jnp.stack(rows, 1)), by_point


def point_system(tile: Tiles, x: Estimate, kernel_scale: Array) -> tuple[Array, Array]:
    """Each point's Hessian and gradient with the cameras held, shaped 3 3 p and 3 p."""
    rows, by_point = _derivatives(tile, x, kernel_scale)
    stacked = stored(jnp.stack([*by_point, rows[-1]], 1))
    products = jnp.sum(stacked[:, :3, None] * stacked[:, None], (0, 3))
    pull = tile.prior_precision * (x.inverse_range - tile.prior_mean)
    return products[:, :3].at[2, 2].add(tile.prior_precision), products[:, 3].at[2].add(pull)


def _derivatives(tile: Tiles, x: Estimate, kernel_scale: Array) -> tuple[list[Array], list[Array]]:
    point, residual, error2 = project(tile, x)
    root = jnp.sqrt(tile.weight * (error2 < BEHIND) * cauchy(error2, kernel_scale)[1])[:, None]
    xy, r2, reciprocal = _on_plane(point)
    focal, (k1, k2) = root * _focal(x), x.lens[1:3]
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
    rest = [*by_turn, *by_lens[: x.width() - 6], *by_lens, root * tile.sweep, root * residual]
    axes = zip((*_across(x.direction), tile.origin), (zero, zero, zero + 1), strict=True)
    moves = [_move(x.camera_from_world, *axis) for axis in axes]
    by_point = [gx * move[:, :1] + gy * move[:, 1:2] + gz * move[:, 2:] for move in moves]
    return [rho * gx, rho * gy, rho * gz, *rest], by_point
