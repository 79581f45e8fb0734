"""Carries the scale through a turn on the spot, by the planes that are seen before and after it.

Such a turn measures no depth. Once it has turned away from all that it knew, nothing but a floor,
a ceiling or a wall that goes on says how large the rest is.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from ec3r_jax.sfm.cameras import OVERCONFIDENCE
from ec3r_jax.sfm.reconstruction import Reconstruction, distances
from ec3r_jax.sfm.structure import LIMIT
from ec3r_jax.sfm.tracks import Source, Use
from ec3r_jax.sfm.triangulation import mean_depths
from ec3r_jax.solvers.factors import Factor, Values

STEP_ARM, TURN_ARM, MIN_TURN = 0.12, 0.03, np.radians(20)
"""A camera is on the spot if it turns about a point within these shares of the scene's depth: in
each step, and over the whole turn."""
STANDING = 0.012
"""Nor does a camera travel if it steps by a smaller share."""
MIN_POINTS = 30
WELL_KNOWN, REACH = 15.0, 12
"""Only points of this confidence count, and those that so many images on each side see."""
NORMALS, TRIALS, FLAT = 8, 400, 0.01
"""The planes that each side offers. A point is on one within this share of its distance."""
LEVEL, SAME = np.cos(np.radians([20, 0.3]))
"""Only a plane across the turn's axis stays in view. Others that are parallel are seldom one."""
BIN, WIDEST = 0.002, 1.6
"""In the logarithm of a plane's distance: the step of the search, and how far it goes."""
PARALLAX = 4.0
"""In pixels. A point with less measures no way."""
OPEN = 0.3
"""The standard deviation of the logarithm of a scale that nothing carries."""
PACE = np.log(3)
"""A camera's speed seldom changes by more at a turn."""


class Turn(NamedTuple):
    """Images of a model. It travels from `before` to `first`, and from `last` to `after`."""

    before: int
    first: int
    last: int
    after: int

    def log_ratio(self, centres: Float[np.ndarray, "n 3"]) -> float:
        """Of the way that follows it to the way that leads to it."""
        a, b, c, d = centres[list(self)]
        return float(np.log(np.linalg.norm(d - c) / np.linalg.norm(b - a)))

    def slope(self, centres: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 3"]:
        """Of `log_ratio`, by the centres."""
        (a, b, c, d), found = centres[list(self)], np.zeros_like(centres)
        early, late = (b - a) / np.sum((b - a) ** 2), (d - c) / np.sum((d - c) ** 2)
        found[list(self)] = early, -early, -late, late
        return found

    def grown(
        self, centres: Float[np.ndarray, "n 3"], far_side: Bool[np.ndarray, " n"]
    ) -> Float[np.ndarray, "n 3"]:
        """How the centres move for each unit by which its far side grows."""
        return (centres - centres[self.last]) * far_side[:, None]

    def far_side(self, model: Reconstruction) -> Bool[np.ndarray, " n"]:
        """The images that have the scale of the way after it.

        They are the later ones, unless a cut has put a shot out of order. Its points tell.
        """
        tracks, images = model.tracks, np.arange(len(model.cameras))
        is_outside = (tracks.image < self.first) | (tracks.image > self.last)
        own = tracks.take(is_outside & (tracks.use != Use.MOVING))
        shape = len(images), len(model.landmarks)
        seen = sparse.csr_array((np.ones(len(own)), (own.image, own.point)), shape)
        group = connected_components(seen @ seen.T >= MIN_POINTS)[1]
        is_near, is_far = group == group[self.first - 1], group == group[self.last + 1]
        return np.where(is_near == is_far, images > self.last, is_far)


class Vote(NamedTuple):
    log_scale: float
    """By which all that follows the turn should grow."""
    lead: float
    """How many times as well it fits as any other."""


def carriers(model: Reconstruction) -> Int[np.ndarray, " n"]:
    """For each image, the points that show parallax both up to it and from it on.

    Only those say how long the way after it is, against the way before.
    """
    tracks, centres = model.tracks, model.world_from_camera[:, :3, 3]
    first, last = np.zeros((2, len(model.landmarks)), int)
    first[tracks.point[::-1]], last[tracks.point] = tracks.image[::-1], tracks.image
    points, here = model.landmarks.take(tracks.point), centres[tracks.image]
    ways = (np.cross(centres[end[tracks.point]] - here, points.direction) for end in (first, last))
    parallax = np.minimum(*(np.linalg.norm(way, axis=1) for way in ways)) * points.inverse_range
    shows = (parallax * model.cameras.fx[tracks.image] > PARALLAX) & (distances(model) < LIMIT)
    return np.bincount(tracks.image[shows], minlength=len(centres))


def looped_across(model: Reconstruction, images: Int[np.ndarray, " m"]) -> Int[np.ndarray, " m"]:
    """For each of these rising images, the points of loops that carry the scale across it alone.

    Such a point fits everywhere, and is seen twice on each side.
    """
    if not (is_loop := model.tracks.source == Source.LOOP).any():
        return np.zeros(len(images), int)
    loops = model.observed(is_loop)
    point, part = loops.tracks.point, np.searchsorted(images, loops.tracks.image)
    seen = np.zeros((len(loops.landmarks), len(images) + 1), int)
    np.add.at(seen, (point, part), ~np.isin(loops.tracks.image, images))
    fits = np.bincount(point, distances(loops) >= LIMIT) == 0
    return np.sum((np.minimum(seen[:, :-1], seen[:, 1:]) >= 2)[fits], 0)


def turns(model: Reconstruction) -> list[Turn]:
    poses, depth, (angles, steps) = model.world_from_camera, mean_depths(model), _motions(model)
    is_still, runs = _are_on_the_spot(model), []
    for still, run in groupby(range(len(steps)), is_still.__getitem__):
        if still and angles[own := list(run)].sum() > MIN_TURN:
            runs.append((own[0], own[-1] + 1))
    ends, found = [0, *(end for run in runs for end in run), len(steps)], []
    for before, first, last, after in zip(*(ends[i::2] for i in range(4)), strict=False):
        way = np.linalg.norm(poses[last, :3, 3] - poses[first, :3, 3]) / depth[first]
        if before < first and last < after and way < TURN_ARM * angles[first:last].sum():
            found.append(Turn(max(before, first - REACH), first, last, min(after, last + REACH)))
    return found


def widened(some: Sequence[Turn], model: Reconstruction) -> list[Turn]:
    """Each reaches as far as it may: up to the next of them, or to a shot of its other side."""
    images, found = np.arange(len(model.cameras)), []
    earlier, later = [0, *(t.last for t in some)], [*(t.first for t in some[1:]), len(images) - 1]
    for before, turn, after in zip(earlier, some, later, strict=False):
        strays = images[turn.far_side(model) != (images > turn.last)].tolist()
        before = max(before, turn.first - REACH, *(i + 1 for i in strays if i < turn.first))
        after = min(after, turn.last + REACH, *(i - 1 for i in strays if i > turn.last))
        found.append(Turn(before, turn.first, turn.last, after))
    return found


def _motions(model: Reconstruction) -> tuple[np.ndarray, np.ndarray]:
    """From each image to the next: the angle, and the way as a share of the scene's depth."""
    poses = model.world_from_camera
    angles = Rotation.from_matrix(poses[:-1, :3, :3].mT @ poses[1:, :3, :3]).magnitude()
    return angles, np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1) / mean_depths(model)[1:]


