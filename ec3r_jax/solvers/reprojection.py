"""The reprojection factor of bundle adjustment, for any kind of lens.

Observations come in tiles of a few cameras by many points, and tiles of one shape make a band (see
`sfm.tiling`). The axes are t for tiles, c for a tile's cameras and p for its points; p comes last,
where it vectorises. A camera has w unknowns: its pose, then the terms of the lens that are its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ec3r_jax.geometry import lenses, rigid
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.runtime.arrays import AnyArray, namespace
from ec3r_jax.runtime.compilation import stored
from ec3r_jax.runtime.control import most_of_lanes
from ec3r_jax.solvers.factors import Chart, Factor
from ec3r_jax.solvers.kernels import Loss, robust_weight

BEHIND = 1e4
"""The squared error charged for a point behind its camera."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """The terms of the lens: first those of which each camera has its own, then the shared ones."""

    kind: lenses.Kind
    own: tuple[str, ...]
    shared: tuple[str, ...]

    def width(self) -> int:
        return 6 + len(self.own)

    def terms(self, lens: Float[AnyArray, "terms *n"]) -> dict[str, AnyArray]:
        return dict(zip(self.own + self.shared, lens, strict=True))

    def camera(self, lens: Float[AnyArray, " terms"]) -> Camera:
        """The pinhole with square pixels that is nearest to it."""
        k = {"k1": 0.0, "k2": 0.0} | self.terms(lens)
        xp = namespace(lens)
        pairs = (xp.stack([k[a], k[b]]) for a, b in (("cx", "cy"), ("k1", "k2")))
        return Camera(xp.exp(k["focal"]), *pairs)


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
    floor: Float[AnyArray, "t p"]
    """The least inverse range. A negative one lets a point pass through infinity."""
    free: Bool[AnyArray, "t p"]


class LensPrior(NamedTuple):
    """A shared term has its prior in the first row."""

    mean: Float[AnyArray, "n terms"]
    precision: Float[AnyArray, "n terms"]
    neighbours: Int[AnyArray, "n own 3"]
    ties: Float[AnyArray, "n own 3"]
    """For each camera and own term: their product with the `neighbours`' values is a residual."""


class Problem(NamedTuple):
    layout: Layout
    bands: tuple[Tiles, ...]
    counts: tuple[Int[AnyArray, ""], ...]
    """Of the tiles that are in use in each band."""
    free: Bool[AnyArray, " n*w+shared"]
    """Of each camera's unknowns, and then of the shared terms."""
    prior: LensPrior
    loss: Loss
    factors: tuple[Factor, ...] = ()
    alias: Int[AnyArray, " n*w+shared"] | None = None
    """The unknown that stands for each, where a group of cameras has a term in common."""

    @property
    def tiles(self) -> Tiles:
        """The narrowest band. A run's adjustments have no other."""
        return self.bands[0]


class Points(NamedTuple):
    """A point lies at origin + direction / inverse_range, which may be at infinity."""

    direction: Float[AnyArray, "t 3 p"]
    inverse_range: Float[AnyArray, "t p"]


class Estimate(NamedTuple):
    camera_from_world: Float[AnyArray, "n 4 4"]
    lens: Float[AnyArray, "n terms"]
    points: tuple[Points, ...]
    """Of each band."""
    variables: tuple[AnyArray, ...] = ()
    """Of each of the problem's factors."""


class Step(NamedTuple):
    cameras: Float[Array, " n*w+shared"]
    points: tuple[Float[Array, "t 3 p"], ...]
    """Two turns of the direction, then the inverse range."""
    variables: tuple[Array, ...] = ()


class Local(NamedTuple):
    """One tile, with all that its errors depend on."""

    layout: Layout
    loss: Loss
    tile: Tiles
    camera_from_world: Float[Array, "c 4 4"]
    lens: Float[Array, "c terms"]
    points: Points


class Projection(NamedTuple):
    point: Float[Array, "c 3 p"]
    residual: Float[Array, "c 2 p"]
    squared_error: Float[Array, "c p"]
    in_front: Bool[Array, "c p"]


