"""Section III-C on the host: a submap on its way to `map_update`, and what keyframes keep of it."""

import numpy as np

from ec3r_jax.core.keyframes import Absorbed
from ec3r_jax.core.registration import PosedPoints
from ec3r_jax.core.submap import Submap
from ec3r_jax.core.updates import Decoded
from ec3r_jax.runtime.arrays import Keep
from ec3r_jax.runtime.trees import row_of, stacked
from ec3r_jax.slam.mapping.keyframes import Keyframes

MAX_MEMBERS = 6


def source(entry: int, row: int) -> int:
    """One number for a keyframe of a submap, by which `replay` finds where a value came from."""
    return MAX_MEMBERS * entry + row


def kept(
    keyframes: Keyframes,
    members: list[int],
    taken: Absorbed,
    node: int,
    entry: int | None = None,
) -> Keyframes:
    """With what they take from a submap. Those that wait then hang on `node`.

    `entry` counts the submaps that entered the graph before it, and is None for a correction.
    """
    for row in np.flatnonzero(taken.gains[: len(members)]).tolist():
        pose, points = row_of(taken.held, row)
        is_new = keyframes[members[row]].role == "waiting"
        changes = {"points": points}
        if is_new:
            changes |= {"node": node, "node_from_camera": pose}
        if entry is not None:
            changes["points_source"] = source(entry, row)
            if is_new:
                changes["pose_source"] = source(entry, row)
        keyframes = keyframes.updated(members[row], **changes)
    return keyframes


def with_depth_maps(
    keyframes: Keyframes, members: list[int], submap: Submap, scale: np.ndarray, keep: Keep
) -> Keyframes:
    """Each that has none takes the submap's, times its `scale`, unless that is 0."""
    if submap.depth is None or submap.confidence is None:
        return keyframes
    maps = np.asarray(submap.depth), np.asarray(submap.confidence)
    for index, unit, depth, confidence in zip(members, scale, *maps, strict=False):
        if unit and keyframes[index].depth is None and confidence.any():
            keyframes = keyframes.updated(
                index, depth=keep(unit * depth), confidence=keep(confidence)
            )
    return keyframes


def decoded(every: Keyframes, members: list[int], submap: Submap, lasting: bool) -> Decoded:
    """The argument of `map_update`, padded to a fixed number of keyframes."""
    keyframes = [every[i] for i in members]
    stored = stacked([keyframe.posed_points() for keyframe in keyframes])
    newest = len(every) - 1
    row = members.index(newest) if newest in members and every[newest].role == "waiting" else -1
    numbers = np.int32(keyframes[0].node), np.int32(row), np.bool_(lasting)
    return Decoded(_filled(stored), _filled(submap.posed_points(stored.points)), *numbers)


def _filled(frames: PosedPoints) -> PosedPoints:
    """Repeats the last keyframe, without its tracks."""
    rows = np.arange(MAX_MEMBERS)
    count = len(frames.owner_from_camera)
    poses, points = row_of(frames, np.minimum(rows, count - 1))
    return PosedPoints(
        poses, points._replace(track=np.where(rows[:, None] < count, points.track, -1))
    )
