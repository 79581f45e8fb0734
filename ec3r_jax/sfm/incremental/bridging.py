"""Where no third view carries the points across, two views and the depths around them do."""

import numpy as np
from scipy.spatial import KDTree

from ec3r_jax.sfm.incremental.growth import Mapper, Placed, add, grow
from ec3r_jax.sfm.incremental.seeding import two_views
from ec3r_jax.sfm.triangulation import KNOWN
from ec3r_jax.sfm.view_graph import NEXT, Pair

MIN_POINTS = 14
"""That the two views measure between them."""
DISAGREEMENT = 0.12
"""The most by which the logarithms of their depths may typically differ from those around them,
beside what a surface slanted by 45 degrees makes of the distance between the points."""
TIGHT, ALIKE = (1.0, 0.5), 0.8
"""Limits in pixels, and the share of the best motion's matches that another must have in them."""


def grow_over_gaps(mapper: Mapper, free: set[int]) -> None:
    """Images in order leave it only where it is broken, as at a cut, and for one image."""
    tried, in_order = set[Pair](), mapper.graph.is_in_order

    def bridged(reach: int) -> bool:
        gaps = {p: n for p, n in _gaps(mapper, free, tried).items() if abs(p[0] - p[1]) <= reach}
        for gap in sorted(gaps, key=gaps.__getitem__, reverse=True):
            tried.add(gap)
            if placed := _across(mapper, *gap):
                return bool(add(mapper, gap[1], placed))
        return False

    def jumped() -> bool:
        count = len(mapper.placed)
        grow(mapper, free, count + 1)
        return len(mapper.placed) > count

    grow(mapper, free, len(free), in_order)
    while (in_order and (bridged(NEXT) or jumped())) or bridged(len(mapper.cameras)):
        grow(mapper, free, len(free), in_order)


def _gaps(mapper: Mapper, free: set[int], tried: set[Pair]) -> dict[Pair, int]:
    """The number of matches between an image inside and one outside."""
    outside = sorted(free - mapper.placed.keys())
    pairs = (((i, j), n) for j in outside for i, n in mapper.graph.neighbours[j].items())
    return {p: n for p, n in pairs if p[0] in mapper.placed and n > MIN_POINTS and p not in tried}


def _sharpest(mapper: Mapper, ends: Pair) -> list[Mapper]:
    """Before a facade, a motion that is tens of degrees off still fits to a few pixels."""
    pairs = list(two_views(mapper.emptied(), ends))
    fits = [sum(own.structure(limit=limit).explained[ends] for limit in TIGHT) for own in pairs]
    return [own for own, fit in zip(pairs, fits, strict=True) if fit >= ALIKE * max(fits)]


def _across(mapper: Mapper, inside: int, outside: int) -> Placed | None:
    """Of the motions that the pair allows, the one whose depths agree with the model's."""
    old, pixels = mapper.points[inside], mapper.graph.pixels[inside]
    known = old.confidence >= KNOWN
    if known.sum() < MIN_POINTS:
        return None
    best, least = None, np.inf
    for pair in _sharpest(mapper, (min(inside, outside), max(inside, outside))):
        new = pair.points[inside]
        measured = new.confidence >= KNOWN
        if measured.sum() < MIN_POINTS:
            continue
        distance, nearest = KDTree(pixels[known]).query(pixels[measured])
        close = distance <= np.sort(distance)[max(len(distance) // 2, MIN_POINTS - 1)]
        ratios = np.log(old.distance[known][nearest] / new.distance[measured])[close]
        allowed = DISAGREEMENT + np.median(distance[close]) / mapper.cameras.fx[inside]
        if (spread := np.median(np.abs(ratios - np.median(ratios)))) < min(least, allowed):
            here, there, scale = (
                pair.placed[inside],
                pair.placed[outside],
                np.exp(np.median(ratios)),
            )
            step = np.linalg.inv(here.world_from_camera) @ there.world_from_camera
            step[:3, 3] *= scale
            pose = mapper.placed[inside].world_from_camera @ step
            best, least = Placed(pose, scale * there.usual_depth), spread
    return best
