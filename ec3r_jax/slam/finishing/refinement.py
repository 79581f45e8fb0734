"""Global bundle adjustment of one segment's keyframes, with one camera for them all."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ec3r_jax.geometry.camera import Camera
from ec3r_jax.settings import Params
from ec3r_jax.slam.finishing.reobservation import reobserve
from ec3r_jax.slam.frontend import shutter
from ec3r_jax.slam.frontend.tracking import KNOWN
from ec3r_jax.slam.mapping.keyframes import Keyframe, Link
from ec3r_jax.slam.mapping.landmarks import (
    depths,
    longest,
    observe,
    spare_depths,
    subset,
    triangulate_tracks,
    usual_depths,
)
from ec3r_jax.solvers.factors import Factor
from ec3r_jax.solvers.levenberg_marquardt import Effort
from ec3r_jax.solvers.placement import place
from ec3r_jax.solvers.tiling import (
    OVERCONFIDENCE,
    Landmarks,
    Lens,
    Observations,
    Scene,
    Solver,
    adjust,
)
from ec3r_jax.trees import stacked

PIECE = 10
OVERLAP = 4
"""A long track is cut into pieces of PIECE + OVERLAP keyframes, so that each fits in a tile."""
LINK_REACH = 3
MAX_ANCHORED = 1024
"""Only this many of the tracks that start in a keyframe are adjusted. The rest are triangulated."""


def lens_prior(camera: Camera, size: tuple[int, ...], known: bool) -> Lens:
    """Wide in focal length and distortion, with the axis near the middle of the image.

    Of a known camera, only the shutter is open.
    """
    sigma = np.array([0.3, 0.2, 0.1, 0.01 * max(size), 0.01 * max(size), 0.5]) / OVERCONFIDENCE
    if known:
        return Lens.around(camera, sigma * (np.arange(6) == 5))
    return Lens.around(Camera.centred(float(camera.focal), *size), sigma)


class Refined(NamedTuple):
    keyframes: list[Keyframe]
    start: Scene
    """From which the last adjustment began; its landmarks are that adjustment's priors."""
    scene: Scene
    observations: Observations
    prior: Lens


