"""Given poses, the points that the view graph's matches agree on."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ec3r_jax.geometry.camera import Camera
from ec3r_jax.slam.finishing.rebuilding.view_graph import Pair, ViewGraph
from ec3r_jax.slam.finishing.task import usual_depths_of
from ec3r_jax.slam.mapping.keyframes import Keyframe
from ec3r_jax.slam.mapping.landmarks import (
    crossed,
    measure_tracks,
    observe,
    reprojection_errors,
    world_rays,
)
from ec3r_jax.solvers.tiling import Landmarks, Observations


class Placed(NamedTuple):
    """A keyframe that has a pose."""

    world_from_camera: Float[np.ndarray, "4 4"]
    usual_depth: float


class Structure(NamedTuple):
    """Its frames are numbered as `members` lists them."""

    members: Sequence[int]
    observations: Observations
    feature: Int[np.ndarray, " o"]
    landmarks: Landmarks
    """With the sigma that exact cameras leave."""
    explained: dict[Pair, float]
    """The share of each pair's usable matches that are two sightings of one of these points.

    It goes by area, so that a small thing with much texture cannot outvote the world."""
    support: Int[np.ndarray, "m f"]
    """For each feature, 1 if most of its matches are explained, -1 if not, 0 if it has none."""


def merit(graph: ViewGraph, explained: Mapping[Pair, float]) -> float:
    """A pair counts only if most of it is explained, and one with few matches for less."""
    return sum(s**3 * min(len(graph.matches[pair]), 100) for pair, s in explained.items())


def placed_of(keyframes: Mapping[int, Keyframe]) -> dict[int, Placed]:
    usual = usual_depths_of(list(keyframes.values()))
    poses = (keyframe.node_from_camera for keyframe in keyframes.values())
    return dict(zip(keyframes, map(Placed, poses, usual.tolist()), strict=True))


def triangulated(
    graph: ViewGraph,
    placed: Mapping[int, Placed],
    members: Sequence[int],
    camera: Camera,
    usable: Bool[np.ndarray, "n f"],
    limit: float,
) -> Structure:
    """Joins matches into tracks, and keeps the sightings that miss by under `limit` pixels."""
    pairs, room = graph.pairs_among(members), graph.pixels.shape[1]
    poses = np.stack([placed[i].world_from_camera for i in members])
    usual, row = (
        np.array([placed[i].usual_depth for i in members]),
        {i: r for r, i in enumerate(members)},
    )
    rows = [graph.matches[i, j] for i, j in pairs]
    rows = [
        m[usable[i, m[:, 0]] & usable[j, m[:, 1]]] for (i, j), m in zip(pairs, rows, strict=True)
    ]
    offsets = [m + room * np.array([row[i], row[j]]) for (i, j), m in zip(pairs, rows, strict=True)]
    cells, ends = np.unique(np.concatenate([np.zeros((0, 2), int), *offsets]), return_inverse=True)
    frame, feature = np.divmod(cells, room)
    pixels = graph.pixels[np.array(members)[frame], feature]

    rays, centres = (v.take(ends.T, 1) for v in world_rays(poses, camera, frame, pixels))
    sound = ends[_epipolar_error(rays, centres) < limit / camera.focal]
    ties = coo_array((np.ones(len(sound)), tuple(sound.T)), (len(cells), len(cells)))
    name = connected_components(ties, directed=False)[1]
    for allowed in (3 * limit, limit, None):
        seen, kept = observe(name, frame, pixels)
        landmarks = measure_tracks(poses, camera, seen, usual)
        if allowed:
            error = reprojection_errors(landmarks, seen, np.linalg.inv(poses), camera)
            name = np.full(len(cells), -1)
            name[kept] = np.where(error < allowed, seen.landmark, -1)

    joined = (name[ends[:, 0]] == name[ends[:, 1]]) & (name[ends[:, 0]] >= 0)
    pair = np.repeat(np.arange(len(rows)), np.array([len(m) for m in rows], int))
    weight = _by_area(pair, pixels[ends[:, 0]] / camera.centre.max())
    good, every = (np.bincount(pair, w, len(rows)) for w in (weight * joined, weight))
    explained = dict(zip(pairs, (good / np.maximum(every, 1e-9)).tolist(), strict=True))
    support = np.zeros((len(members), room), np.int8)
    votes = np.bincount(ends.ravel(), np.repeat(joined - 0.6, 2), len(cells))
    support[frame, feature] = np.where(votes > 0, 1, -1)
    return Structure(members, seen, feature[kept], landmarks, explained, support)


def _by_area(pair: np.ndarray, places: Float[np.ndarray, "m 2"]) -> Float[np.ndarray, " m"]:
    """The matches of a crowded cell share a weight. `places` run from 0 to 2."""
    x, y = (4 * places).astype(int).clip(0, 7).T
    cell = 64 * pair + 8 * y + x
    return 1 / (np.bincount(cell)[cell] + 1)


def _epipolar_error(
    rays: Float[np.ndarray, "3 2 m"], centres: Float[np.ndarray, "3 2 m"]
) -> Float[np.ndarray, " m"]:
    """In radians: how far two rays are from meeting, in front of both cameras or at infinity."""
    baseline = centres[:, 1:] - centres[:, :1]
    baseline /= np.sqrt(np.sum(baseline**2, 0)) + 1e-30
    across = crossed(baseline, rays)
    sine, cosine = np.sqrt(np.sum(across**2, 0)), np.sum(baseline * rays, 0)
    skew = np.abs(np.sum(across[:, 0] * rays[:, 1], 0)) / (np.sqrt(np.sum(sine**2, 0)) + 1e-9)
    angle = np.arctan2(sine, cosine)
    return np.maximum(skew, angle[0] - angle[1])
