"""The directions that a scene favours: those of parallel lines, and the normals of large planes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ec3r_jax.features.lines import straight_edges
from ec3r_jax.runtime.arrays import transformed
from ec3r_jax.runtime.threads import in_threads
from ec3r_jax.sfm.triangulation import KNOWN
from ec3r_jax.slam.results import View

LINE_VIEWS = 12
ON_LINE = np.radians(1.5)
"""A line points at a vanishing point if it misses it by less."""
ON_PLANE = 0.006
"""A point lies on a plane if it is nearer than this share of its depth."""
MIN_LINES = 20
MIN_PLANE = 0.08
"""A share of the points."""
ABOVE_CHANCE, SIGMAS = 1.7, 6.0
"""Inliers must be so many times as dense as near misses, and so many standard deviations more."""
_EFFECTIVE = 15
"""Errors are correlated, so a direction is worth at most so many independent measurements."""
_POINTS, _TRIES = 2000, 300


class Direction(NamedTuple):
    axis: Float[np.ndarray, "3"]
    """A unit vector of either sign."""
    covariance: Float[np.ndarray, "3 3"]
    support: float
    """The share of the lines, or of the points, that it explains."""
    is_plane: bool = False


def vanishing_directions(views: Sequence[View]) -> list[Direction]:
    """By RANSAC on the lines of several views at once, since their rotations are known."""
    normals, middles, lengths = map(
        np.concatenate, zip(*in_threads(_lines, _spread(views, LINE_VIEWS)), strict=True)
    )
    random, total, found = np.random.default_rng(0), lengths.sum(), list[Direction]()

    def misses(axes: np.ndarray) -> np.ndarray:
        """The sine of the angle between each line and the way from its middle to each axis."""
        return np.abs(axes @ normals.T) / np.sqrt(1.001 - (axes @ middles.T) ** 2)

    while len(found) < 4 and len(lengths) >= MIN_LINES:
        pairs = normals[random.choice(len(lengths), (2, _TRIES), p=lengths / lengths.sum())]
        axes = np.cross(*pairs)
        axes = _unit(axes[np.linalg.norm(axes, axis=1) > 0.1])
        if not len(axes):
            break
        axis = axes[np.argmax((1 - misses(axes) / ON_LINE).clip(0) @ lengths)]
        for _ in range(5):
            weight = lengths * (1 - (misses(axis) / ON_LINE) ** 2).clip(0) ** 2
            spread, vectors = np.linalg.eigh((weight * normals.T) @ normals)
            axis = vectors[:, 0]
        miss = misses(axis)
        if not _is_significant(miss / ON_LINE, MIN_LINES):
            break
        found.append(_direction(spread, vectors, lengths[miss < ON_LINE].sum() / total))
        normals, middles, lengths = (a[miss > 2 * ON_LINE] for a in (normals, middles, lengths))
    return found


def plane_normals(views: Sequence[View]) -> list[Direction]:
    """By RANSAC on the keypoints, so that a run finds the same with a dense map and without."""
    points, depth = map(np.concatenate, zip(*map(_points, _spread(views, 60)), strict=True))
    random, found = np.random.default_rng(0), list[Direction]()
    rows = random.permutation(len(depth))[:_POINTS]
    points, margin, least = points[rows], ON_PLANE * depth[rows], max(30, MIN_PLANE * len(rows))
    while len(found) < 4 and len(points) >= least:
        a = points[random.integers(len(points), size=_TRIES)]
        # Each is joined by the nearest two of a few others, which more often share its plane.
        others = points[random.integers(len(points), size=(_TRIES, 12))] - a[:, None]
        nearest = np.argsort(np.sum(others**2, -1), 1)[:, :2].T
        axes = _unit(np.cross(*others[np.arange(_TRIES), nearest]))
        on = np.abs(axes @ points.T - np.sum(axes * a, 1)[:, None]) < margin
        best = np.argmax(on.sum(1) * (np.linalg.norm(axes, axis=1) > 0.5))
        weight = on[best] / margin**2
        for _ in range(5):
            centred = points - weight @ points / weight.sum()
            spread, vectors = np.linalg.eigh((weight * centred.T) @ centred)
            miss = np.abs(centred @ vectors[:, 0]) / margin
            weight = ((1 - miss**2).clip(1e-9) / margin) ** 2
        if not _is_significant(miss, least):
            break
        found.append(
            _direction(spread, vectors, np.sum(miss < 1) / len(rows))._replace(is_plane=True)
        )
        points, margin = points[miss > 3], margin[miss > 3]
    return found


def _is_significant(miss: np.ndarray, least: float) -> bool:
    inliers, near = np.sum(miss < 1), np.sum((miss > 2) & (miss < 5)) / 3
    return bool(inliers >= max(least, ABOVE_CHANCE * near, near + SIGMAS * near**0.5))


def _direction(spread: np.ndarray, vectors: np.ndarray, support: float) -> Direction:
    """From the eigenvalues and eigenvectors of a least-squares fit."""
    variance = np.abs(spread[0]) / (np.abs(spread[1:]) + 1e-30) / _EFFECTIVE
    return Direction(vectors[:, 0], (vectors[:, 1:] * variance) @ vectors[:, 1:].T, float(support))


def _lines(view: View) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In the world: the normal of each line's plane through the camera, the ray to its middle,
    and the angle that it spans."""
    ends = straight_edges(np.asarray(view.image), view.mask)
    a, b = _unit(view.camera.rays(ends) @ view.world_from_camera[:3, :3].T).swapaxes(0, 1)
    return _unit(np.cross(a, b)), _unit(a + b), np.linalg.norm(a - b, axis=1)


def _points(view: View) -> tuple[np.ndarray, np.ndarray]:
    known = view.keypoint_confidence >= 5 * KNOWN
    depth = view.keypoint_depth[known].astype(float)
    local = view.camera.rays(view.pixels[known]) * depth[:, None]
    return transformed(view.world_from_camera, local), depth


def _spread(views: Sequence[View], count: int) -> list[View]:
    return [views[i] for i in np.unique(np.linspace(0, len(views) - 1, count).round().astype(int))]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-30)
