"""Section III-C: Sim(3) registration of a submap through the keyframes that it shares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ec3r_jax.core.tracking import SparseMap, belief, typical
from ec3r_jax.geometry import gates, rigid
from ec3r_jax.geometry.alignment import robust_umeyama
from ec3r_jax.geometry.sim3 import Sim3
from ec3r_jax.runtime.arrays import AnyArray
from ec3r_jax.runtime.compilation import jit_small
from ec3r_jax.settings import Params

INDEPENDENT_POINTS = 8.0
"""Errors of depth are strongly correlated, so a keyframe's points weigh as much as this many."""


class PosedPoints(NamedTuple):
    """Keyframes as one source sees them, stacked on a first axis and padded with empty ones."""

    owner_from_camera: Float[AnyArray, "f 4 4"]
    """A similarity into the submap that holds each keyframe."""
    points: SparseMap


class Registration(NamedTuple):
    """One for each keyframe."""

    old_from_new: Float[AnyArray, "f 4 4"]
    """Maps the new submap into the one that already holds the keyframe."""
    root_information: Float[AnyArray, "f 7 7"]
    scale: Float[AnyArray, " f"]
    """Turns the keyframe's new depths into the unit of its stored ones."""
    inlier_share: Float[AnyArray, " f"]
    """Of the points with a depth on both sides; 1 if there are too few to tell."""


@jit_small
def register(
    params: Params, stored: PosedPoints, decoded: PosedPoints
) -> tuple[Registration, Bool[Array, ""]]:
    """Registers each keyframe, and says whether the submap can be trusted."""
    found = jax.vmap(register_keyframe, (None, 0, 0))(params, stored, decoded)
    agreeing, compared = _track_agreement(params, decoded)
    share = jnp.where(compared >= params.min_inliers, agreeing / compared, found.inlier_share[0])
    finite = (
        jnp.isfinite(found.old_from_new[0]).all() & jnp.isfinite(found.root_information[0]).all()
    )
    return found, finite & (share >= params.submap_agreement)


def register_keyframe(
    params: Params, stored: PosedPoints, decoded: PosedPoints, gate_width: Array | float = 0.0
) -> Registration:
    """Equation 4, with the keyframe's camera as one more correspondence.

    Both clouds lie on the same rays, so the camera fixes rotation and translation better than
    any noisy depth can, and the points are left to give the scale.
    """
    old, new = stored.points, decoded.points
    confidence = jnp.minimum(old.confidence, new.confidence)
    valid = (confidence > 1) * gates.above(confidence, params.min_confidence, gate_width)
    enough = valid.sum() >= params.min_inliers
    old_depth, new_depth = 1 / belief(old).mean, 1 / belief(new).mean
    source = new.camera.rays(new.pixels) * new_depth[:, None]
    target = old.camera.rays(old.pixels) * old_depth[:, None]
    variance = sum(jnp.maximum(c, 1) ** -2.0 for c in (old.confidence, new.confidence)) + 1e-4
    weights = valid / (variance * old_depth**2)
    tolerance = old_depth * jnp.maximum(params.registration_tolerance, 2 * jnp.sqrt(variance))

    def with_camera(values: Array, value: Array | float) -> Array:
        return jnp.concatenate([values, jnp.full_like(values[:1], value)])

    fit, inliers = robust_umeyama(
        with_camera(source, 0),
        with_camera(target, 0),
        with_camera(weights, 100 * weights.sum()),
        with_camera(tolerance, 1e6),
        gate_width,
    )
    inliers = valid * inliers[:-1]
    fitted = enough & (inliers.sum() >= params.min_inliers)
    rough = typical(old_depth / new_depth, old.track >= 0)
    scale = jnp.where(fitted, jnp.sqrt(jnp.sum(fit[:3, 0] ** 2) + 1e-20), rough)
    camera_from_new = rigid.inverse(decoded.owner_from_camera).at[:3].multiply(scale)

    # Without measured depth the camera still ties the two submaps, though hardly their scales.
    trusted = jnp.where(fitted, inliers / variance, (old.track >= 0) * 1e3)
    count = jnp.maximum(jnp.where(fitted, valid.sum(), jnp.sum(old.track >= 0)), 1)
    root = _root_information(source, INDEPENDENT_POINTS * trusted / (count * new_depth**2), fitted)
    return Registration(
        rigid.compose(stored.owner_from_camera, camera_from_new),
        rigid.compose(root, Sim3.from_matrix(decoded.owner_from_camera).inverse().adjoint()),
        scale,
        jnp.where(enough, inliers.sum() / jnp.maximum(valid.sum(), 1), 1.0),
    )


def register_link(
    params: Params,
    old: PosedPoints,
    owner_from_new: Float[AnyArray, "4 4"],
    new_from_old: Float[AnyArray, "4 4"],
    gate_width: Array | float = 0.0,
) -> Registration:
    """Of an old keyframe, where a loop's similarity puts it beside a new one."""
    similarity = rigid.compose(owner_from_new, new_from_old)
    scale, points = jnp.linalg.norm(similarity[:3, 0]), old.points
    pose, points = similarity.at[:3, :3].divide(scale), points._replace(depth=scale * points.depth)
    return register_keyframe(params, old, PosedPoints(pose, points), gate_width)


def _root_information(points: Array, weights: Array, scale_known: Array) -> Float[Array, "7 7"]:
    """From the derivatives of the points by a similarity in the camera's frame."""
    shift = jnp.broadcast_to(jnp.eye(3, dtype=points.dtype), (len(points), 3, 3))
    stretch = points[..., None] * jnp.where(scale_known, 1.0, 0.01)
    rows = jnp.concatenate([shift, -rigid.skew(points), stretch], -1)
    information = rigid.compose(
        (weights[:, None, None] * rows).reshape(-1, 7).T, rows.reshape(-1, 7)
    )
    return jnp.linalg.cholesky(information + jnp.diag(1e-4 * jnp.diagonal(information) + 1e-9)).T


def _track_agreement(params: Params, decoded: PosedPoints) -> tuple[Array, Array]:
    """How many tracks land where the next keyframe saw them, and how many were compared."""

    def compare(a: PosedPoints, b: PosedPoints) -> tuple[Array, Array]:
        b_from_a = rigid.compose(rigid.inverse(b.owner_from_camera), a.owner_from_camera)
        rays = a.points.camera.rays(a.points.pixels)
        seen = rigid.transform(b_from_a, rays * a.points.depth[:, None])
        error = jnp.linalg.norm(b.points.camera.project(seen) - b.points.pixels, axis=-1)
        shared = (a.points.track == b.points.track) & (a.points.track >= 0)
        limit = 3 * params.inlier_pixels
        return jnp.sum(shared & (seen[:, 2] > 0) & (error < limit)), shared.sum()

    earlier, later = (
        jax.tree.map(lambda x, s=s: x[s], decoded) for s in (slice(-1), slice(1, None))
    )
    agreeing, compared = jax.vmap(compare)(earlier, later)
    return agreeing.sum(), compared.sum()
