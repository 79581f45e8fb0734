"""The similarity that best fits a whole model to the factors that set its scale or its frame.

Bundle adjustment takes small steps, and cannot turn a scene over or stretch it tenfold.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ec3r_jax.errors import Ec3rError
from ec3r_jax.geometry import rigid
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.runtime.arrays import AnyArray, capacity, scaling
from ec3r_jax.runtime.compilation import jit
from ec3r_jax.sfm.reconstruction import Model
from ec3r_jax.sfm.tiling import TILE_CAMERAS
from ec3r_jax.solvers import factors as terms
from ec3r_jax.solvers.cholesky import damped_solve
from ec3r_jax.solvers.factors import Chart, Factor
from ec3r_jax.solvers.levenberg_marquardt import Solution, Termination, minimise

HALF_TURNS = np.array([[1, 1, 1, 1], [1, -1, -1, 1], [-1, 1, -1, 1], [-1, -1, 1, 1]], np.float32)
"""Diagonals of four starts, one of which is within 120 degrees of any rotation."""

Placement = tuple[Array, Array, tuple[Array, ...]]
"""A rigid transform, the logarithm of the scale applied before it, and the factors' variables."""


def place(model: Model) -> Model:
    """The model, moved as a whole, with the variables of the factors that moved it."""
    setting = tuple(f for f in model.factors if f.sets != "nothing")
    if not setting:
        return model
    count = len(model.cameras)
    rows = np.minimum(np.arange(capacity(count, TILE_CAMERAS)), count - 1)
    poses, camera = model.world_from_camera[rows].astype(np.float32), model.cameras.pinhole()
    free = np.r_[[model.is_framed()] * 6, True]
    starts = HALF_TURNS[: 4 if model.is_framed() else 1]
    tried = [_fit(setting, poses, camera, free, np.diag(turn)) for turn in starts]
    best = min(jax.device_get(tried), key=lambda found: np.nan_to_num(found.cost, nan=np.inf))
    if not np.isfinite(best.cost):
        raise Ec3rError("a factor's residual is not finite at the keyframes' poses")
    motion, log_scale, variables = best.value
    found = iter(variables)
    factors = [
        f if f.sets == "nothing" else replace(f, variables=next(found)) for f in model.factors
    ]
    return replace(model.moved(motion @ scaling(np.exp(log_scale))), factors=tuple(factors))


@jit
def _fit(
    factors: tuple[Factor, ...],
    world_from_camera: Float[AnyArray, "n 4 4"],
    camera: Camera,
    free: Bool[AnyArray, "7"],
    start: Float[AnyArray, "4 4"],
) -> Solution:
    def chart(x: Placement) -> Chart:
        def moved(keyframes: Array, step: Array) -> tuple[Array, Camera]:
            scaled = world_from_camera[keyframes].at[:, :3, 3].multiply(jnp.exp(x[1] + step[6]))
            return rigid.compose(_turned(x[0], step)[None], scaled), camera

        return Chart(lambda _: jnp.arange(7), moved)

    def advance(x: Placement, damping: Array) -> Placement:
        system = terms.extended(1e-6 * jnp.eye(7), jnp.zeros(7), free, factors, x[2], chart(x))
        own, step = terms.split(-damped_solve(*system, damping), x[2])
        variables = jax.tree.map(jnp.add, x[2], own)
        return _turned(x[0], step), x[1] + jnp.clip(step[6], -1, 1), variables

    first = start, jnp.float32(0), tuple(f.variables for f in factors)
    return minimise(
        lambda x: terms.cost(factors, x[2], chart(x)), advance, first, Termination(200, 1e-6)
    )


def _turned(motion: Array, step: Array) -> Array:
    """Turns about the scene's own origin, since the world's may be far away."""
    return rigid.compose(motion, rigid.retract(jnp.eye(4, dtype=step.dtype), step[:6]))
