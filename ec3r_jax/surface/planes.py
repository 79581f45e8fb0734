"""The planes on which much of a cloud lies, as square tiles that span the gaps in it."""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

# Lengths are in tiles, and the cloud is thinned to one point in each cube of that side.
REACH = 40
"""A plane is fitted within this distance of its seed."""
MIN_POINTS = 30
ALIGNED, LOOSELY_ALIGNED = 0.85, 0.5
"""Cosines between a point's normal and a plane's: to be fitted, and to belong to it."""
PARALLEL = np.cos(np.radians(18))
"""A plane this like a larger one takes its normal: seams and handles alone fit a door badly."""
THICKNESS = 2.5
"""A plane takes the points this near, so that their noise makes no second one."""
CLEARANCE = 3
"""A point further off than this is clearly to one side of a plane."""
GAP_RADIUS = 9
MARGIN = 5
"""Tiles span the gaps that a disc of that radius cannot enter, and this much more."""
_NEIGHBOURS = 30
_SAMPLE = 50_000
_POINTS_PER_SEED = 30
_FITS = 5
_POLISHES, _SHARPNESS, _MEMBER_REACH = 20, 0.4, 1.5
_SHIFTS = np.linspace(-3, 3, 25)
_FEWEST = 10
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2

Points = Float[np.ndarray, "n 3"]


class Tiles(NamedTuple):
    corners: Float[np.ndarray, "t 4 3"]
    plane: Int[np.ndarray, " t"]
    equations: Float[np.ndarray, "p 4"]
    """Of the planes: a unit normal and an offset."""
    beyond: Float[np.ndarray, " p"]
    """The share of the cloud that lies clearly to the emptier side of each."""


class _Plane(NamedTuple):
    centre: Float[np.ndarray, " 3"]
    axes: Float[np.ndarray, "3 3"]
    """Its columns are the normal and two directions in the plane."""
    members: Int[np.ndarray, " m"]


def find_tiles(points: Points, side: float) -> Tiles:
    """Candidates only: a plane may also cut through unrelated things that happen to line up."""
    sample = points[:: len(points) // _SAMPLE + 1] / side
    points = _thinned(points.astype(float) / side)
    corners, equations, beyond = [], [], []
    for centre, axes, members in _planes(points, sample) if len(points) >= MIN_POINTS else ():
        places = _spanned((points[members] - centre) @ axes[:, 1:])
        corners.append(side * (centre + (places[:, None] + _CORNERS) @ axes[:, 1:].T))
        equations.append([*axes[:, 0], -side * centre @ axes[:, 0]])
        height = (sample - centre) @ axes[:, 0]
        beyond.append(min(np.mean(height > CLEARANCE), np.mean(height < -CLEARANCE)))
    plane = np.repeat(np.arange(len(corners)), [len(tiles) for tiles in corners])
    every = np.concatenate([np.empty((0, 4, 3)), *corners])
    return Tiles(every, plane, np.reshape(equations, (-1, 4)), np.array(beyond))


def cube_keys(points: Points) -> Int[np.ndarray, " n"]:
    """Equal for the points in one cube of the unit grid."""
    return np.floor(points).astype(np.int64) @ (1 << 42, 1 << 21, 1)


def _thinned(points: Points) -> Points:
    cube = np.unique(cube_keys(points), return_inverse=True)[1]
    return np.stack([np.bincount(cube, values) / np.bincount(cube) for values in points.T], 1)


def _planes(points: Points, sample: Points) -> Iterator[_Plane]:
    """Grown from random seeds, the largest first, while most of their points are still free."""
    tree = KDTree(points)
    normals = _principal_axes(points[tree.query(points, _NEIGHBOURS)[1]])[1][..., 0]

    def around(seed: int) -> Int[np.ndarray, " m"]:
        return np.array(tree.query_ball_point(points[seed], REACH))

    seeds = np.random.default_rng(0).permutation(len(points))[::_POINTS_PER_SEED]
    fits = [(seed, fit) for seed in seeds if (fit := _grown(points, normals, seed, around(seed)))]
    free, directions = np.ones(len(points), bool), list[np.ndarray]()
    for seed, (centre, axes, members) in sorted(fits, key=lambda pair: -len(pair[1].members)):
        if free[members].sum() < max(MIN_POINTS, len(members) / 2):
            continue
        near = around(seed)
        near = near[np.abs(normals[near] @ axes[:, 0]) > LOOSELY_ALIGNED]
        if parallel := [known for known in directions if abs(known[:, 0] @ axes[:, 0]) > PARALLEL]:
            axes = parallel[0]
            centre = _densest(points[near[free[near]]], centre, axes[:, 0])
        else:
            gaps = KDTree(points[members]).query(sample, distance_upper_bound=_MEMBER_REACH)[0]
            centre, axes = _polished(sample[np.isfinite(gaps)], centre, axes)
        distance = np.abs((points[near] - centre) @ axes[:, 0])
        if free[near[distance < 1]].sum() >= MIN_POINTS:
            free[near[distance < THICKNESS]] = False
            directions += [] if parallel else [axes]
            yield _Plane(centre, axes, near[distance < 1])


def _polished(points: Points, centre: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Refitted to where unthinned points crowd, or it tilts to join a table and a lower counter."""
    for _ in range(_POLISHES if len(points) >= MIN_POINTS else 0):
        weights = (1 + ((points - centre) @ axes[:, 0] / _SHARPNESS) ** 2) ** -2
        centre = np.average(points, 0, weights)
        axes = np.linalg.eigh(np.cov(points.T, aweights=weights))[1]
    return centre, axes


def _densest(points: Points, centre: np.ndarray, normal: np.ndarray) -> Float[np.ndarray, " 3"]:
    """The centre, moved a little along the normal to where most points lie."""
    misses = ((points - centre) @ normal)[:, None] - _SHIFTS
    return centre + normal * _SHIFTS[np.maximum(1 - misses**2, 0).sum(0).argmax()]


def _grown(points: Points, normals: Points, seed: int, near: np.ndarray) -> _Plane | None:
    centre, normal, points, normals = points[seed], normals[seed], points[near], normals[near]
    for _ in range(_FITS):
        on = (np.abs((points - centre) @ normal) < 1) & (np.abs(normals @ normal) > ALIGNED)
        if on.sum() < _FEWEST:
            return None
        centre, axes = _principal_axes(points[on])
        normal = axes[:, 0]
    return _Plane(centre, axes, near[on])


def _principal_axes(points: Float[np.ndarray, "*b n 3"]) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and as columns the directions from the least spread to the greatest."""
    centre = points.mean(-2)
    offsets = points - centre[..., None, :]
    return centre, np.linalg.eigh(offsets.mT @ offsets)[1]


def _spanned(places: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "t 2"]:
    """The centres of the tiles under these places, in the gaps between them, and in a margin."""
    border = GAP_RADIUS + MARGIN + 1
    origin = np.floor(places.min(0)) - border
    cells = np.rint(places - origin).astype(int)
    covered: np.ndarray = np.zeros(cells.max(0) + border + 1, np.uint8)
    covered[*cells.T] = 1
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * GAP_RADIUS + 1,) * 2)
    covered = cv2.morphologyEx(covered, cv2.MORPH_CLOSE, disc)
    return origin + np.argwhere(cv2.dilate(covered, np.ones((2 * MARGIN + 1,) * 2, np.uint8)))
