"""Bundle adjustment of observation lists: packs them into tiles on the host, and unpacks."""

from dataclasses import replace
from typing import Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ec3r_jax.arrays import capacity
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.solvers import bundle
from ec3r_jax.solvers.factors import Factor
from ec3r_jax.solvers.levenberg_marquardt import Effort
from ec3r_jax.solvers.reprojection import Estimate, Problem, Tiles

TILE_CAMERAS = 16
NARROW = 6
"""A problem of so few frames, as most submaps are, has tiles of as many rows."""
TILE_POINTS = 256
MIN_TILES = 8
CAMERAS = TILE_CAMERAS, 192
"""The room for cameras doubles from each. A large system repays a program for a size between."""
OVERCONFIDENCE = 5.0
"""Errors are correlated, so the lens is this many times less certain than its posterior says."""

Solver = Literal["schur", "subspace"]


class Observations(NamedTuple):
    """At most one for each landmark and frame."""

    landmark: Int[np.ndarray, " o"]
    frame: Int[np.ndarray, " o"]
    pixels: Float[np.ndarray, "o 2"]
    sweep: Float[np.ndarray, "o 2"]
    weight: Float[np.ndarray, " o"]

    def take(self, index: np.ndarray) -> "Observations":
        return Observations(*(field[index] for field in self))


class Landmarks(NamedTuple):
    """Points at origin + direction / inverse_range, with a prior centred on that inverse range."""

    origin: Float[np.ndarray, "l 3"]
    direction: Float[np.ndarray, "l 3"]
    inverse_range: Float[np.ndarray, " l"]
    sigma: Float[np.ndarray, " l"]
    group: Int[np.ndarray, " l"]
    """A group shares tiles, so only its `TILE_CAMERAS` busiest frames count."""

    def take(self, index: np.ndarray) -> "Landmarks":
        return Landmarks(*(field[index] for field in self))

    def seen_from(self, camera_from_world: Float[np.ndarray, "*l 4 4"]) -> np.ndarray:
        """Each point in its camera's frame, times its inverse range."""
        rho = self.inverse_range[:, None]
        point = np.hstack([self.direction + rho * self.origin, rho])
        return np.einsum("...ij,...j->...i", camera_from_world[..., :3, :], point)


class Lens(NamedTuple):
    """A belief about the vector that `reprojection.LENS` describes. A sigma of 0 holds."""

    mean: Float[np.ndarray, "6"]
    sigma: Float[np.ndarray, "6"]

    @staticmethod
    def around(camera: Camera, sigma: Float[np.ndarray, "6"]) -> "Lens":
        focal, centre, radial = map(np.asarray, camera)
        return Lens(np.r_[np.log(focal), radial, centre, 0], np.asarray(sigma))

    def camera(self) -> Camera:
        return Camera.on_host(np.exp(self.mean[0]), self.mean[3:5], self.mean[1:3])


class Zoom(NamedTuple):
    """What each frame adds to the logarithm of the focal length. A frame that is held keeps its."""

    mean: Float[np.ndarray, " n"]
    prior: Float[np.ndarray, "n n"]
    """Its product with `mean` gives residuals."""

    def undone(self, seen: Observations, lens: Lens) -> Observations:
        """As the lens would have shown them without the zoom."""
        factor = np.exp(-self.mean[seen.frame, None])
        return seen._replace(pixels=lens.camera().magnified(seen.pixels, factor))


class Scene(NamedTuple):
    camera_from_world: Float[np.ndarray, "n 4 4"]
    lens: Lens
    landmarks: Landmarks
    factors: tuple[Factor, ...] = ()
    """Prepared, and holding the present values of their variables."""
    zoom: Zoom | None = None
    held: Bool[np.ndarray, " n"] | None = None
    """The frames that may not move. None holds the first, unless a factor sets the frame."""

    def cameras(self) -> list[Camera]:
        camera = self.lens.camera()
        if self.zoom is None:
            return [camera] * len(self.camera_from_world)
        return [camera.zoomed(np.exp(zoom)) for zoom in self.zoom.mean]

    def is_framed(self) -> bool:
        """Whether a factor, and not the first camera, says where the world is."""
        return any(factor.sets == "frame" for factor in self.factors)


class Adjusted(NamedTuple):
    scene: Scene
    """Its sigmas are the posterior's."""
    cost: float
    error: Float[np.ndarray, " o"]
    """In pixels; infinite for an observation that did not fit in a tile."""
    converged: bool


class Packed(NamedTuple):
    problem: Problem
    start: Estimate
    tile: Int[np.ndarray, " l"]
    column: Int[np.ndarray, " l"]
    row: Int[np.ndarray, " o"]
    """-1 for an observation that did not fit in its landmark's tile."""


