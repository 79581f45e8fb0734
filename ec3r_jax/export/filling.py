"""Depth for plain and glossy surfaces, from the planes that the views' colours bear out."""

from collections.abc import Callable, Iterable

import cv2
import numpy as np
from jaxtyping import Float

from ec3r_jax.export.maps import landing
from ec3r_jax.export.pinhole import PinholeFrame
from ec3r_jax.export.planes import Tiles
from ec3r_jax.export.triangles import ray_caster
from ec3r_jax.geometry.camera import Camera

MIN_VIEWS = 2
MIN_SHARE = 0.15
"""Of the measured pixels that are near a tile and of its colour, this share lies on its plane,"""
MIN_OF_BEST = 0.7
"""and this much of the share of whichever plane holds the most."""
MAX_SEEN_THROUGH = 0.4
"""The share of a tile's views that may measure a surface behind it."""
ON_PLANE, BEHIND, REFLECTED = 0.03, 0.04, 0.08
"""Relative differences in depth."""
NEAR = 0.2
"""The standard deviation of nearness, in radians,"""
ALIKE = np.array([20, 7, 7])
"""and that of colour, in OpenCV's 8-bit Lab. Shading changes lightness more than hue."""
_STEP = 6
_DOUBT = 0.3
"""Weighs as this many pixels off the plane, so that a few unlike ones decide nothing."""


def hole_filler(
    tiles: Tiles, frames: Iterable[PinholeFrame]
) -> Callable[[PinholeFrame], tuple[np.ndarray, np.ndarray]]:
    """Gives a frame's own depth, less reflections, and the accepted tiles' in its holes."""
    centres = tiles.corners.mean(1)
    tally = np.zeros((4, len(centres)))
    for frame in frames:
        seen, votes = _votes(frame, tiles, centres)
        tally[:, seen] += votes
    views, share, best, through = tally
    accepted = share > np.maximum(MIN_SHARE * views, MIN_OF_BEST * best)
    corners = tiles.corners[accepted & (views >= MIN_VIEWS) & (through < MAX_SEEN_THROUGH * views)]
    if not len(corners):
        return lambda frame: (frame.depth, np.zeros_like(frame.depth))
    faces = 4 * np.arange(len(corners))[:, None, None] + np.array([[0, 1, 2], [0, 2, 3]])
    scene = ray_caster(corners.reshape(-1, 3), faces.reshape(-1, 3))

    def split(frame: PinholeFrame) -> tuple[np.ndarray, np.ndarray]:
        rays = scene.create_rays_pinhole(*frame.open3d_camera(), *frame.depth.shape[::-1])
        depth = scene.cast_rays(rays)["t_hit"].numpy()
        own = np.where(frame.depth > (1 + REFLECTED) * depth, 0, frame.depth)
        return own, np.where((own == 0) & frame.mask & np.isfinite(depth), depth, 0)

    return split


def _votes(
    frame: PinholeFrame, tiles: Tiles, centres: Float[np.ndarray, "t 3"]
) -> tuple[np.ndarray, Float[np.ndarray, "4 s"]]:
    """The tiles that nothing hides. For each: 1, its share, the best share, 1 if seen through."""
    local = (centres - frame.centre) @ frame.world_from_camera[:3, :3]
    camera = Camera.on_host(frame.matrix[0, 0], frame.matrix[:2, 2], [0, 0])
    seen, pixel = landing(camera, local, frame.depth.shape)
    y, x = np.divmod(pixel, frame.depth.shape[1])
    ratio = frame.depth[y, x] / local[seen, 2]
    clear = frame.mask[y, x] & ((ratio == 0) | (ratio > 1 - BEHIND))
    seen, x, y, ratio = seen[clear], x[clear], y[clear], ratio[clear]
    planes, plane = np.unique(tiles.plane[seen], return_inverse=True)
    shares = _shares(frame, tiles.equations[planes])
    nearest = (np.stack([y, x], 1) + _STEP // 2) // _STEP
    row, column = np.minimum(nearest, np.subtract(shares.shape[:2], 1)).T
    own, best = shares[row, column, plane], shares.max(-1, initial=0)[row, column]
    return seen, np.stack([np.ones(len(seen)), own, best, ratio > 1 + BEHIND])


def _shares(frame: PinholeFrame, equations: Float[np.ndarray, "p 4"]) -> Float[np.ndarray, "h w p"]:
    """For every `_STEP`-th pixel, the share of the near and alike measurements on each plane."""
    colour = cv2.cvtColor(cv2.blur(frame.image, (5, 5)), cv2.COLOR_RGB2Lab)[::_STEP, ::_STEP]
    place = _STEP * np.indices(colour.shape[:2]) / frame.matrix[0, 0]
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