def tile_of(problem: Problem, estimate: Estimate, band: int, index: Array) -> Local:
    tile, points = jax.tree.map(lambda a: a[index], (problem.bands[band], estimate.points[band]))
    cameras = estimate.camera_from_world[tile.camera], estimate.lens[tile.camera]
    return Local(problem.layout, problem.loss, tile, *cameras, points)


def over_tiles(problem: Problem, body: Callable[[int, Array, Any], Any], carry: Any) -> Any:
    """Folds `body(band, index, carry)` over the tiles that are in use.

    Under `vmap` every lane takes as many as the fullest, whose padding adds nothing.
    """
    for band, count in enumerate(problem.counts):
        carry = jax.lax.fori_loop(0, most_of_lanes(count), partial(body, band), carry)
    return carry


def put(bands: tuple[Any, ...], band: int, index: Array, tile: Any) -> tuple[Any, ...]:
    """With one tile's entries replaced."""
    changed = jax.tree.map(lambda every, own: every.at[index].set(own), bands[band], tile)
    return (*bands[:band], changed, *bands[band + 1 :])


def moved_points(points: Points, step: Float[Array, "*t 3 p"]) -> Points:
    first, second = (jnp.moveaxis(e, 0, -2) for e in _across(jnp.moveaxis(points.direction, -2, 0)))
    turned = points.direction + step[..., :1, :] * first + step[..., 1:2, :] * second
    return Points(rigid.unit(turned, -2), points.inverse_range + step[..., 2, :])


def by_camera(layout: Layout, unknowns: Array) -> tuple[Array, Float[Array, "n terms"]]:
    """Of a vector over all cameras' unknowns: each pose's part, and each lens's."""
    own, shared = jnp.split(unknowns, [len(unknowns) - len(layout.shared)])
    own = own.reshape(-1, layout.width())
    return own[:, :6], jnp.hstack([own[:, 6:], jnp.broadcast_to(shared, (len(own), len(shared)))])


def retract(layout: Layout, estimate: Estimate, step: Step) -> Estimate:
    poses, lens = by_camera(layout, step.cameras)
    return Estimate(
        rigid.retract(estimate.camera_from_world, poses),
        estimate.lens + lens,
        tuple(map(moved_points, estimate.points, step.points)),
        jax.tree.map(jnp.add, estimate.variables, step.variables),
    )


def columns(problem: Problem, camera: Int[Array, " c"]) -> Array:
    """Where some cameras, and then the shared terms, stand among all cameras' unknowns."""
    width, end = problem.layout.width(), len(problem.free)
    own = width * camera[:, None] + jnp.arange(width)[None]
    return jnp.concatenate([own.ravel(), jnp.arange(end - len(problem.layout.shared), end)])


def chart(problem: Problem, estimate: Estimate) -> Chart:
    """How factors see those unknowns. A row gets the camera of its first keyframe."""

    def moved(keyframes: Array, step: Array) -> tuple[Array, Camera]:
        poses, lens = by_camera(problem.layout, step)
        poses = rigid.retract(estimate.camera_from_world[keyframes], poses)
        return rigid.inverse(poses), problem.layout.camera(estimate.lens[keyframes[0]] + lens[0])

    return Chart(partial(columns, problem), moved)


def project(x: Local) -> Projection:
    rho = x.points.inverse_range
    point = _move(x.camera_from_world, x.points.direction + rho[None] * x.tile.origin, rho)
    residual = _residual(x, _arguments(x, point))
    in_front = lenses.is_in_front(x.layout.kind, *jnp.moveaxis(point, 1, 0))
    error2 = jnp.where(in_front, residual[:, 0] ** 2 + residual[:, 1] ** 2, BEHIND)
    return Projection(point, residual, error2, in_front)


def point_costs(x: Local) -> Float[Array, " p"]:
    data = x.tile.weight * x.loss(project(x).squared_error)
    miss = x.points.inverse_range - x.tile.prior_mean
    return stored(data).sum(0) + x.tile.prior_precision * miss**2


