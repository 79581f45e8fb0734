"""What a run knows of each observation, for a model that is to weigh it."""

import numpy as np
from jaxtyping import Float

from ec3r_jax.slam.finishing.footage import Footage
from ec3r_jax.slam.finishing.refinement import Refined
from ec3r_jax.slam.finishing.weighing import ANCHOR, TRACKED

CUES = (
    *("is_anchor", "is_unaligned", "is_followed", "looseness", "mismatch", "variance"),
    *("drift", "round_trip", "age", "blur", "radius"),
)


def cues_of(part: Refined, footage: Footage) -> Float[np.ndarray, "o f"]:
    """In the order of `CUES`, and each of about unit size. docs/gradients.md explains them."""
    (seen, correlation, looseness), tracked = part.measured, part.tracked
    frames, size = [keyframe.frame for keyframe in part.keyframes], footage.size()
    ours, theirs = (each.landmark * len(frames) + each.frame for each in (seen, tracked))
    order = np.argsort(theirs)
    twin = order[np.searchsorted(theirs, ours, sorter=order).clip(max=len(order) - 1)]
    is_followed = theirs[twin] == ours
    drift = is_followed * np.linalg.norm(seen.pixels - tracked.pixels[twin], axis=1)
    scores = np.stack([footage.history.frame(frame).score for frame in frames])
    round_trip = is_followed * (1 - scores[seen.frame, part.slot[seen.landmark] % scores.shape[1]])
    velocity = footage.velocity[frames][seen.frame]
    motion = np.sum(seen.pixels[..., None] * velocity[:, :2], 1) + velocity[:, 2]
    return np.column_stack(
        [
            seen.weight == ANCHOR,
            seen.weight == TRACKED,
            is_followed,
            np.log(looseness[seen.landmark] / 20),
            np.log1p(50 * (1 - correlation)),
            np.log1p(4 * seen.weight.clip(min=0)),
            np.log1p(2 * drift),
            np.log1p(10 * round_trip.clip(0, 1)),
            np.log1p(np.abs(seen.frame - part.start.landmarks.group[seen.landmark])) / 2,
            np.log1p(np.linalg.norm(motion, axis=1)) / 2,
            2 * np.linalg.norm(2 * seen.pixels - size, axis=1) / np.hypot(*size) - 1,
        ]
    )
