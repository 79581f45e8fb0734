"""Views resampled to a grid of fixed size, and the warp from one grid to another."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ec3r_jax.geometry.camera import Camera
from ec3r_jax.slam.results import View

GRID_PIXELS = 320 * 240
CACHED = 128
"""This many views are held in memory at once."""

T = TypeVar("T")


class Lens(NamedTuple):
    """A camera on the grid, as NumPy arrays."""

    camera: Camera
    rays: Float[np.ndarray, "2 h w"]
    """x and y at z = 1."""
    limit: Float[np.ndarray, ""]
    """The greatest squared radius in view. Beyond it a distortion may fold back into the image."""


class Others(NamedTuple):
    """A fixed number of other views, as seen from a reference. Unused slots have a limit of -1."""

    camera: Camera
    limit: Float[np.ndarray, " n"]
    other_from_reference: Float[np.ndarray, "n 3 4"]


class Warp(NamedTuple):
    """Where the reference's points fall in another view."""

    x: Float[Array, "*n"]
    y: Float[Array, "*n"]
    depth_ratio: Float[Array, "*n"]
    """Depth in the other view over depth in the reference."""
    inside: Bool[Array, "*n"]


def grid_shape(view: View) -> tuple[int, int]:
    """Even numbers of rows and columns, in the image's proportions and no more than it has."""
    height, width = view.image.shape[:2]
    scale = min(1.0, math.sqrt(GRID_PIXELS / (height * width)))
    return 2 * max(2, round(scale * height / 2)), 2 * max(2, round(scale * width / 2))


def grid_image(view: View, shape: tuple[int, int]) -> np.ndarray:
    """The view's RGB image on the grid."""
    return cv2.resize(np.asarray(view.image), shape[::-1], interpolation=cv2.INTER_AREA)


def make_lenses(views: list[View], shape: tuple[int, int]) -> list[Lens]:
    """One for each view. Views with equal cameras share theirs."""
    known: dict[tuple[float, ...], Lens] = {}
    lenses = []
    for view in views:
        key = (*np.hstack(view.camera).tolist(), *view.image.shape)
        if key not in known:
            known[key] = _lens(view, shape)
        lenses.append(known[key])
    return lenses


def gather_others(
    views: list[View], lenses: list[Lens], reference: int, chosen: list[int], slots: int
) -> tuple[list[int], Others]:
    """`chosen`, padded to `slots` with the reference itself, and their geometry."""
    padded = chosen + [reference] * (slots - len(chosen))
    poses = np.array([views[i].world_from_camera for i in padded], float)
    relative = np.linalg.inv(poses) @ np.asarray(views[reference].world_from_camera)
    camera = jax.tree.map(lambda *fields: np.stack(fields), *(lenses[i].camera for i in padded))
    limit = np.array([-1 if i == reference else lenses[i].limit for i in padded], np.float32)
    return padded, Others(camera, limit, relative[:, :3].astype(np.float32))


def warp(other: Others, rays: Array, inverse_depth: Array, shape: tuple[int, ...]) -> Warp:
    """Projects into one other view. Coordinates are clamped to its grid of size `shape`.

    This is `Camera.project` on separate x, y and z planes, which a CPU vectorises far better.
    """
    x, y, z = (
        row[0] * rays[0] + row[1] * rays[1] + row[2] + row[3] * inverse_depth
        for row in other.other_from_reference
    )
    ratio = jnp.maximum(z, 1e-3)
    x, y = x / ratio, y / ratio
    radius_squared = x * x + y * y
    scale = other.camera.focal * other.camera.distortion(radius_squared)
    x, y = scale * x + other.camera.centre[0], scale * y + other.camera.centre[1]
    clamped_x, clamped_y = jnp.clip(x, 0, shape[1] - 1), jnp.clip(y, 0, shape[0] - 1)
    inside = (z > 1e-3) & (radius_squared <= other.limit) & (x == clamped_x) & (y == clamped_y)
    return Warp(clamped_x, clamped_y, ratio, inside)


def read(image: Float[Array, "h w"], x: Array, y: Array) -> Array:
    """The pixels at whole-numbered coordinates, which must lie inside the image."""
    index = (y * image.shape[1] + x).astype(jnp.int32)
    return image.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def staged(wanted: ArrayLike, compute: Callable[[], T]) -> T:
    """`compute()` if wanted, or else NaNs.

    The branch also makes XLA store the result. On a CPU it would otherwise fuse a warp into each
    tap of the filter that follows, which is eight times slower.
    """
    shapes = jax.eval_shape(compute)
    return jax.lax.cond(
        wanted, compute, lambda: jax.tree.map(lambda s: jnp.full(s.shape, jnp.nan, s.dtype), shapes)
    )


def _lens(view: View, shape: tuple[int, int]) -> Lens:
    factor = np.divide(shape, view.image.shape[:2])[::-1]
    camera = jax.tree.map(np.float32, view.camera).resized(factor.astype(np.float32))
    pixels = np.indices(shape, np.float32)[::-1].reshape(2, -1).T
    rays = camera.rays(pixels)[:, :2].T.reshape(2, *shape)
    return Lens(camera, np.ascontiguousarray(rays), 1.01 * (rays**2).sum(0).max())