def _unmeasured(model: Reconstruction) -> tuple[np.ndarray, np.ndarray, float]:
    """The images that measure next to no depth, those of them that seem far deeper than the
    others, and the others' usual depth."""
    points, tracks, depth = model.landmarks, model.tracks, mean_depths(model)
    is_known = (points.inverse_range > WELL_KNOWN * points.sigma)[tracks.point]
    is_open = np.bincount(tracks.image, is_known, len(depth)) < MIN_POINTS
    usual = np.inf if is_open.all() else float(np.median(depth[~is_open]))
    return is_open, is_open & (depth > np.exp(PACE) * usual), usual


def _are_on_the_spot(model: Reconstruction) -> np.ndarray:
    """For each step. Where the depths have grown freely, its length means nothing."""
    (angles, steps), is_far = _motions(model), _unmeasured(model)[1]
    is_short = steps < np.maximum(STEP_ARM * angles, STANDING)
    return is_short | (is_far[1:] & is_far[:-1] & (steps < angles))


def drawn_in(model: Reconstruction) -> tuple[Float[np.ndarray, "n 4 4"], Factor] | None:
    """Similarities for the poses and a factor that keeps them, or None if none need change.

    Where a turn has measured next to no depth, its points and its steps may have grown at no cost.
    They are given the depth that is usual elsewhere.
    """
    depth, (is_open, is_far, usual) = mean_depths(model), _unmeasured(model)
    is_loose = _are_on_the_spot(model) & (is_open[1:] | is_open[:-1])
    factor = np.where(is_far & (np.r_[is_loose, False] | np.r_[False, is_loose]), usual / depth, 1)
    if (factor == 1).all():
        return None
    poses, by = model.world_from_camera.copy(), np.minimum(factor[1:], factor[:-1]) ** is_loose
    poses[1:, :3, 3] = poses[0, :3, 3] + np.cumsum(
        by[:, None] * np.diff(poses[:, :3, 3], axis=0), 0
    )
    poses[:, :3, :3] *= factor[:, None, None]
    pairs = np.flatnonzero(is_loose)[:, None] + [0, 1]
    return poses, Factor(_step, pairs, np.full(len(pairs), STANDING * usual / OVERCONFIDENCE))


