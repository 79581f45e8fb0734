"""Frames that share a world."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ec3r_jax.arrays import split_scale
from ec3r_jax.slam.finishing.refinement import Refined
from ec3r_jax.slam.finishing.reposing import Reposed
from ec3r_jax.slam.mapping.keyframes import Keyframe


class Segment(NamedTuple):
    """Keyframes go by their number in the store."""

    keyframes: dict[int, Keyframe]
    """With rigid poses in the world."""
    refined: Refined | None
    frames: dict[int, Reposed]
    localised: bool
    """Whether that world is an earlier map's, or the pose priors'."""
    metric: bool = False
    warnings: tuple[str, ...] = ()

    def warned(self, message: str) -> "Segment":
        frames = [keyframe.frame for keyframe in self.keyframes.values()]
        text = f"in frames {frames[0]} to {frames[-1]}, {message}"
        return self._replace(warnings=(*self.warnings, text))

    def pose(self, frame: int) -> Float[np.ndarray, "4 4"]:
        """`world_from_camera`."""
        keyframe, camera_from_keyframe = self.frames[frame]
        return self.keyframes[keyframe].node_from_camera @ np.linalg.inv(camera_from_keyframe)

    def poses(self) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "n 4 4"]]:
        """The frames in order, and the pose of each."""
        frames = sorted(self.frames)
        return np.array(frames), np.stack([self.pose(frame) for frame in frames])

    def moved(self, change: np.ndarray | dict[int, np.ndarray]) -> "Segment":
        """By one similarity of the world, or to a new `world_from_camera` for every frame."""

        def placed(frame: int, old: np.ndarray) -> np.ndarray:
            return change[frame] if isinstance(change, dict) else change @ old

        keyframes = {
            i: k.in_world(placed(k.frame, k.node_from_camera)) for i, k in self.keyframes.items()
        }
        frames = {}
        for frame, (keyframe, _) in self.frames.items():
            back = np.linalg.inv(split_scale(placed(frame, self.pose(frame)))[0])
            frames[frame] = Reposed(keyframe, back @ keyframes[keyframe].node_from_camera)
        return self._replace(keyframes=keyframes, frames=frames)


def merged(segments: Sequence[Segment]) -> Segment:
    """Of segments that are in one world already."""
    if len(segments) == 1:
        return segments[0]
    keyframes, room = {}, 0
    for segment in segments:
        for index, keyframe in segment.keyframes.items():
            keyframes[index] = keyframe.renumbered(room)
        room += len(segment.keyframes) * len(keyframe.points.track)
    frames = {index: pose for segment in segments for index, pose in segment.frames.items()}
    metric = all(segment.metric for segment in segments)
    return Segment(dict(sorted(keyframes.items())), None, frames, segments[0].localised, metric)
