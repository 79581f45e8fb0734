"""What one refinement is given: keyframes, their links, and what is believed of the lens."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ec3r_jax.networks.weigher import Weigher
from ec3r_jax.slam.finishing.optics import Optics
from ec3r_jax.slam.frontend import shutter
from ec3r_jax.slam.mapping.keyframes import Keyframe, Link, links_among
from ec3r_jax.slam.mapping.landmarks import (
    usual_depths,
)
from ec3r_jax.solvers.factors import Factor, restricted
from ec3r_jax.solvers.tiling import Observations, Solver

HELD_OUT = 8
"""One track in so many takes no part in a trial."""


class Task(NamedTuple):
    keyframes: list[Keyframe]
    """Before and after, `node_from_camera` is a rigid pose in the world."""
    links: list[Link]
    """They number the keyframes as the list does."""
    velocity: Float[np.ndarray, "n 3 2"]
    optics: Optics
    factors: tuple[Factor, ...] = ()
    solver: Solver = "schur"
    travels: bool = True
    """False holds all keyframes at the origin, and all points at infinity."""
    is_trial: bool = False
    scores: Float[np.ndarray, "n k"] | None = None
    """The tracker's, of each keyframe's slots. Without them the result has no cues."""
    weigher: Weigher | None = None
    is_window: bool = False

    def part(self, span: range) -> "Task":
        """A factor's row counts only if all its keyframes are in the span."""
        return self._replace(
            keyframes=[self.keyframes[i] for i in span],
            links=links_among(self.links, span),
            velocity=self.velocity[span],
            factors=restricted(self.factors, span),
            scores=None if self.scores is None else self.scores[span],
            is_window=True,
        )

    def swept(self, seen: Observations) -> Observations:
        """With how far the rolling shutter may have displaced each."""
        height = self.keyframes[0].image.shape[0]
        return seen._replace(sweep=shutter.sweep(self.velocity[seen.frame], seen.pixels, height))


def is_held_out(track: np.ndarray) -> Bool[np.ndarray, "..."]:
    return track % HELD_OUT == 0


def usual_depths_of(keyframes: list[Keyframe]) -> Float[np.ndarray, " n"]:
    depth, confidence = (np.stack([k.points[field] for k in keyframes]) for field in (3, 4))
    return usual_depths(depth, confidence)