def refine(
    params: Params,
    keyframes: list[Keyframe],
    links: list[Link],
    velocity: Float[np.ndarray, "n 3 2"],
    start: Lens,
    prior: Lens,
    factors: tuple[Factor, ...] = (),
    solver: Solver = "schur",
) -> Refined | None:
    """Adjusts tracks and loop matches, measures all landmarks afresh, and adjusts again.

    Before and after, `node_from_camera` is a rigid pose in the world. `links` number the keyframes
    as the list does. None means that no two keyframes share a track.
    """
    points = stacked([k.points for k in keyframes])
    poses = np.stack([k.node_from_camera for k in keyframes])
    usual = usual_depths(points.depth, points.confidence)
    slots, height = points.track.shape[1], keyframes[0].image.shape[0]

    def observed(name: np.ndarray, cell: np.ndarray) -> tuple[Observations, np.ndarray]:
        seen, rows = observe(name, cell // slots, points.pixels.reshape(-1, 2)[cell])
        return seen, cell[rows]

    def triangulated(seen: Observations) -> tuple[Landmarks, Observations]:
        return triangulate_tracks(poses, start.camera(), seen, usual), seen

    def swept(observations: Observations) -> Observations:
        sweep = shutter.sweep(velocity[observations.frame], observations.pixels, height)
        return observations._replace(sweep=sweep)

    every, cells = observed(*_track_pieces(points.track))
    if not len(cells):
        return None
    chosen = longest(every, MAX_ANCHORED)
    (own, tracked), cell = triangulated(subset(every, chosen)), cells[chosen]
    matches = [triangulated(observed(*_link_tracks(points.track, link))[0]) for link in links]
    landmarks, seen = _joined(own, tracked, matches)
    scene = place(Scene(np.linalg.inv(poses), start, landmarks, factors))
    sigma = scene.landmarks.sigma[: len(own.group)]
    # From a poor focal length this takes dozens of steps, and all that follows relies on it.
    scene = adjust(scene, swept(seen), prior, 2.0, Effort(100, 1e-3, 5e-4), solver).scene

    scene = scene._replace(landmarks=scene.landmarks.take(np.arange(len(own.group))))
    scene = place(_reanchored(scene, sigma))
    seen = swept(reobserve(scene, [k.image for k in keyframes], tracked))
    effort = Effort(20, 1e-4, 1e-4)
    final, _, error = adjust(scene, seen, prior, params.refinement_pixels, effort, solver)

    wrong = np.bincount(seen.landmark, np.isfinite(error) & (error > params.inlier_pixels))
    sound = (wrong <= 0.3 * np.bincount(seen.landmark))[tracked.landmark]
    depth, confidence = np.zeros((2, *points.track.shape), np.float32)
    if not chosen.all():
        rest, spare = swept(subset(every, ~chosen)), cells[~chosen]
        depth.flat[spare], confidence.flat[spare] = spare_depths(
            final, rest, params.inlier_pixels / 2
        )
    depth.flat[cell], trust = depths(final.landmarks, tracked, final.camera_from_world)
    landmark = np.full(points.track.shape, -1)
    confidence.flat[cell], landmark.flat[cell] = trust * sound, tracked.landmark
    world_from_camera = np.linalg.inv(final.camera_from_world.astype(np.float64))
    moved = zip(keyframes, world_from_camera, depth, confidence, landmark, strict=True)
    keyframes = [_updated(final.lens.camera(), *fields) for fields in moved]
    return Refined(keyframes, scene, final, seen, prior)


def _joined(
    own: Landmarks, tracked: Observations, others: list[tuple[Landmarks, Observations]]
) -> tuple[Landmarks, Observations]:
    """One problem, in which each of the others is a group of its own after the tracks'."""
    landmarks, observations, count = [own], [tracked], len(own.group)
    for group, (found, seen) in enumerate(others, own.group.max() + 1):
        landmarks.append(found._replace(group=np.full(len(found.group), group)))
        observations.append(seen._replace(landmark=seen.landmark + count))
        count += len(found.group)
    return (
        Landmarks(*map(np.concatenate, zip(*landmarks, strict=True))),
        Observations(*map(np.concatenate, zip(*observations, strict=True))),
    )


def _track_pieces(track: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Names of landmarks, and the cells of the flattened `track` that observe them."""
    cell = np.flatnonzero(track >= 0)
    _, first, index = np.unique(track.flat[cell], return_index=True, return_inverse=True)
    frame = cell // track.shape[1]
    piece, age = np.divmod(frame - frame[first][index], PIECE)
    name = index * len(track) + piece
    again = (piece > 0) & (age < OVERLAP)
    return np.r_[name, name[again] - 1], np.r_[cell, cell[again]]


def _link_tracks(track: np.ndarray, link: Link) -> tuple[np.ndarray, np.ndarray]:
    """As `_track_pieces`, for a link's matches in the keyframes around both its ends."""
    names, cells = [], []
    for end, slots in ((link.keyframe, link.slots), (link.earlier, link.earlier_slots)):
        frames = np.arange(max(end - LINK_REACH, 0), min(end + LINK_REACH + 1, len(track)))
        row, match = np.nonzero(track[frames][:, slots] == track[end, slots])
        names.append(match)
        cells.append(frames[row] * track.shape[1] + slots[match])
    return np.concatenate(names), np.concatenate(cells)


def _reanchored(scene: Scene, sigma: np.ndarray) -> Scene:
    """The same points, measured from where their anchor cameras now are, under a wide prior."""
    old = scene.landmarks
    origin = np.linalg.inv(scene.camera_from_world)[old.group, :3, 3]
    direction = old.direction + old.inverse_range[:, None] * (old.origin - origin)
    length = np.linalg.norm(direction, axis=1)
    rho = np.clip(old.inverse_range / length, 0.01 * sigma, 10 * sigma)
    return scene._replace(
        landmarks=Landmarks(origin, direction / length[:, None], rho, sigma, old.group)
    )


def _updated(
    camera: Camera,
    keyframe: Keyframe,
    pose: np.ndarray,
    depth: np.ndarray,
    confidence: np.ndarray,
    landmark: np.ndarray,
) -> Keyframe:
    """A depth map follows its keypoints in scale, which keeps surfaces from doubling."""
    old, unit = keyframe.points, keyframe.depth_unit
    both = np.minimum(old.confidence, confidence) >= KNOWN
    if both.any():
        unit *= float(np.median(depth[both] / old.depth[both]))
    points = old._replace(camera=camera, depth=depth, confidence=confidence)
    return replace(
        keyframe, node_from_camera=pose, points=points, landmark=landmark, depth_unit=unit
    )
