"""What a run knows of each observation, for a model that is to weigh it."""

import numpy as np
from jaxtyping import Float

from ec3r_jax.slam.finishing.reobservation import Reobserved
from ec3r_jax.slam.finishing.weighing import ANCHOR, TRACKED
from ec3r_jax.slam.mapping.landmarks import first_rows
from ec3r_jax.solvers.tiling import Observations


def cues_of(
    measured: Reobserved,
    tracked: Observations,
    scores: Float[np.ndarray, " t"],
    velocity: Float[np.ndarray, "n 3 2"],
    size: tuple[int, ...],
) -> Float[np.ndarray, "o f"]:
    """In the order of `weigher.CUES`, and each of about unit size. docs/learning.md explains them.

    `scores` are the tracker's, of the `tracked` observations.
    """
    (seen, correlation, looseness, _), anchor = measured, tracked.frame[first_rows(tracked)]
    ours, theirs = (each.landmark * len(velocity) + each.frame for each in (seen, tracked))
    order = np.argsort(theirs)
    twin = order[np.searchsorted(theirs, ours, sorter=order).clip(max=len(order) - 1)]
    is_followed = theirs[twin] == ours
    drift = is_followed * np.linalg.norm(seen.pixels - tracked.pixels[twin], axis=1)
    round_trip, velocity = is_followed * (1 - scores[twin]), velocity[seen.frame]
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
            np.log1p(np.abs(seen.frame - anchor[seen.landmark])) / 2,
            np.log1p(np.linalg.norm(motion, axis=1)) / 2,
            2 * np.linalg.norm(2 * seen.pixels - size, axis=1) / np.linalg.norm(size) - 1,
        ]
    ).astype(np.float32)
