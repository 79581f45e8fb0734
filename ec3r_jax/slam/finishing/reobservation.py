"""Measuring landmarks afresh in the keyframes that should see them.

A track drifts, and ends for good at the first occlusion. With poses known, the patch in which a
landmark was first seen can be warped into any other keyframe and aligned there. That removes the
drift, and ties every revisit together whether or not it was detected as a loop.
"""

from functools import lru_cache
from itertools import chain

import numpy as np

from ec3r_jax.arrays import Bulk
from ec3r_jax.features import patches
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.slam.mapping.landmarks import first_rows
from ec3r_jax.solvers.tiling import TILE_CAMERAS, Landmarks, Observations, Scene
from ec3r_jax.threads import in_threads

MIN_CORRELATION = 0.8
MAX_SHIFT = 6.0
MAX_VIEW_CHANGE = np.radians(35)
NEIGHBOURS = 7
CACHED = 144
"""This many images are held ready, at 1.5 MB each."""
FLOOR = 0.5
"""The variance, in squared pixels, that even a perfect alignment is taken to have."""
TRACK_WEIGHT = 0.15
"""Of a tracked position whose patch could not be aligned."""


def reobserve(scene: Scene, images: list[Bulk], tracked: Observations) -> Observations:
    """New observations for the landmarks of `scene`, whose `group` is their anchor frame."""
    levels = lru_cache(CACHED)(lambda frame: patches.levels(np.asarray(images[frame])))
    camera, size = scene.lens.camera(), np.array(images[0].shape[1::-1])
    anchors = tracked.take(first_rows(tracked))

    def measure(anchor: int) -> list[Observations]:
        names = np.flatnonzero(anchors.frame == anchor)
        landmarks, pose = scene.landmarks.take(names), scene.camera_from_world[anchor]
        wanted = patches.templates(levels(anchor), anchors.pixels[names])
        targets = _targets(scene, camera, size, anchor, landmarks)
        poses, found = scene.camera_from_world[targets], []
        visible = _visible(camera, size, landmarks, pose, poses)
        views = zip(targets, visible, *_transfer(camera, landmarks, pose, poses), strict=True)
        for target, rows, guess, warp in views:
            if rows.any():
                pixels, correlation, variance = patches.align(
                    wanted.take(rows), levels(target), guess[rows], warp[rows]
                )
                near = np.linalg.norm(pixels - guess[rows], axis=1) < MAX_SHIFT
                frame, weight = np.full(len(pixels), target), 1 / (1 + variance / FLOOR)
                seen = Observations(names[rows], frame, pixels, 0 * pixels, weight)
                found.append(seen.take(near & (correlation > MIN_CORRELATION)))
        return found

    found = [anchors._replace(weight=np.ones(len(anchors.frame)))]
    found += chain.from_iterable(in_threads(measure, np.unique(anchors.frame)))
    found.append(tracked._replace(weight=np.full(len(tracked.frame), TRACK_WEIGHT)))
    merged = Observations(*map(np.concatenate, zip(*found, strict=True)))
    return merged.take(
        np.unique(merged.landmark * len(images) + merged.frame, return_index=True)[1]
    )


def _visible(
    camera: Camera, size: np.ndarray, landmarks: Landmarks, anchor: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """For each other pose and landmark: is it in view, from a like angle and range?"""
    seen, own = landmarks.seen_from(others[:, None]), landmarks.seen_from(anchor)
    pixels = camera.project(seen)
    inside = ((pixels > patches.RADIUS) & (pixels < size - 1 - patches.RADIUS)).all(-1)
    distance = np.linalg.norm(seen, axis=-1)
    cosine = np.sum((seen @ others[:, :3, :3]) * (own @ anchor[:3, :3]), -1) / distance
    alike = (cosine > np.cos(MAX_VIEW_CHANGE)) & (np.abs(np.log(distance)) < np.log(1.7))
    return inside & alike & (seen[..., 2] > 0.5 * distance)


def _targets(
    scene: Scene, camera: Camera, size: np.ndarray, anchor: int, landmarks: Landmarks
) -> np.ndarray:
    """As many frames as a tile holds: the nearest in time, and others from all the rest."""
    sample = landmarks.take(np.arange(0, len(landmarks.group), 1 + len(landmarks.group) // 48))
    poses = scene.camera_from_world
    share = _visible(camera, size, sample, poses[anchor], poses).mean(1)
    share[anchor] = 0
    frames = np.flatnonzero(share > 0.1)
    if len(frames) < TILE_CAMERAS:
        return frames
    frames = frames[np.argsort(np.abs(frames - anchor - 1.4), kind="stable")]
    near, rest = frames[:NEIGHBOURS], np.sort(frames[NEIGHBOURS:])
    runs = np.array_split(rest, TILE_CAMERAS - 1 - NEIGHBOURS)
    return np.r_[near, [run[np.argmax(share[run])] for run in runs]]


def _transfer(
    camera: Camera, landmarks: Landmarks, anchor: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each landmark appears in each target, and the warp of a patch that faces the anchor."""
    own = landmarks.seen_from(anchor)
    steps = np.array([[0, 0], [1, 0], [0, 1]])[:, None]
    rays = camera.rays(camera.project(own) + steps)
    rays *= np.linalg.norm(own, axis=-1, keepdims=True) / np.linalg.norm(
        rays, axis=-1, keepdims=True
    )
    motion = (targets @ np.linalg.inv(anchor))[:, :3]
    shift = landmarks.inverse_range[:, None] * motion[:, None, :, 3]
    moved = camera.project(rays[:, None] @ motion[..., :3].mT + shift).astype(np.float32)
    return moved[0], np.moveaxis(moved[1:] - moved[0], 0, -1)
