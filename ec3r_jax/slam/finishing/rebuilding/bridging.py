"""Where no third view carries the points across, two views and the depths around them do."""

import numpy as np
from scipy.spatial import KDTree

from ec3r_jax.slam.finishing.rebuilding.growth import Model, adjust_around, grow
from ec3r_jax.slam.finishing.rebuilding.seeding import two_views
from ec3r_jax.slam.finishing.rebuilding.structure import Placed
from ec3r_jax.slam.finishing.rebuilding.view_graph import Pair
from ec3r_jax.slam.frontend.tracking import KNOWN

MIN_POINTS = 14
"""That the two views measure between them."""
DISAGREEMENT = 0.12
"""The most by which the logarithms of their depths may typically differ from those around them,
beside what a surface slanted by 45 degrees makes of the distance between the points."""


def grow_over_gaps(model: Model, free: set[int]) -> None:
    tried: set[Pair] = set()
    grow(model, free, len(free))
    while gaps := _gaps(model, free, tried):
        tried.add(gap := max(gaps, key=gaps.__getitem__))
        if placed := _across(model, *gap):
            model.placed[gap[1]] = placed
            adjust_around(model, gap[1])
            grow(model, free, len(free))


def _gaps(model: Model, free: set[int], tried: set[Pair]) -> dict[Pair, int]:
    """The number of matches between a keyframe inside and one outside."""
    outside = sorted(free - model.placed.keys())
    pairs = (((i, j), n) for j in outside for i, n in model.graph.neighbours[j].items())
    return {p: n for p, n in pairs if p[0] in model.placed and n > MIN_POINTS and p not in tried}


def _across(model: Model, inside: int, outside: int) -> Placed | None:
    """Of the motions that the pair allows, the one whose depths agree with the model's."""
    old, pixels = model.points[inside], model.graph.pixels[inside]
    known = old.confidence >= KNOWN
    if known.sum() < MIN_POINTS:
        return None
    best, least = None, np.inf
    for pair in two_views(model.emptied(), (min(inside, outside), max(inside, outside))):
        new = pair.points[inside]
        measured = new.confidence >= KNOWN
        if measured.sum() < MIN_POINTS:
            continue
        distance, nearest = KDTree(pixels[known]).query(pixels[measured])
        close = distance <= np.sort(distance)[max(len(distance) // 2, MIN_POINTS - 1)]
        ratios = np.log(old.depth[known][nearest] / new.depth[measured])[close]
        allowed = DISAGREEMENT + np.median(distance[close]) / model.lens.camera().focal
        if (spread := np.median(np.abs(ratios - np.median(ratios)))) < min(least, allowed):
            here, there, scale = (
                pair.placed[inside],
                pair.placed[outside],
                np.exp(np.median(ratios)),
            )
            step = np.linalg.inv(here.world_from_camera) @ there.world_from_camera
            step[:3, 3] *= scale
            pose = model.placed[inside].world_from_camera @ step
            best, least = Placed(pose, scale * there.usual_depth), spread
    return best
