"""Given poses, the lines in space that the images' straight edges agree on, and their factor.

The cameras are pinholes with square pixels. Edges are compared on the plane z = 1.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ec3r_jax.features.lines import Segments, against, lengths
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.runtime.arrays import zero_padded
from ec3r_jax.sfm.reconstruction import Reconstruction
from ec3r_jax.solvers.factors import Factor, Values, prepared
from ec3r_jax.solvers.kernels import cauchy

Edges = Callable[[int], Segments]
"""Of each image."""

VIEWS = 8
"""A line is sought in its own image and in those next to it: so many in all."""
MIN_VIEWS, MOST = 3, 48
"""The fewest that must see it, and the most edges of an image that count."""
LIMIT = 3.0
"""Pixels by which an edge may miss its line."""
MIN_OVERLAP = 0.3
FEW = 100
"""An image with more points that three views see needs no lines."""
ROOM = 512
"""Factors have at least so many rows, so that small ones share a program."""


class Lines(NamedTuple):
    """Of one image, and seen from some others."""

    edge: Int[np.ndarray, "l v"]
    """In each of the images, or -1."""
    ends: Float[np.ndarray, "l 2 4"]
    """In the first one's frame: a ray at z = 1, and an inverse depth."""


def flattened(camera: Camera, edges: Segments) -> Segments:
    return camera.rays(edges)[..., :2]


def plane_normals(edges: Segments) -> Float[np.ndarray, "m 3"]:
    """Of the plane through the camera and each edge. They are not unit vectors."""
    return np.cross(*_homogeneous(edges).swapaxes(0, 1))


def projected(ends: Float[np.ndarray, "*l 2 4"], poses: Float[np.ndarray, "*l 4 4"]) -> Segments:
    """NaN behind the camera."""
    seen = ends @ poses[..., :3, :].mT
    return seen[..., :2] / np.where(seen[..., 2:] > 0.05, seen[..., 2:], np.nan)


def agreement(ends: Segments, edges: Segments, limit: float) -> np.ndarray:
    """From 0 to 1: how much of each other two segments cover, less as they lie apart there."""
    own, length = against(ends, edges), lengths(edges)
    first, last = own[..., 0], own[..., 1]
    low, high = np.maximum(first.real, 0), np.minimum(last.real, length)
    whole = np.maximum(last.real, length) - np.minimum(first.real, 0)
    slope = (last - first).imag / np.maximum((last - first).real, 1e-9)
    apart = np.maximum(*(abs(first.imag + slope * (at - first.real)) for at in (low, high)))
    overlap = (high - low) / whole
    return np.where((overlap > MIN_OVERLAP) & (apart < limit), overlap * (1 - apart / limit / 2), 0)


def triangulated(
    camera: Camera, edges: Sequence[Segments], world_from_camera: Float[np.ndarray, "v 4 4"]
) -> Lines:
    """The first image's edges. Each edge of another proposes depths, and all images vote."""
    flat = [flattened(camera, own[:MOST]) for own in edges]
    rays, moves = _homogeneous(flat[0]), np.linalg.inv(world_from_camera) @ world_from_camera[0]
    limit, source, proposed = LIMIT / float(camera.focal), [np.zeros(0, int)], [np.zeros((0, 2, 4))]
    for own, move in zip(flat[1:], moves[1:], strict=True):
        planes = plane_normals(own) @ move[:3]
        rho = -(rays @ planes[:, :3].T).mT / (planes[:, 3:] + 1e-30)
        ends = np.concatenate([np.repeat(rays[:, None], len(own), 1), rho[..., None]], -1)
        is_real = (rho.min(-1) > 0) & (rho.max(-1) < 4 * rho.min(-1))
        likely = is_real & (agreement(projected(ends, move), own, limit) > 0.5)
        source, proposed = [*source, np.nonzero(likely)[0]], [*proposed, ends[likely]]
    ours, ends = np.concatenate(source), np.concatenate(proposed)
    votes, edge = np.zeros((len(ours), len(flat))), np.full((len(ours), len(flat)), -1)
    edge[:, 0] = ours
    for view, own in list(enumerate(flat))[1:]:
        if len(own):
            fits = agreement(projected(ends, moves[view])[:, None], own, limit)
            votes[:, view], edge[:, view] = fits.max(1), np.where(fits.any(1), fits.argmax(1), -1)
    order = np.argsort(-votes.sum(1), kind="stable")
    order = order[(edge[order] >= 0).sum(1) >= MIN_VIEWS]
    best = order[np.unique(ours[order], return_index=True)[1]]
    return Lines(edge[best], ends[best])


