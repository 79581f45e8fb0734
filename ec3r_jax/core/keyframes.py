"""Keyframes and their links in arrays of a fixed capacity, and what stages do to rows of them.

`advance` stacks the few keyframes that a stage needs into such rows, and stores what comes back.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ec3r_jax.core.graph import Graph
from ec3r_jax.core.registration import PosedPoints, Registration
from ec3r_jax.core.submap import CameraEstimate, Hints
from ec3r_jax.core.tracking import SparseMap
from ec3r_jax.core.updates import Decoded
from ec3r_jax.geometry import gates, rigid
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.runtime.arrays import AnyArray, namespace
from ec3r_jax.runtime.trees import row_of
from ec3r_jax.settings import Params
from ec3r_jax.sfm.triangulation import KNOWN


class Keyframes(NamedTuple):
    frame: Int[Array, " m"]
    """-1 where there is none yet."""
    stretch: Int[Array, " m"]
    """The keyframe at which the tracker last started afresh."""
    node: Int[Array, " m"]
    held: PosedPoints
    """Each in its node."""

    def in_world(self, graph: Graph, rows: Int[Array, " r"]) -> PosedPoints:
        return in_world(graph.world_from_node[self.node[rows]].as_matrix(), row_of(self.held, rows))


class Links(NamedTuple):
    """A row for each keyframe: its verified matches with an earlier one."""

    earlier: Int[Array, " m"]
    """-1 where it has none."""
    nearest: Int[Array, "m k"]
    inliers: Bool[Array, "m k"]
    new_from_old: Float[Array, "m 4 4"]
    evidence: Float[Array, "m 3"]
    """The share of inliers, their number, and the similarity of the places."""


def no_keyframes(blank: SparseMap, room: int) -> tuple[Keyframes, Links]:
    none, zero, identity = jnp.int32(-1), jnp.int32(0), jnp.eye(4)
    keyframe = Keyframes(none, zero, zero, PosedPoints(identity, blank))
    link = Links(none, 0 * blank.track, blank.track > 0, identity, jnp.zeros(3))
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (room, *x.shape)), (keyframe, link))


def with_rows(tree: Any, rows: Array, values: Any, wanted: Array | bool = True) -> Any:
    """With `values` in those of `rows` that are `wanted`."""

    def put(old: Array, new: Array) -> Array:
        return old.at[jnp.where(wanted, rows, len(old))].set(new, mode="drop")

    return jax.tree.map(put, tree, values)


def in_world(world_from_owner: Float[Array, "m 4 4"], keyframes: PosedPoints) -> PosedPoints:
    """With rigid poses, and depths in the world's unit."""
    return made_rigid(rigid.compose(world_from_owner, keyframes[0]), keyframes.points)


def made_rigid(similarities: Float[AnyArray, "m 4 4"], points: SparseMap) -> PosedPoints:
    """Each one's scale goes into its depths."""
    scale = ((similarities[:, :3, :3] ** 2).sum((1, 2)) / 3) ** 0.5
    is_linear = np.pad(np.ones((1, 3, 3), bool), ((0, 0), (0, 1), (0, 1)))
    poses = similarities / namespace(scale).where(is_linear, scale[:, None, None], 1)
    return PosedPoints(poses, points._replace(depth=scale[:, None] * points.depth))


def hints_of(
    params: Params, estimate: CameraEstimate, local_from_camera: AnyArray, points: SparseMap
) -> Hints:
    """Of keyframes that these similarities put into one frame."""
    poses, points = made_rigid(local_from_camera, points)
    return Hints(estimate.camera, estimate.focal_sigma, poses, *points[1:], params)


class Absorbed(NamedTuple):
    """What the keyframes of a registered submap take from it."""

    held: PosedPoints
    agrees: Bool[AnyArray, " f"]
    """Whether the submap has it right."""
    gains: Bool[AnyArray, " f"]
    """Whether `held` is to replace what was stored."""


def absorbed(
    params: Params, submap: Decoded, found: Registration, is_new: Bool[AnyArray, " f"]
) -> Absorbed:
    """A new keyframe moves into the submap, or after an early correction into the anchor's node.

    An older one keeps its pose and its unit, and takes the submap's depths if they are more.
    """
    xp, (stored, (poses, points), *_) = namespace(found.scale), submap
    poses = xp.where(submap.lasting, poses, found.old_from_new[:1] @ poses)
    poses = xp.where(is_new[:, None, None], poses, stored.owner_from_camera)
    points = points._replace(depth=xp.where(is_new, 1, found.scale)[:, None] * points.depth)
    old, new = ((own.confidence >= KNOWN).sum(1) for own in (stored.points, points))
    agrees = is_new | (found.inlier_share >= params.submap_agreement)
    gains = is_new | (submap.lasting & agrees & (new > old))
    return Absorbed(PosedPoints(poses, points), agrees, gains)


def cloud_of(
    params: Params, keyframes: PosedPoints, gate_width: Array | float
) -> tuple[Float[Array, "m k 3"], Float[Array, "m k"]]:
    """Their points in the world, and from 0 to 1 whether each is confident enough for the map."""
    poses, points = keyframes
    local = jax.vmap(Camera.rays)(points.camera, points.pixels) * points.depth[..., None]
    confident = gates.above(points.confidence, params.min_confidence, gate_width)
    is_measured = (points.confidence > 1) & (points.track >= 0)
    return jax.vmap(rigid.transform)(poses, local), confident * is_measured