def pack(
    scene: Scene,
    observations: Observations,
    lens_prior: Lens,
    kernel_scale: float,
    least: tuple[int, int] | None = None,
) -> Packed:
    """The problem in tiles, at capacities of tiles and of cameras that double from `least`."""
    frames, landmarks = len(scene.camera_from_world), scene.landmarks
    cameras, tile, column = _arrange(observations, landmarks.group, frames)
    room = NARROW if frames <= NARROW else min(capacity(frames, n) for n in CAMERAS)
    # With a tile for each camera, a segment's two adjustments mostly share one program.
    least = least or (room if frames > TILE_CAMERAS else MIN_TILES, room)
    tiles, rows = capacity(len(cameras), least[0]), min(least[1], TILE_CAMERAS)
    cameras = cameras[:, :rows]
    row_of = np.full((len(cameras), frames + 1), -1)
    np.put_along_axis(row_of, cameras, np.arange(rows)[None], 1)
    row = row_of[tile[observations.landmark], observations.frame]
    used = row >= 0
    slot = tile[observations.landmark[used]], row[used], column[observations.landmark[used]]

    def by_observation(values: np.ndarray) -> np.ndarray:
        out = np.zeros((tiles, rows, *values.shape[1:], TILE_POINTS), np.float32)
        np.moveaxis(out, -1, 2)[slot] = values[used]
        return out

    def by_point(values: np.ndarray, padding: float) -> np.ndarray:
        out = np.full((tiles, *values.shape[1:], TILE_POINTS), padding, np.float32)
        out.swapaxes(1, -1)[tile, column] = values
        return out

    poses = np.tile(np.eye(4, dtype=np.float32), (capacity(frames, least[1]), 1, 1))
    poses[:frames] = scene.camera_from_world
    inverse_range = by_point(landmarks.inverse_range, 1)
    packed = Tiles(
        np.pad(np.maximum(cameras, 0), ((0, tiles - len(cameras)), (0, 0))).astype(np.int32),
        by_observation(observations.pixels),
        by_observation(observations.sweep),
        by_observation(observations.weight),
        by_point(landmarks.origin, 0),
        inverse_range,
        by_point(landmarks.sigma**-2.0, 1),
    )
    fixed = ~np.isin(np.arange(len(poses)), observations.frame[used])
    for factor in scene.factors:
        fixed[factor.keyframes] = False
    if scene.held is None:
        fixed[0] |= not scene.is_framed()
    else:
        fixed[:frames] |= scene.held
    zoom, zoom_prior, spare = None, None, len(poses) - frames
    if scene.zoom:
        zoom, zoom_prior = (np.pad(field, (0, spare)).astype(np.float32) for field in scene.zoom)
    problem = Problem(
        packed,
        np.int32(len(cameras)),
        fixed,
        lens_prior.sigma == 0,
        lens_prior.mean.astype(np.float32),
        np.where(lens_prior.sigma > 0, lens_prior.sigma, 1).astype(np.float32) ** -2,
        np.float32(kernel_scale),
        scene.factors,
        zoom_prior,
    )
    direction = by_point(landmarks.direction, 3**-0.5)
    variables = tuple(factor.variables for factor in scene.factors)
    start = Estimate(poses, np.float32(scene.lens.mean), direction, inverse_range, variables, zoom)
    return Packed(problem, start, tile, column, row)


def adjust(
    scene: Scene,
    observations: Observations,
    lens_prior: Lens,
    kernel_scale: float,
    effort: Effort,
    solver: Solver = "schur",
    marginal: bool = False,
) -> Adjusted:
    """Refines cameras, lens and landmarks.

    The lens's sigma is a rough one, unless `marginal` spends two more steps on it.
    """
    frames, landmarks = len(scene.camera_from_world), scene.landmarks
    problem, start, tile, column, row = pack(scene, observations, lens_prior, kernel_scale)
    found = jax.device_get(_solved(problem, start, effort, solver, marginal))
    slot = tile[observations.landmark], row, column[observations.landmark]
    error = np.where(row >= 0, np.sqrt(found.squared_error[slot]), np.inf)
    landmarks = landmarks._replace(
        direction=found.estimate.direction[tile, :, column],
        inverse_range=found.estimate.inverse_range[tile, column],
        sigma=np.minimum(found.inverse_range_sigma[tile, column], landmarks.sigma),
    )
    lens = Lens(found.estimate.lens, np.minimum(np.sqrt(found.lens_variance), lens_prior.sigma))
    solved = zip(scene.factors, found.estimate.variables, strict=True)
    factors = tuple(replace(factor, variables=variables) for factor, variables in solved)
    zoom = scene.zoom and scene.zoom._replace(mean=np.asarray(found.estimate.zoom)[:frames])
    poses = found.estimate.camera_from_world[:frames]
    scene = Scene(poses, lens, landmarks, factors, zoom, scene.held)
    return Adjusted(scene, float(found.cost), error, bool(found.converged))


def _solved(
    problem: Problem, start: Estimate, effort: Effort, solver: Solver, marginal: bool
) -> bundle.Adjustment:
    is_schur = solver == "schur" or start.zoom is not None
    found = (bundle.bundle_adjust if is_schur else bundle.subspace_adjust)(problem, start, effort)
    if problem.lens_fixed.all() or (is_schur and not marginal):
        return found
    variance = bundle.lens_variance(problem, jax.device_get(found.estimate))
    return found._replace(lens_variance=variance)


def _arrange(
    observations: Observations, group: np.ndarray, frames: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each tile's frames (padded with -1), and each landmark's tile and column in it."""
    _, group, sizes = np.unique(group, return_inverse=True, return_counts=True)
    counts = np.bincount(
        group[observations.landmark] * frames + observations.frame, minlength=len(sizes) * frames
    ).reshape(-1, frames)
    tiles: list[set[int]] = [set()]
    starts, end = [], 0
    for size, count in zip(sizes, counts, strict=True):
        busiest = np.argsort(-count, kind="stable")[:TILE_CAMERAS]
        needed = set(busiest[count[busiest] > 0].tolist())
        if len(tiles[-1] | needed) > TILE_CAMERAS:
            end = len(tiles) * TILE_POINTS
        starts.append(end)
        end += size
        tiles += [set() for _ in range(len(tiles), -(-end // TILE_POINTS))]
        for cameras in tiles[starts[-1] // TILE_POINTS :]:
            cameras |= needed
    place = np.empty(len(group), int)
    shift = np.repeat(np.array(starts, int) - (np.cumsum(sizes) - sizes), sizes)
    place[np.argsort(group, kind="stable")] = np.arange(len(group)) + shift
    padded = [sorted(cameras) + [-1] * (TILE_CAMERAS - len(cameras)) for cameras in tiles]
    return np.array(padded), *np.divmod(place, TILE_POINTS)
