"""A reconstructor without weights: bundle adjustment of the tracker's tracks.

It returns keypoint depths only. Multi-view stereo supplies the dense ones once poses are final.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ec3r_jax.core.geometric import reconstructed
from ec3r_jax.core.submap import Hints, Submap
from ec3r_jax.runtime.arrays import capacity
from ec3r_jax.sfm.adjustment import Solver, solved
from ec3r_jax.sfm.tiling import TILE_CAMERAS
from ec3r_jax.slam.captures import Capture
from ec3r_jax.solvers.factors import Factor


@dataclass(frozen=True)
class Geometric:
    solver: Solver = "schur"
    quick = True

    def encode(self, capture: Capture) -> None:
        """Tracks are all that it needs."""

    def decode(self, embeddings: Sequence[Any], hints: Hints) -> Submap:
        return self.readjust(len(embeddings), hints, ())

    def readjust(self, frames: int, hints: Hints, factors: tuple[Factor, ...]) -> Submap:
        """With prepared factors it stays in the unit of the hints, whose known depths hold it."""
        return reconstructed(_padded(hints), frames, partial(solved, solver=self.solver), factors)


def _padded(hints: Hints) -> Hints:
    """With empty keyframes, up to a number for which the adjuster is compiled anyway."""
    count = len(hints.track)
    rows = np.arange(capacity(count, TILE_CAMERAS))
    poses, pixels, track, depth, confidence = (np.asarray(x)[rows % count] for x in hints[2:7])
    track[count:] = -1
    return Hints(*hints[:2], poses, pixels, track, depth, confidence, hints.params)
