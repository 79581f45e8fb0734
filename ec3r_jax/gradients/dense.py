"""The dense map as a function of a replay's poses and camera.

Stereo chooses a surface for each cell, which is recorded. Its steps of Gauss-Newton then say how
that surface moves with the cameras, and the run's own fusion checks the depth maps.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt8

from ec3r_jax.errors import Ec3rError
from ec3r_jax.geometry import rigid
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.gradients.recording import Recording
from ec3r_jax.gradients.replay import Replayed
from ec3r_jax.runtime.arrays import AnyArray
from ec3r_jax.runtime.compilation import jit_images
from ec3r_jax.runtime.trees import row_of, stacked
from ec3r_jax.settings import Detail
from ec3r_jax.slam.dense.agreement import cross_check, keep_nearest
from ec3r_jax.slam.dense.fusion import plan_fusion, resample
from ec3r_jax.slam.dense.grid import Others, gather_others
from ec3r_jax.slam.dense.matching import Surface, make_level
from ec3r_jax.slam.dense.neighbours import CHECK_VIEWS
from ec3r_jax.slam.dense.outlines import to_pixels
from ec3r_jax.slam.dense.slanting import refine
from ec3r_jax.slam.dense.sources import SOURCES
from ec3r_jax.slam.dense.stereo import REACH, STEPS, Stereo


class Views(NamedTuple):
    """All of the largest segment's, on the grid of the depth maps."""

    frame: Int[AnyArray, " v"]
    world_from_camera: Float[AnyArray, "v 4 4"]
    camera: Camera
    """In working pixels."""
    factor: Float[AnyArray, "2"]
    """From those to the grid's."""
    limit: Float[AnyArray, " v"]
    grey: UInt8[AnyArray, "v y x"]


class Surfaces(NamedTuple):
    """Of the views that have a depth map."""

    view: Int[AnyArray, " m"]
    sources: Int[AnyArray, "m s"]
    """Views, padded with its own."""
    surface: Float[AnyArray, "m 3 h w"]
    trust: Float[AnyArray, "m h w"]
    colour: UInt8[AnyArray, "m y x 3"]
    usable: Bool[AnyArray, "m y x"]


class DenseRecord(NamedTuple):
    """A pytree for `replay_dense`."""

    camera: Camera
    views: Views
    surfaces: Surfaces
    offset: Float[AnyArray, "m 3 h w"]
    """What the steps would add to each surface even with the run's own cameras."""
    check_views: Int[AnyArray, "m n"]
    """Other depth maps, padded with its own."""
    needed: Float[AnyArray, ""]
    sampled: Int[AnyArray, " k"]
    """The pixels that the cloud is taken at."""


class DenseReplayed(NamedTuple):
    frame: Int[Array, " m"]
    depth: Float[Array, "m y x"]
    confidence: Float[Array, "m y x"]
    """Both are fused, and 0 where other views do not confirm them."""
    cloud: Replayed
    """The replay with the dense map's points in place of the keypoints, for `cloud_error`."""