def nearest_in_time(members: Sequence[int], row: int) -> list[int]:
    """The rows of the images in which the lines of one are sought, with its own first."""
    apart = np.abs(np.subtract(members, members[row]))
    return [i for i in np.argsort(apart, kind="stable")[:VIEWS].tolist() if apart[i] <= VIEWS]


def line_factor(
    edges: Edges, members: Sequence[int], model: Reconstruction, free: np.ndarray | bool = True
) -> tuple[Factor, ...]:
    """Prepared, of the lines in those of a model's images that may move and have few points.

    It is empty if there is none.
    """
    camera, world_from_camera, parts = model.cameras.pinhole(), model.world_from_camera, []
    points = np.bincount(
        model.tracks.image, model.tracks.lengths()[model.tracks.point] > 2, len(members)
    )
    for row in np.flatnonzero(free & (points < FEW)).tolist():
        views = nearest_in_time(members, row)
        own = [edges(members[i]) for i in views]
        lines = triangulated(camera, own, world_from_camera[views])
        moves = np.linalg.inv(world_from_camera[views]) @ world_from_camera[row]
        for edge, ends in zip(*lines, strict=True):
            seen = np.resize(np.flatnonzero(edge >= 0), VIEWS)
            pixels = np.stack([own[view][edge[view]] for view in seen])
            weight = _weights(ends, moves[seen], flattened(camera, pixels))
            weight[(edge >= 0).sum() :] = 0
            parts.append((np.take(views, seen), pixels, weight, edge[seen]))
    if not parts:
        return ()
    images, pixels, weight, edge = map(np.stack, zip(*parts, strict=True))
    # Several images may each have found the same line.
    _, name = np.unique(images * MOST + edge, return_inverse=True)
    weight /= np.sqrt(np.bincount(name.ravel(), weight.any(-1).ravel()).clip(1))[name][..., None]
    room = np.arange(max(ROOM, len(images))) % len(images)
    data = pixels[room].astype(np.float32), weight[room].astype(np.float32)
    counts = zero_padded(np.ones(len(images)), len(room))
    factor = Factor(_misses, images[room], data, counts, kernel=cauchy, kernel_scale=LIMIT)
    return (prepared(factor, len(members)),)


def of_lines(factors: Sequence[Factor]) -> tuple[Factor, ...]:
    return tuple(factor for factor in factors if factor.residual is _misses)


def _weights(ends: np.ndarray, moves: np.ndarray, edges: Segments) -> Float[np.ndarray, "v 2"]:
    """Of each end in each view. A long edge is exact, but says little beyond its own ends."""
    length, along = lengths(edges)[:, None], against(projected(ends, moves), edges).real
    beyond = np.maximum(abs(2 * along / length - 1), 1)
    return 2 * (length / 0.1).clip(max=4) ** 0.5 / beyond / (ends @ moves[:, 2].T).T


def _misses(values: Values, data: tuple[Array, Array]) -> Float[Array, "v 2"]:
    """How far the line's two ends are from each view's edge, once they have been fitted to all.

    Each end has an inverse depth, and a shift across its edge in the first view. So the factor
    keeps no line, and holds wherever the model is moved.
    """
    rays, poses = values.camera.rays(data[0]), values.world_from_camera
    planes = jnp.cross(rays[:, 0], rays[:, 1])
    planes /= jnp.hypot(planes[:, :1], planes[:, 1:2])
    in_world = jnp.sum(poses[:, :3, :3] * planes[:, None], -1)
    in_first = jnp.sum(in_world[:, :, None] * poses[:1, :3, :3], 1)
    baselines, weight = poses[:1, :3, 3] - poses[:, :3, 3], data[1]
    left = weight * jnp.sum(in_first[:, None] * rays[:1], -1)
    by_shift = weight * jnp.sum(in_first[:, :2] * planes[:1, :2], -1, keepdims=True)
    by_depth = weight * jnp.sum(in_world * baselines, -1, keepdims=True)

    def without(column: Array, values: Array, damping: Array | float = 0.0) -> Array:
        share = jnp.sum(column * values, 0) / (jnp.sum(column**2, 0) + damping + 1e-20)
        return values - share[None] * column

    left, by_depth = without(by_shift, left), without(by_shift, by_depth)
    return values.camera.focal * without(by_depth, left, 1e-6 * jnp.sum(baselines**2))


def _homogeneous(ends: Segments) -> Float[np.ndarray, "m 2 3"]:
    return np.dstack([ends, np.ones(ends.shape[:2])])
