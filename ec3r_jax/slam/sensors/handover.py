"""Joins what a rig's cameras mapped in turn, by the poses that they measured together."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from ec3r_jax.slam.reposing import Reposed
from ec3r_jax.slam.segments import Segment, merged
from ec3r_jax.slam.sensors.rig_tracking import RigPose


def joined(
    segments: list[Segment], poses: Sequence[RigPose], first_from_lead: np.ndarray
) -> list[Segment]:
    """Segments in metres that one stretch of the rig spans become one, with the frames between."""
    odometry = np.array([pose.world_from_first for pose in poses]) @ first_from_lead
    for _, stretch in groupby(range(len(poses)), lambda frame: poses[frame].stretch):
        frames = list(stretch)
        inside = [s for s in segments if s.metric and not s.frames.keys().isdisjoint(frames)]
        if inside:
            rest = [s for s in segments if not any(s is other for other in inside)]
            taken = {frame for s in rest for frame in s.frames}
            whole = inside.pop(0)
            while inside:
                whole = _absorb(whole, inside, frames, odometry)
            segments = [_filled(whole, [f for f in frames if f not in taken], odometry), *rest]
    return sorted(segments, key=lambda s: (not s.localised, -len(s.frames)))


def _absorb(
    whole: Segment, others: list[Segment], frames: list[int], odometry: np.ndarray
) -> Segment:
    """Takes the segment that is nearest in time out of `others`."""
    ours = np.array([frame for frame in frames if frame in whole.frames])
    owner = {f: i for i, other in enumerate(others) for f in frames if f in other.frames}
    theirs = np.array(list(owner))
    nearest = _nearest(ours, theirs)
    best = np.abs(nearest - theirs).argmin()
    a, b, other = nearest[best], theirs[best], others.pop(owner[theirs[best]])
    world_from_camera = whole.pose(a) @ np.linalg.inv(odometry[a]) @ odometry[b]
    return merged([whole, other.moved(world_from_camera @ np.linalg.inv(other.pose(b)))])


def _filled(segment: Segment, frames: list[int], odometry: np.ndarray) -> Segment:
    posed = np.array([frame for frame in frames if frame in segment.frames])
    lost, found = np.setdiff1d(frames, posed), dict(segment.frames)
    for frame, near in zip(lost.tolist(), _nearest(posed, lost), strict=True):
        keyframe, near_from_keyframe = segment.frames[near]
        step = np.linalg.inv(odometry[frame]) @ odometry[near]
        found[frame] = Reposed(keyframe, step @ near_from_keyframe)
    return segment._replace(frames=found)


def _nearest(among: np.ndarray, frames: np.ndarray) -> np.ndarray:
    return among[np.searchsorted((among[1:] + among[:-1]) / 2, frames)]