def _step(values: Values, sigma: Array) -> Array:
    return jnp.diff(values.world_from_camera[:, :3, 3], axis=0)[0] / sigma


def pace(model: Reconstruction, turn: Turn) -> float:
    """The logarithm by which all that follows must grow, for the camera to keep its speed.

    It is 0 for a change of speed that a camera might really make.
    """
    speed = _motions(model)[1] * mean_depths(model)[1:] / np.diff(model.cameras.time).clip(1e-12)
    travels = ~_are_on_the_spot(model)
    sides = [speed[a:b][travels[a:b]] for a, b in (turn[:2], turn[2:])]
    if not all(map(len, sides)):
        return 0.0
    early, late = (np.percentile(side, 75) + 1e-30 for side in sides)
    return change if abs(change := float(np.log(early / late))) > PACE else 0.0


def vote(model: Reconstruction, turn: Turn) -> Vote | None:
    """Along each plane's normal, both sides' points gather at the same distances from the turn.

    The search is around the scale that keeps the `pace`.
    """
    centres, tracks, points = model.world_from_camera[:, :3, 3], model.tracks, model.landmarks
    is_known = points.inverse_range > WELL_KNOWN * points.sigma
    early, late = (
        np.bincount(tracks.point, (tracks.image >= low) & (tracks.image < high)) > 0
        for low, high in ((turn.before, turn.first), (turn.last + 1, turn.after + 1))
    )
    # The way between the turn's two ends has no known scale either, so it is left out.
    ends = zip((early, late), centres[[turn.first, turn.last]], strict=True)
    sides = [model.points[is_known & side] - centre for side, centre in ends]
    if min(map(len, sides)) < MIN_POINTS:
        return None
    sides[1] *= np.exp(guess := pace(model, turn))
    axes = model.world_from_camera[[turn.first, turn.last], :3, :3]
    axis = Rotation.from_matrix(axes[1] @ axes[0].T).as_rotvec()
    normals = [axis / np.linalg.norm(axis)]
    for normal in (normal for side in sides for normal in _normals(side)):
        if abs(normal @ normals[0]) > LEVEL and np.abs(np.array(normals) @ normal).max() < SAME:
            normals.append(normal)
    fits: Any = sum(
        _agreement(*(side @ (sign * n) for side in sides)) for n in normals for sign in (1, -1)
    )
    shifts = BIN * (np.arange(len(fits)) - len(fits) // 2)
    best = shifts[fits.argmax()]
    return Vote(
        float(guess + best), float(fits.max() / (fits[abs(shifts - best) > 0.05].max() + 1e-9))
    )


def holding(turns: Sequence[Turn], centres: Float[np.ndarray, "n 3"]) -> Factor:
    """Keeps their present ratios to about a thousandth."""
    return Factor(_ratio, np.array(turns), np.array([t.log_ratio(centres) for t in turns]), 1e6)


def _ratio(values: Values, wanted: Array) -> Array:
    a, b, c, d = values.world_from_camera[:, :3, 3]
    return jnp.log(jnp.sum((d - c) ** 2) / jnp.sum((b - a) ** 2)) / 2 - wanted


def _normals(points: Float[np.ndarray, "p 3"]) -> list[np.ndarray]:
    """Of the planes that hold most points, by RANSAC."""
    random, found = np.random.default_rng(0), list[np.ndarray]()
    while len(found) < NORMALS and len(points) >= MIN_POINTS:
        a, b, c = points[random.integers(len(points), size=(3, TRIALS))]
        normals = np.cross(b - a, c - a)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-30
        apart = np.abs(points @ normals.T - np.sum(normals * a, 1))
        near = (apart < FLAT * np.linalg.norm(points, axis=1)[:, None]) & normals.any(1)
        on = near[:, near.sum(0).argmax()]
        if on.sum() < 20:
            break
        found.append(np.linalg.svd(points[on] - points[on].mean(0), full_matrices=False)[2][2])
        points = points[~on]
    return found


def _agreement(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """For each shift, how well the peaks of two sets of distances coincide in their logarithms."""
    unit, half = np.median(np.abs(np.r_[ours, theirs])), round(WIDEST / BIN)

    def peaks(distances: np.ndarray) -> np.ndarray:
        logs = np.log(distances[distances > 0] / unit)
        counts = np.histogram(logs, 4 * half, (-2 * WIDEST, 2 * WIDEST))[0].astype(float)
        return np.maximum(gaussian_filter1d(counts, 3) - 1.5 * gaussian_filter1d(counts, 40), 0)

    return np.correlate(np.pad(peaks(ours), half), peaks(theirs))
