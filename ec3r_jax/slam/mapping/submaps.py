"""Section III-C on the host: a submap on its way to `map_update`, and what keyframes keep of it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ec3r_jax.arrays import AnyArray, Keep
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.settings import Params
from ec3r_jax.slam.frontend.tracking import KNOWN
from ec3r_jax.slam.mapping.keyframes import Keyframes
from ec3r_jax.slam.mapping.reconstructors.base import Submap
from ec3r_jax.slam.mapping.registration import PosedPoints, Registration
from ec3r_jax.trees import row_of, stacked

MAX_MEMBERS = 6


@dataclass(frozen=True)
class CameraEstimate:
    """The running estimate of the camera, over all submaps so far."""

    camera: Camera
    focal_sigma: float = 0.3
    """0 for a camera that is known."""

    def fused(self, submap: Submap) -> "CameraEstimate":
        """Weighs the submap's camera against the estimate. The estimate never becomes rigid."""
        if not self.focal_sigma:
            return self
        focal, centre, radial = (np.asarray(field).mean(0) for field in submap.camera)
        precision = self.focal_sigma**-2 + submap.focal_sigma**-2
        gain, old = submap.focal_sigma**-2 / precision, self.camera
        camera = Camera.on_host(
            old.focal * (focal / old.focal) ** gain,
            old.centre + gain * (centre - old.centre),
            old.radial + gain * (radial - old.radial),
        )
        return CameraEstimate(camera, max(precision**-0.5, 0.02))


class Decoded(NamedTuple):
    """A submap on its way into the state. Its first keyframe is one that a node already holds."""

    stored: PosedPoints
    decoded: PosedPoints
    anchor_node: Int[AnyArray, ""]
    reference_row: Int[AnyArray, ""]
    """Which of the keyframes is the tracker's reference, or -1."""
    lasting: Bool[AnyArray, ""]
    """False for an early correction, which adds no node."""


class Entered(NamedTuple):
    """A submap that has become a node of the graph."""

    members: list[int]
    submap: Submap
    decoded: PosedPoints
    registration: Registration
    node: int
    entry: int
    """How many submaps entered before it."""


def source(entry: int, row: int) -> int:
    """One number for a keyframe of a submap, by which `replay` finds where a value came from."""
    return MAX_MEMBERS * entry + row


def corrected(
    keyframes: Keyframes, members: list[int], decoded: PosedPoints, found: Registration
) -> Keyframes:
    """After an early correction, the keyframes hang on the node of the first."""
    node = keyframes[members[0]].node
    for row, index in list(enumerate(members))[1:]:
        pose, points = row_of(decoded, row)
        pose = found.old_from_new[0] @ pose
        keyframes = keyframes.updated(index, node=node, node_from_camera=pose, points=points)
    return keyframes


def kept(params: Params, keyframes: Keyframes, entered: Entered, keep: Keep) -> Keyframes:
    """A waiting keyframe moves into the submap.

    A mapped one keeps its pose and its unit, and takes the submap's depths if they are more.
    """
    submap, found = entered.submap, entered.registration
    for row, index in enumerate(entered.members):
        (pose, points), origin = row_of(entered.decoded, row), source(entered.entry, row)
        keyframe, scale = keyframes[index], found.scale[row]
        changes: dict[str, Any] = {}
        if is_new := keyframe.role == "waiting":
            scale = np.float32(1)
            changes |= {"node": entered.node, "node_from_camera": pose, "pose_source": origin}
        elif found.inlier_share[row] < params.submap_agreement:
            continue
        old, new = (np.sum(p.confidence >= KNOWN) for p in (keyframe.points, points))
        if is_new or new > old:
            points = points._replace(depth=scale * points.depth)
            changes |= {"points": points, "points_source": origin}
        if submap.depth is not None and submap.confidence is not None:
            depth, confidence = (np.asarray(m)[row] for m in (submap.depth, submap.confidence))
            if keyframe.depth is None and confidence.any():
                changes |= {"depth": keep(scale * depth), "confidence": keep(confidence)}
        keyframes = keyframes.updated(index, **changes)
    return keyframes


def decoded(every: Keyframes, members: list[int], submap: Submap, lasting: bool) -> Decoded:
    """The argument of `map_update`, padded to a fixed number of keyframes."""
    keyframes = [every[i] for i in members]
    stored = stacked(
        [PosedPoints(k.node_from_camera.astype(np.float32), k.points) for k in keyframes]
    )
    depth, confidence = map(np.asarray, (submap.keypoint_depth, submap.keypoint_confidence))
    usable = (stored.points.track >= 0) & (depth > 0) & np.isfinite(depth) & (confidence >= 0)
    points = stored.points._replace(
        camera=Camera.on_host(*submap.camera),
        depth=np.where(usable, depth, 0).astype(np.float32),
        confidence=np.where(usable, confidence, 0).astype(np.float32),
    )
    newest = len(every) - 1
    row = members.index(newest) if newest in members and every[newest].role == "waiting" else -1
    numbers = np.int32(keyframes[0].node), np.int32(row), np.bool_(lasting)
    return Decoded(padded(stored), padded(PosedPoints(submap.poses(), points)), *numbers)


def padded(frames: PosedPoints) -> PosedPoints:
    """Repeats the last keyframe, without its tracks."""
    rows = np.arange(MAX_MEMBERS)
    count = len(frames.owner_from_camera)
    poses, points = row_of(frames, np.minimum(rows, count - 1))
    return PosedPoints(
        poses, points._replace(track=np.where(rows[:, None] < count, points.track, -1))
    )
