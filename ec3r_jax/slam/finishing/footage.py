"""What finishing works from: the tracker's record of the input, and the run's choices."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ec3r_jax.features.base import Features
from ec3r_jax.networks.weigher import Weigher
from ec3r_jax.runtime.arrays import Keep
from ec3r_jax.settings import Params, Settings
from ec3r_jax.sfm.cameras import CameraModel
from ec3r_jax.sfm.matching import Described
from ec3r_jax.sfm.score import Selection
from ec3r_jax.sfm.view_graph import HELD_OUT, ViewGraph
from ec3r_jax.slam.frontend import shutter
from ec3r_jax.slam.frontend.history import History
from ec3r_jax.slam.frontend.validation import Source
from ec3r_jax.slam.mapping.keyframes import Keyframe, Link
from ec3r_jax.slam.results import Cause
from ec3r_jax.solvers.kernels import Loss, loss_of

PHOTOS = 0.7
"""Where a larger share of the frames are keyframes, each barely follows from the one before."""
LASTING = 4, 0.3
"""An overlay makes keyframes of most frames too. It is video if so many on, such a share of the
tracks still last."""


class Options(NamedTuple):
    """What finishing needs of a `System`."""

    params: Params
    settings: Settings
    features: Features
    weigher: Weigher | None = None
    kernel: Callable[[Array], Array] | None = None
    is_tied: bool = False
    """A user's factors or an earlier map may tie any keyframes, so a segment is one problem."""
    selection: Selection = Selection()

    def loss(self) -> Loss:
        """Of the fine adjustment."""
        named = Loss(self.settings.kernel, (self.params.refinement_pixels,))
        return loss_of(self.kernel or named)


class Footage(NamedTuple):
    options: Options
    source: Source
    history: History
    keyframes: list[Keyframe]
    """Each with a rigid pose in the world of its own segment of the tracker's chain."""
    shot: Int[np.ndarray, " m"]
    """Of each, counting dissolves. It is -1 inside one."""
    links: list[Link]
    velocity: Float[np.ndarray, "n 3 2"]
    """Of each frame's image, for the rolling shutter."""
    cameras: CameraModel
    """Of the keyframes, as they are believed to be before any image is looked at."""
    graph: ViewGraph
    """The matches by which all models are judged."""
    keep: Keep
    tracked_focal_sigma: float
    masked_as: Cause | None = None
    """Why a part of the keyframes that is fixed to the camera has been masked."""
    rebuilt_with: frozenset[object] = frozenset()
    """The kinds of lens under which it has been rebuilt."""
    wobbles: bool = False
    """Whether a wobble along the rows has been taken out of the keyframes' pixels and images."""
    described: Described = Described()
    """What the graph has beside the tracker's points."""

    def size(self) -> tuple[int, int]:
        height, width = self.keyframes[0].image.shape[:2]
        return width, height

    def scan(self) -> Float[np.ndarray, " 2"]:
        """Of the rolling shutter, as `lenses.sweep` takes it."""
        return shutter.scan(shutter.axis_of(self.history), self.size())

    def is_photos(self) -> bool:
        is_dense = len(self.keyframes) > PHOTOS * len(self.history.times)
        return is_dense and not (self.masked_as == "overlay" and self._tracks_last())

    def _tracks_last(self) -> bool:
        track, (reach, share) = self.graph.track, LASTING
        lasts = np.sum((track[reach:] == track[:-reach]) & (track[reach:] >= 0))
        return bool(lasts > share * np.sum(track[:-reach] >= 0))

    def is_matched(self) -> bool:
        """Whether all its keyframes have been described, and matched by that."""
        return len(self.described.keypoints) == len(self.keyframes)

    def is_mixed(self) -> bool:
        """Whether its images came in more than one size."""
        return len({framing[:2] for framing in self.history.framings}) > 1

    def scores(self, keyframes: list[Keyframe]) -> Float[np.ndarray, "m k"]:
        """The tracker's. A point that it did not follow there has 1."""

        def of(keyframe: Keyframe) -> np.ndarray:
            frame, pixels = self.history.frame(keyframe.frame), keyframe.points.pixels
            if frame.pixels.shape != pixels.shape:
                return np.ones(len(pixels), np.float32)
            return np.where((frame.pixels == pixels).all(1), frame.score, 1)

        return np.stack([of(keyframe) for keyframe in keyframes])


def flow_graph(
    keyframes: Sequence[Keyframe], links: Iterable[Link], shot: Int[np.ndarray, " m"]
) -> ViewGraph:
    """No track passes from one shot to the next."""
    loops = {(k.earlier, k.keyframe): np.c_[k.earlier_slots, k.slots] for k in links}
    pixels, track = (np.stack([k.points[field] for k in keyframes]) for field in (1, 2))
    renamed = track + shot[:, None] * HELD_OUT * (track.max() // HELD_OUT + 1)
    return ViewGraph.of_flow(
        pixels, np.where((track >= 0) & (shot[:, None] >= 0), renamed, -1), loops
    )
