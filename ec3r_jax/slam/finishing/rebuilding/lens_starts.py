"""A first lens from pairs of keyframes alone, which no mistake of a chain can bias."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ec3r_jax.arrays import AnyArray
from ec3r_jax.compilation import jit
from ec3r_jax.geometry import rigid
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.geometry.two_view import epipolar_ransac
from ec3r_jax.slam.finishing.rebuilding.view_graph import EPIPOLAR_PIXELS, ViewGraph
from ec3r_jax.solvers.kernels import cauchy
from ec3r_jax.solvers.levenberg_marquardt import Effort, least_squares

PAIRS, MATCHES = 24, 128
FOCALS = 2.0 ** (np.arange(-4, 6) / 3)
BARRELS = (0.0, 0.12, 0.25)
"""By what share the lens draws in the image's corners."""
MARGIN = 0.03
"""A guess yields only to a lens that lowers the cost by this share."""


def best_start(graph: ViewGraph, guess: Camera, key: jax.Array) -> Camera:
    """The lens under which essential matrices fit the pairs best, or `guess` if all are alike."""
    strong = sorted(pair for pair, rows in graph.matches.items() if len(rows) >= 40)
    if not strong:
        return guess
    chosen = [strong[i] for i in np.linspace(0, len(strong) - 1, PAIRS).astype(int)]
    plain = Camera.on_host(guess.focal, guess.centre, [0, 0])
    a, b, valid = map(np.stack, zip(*(graph.rays(plain, p, MATCHES) for p in chosen), strict=True))
    matrices, inliers = _fundamentals(key, a, b, valid, EPIPOLAR_PIXELS / guess.focal)
    pixels, corner = plain.project(np.stack([a, b])), np.sum(guess.centre**2)

    def cost(camera: Camera) -> float:
        rays, zoom = camera.rays(pixels).astype(np.float32), np.float32(camera.focal / guess.focal)
        stretch = camera.undistortion(np.sum((pixels - camera.centre) ** 2, -1) / camera.focal**2)
        unit = (camera.focal / stretch.mean(0) ** 2).astype(np.float32)
        return float(_cost(matrices, zoom, rays[0], rays[1], inliers, unit))

    def candidate(factor: float, barrel: float) -> Camera:
        radius2 = corner / (guess.focal * factor * (1 - barrel)) ** 2
        k1 = (
            -barrel / min(radius2, 2) * 1.35
        )  # With k2, the curve then flattens as a real one does.
        return Camera.on_host(
            guess.focal * factor, guess.centre, [k1, -0.26 * k1 / min(radius2, 2)]
        )

    cameras = [guess, *(candidate(factor, barrel) for barrel in BARRELS for factor in FOCALS)]
    costs = np.nan_to_num([cost(camera) for camera in cameras], nan=np.inf)
    costs[0] *= 1 - MARGIN
    return cameras[costs.argmin()]


@jit
def _fundamentals(key: Array, a: AnyArray, b: AnyArray, valid: AnyArray, limit: AnyArray) -> tuple:
    return tuple(
        jax.lax.map(lambda row: epipolar_ransac(key, row[0], row[1], row[2], limit), (a, b, valid))
    )


@jit
def _cost(
    fundamentals: Float[Array, "p 3 3"],
    zoom: AnyArray,
    a: Float[AnyArray, "p m 3"],
    b: Float[AnyArray, "p m 3"],
    valid: Bool[Array, "p m"],
    unit: Float[AnyArray, "p m"],
) -> Array:
    """The robust Sampson error in pixels, of which a ray's `unit` has so many."""

    def residuals(turns: Array, data: tuple[Array, Array, Array]) -> tuple[Array]:
        essential = rigid.compose(turns[0, :3, :2], turns[1, :3, :2].T)
        line_b, line_a = rigid.compose(data[0], essential.T), rigid.compose(data[1], essential)
        slope = jnp.sum(line_b[:, :2] ** 2 + line_a[:, :2] ** 2, 1) + 1e-12
        return (data[2] * jnp.sum(line_b * data[1], 1) * jax.lax.rsqrt(slope),)

    def retract(turns: Array, step: Array) -> Array:
        return rigid.retract(turns, jnp.pad(step.reshape(2, 3), ((0, 0), (3, 0))))

    def fitted(row: tuple[Array, ...]) -> Array:
        fundamental, weights, *data = row
        scale = jnp.array([zoom, zoom, 1])
        u, _, vt = jnp.linalg.svd(scale[:, None] * fundamental * scale[None])
        start = rigid.homogeneous(jnp.stack([u, vt.T]), jnp.zeros((2, 3)))
        effort = Effort(12, 1e-3)
        return least_squares(
            residuals, retract, 6, start, tuple(data), weights, cauchy, 1.0, effort
        ).cost

    return jax.lax.map(fitted, (fundamentals, valid.astype(jnp.float32), a, b, unit)).sum()