def jacobians(x: Local) -> tuple[Float[Array, "c w+shared+1 2 p"], Float[Array, "c 3 2 p"]]:
    """Whitened derivatives by the camera and the shared terms, then the residual; and by the
    point's three unknowns."""
    point, residual, error2, in_front = project(x)
    root = jnp.sqrt(x.tile.weight * in_front * robust_weight(x.loss, error2))[:, None]
    arguments = _arguments(x, point)

    def by(i: int) -> Array:
        def varied(value: Array) -> Array:
            return _residual(x, [*arguments[:i], value, *arguments[i + 1 :]])

        return root * jax.jvp(varied, (arguments[i],), (jnp.ones_like(arguments[i]),))[1]

    # (gx, gy, gz) is the gradient of each pixel coordinate by the point in the camera's frame.
    gx, gy, gz, *by_lens = map(by, range(len(arguments)))
    px, py, pz = jnp.split(point, 3, 1)
    rho, zero = x.points.inverse_range[None, None], jnp.zeros_like(x.points.inverse_range)
    by_turn = [py * gz - pz * gy, pz * gx - px * gz, px * gy - py * gx]
    axes = zip((*_across(x.points.direction), x.tile.origin), (zero, zero, zero + 1), strict=True)
    moves = jnp.stack([x.tile.free * _move(x.camera_from_world, *axis) for axis in axes], 1)
    a, b, c = (g[:, None] * moves[:, :, k, None] for k, g in enumerate((gx, gy, gz)))
    rows = [rho * gx, rho * gy, rho * gz, *by_turn, *by_lens, root * residual]
    return jnp.stack(rows, 1), a + b + c


def point_system(
    x: Local, residual: Float[Array, "c 2 p"], by_point: Float[Array, "c 3 2 p"]
) -> tuple[Float[Array, "3 3 p"], Float[Array, "3 p"]]:
    """Each point's Hessian and gradient with the cameras held."""

    def products(columns: Float[Array, "c k 2 p"]) -> Float[Array, "3 k p"]:
        u, v = (by_point[:, :, None, axis] * columns[:, None, :, axis] for axis in (0, 1))
        return (u + v).sum(0)

    hessian, gradient = products(by_point), products(residual[:, None])
    pull = x.tile.prior_precision * (x.points.inverse_range - x.tile.prior_mean)
    return hessian.at[2, 2].add(x.tile.prior_precision), gradient[:, 0].at[2].add(pull)


def _move(poses: Float[Array, "c 4 4"], v: Float[Array, "3 p"], weight: Array) -> Array:
    """Homogeneous points in each camera's frame, shaped c 3 p."""
    x, y, z, w = (poses[:, :3, i, None] * row[None, None] for i, row in enumerate([*v, weight]))
    return x + y + z + w


def _arguments(x: Local, point: Array) -> list[Array]:
    return [*jnp.moveaxis(point, 1, 0), *x.lens.T[..., None]]


def _residual(x: Local, arguments: list[Array]) -> Float[Array, "c 2 p"]:
    k, kind = x.layout.terms(arguments[3:]), x.layout.kind
    u, v = lenses.projected(kind, k, *arguments[:3])
    u, v = lenses.wrapped(kind, k, u - x.tile.pixels[:, 0]), v - x.tile.pixels[:, 1]
    is_u = jnp.arange(2)[None, :, None] == 0
    residual = jnp.where(is_u, u[:, None], v[:, None])
    return residual + k["readout"][..., None] * x.tile.sweep if "readout" in k else residual


def _across(direction: Float[Array, "3 *n"]) -> tuple[Array, Array]:
    """Two unit vectors square to a unit direction (Duff et al., 2017)."""
    x, y, z = direction
    sign = jnp.where(z < 0, -1.0, 1.0)
    a = -1 / (sign + z)
    first = jnp.stack([1 + sign * x * x * a, sign * x * y * a, -sign * x])
    return first, jnp.stack([x * y * a, sign + y * y * a, -y])