def record_dense(recording: Recording, detail: Detail = "medium", stride: int = 4) -> DenseRecord:
    """Runs stereo on a recording. The cloud takes every `stride`-th row and column.

    It cannot be traced.
    """
    views = [view for view in recording.result.views if view.segment == 0]
    stereo = Stereo(views, detail)
    if not stereo.partners:
        raise Ec3rError("no depth of this run comes from stereo, so there is none to replay")
    lenses, shape, chosen = stereo.lenses[-1], stereo.shapes[-1], list(stereo.partners)

    def one(i: int) -> Surfaces:
        sources = gather_others(views, lenses, i, stereo.partners[i].sources, SOURCES)[0]
        rest = *stereo.surface(i), stereo.images(i).colour, stereo.usable(i) > 0
        return Surfaces(np.int32(i), np.array(sources, np.int32), *rest)

    def mapped(own: Surfaces) -> np.ndarray:
        depth, confidence = np.asarray(to_pixels(*own[2:5])) * own.usable
        return resample(replace(views[int(own.view)], depth=depth, confidence=confidence), shape)

    rows = [one(i) for i in chosen]
    maps = [mapped(row) for row in rows]
    plan = plan_fusion([views[i] for i in chosen], [lenses[i] for i in chosen], maps.__getitem__)
    held = Views(
        np.array([view.frame for view in views], np.int32),
        np.array([view.world_from_camera for view in views], np.float32),
        stacked([view.camera for view in views]),
        np.divide(shape, views[0].image.shape[:2], dtype=np.float32)[::-1],
        np.array([lens.limit for lens in lenses], np.float32),
        np.stack([stereo.images(i).greys[-1] for i in range(len(views))]),
    )
    check_views = [
        plan.groups[i][0] if i in plan.groups else [i] * CHECK_VIEWS for i in range(len(rows))
    ]
    pixels = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    return jax.device_put(  # type: ignore[no-any-return]
        DenseRecord(
            recording.record.camera,
            held,
            stacked(rows),
            np.stack([_stepped(held, row) - row.surface for row in rows]),
            np.array(check_views, np.int32),
            plan.needed,
            pixels[stride // 2 :: stride, stride // 2 :: stride].ravel(),
        )
    )


@jit_images
def replay_dense(record: DenseRecord, replayed: Replayed) -> DenseReplayed:
    """The depth maps and the cloud, for the poses and the camera of a replay of the same run."""
    views, own = record.views, record.surfaces.view
    cameras = jax.vmap(Camera.shifted, (0, None, None))(
        views.camera, record.camera, replayed.camera
    )
    views = views._replace(
        world_from_camera=replayed.world_from_camera[views.frame], camera=cameras
    )

    @jax.checkpoint
    def measured(row: tuple[Surfaces, Array]) -> Array:
        held, offset = row
        depth, trust = to_pixels(_stepped(views, held) - offset, held.trust, held.colour)
        return jnp.stack([_reciprocal(depth), trust.clip(max=1e4)]) * held.usable[None]

    maps = jax.lax.map(measured, (record.surfaces, record.offset))

    @jax.checkpoint
    def checked(index: Array) -> tuple[Array, Array]:
        theirs = record.check_views[index]
        others, rays = _others(views, own[index], own[theirs]), _rays(views, own[index])
        return cross_check(maps[index], rays, maps[theirs], others, record.needed)

    inverse, confidence = jax.lax.map(checked, jnp.arange(len(own)))

    def points(index: Array) -> tuple[Array, Array]:
        theirs, rays = record.check_views[index], _rays(views, own[index])
        others, later = _others(views, own[index], own[theirs]), jnp.float32(theirs - index)
        fixed = jax.lax.stop_gradient((inverse[index], rays, inverse[theirs], others, later))
        kept = keep_nearest(*fixed).ravel()[record.sampled] > 0
        (x, y), z = rays.reshape(2, -1)[:, record.sampled], inverse[index].ravel()[record.sampled]
        local = jnp.stack([x, y, jnp.ones_like(x)], 1) * _reciprocal(z)[:, None]
        return rigid.transform(views.world_from_camera[own[index]], local), kept.astype(z.dtype)

    cloud, weights = jax.lax.map(jax.checkpoint(points), jnp.arange(len(own)))
    replayed = replayed._replace(points=cloud, point_weights=weights)
    return DenseReplayed(views.frame[own], _reciprocal(inverse), confidence, replayed)


@jit_images
def _stepped(views: Views, held: Surfaces) -> Surface:
    greys = jnp.asarray(views.grey)[jnp.append(held.view, held.sources)]
    focal, others = _camera(views, held.view).focal, _others(views, held.view, held.sources)
    level = make_level(greys, _rays(views, held.view), focal, others)

    def step(surface: Surface, _: None) -> tuple[Surface, None]:
        return refine(level, surface, jnp.float32(REACH))[0], None

    return jax.lax.scan(step, jnp.asarray(held.surface), length=len(STEPS))[0]


def _camera(views: Views, index: AnyArray) -> Camera:
    return row_of(views.camera, index).resized(views.factor)  # type: ignore[no-any-return]


def _rays(views: Views, index: AnyArray) -> Float[Array, "2 y x"]:
    camera, (v, u) = _camera(views, index), jnp.indices(views.grey.shape[1:], views.factor.dtype)
    x, y = (u - camera.centre[0]) / camera.focal, (v - camera.centre[1]) / camera.focal
    return jnp.stack([x, y]) * camera.undistortion(x**2 + y**2)[None]


def _others(views: Views, reference: AnyArray, slots: AnyArray) -> Others:
    poses = jnp.asarray(views.world_from_camera)
    relative = rigid.compose(rigid.inverse(poses[slots]), poses[reference, None])
    limit = jnp.where(slots == reference, -1, views.limit[slots])
    return Others(jax.vmap(_camera, (None, 0))(views, slots), limit, relative[:, :3])  # type: ignore[arg-type]


def _reciprocal(values: Array) -> Array:
    return jnp.where(values > 0, 1 / jnp.where(values > 0, values, 1), 0)
