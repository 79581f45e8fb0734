"""What is kept of every frame, to pose it again once the map is final."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ec3r_jax.arrays import Bulk
from ec3r_jax.features.base import Frame
from ec3r_jax.slam.frontend.rig.ranging import Ranges
from ec3r_jax.slam.frontend.rig.rig_tracking import RigPose


@dataclass
class History:
    times: list[float] = field(default_factory=list)
    points: list[Bulk] = field(default_factory=list)
    """Each frame's, as `packed` gives them."""
    reference: list[int] = field(default_factory=list)
    """The keyframe that it was tracked against or has become; -1 if it was lost."""
    camera_from_reference: list[np.ndarray] = field(default_factory=list)
    ranges: list[Ranges] = field(default_factory=list)
    """Each keyframe's, if depth or stereo is in use."""
    rig: list[RigPose] = field(default_factory=list)
    """Each frame's, if several cameras are followed."""

    def frame(self, index: int) -> Frame:
        words = np.asarray(self.points[index])
        x, y, _, score = words.view(np.float32)
        return Frame(np.stack([x, y], 1), words[2], score)

    def frames(self) -> Iterator[Frame]:
        return map(self.frame, range(len(self.times)))


def packed(frame: Frame) -> np.ndarray:
    """One array of 32-bit words, with rows for x, y, track and score."""
    x, y, score = np.vstack([np.transpose(frame.pixels), frame.score], dtype="f4").view(np.int32)
    return np.stack([x, y, frame.track, score], dtype=np.int32)
