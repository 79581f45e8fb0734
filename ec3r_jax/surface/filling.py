"""Depth for plain and glossy surfaces, from the planes that the views' colours bear out."""

from collections.abc import Callable, Sequence
from typing import Any

import cv2
import numpy as np
from jaxtyping import Bool, Float

from ec3r_jax.io.runs.overview import level_axes
from ec3r_jax.slam.spill import fetched
from ec3r_jax.surface.depth_maps import Landed
from ec3r_jax.surface.pinhole import PinholeFrame
from ec3r_jax.surface.planes import Tiles
from ec3r_jax.surface.triangles import ray_caster

MIN_VIEWS = 3
MIN_SHARE = 0.15
"""Of the measured pixels that are near a tile and of its colour, this share lies on its plane,"""
MIN_OF_BEST = 0.7
"""and this much of the share of whichever plane holds the most."""
MAX_SEEN_THROUGH = 0.4
"""The share of a tile's views that may measure a surface behind it."""
MAX_COVERED = 0.5
"""The share of its views in which other tiles hide it, as they do where it runs past a corner."""
LEVEL, MAX_BEYOND = np.cos(np.radians(15)), 0.02
"""A floor is this level, and has less of the cloud than this beyond it."""
MIN_GLIMPSES = 0.08
"""Things without depth block most views of a floor, so this share in its favour is enough."""
ON_PLANE, BEHIND, REFLECTED = 0.03, 0.04, 0.08
"""Relative differences in depth."""
NEAR = 0.3
"""The standard deviation of nearness, in radians,"""
ALIKE = np.array([20, 7, 7])
"""and that of colour, in OpenCV's 8-bit Lab. Shading changes lightness more than hue."""
_STEP = 6
_DOUBT = 0.3
"""Weighs as this many pixels off the plane, so that a few unlike ones decide nothing."""


def hole_filler(
    tiles: Tiles, frames: Sequence[PinholeFrame]
) -> Callable[[PinholeFrame], tuple[np.ndarray, np.ndarray]]:
    """Gives a frame's own depth, less reflections, and the accepted tiles' in its holes.

    The frames' maps may be shelved.
    """
    scene = _ray_caster(tiles.corners[_accepted(tiles, frames)])

    def split(frame: PinholeFrame) -> tuple[np.ndarray, np.ndarray]:
        depth = frame.cast(scene)
        own = np.where(frame.depth > (1 + REFLECTED) * depth, 0, frame.depth)
        return own, np.where((own == 0) & frame.mask & np.isfinite(depth), depth, 0)

    return split


def _accepted(tiles: Tiles, frames: Sequence[PinholeFrame]) -> Bool[np.ndarray, " t"]:
    centres = tiles.corners.mean(1)
    down = level_axes(np.array([frame.world_from_camera for frame in frames]))[1]
    is_floor = (np.abs(tiles.equations[:, :3] @ down) > LEVEL) & (tiles.beyond < MAX_BEYOND)
    tally, glimpses = np.zeros((4, len(centres))), []
    for frame in map(fetched, frames):
        seen, votes = _votes(frame, tiles, centres)
        tally[:, seen] += votes
        glimpses.append(seen[is_floor[tiles.plane[seen]] & _in_favour(*votes)])
    favoured = np.flatnonzero(_in_favour(*tally) & (tally[0] >= MIN_VIEWS))

    scene = _ray_caster(tiles.corners[favoured])
    covered, glimpsed = np.zeros((2, len(centres)))
    for frame, floor in zip(map(fetched, frames), glimpses, strict=True):
        rows = np.union1d(favoured, floor)
        seen, pixel, z = _in_sight(frame, centres[rows])
        hidden = rows[seen[(1 + REFLECTED) * frame.cast(scene).flat[pixel] < z]]
        covered[hidden] += 1
        glimpsed[np.setdiff1d(floor, hidden)] += 1
    views, _, _, through = tally
    accepted = (glimpsed > MIN_GLIMPSES * views) & (through < MAX_SEEN_THROUGH * views)
    accepted[favoured] |= (covered <= MAX_COVERED * views)[favoured]
    return accepted


def _in_favour(
    views: np.ndarray, share: np.ndarray, best: np.ndarray, through: np.ndarray
) -> np.ndarray:
    """By the votes of one view, or their sums over several."""
    alike = share > np.maximum(MIN_SHARE * views, MIN_OF_BEST * best)
    return alike & (through < MAX_SEEN_THROUGH * views)


def _ray_caster(corners: Float[np.ndarray, "t 4 3"]) -> Any:
    faces = 4 * np.arange(len(corners))[:, None, None] + np.array([[0, 1, 2], [0, 2, 3]])
    return ray_caster(corners.reshape(-1, 3), faces.reshape(-1, 3))


def _in_sight(frame: PinholeFrame, points: Float[np.ndarray, "n 3"]) -> Landed:
    """Those that are not masked, nor behind a measured depth."""
    landed = frame.landing(points)
    ratio = frame.depth.flat[landed.pixel] / landed.depth
    clear = frame.mask.flat[landed.pixel] & ((ratio == 0) | (ratio > 1 - BEHIND))
    return Landed(*(field[clear] for field in landed))


def _votes(
    frame: PinholeFrame, tiles: Tiles, centres: Float[np.ndarray, "t 3"]
) -> tuple[np.ndarray, Float[np.ndarray, "4 s"]]:
    """The tiles in sight. For each: 1, its share, the best share, and 1 if seen through."""
    seen, pixel, z = _in_sight(frame, centres)
    y, x = np.divmod(pixel, frame.depth.shape[1])
    planes, plane = np.unique(tiles.plane[seen], return_inverse=True)
    shares = _shares(frame, tiles.equations[planes])
    nearest = (np.stack([y, x], 1) + _STEP // 2) // _STEP
    row, column = np.minimum(nearest, np.subtract(shares.shape[:2], 1)).T
    own, best = shares[row, column, plane], shares.max(-1, initial=0)[row, column]
    through = frame.depth[y, x] > (1 + BEHIND) * z
    return seen, np.stack([np.ones(len(seen)), own, best, through])


def _shares(frame: PinholeFrame, equations: Float[np.ndarray, "p 4"]) -> Float[np.ndarray, "h w p"]:
    """For every `_STEP`-th pixel, the share of the near and alike measurements on each plane."""
    colour = cv2.cvtColor(cv2.blur(frame.image, (5, 5)), cv2.COLOR_RGB2Lab)[::_STEP, ::_STEP]
    place = _STEP * np.indices(colour.shape[:2]) / frame.camera.focal
    features = np.dstack([colour / ALIKE, *place / NEAR]).reshape(-1, 5).astype(np.float32)
    known, half = frame.depth[::_STEP, ::_STEP].ravel() > 0, (features**2).sum(1) / 2
    # The floor keeps out subnormal numbers, which are slow.
    weights = np.exp(np.maximum(features @ features[known].T - half[:, None] - half[known], -30))
    points, normals = frame.points(_STEP), equations[:, :3].T
    # Along the ray, or a plane that is seen edge-on would hold all that it passes.
    off = np.abs(points @ normals + equations[:, 3])
    on = (off < ON_PLANE * np.abs((points - frame.centre) @ normals)).astype(np.float32)
    shares = weights @ on / (weights.sum(1, keepdims=True) + _DOUBT)
    return shares.reshape(*colour.shape[:2], len(equations))
