"""A lens that changes from one frame to the next, as a phone's does.

The image then grows faster than the camera can travel. A chain takes that for a leap, and no
adjustment finds its way back from there.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from ec3r_jax.sfm.cameras import OVERCONFIDENCE, CameraModel, Freedom
from ec3r_jax.sfm.view_graph import MIN_MATCHES
from ec3r_jax.slam.finishing.footage import Footage
from ec3r_jax.slam.finishing.lens_priors import FOCAL_SIGMA

AROUND = 4
"""So many frames on each side say how fast the image usually grows."""
GUESSES = 3
LEAST, SPREADS = 0.06, 4.0
"""A jump exceeds the first, in the logarithm, by so many times the spread of those frames."""


def switched(footage: Footage) -> list[CameraModel]:
    """The footage's cameras with a lens for each run between jumps, if there are any.

    A cut hides a jump. So in further guesses, a shot that shows none has another of the lenses.
    """
    cameras, matches = footage.cameras, footage.graph.matches
    if cameras.freedom["focal"].sharing != "shared" or footage.is_photos():
        return []
    offsets = np.cumsum(jumps(_growth(footage)))[cameras.time]
    if not np.ptp(offsets):
        return []
    shot = np.cumsum([i > 0 and (i - 1, i) not in matches for i in range(len(cameras))])
    shots = [shot == number for number in np.argsort(-np.bincount(shot), kind="stable")]
    guesses = [
        np.where(own, other, offsets)
        for own in shots
        for other in np.unique(offsets)
        if own.sum() >= AROUND and not np.ptp(offsets[own]) and other not in offsets[own]
    ]
    return [_with_lenses(cameras, own) for own in (offsets, *guesses)[:GUESSES]]


def _with_lenses(cameras: CameraModel, offsets: Float[np.ndarray, " n"]) -> CameraModel:
    focal = cameras["focal"] + offsets - offsets.min()
    lenses = replace(cameras, group=np.cumsum(np.diff(offsets, prepend=offsets[0]) != 0))
    freedom = Freedom("group", FOCAL_SIGMA / OVERCONFIDENCE * len(cameras) ** 0.5)
    return lenses.with_values(focal=focal).expecting(focal=focal).freed(focal=freedom)


def jumps(growth: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """What its neighbours' growth leaves of each frame's, or 0 if that is little."""
    found = np.zeros(len(growth))
    for i in np.flatnonzero(np.abs(growth) > LEAST / 2):
        near = np.r_[growth[max(i - AROUND, 0) : i], growth[i + 1 : i + 1 + AROUND]]
        if len(near := near[np.isfinite(near)]) >= AROUND:
            left = growth[i] - np.median(near)
            found[i] = left * (abs(left) > LEAST + SPREADS * near.std())
    return found


def _growth(footage: Footage) -> Float[np.ndarray, " n"]:
    """The logarithm by which each frame magnifies the one before. NaN where that is unknown.

    Where the flow breaks at a keyframe, its matches with the one before may tell.
    """
    graph, growth = footage.graph, np.full(len(footage.history.times), np.nan)
    for index, (a, b) in enumerate(pairwise(footage.history.frames()), 1):
        same = (a.track == b.track) & (a.track >= 0)
        growth[index] = _magnification(a.pixels[same], b.pixels[same])
    for i, (first, last) in enumerate(pairwise(footage.cameras.time)):
        if np.isnan(growth[last]) and (rows := graph.matches.get((i, i + 1))) is not None:
            whole = _magnification(graph.pixels[i, rows[:, 0]], graph.pixels[i + 1, rows[:, 1]])
            growth[last] = whole - growth[first + 1 : last].sum()
    return growth


def _magnification(before: Float[np.ndarray, "m 2"], after: Float[np.ndarray, "m 2"]) -> float:
    if len(before) < 2 * MIN_MATCHES:
        return np.nan
    old, new = (np.hypot(*(p - np.roll(p, len(p) // 2, 0)).T) + 1e-3 for p in (before, after))
    return float(np.median(np.log(new / old)))
