"""What finishing works from: the tracker's record of the input, which it may clean and unbend."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ec3r_jax.slam.captures import Calibration
from ec3r_jax.slam.frontend.framing import Framing
from ec3r_jax.slam.frontend.history import History
from ec3r_jax.slam.mapping.keyframes import Keyframe, Link

PHOTOS = 0.7
"""Where a larger share of the frames are keyframes, each barely follows from the one before."""


class Footage(NamedTuple):
    history: History
    keyframes: list[Keyframe]
    """Each with a rigid pose in the world of its own segment of the tracker's chain."""
    links: list[Link]
    velocity: Float[np.ndarray, "n 3 2"]
    """Of each frame's image, for the rolling shutter."""
    fisheye: Calibration | None = None
    """The lens, in working pixels, if its images and tracks have been turned into a pinhole's."""

    def size(self) -> tuple[int, int]:
        height, width = self.keyframes[0].image.shape[:2]
        return width, height

    def is_photos(self) -> bool:
        return len(self.keyframes) > PHOTOS * len(self.history.times)

    def framings(self) -> list[Framing]:
        """Of the keyframes."""
        return self.history.framing_of((k.frame for k in self.keyframes), Framing(*self.size()))

    def tagged_focals(self) -> Float[np.ndarray, " m"] | None:
        """Of the keyframes, in working pixels. One without a tag gets the median of the others."""
        focals = np.array([f.working_focal(self.size()) for f in self.framings()], float)
        tagged = np.isfinite(focals)
        return np.where(tagged, focals, np.median(focals[tagged])) if tagged.any() else None

    def scores(self, keyframes: list[Keyframe]) -> Float[np.ndarray, "m k"]:
        """The tracker's. A point that it did not follow there has 1."""

        def of(keyframe: Keyframe) -> np.ndarray:
            frame, pixels = self.history.frame(keyframe.frame), keyframe.points.pixels
            if frame.pixels.shape != pixels.shape:
                return np.ones(len(pixels), np.float32)
            return np.where((frame.pixels == pixels).all(1), frame.score, 1)

        return np.stack([of(keyframe) for keyframe in keyframes])

    def is_mixed(self) -> bool:
        """Whether its images came in more than one size."""
        return len({framing[:2] for framing in self.history.framings}) > 1
