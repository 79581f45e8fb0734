"""A reconstruction as the bundle adjuster's tiles, and back. Its numbers may be traced."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ec3r_jax.geometry.lenses import TERMS
from ec3r_jax.runtime.arrays import AnyArray, assigned, capacity, namespace, zero_padded
from ec3r_jax.sfm.cameras import CameraModel
from ec3r_jax.sfm.reconstruction import FARTHEST, Model, Reconstruction
from ec3r_jax.sfm.tiling import TILE_CAMERAS, TILE_POINTS, Band, arrange, room_for_tiles
from ec3r_jax.sfm.tracks import Use
from ec3r_jax.solvers.kernels import Loss
from ec3r_jax.solvers.reprojection import Estimate, Layout, LensPrior, Points, Problem, Tiles

MIN_TILES = 8
CAMERAS = TILE_CAMERAS, 192
"""The room for cameras doubles from each. A large system repays a program for a size between."""


class Packed(NamedTuple):
    problem: Problem
    start: Estimate
    bands: list[Band]

    def by_observation(self, tiled: Sequence[AnyArray], others: AnyArray) -> AnyArray:
        """From an array shaped t c p for each band. `others` stay for those that are not fitted."""
        for band, values in zip(self.bands, tiled, strict=True):
            others = assigned(others, band.observations, values[band.slot])
        return others

    def by_point(self, tiled: Sequence[AnyArray]) -> AnyArray:
        """From an array shaped t p or t 3 p for each band."""
        pairs = zip(self.bands, tiled, strict=True)
        parts = [values[band.place[0], ..., band.place[1]] for band, values in pairs]
        order = np.argsort(np.concatenate([band.points for band in self.bands]))
        return namespace(*parts).concatenate(parts)[order]

    def unpacked(self, model: Model, found: Estimate) -> Model:
        """The model that was packed, at this estimate. What was held keeps all its digits."""
        count, layout = len(model.cameras), self.problem.layout
        xp = namespace(found.lens)
        moves = self.problem.free[: count * layout.width() : layout.width(), None, None]
        poses = _inverse(xp.asarray(found.camera_from_world[:count], float))
        change = layout.terms((found.lens - self.start.lens)[:count].T)
        free = {
            n: model.cameras[n] + by for n, by in change.items() if not model.cameras.is_fixed(n)
        }
        direction, rho = (self.by_point(field) for field in zip(*found.points, strict=True))
        if (held := model.landmarks.sigma == 0).any():
            direction = xp.where(held[:, None], model.landmarks.direction, direction)
            rho = xp.where(held, model.landmarks.inverse_range, rho)
        solved = zip(model.factors, found.variables, strict=False)
        return replace(
            model,
            cameras=model.cameras.with_values(**free),
            world_from_camera=xp.where(moves, poses, model.world_from_camera),
            landmarks=replace(model.landmarks, direction=direction, inverse_range=rho),
            factors=tuple(replace(factor, variables=variables) for factor, variables in solved),
        )


def pack(
    model: Reconstruction,
    loss: Loss,
    weights: Float[AnyArray, " o"] | float = 1.0,
    least: tuple[int, int] | None = None,
    dtype: Any = np.float32,
    width: int = TILE_POINTS,
) -> Packed:
    """Its fitted observations, at capacities of tiles and of cameras that double from `least`."""
    count, tracks = len(model.cameras), model.tracks
    room = min(capacity(count, n) for n in CAMERAS)
    # With a tile for each camera, a segment's two adjustments mostly share one program.
    fewest, room = least or (room if count > TILE_CAMERAS else MIN_TILES, room)
    room, fitted = capacity(count, room), np.flatnonzero(tracks.use == Use.FITTED)
    groups = tracks.groups(len(model.landmarks))
    bands = arrange(tracks.image[fitted], tracks.point[fitted], groups, room, width)
    bands = [band._replace(observations=fitted[band.observations]) for band in bands]
    weights, fewest = weights / tracks.sigma**2, fewest if len(bands) == 1 else MIN_TILES
    tiles, points = zip(*(_tiles(model, weights, b, fewest, dtype) for b in bands), strict=True)

    layout, rows = layout_of(model.cameras), np.minimum(np.arange(room), count - 1)
    is_seen = np.isin(np.arange(room), np.concatenate([band.cameras.ravel() for band in bands]))
    free, alias = _unknowns(model, layout, is_seen)
    counts = tuple(np.int32(len(band.cameras)) for band in bands)
    prior = _prior(model.cameras, layout, room, dtype)
    problem = Problem(layout, tiles, counts, free, prior, loss, model.factors, alias)
    lens = model.cameras.values[rows][:, [TERMS.index(n) for n in layout.own + layout.shared]]
    variables = tuple(factor.variables.astype(dtype) for factor in model.factors)
    poses = _inverse(model.world_from_camera)[rows].astype(dtype)
    return Packed(problem, Estimate(poses, lens.astype(dtype), points, variables), bands)


def layout_of(cameras: CameraModel) -> Layout:
    own = cameras.varying()
    return Layout(
        cameras.kind, own, tuple(n for n in TERMS if n in cameras.freedom and n not in own)
    )


def tiler(band: Band, tiles: int, dtype: Any) -> Callable[[AnyArray], AnyArray]:
    """Lays out an array that has a row for each observation as t c p, and then its other axes."""

    def tiled(values: AnyArray) -> AnyArray:
        room = np.zeros((tiles, band.cameras.shape[1], band.width, *values.shape[1:]), dtype)
        return assigned(room, band.slot, values[band.observations].astype(dtype))

    return tiled


def _tiles(
    model: Reconstruction, weights: AnyArray, band: Band, least: int, dtype: Any
) -> tuple[Tiles, Points]:
    count, landmarks = room_for_tiles(len(band.cameras), least), model.landmarks
    tiled, sigma = tiler(band, count, dtype), landmarks.sigma

    def by_point(values: AnyArray, padding: float, kind: Any = dtype) -> AnyArray:
        room = np.full((count, *values.shape[1:], band.width), padding, kind)
        return assigned(room, (band.place[0], ..., band.place[1]), values[band.points].astype(kind))

    def by_observation(values: AnyArray) -> AnyArray:
        return namespace(values).stack([tiled(values[:, axis]) for axis in (0, 1)], 2)

    rho, xp = landmarks.inverse_range, namespace(landmarks.inverse_range)
    tiles = Tiles(
        zero_padded(np.maximum(band.cameras, 0), count).astype(np.int32),
        by_observation(model.tracks.pixel),
        by_observation(model.tracks.sweep),
        tiled(weights),
        by_point(landmarks.origin, 0),
        by_point(rho, 1),
        by_point(np.where(sigma > 0, sigma, np.inf) ** -2.0, 1),
        by_point(xp.where(np.isinf(sigma), 10 * FARTHEST * xp.mean(abs(rho)), -1e30), -1e30),
        by_point(sigma > 0, False, bool),
    )
    return tiles, Points(by_point(landmarks.direction, 3**-0.5), tiles.prior_mean)


def _unknowns(
    model: Reconstruction, layout: Layout, is_seen: Bool[np.ndarray, " room"]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Which are free, and which stands for each."""
    cameras, count, width = model.cameras, len(model.cameras), layout.width()
    moves = is_seen.copy()
    for factor in model.factors:
        if isinstance(factor.keyframes, np.ndarray):
            moves[factor.keyframes] = True
    if model.held is not None:
        moves[:count] &= ~model.held
    elif not model.is_framed() and model.landmarks.sigma.all():
        moves[moves.argmax()] = False
    alias = np.arange(len(moves) * width).reshape(-1, width)
    _, first, group = np.unique(cameras.group, return_index=True, return_inverse=True)
    grouped = [6 + i for i, n in enumerate(layout.own) if cameras.freedom[n].sharing == "group"]
    alias[:count, grouped] = alias[first[group]][:, grouped]
    own = (alias.ravel() == np.arange(alias.size)).reshape(alias.shape)
    own[:, :6], own[count:] = moves[:, None], False
    free = np.r_[own.ravel(), [not cameras.is_fixed(name) for name in layout.shared]].astype(bool)
    every = np.r_[alias.ravel(), alias.size : len(free)].astype(np.int32)
    return free, every if grouped else None


def _prior(cameras: CameraModel, layout: Layout, room: int, dtype: Any) -> LensPrior:
    names, count, own = layout.own + layout.shared, len(cameras), len(layout.own)
    sigma = [np.inf if cameras.is_fixed(n) else cameras.freedom[n].sigma for n in names]
    precision, neighbours = np.zeros((room, len(names)), dtype), np.zeros((room, own, 3), np.int32)
    precision[:count, :own], precision[0] = np.power(sigma[:own], -2.0), np.power(sigma, -2.0)
    ties = np.zeros((room, own, 3), dtype)
    for column, name in enumerate(layout.own):
        neighbours[:count, column], factors = cameras.ties(name)
        ties = assigned(ties, (slice(count), column), factors.astype(dtype))
    mean = cameras.mean[np.minimum(np.arange(room), count - 1)][:, [TERMS.index(n) for n in names]]
    return LensPrior(mean.astype(dtype), precision, neighbours, ties)


def _inverse(poses: Float[AnyArray, "n 4 4"]) -> Float[AnyArray, "n 4 4"]:
    return namespace(poses).linalg.inv(poses)
