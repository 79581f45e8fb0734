"""Global bundle adjustment of one segment's keyframes, with one camera for them all."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ec3r_jax.geometry.camera import Camera
from ec3r_jax.slam import shutter
from ec3r_jax.slam.keyframes import Keyframe, Link, stacked
from ec3r_jax.slam.landmarks import depths, first_rows, observe, triangulate_tracks, usual_depths
from ec3r_jax.slam.reobservation import reobserve
from ec3r_jax.slam.tracking import KNOWN
from ec3r_jax.solvers.tiling import Landmarks, Lens, Observations, Scene, adjust

PIECE = 10
OVERLAP = 4
"""A long track is cut into pieces of PIECE + OVERLAP keyframes, so that each fits in a tile."""
LINK_REACH = 3
OUTLIER_PIXELS = 3.0
OVERCONFIDENCE = 5.0
"""Errors are correlated, so the lens is this many times less certain than its posterior says."""


def lens_prior(camera: Camera, size: tuple[int, int]) -> Lens:
    """Wide in focal length and distortion, with the axis near the middle of the image."""
    sigma = np.array([0.3, 0.2, 0.1, 0.01 * max(size), 0.01 * max(size), 0.5]) / OVERCONFIDENCE
    return Lens.around(Camera.centred(float(camera.focal), *size), sigma)


def refine(
    keyframes: list[Keyframe],
    links: list[Link],
    velocity: Float[np.ndarray, "n 3 2"],
    start: Lens,
    prior: Lens,
) -> tuple[list[Keyframe], Lens]:
    """Keyframes whose `node_from_camera` is a rigid pose in the world, after and before.

    `links` number the keyframes as the list does, and `velocity` is each one's image velocity.
    """
    points = stacked([k.points for k in keyframes])
    poses = np.stack([k.node_from_camera for k in keyframes])
    usual = usual_depths(points.depth, points.confidence)
    slots, height = points.track.shape[1], keyframes[0].image.shape[0]
    pixels = points.pixels.reshape(-1, 2)

    def swept(observations: Observations) -> Observations:
        sweep = shutter.sweep(velocity[observations.frame], observations.pixels, height)
        return observations._replace(sweep=sweep)

    name, cell = _track_pieces(points.track)
    tracked, rows = observe(name, cell // slots, pixels[cell])
    if not len(rows):
        return keyframes, start._replace(sigma=prior.sigma)
    own = triangulate_tracks(poses, start.camera(), tracked, usual)
    landmarks, observations = [own], [tracked]
    for number, link in enumerate(links):
        name, at = _link_tracks(points.track, link)
        matched = observe(name, at // slots, pixels[at])[0]
        found = triangulate_tracks(poses, start.camera(), matched, usual)
        offset = sum(len(earlier.group) for earlier in landmarks)
        landmarks.append(found._replace(group=np.full(len(found.group), len(keyframes) + number)))
        observations.append(matched._replace(landmark=matched.landmark + offset))
    everything = Landmarks(*map(np.concatenate, zip(*landmarks, strict=True)))
    seen = swept(Observations(*map(np.concatenate, zip(*observations, strict=True))))
    scene = adjust(Scene(np.linalg.inv(poses), start, everything), seen, prior, 2.0, 15).scene

    scene = scene._replace(landmarks=scene.landmarks.take(np.arange(len(own.group))))
    for _ in range(ROUNDS):
        scene = _reanchored(scene, own.sigma)
        seen = swept(reobserve(scene, [k.image for k in keyframes], tracked))
        scene, _, error = adjust(scene, seen, prior, KERNEL, 15, 1e-4)

    wrong = np.bincount(seen.landmark, np.isfinite(error) & (error > OUTLIER_PIXELS))
    sound = (wrong <= 0.3 * np.bincount(seen.landmark))[tracked.landmark]
    depth, confidence = np.zeros((2, *points.track.shape), np.float32)
    z, trust = depths(scene.landmarks, tracked, scene.camera_from_world)
    depth.flat[cell[rows]], confidence.flat[cell[rows]] = z, trust * sound
    world_from_camera = np.linalg.inv(scene.camera_from_world.astype(np.float64))
    moved = zip(keyframes, world_from_camera, depth, confidence, strict=True)
    return [_updated(scene.lens.camera(), *fields) for fields in moved], scene.lens


ROUNDS = 1
KERNEL = 0.7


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
    camera: Camera, keyframe: Keyframe, pose: np.ndarray, depth: np.ndarray, confidence: np.ndarray
) -> Keyframe:
    """A depth map follows its keypoints in scale, which keeps surfaces from doubling."""
    old, dense = keyframe.points, keyframe.depth
    both = np.minimum(old.confidence, confidence) >= KNOWN
    if dense is not None and both.any():
        dense = dense * np.median(depth[both] / old.depth[both])
    points = old._replace(camera=camera, depth=depth, confidence=confidence)
    return replace(keyframe, node_from_camera=pose, points=points, depth=dense)
