"""Measuring landmarks afresh in the keyframes that should see them.

A track drifts, and ends for good at the first occlusion. With poses known, the patch in which a
landmark was first seen can be warped into any other keyframe and aligned there. That removes the
drift, and ties every revisit together whether or not it was detected as a loop.
"""

from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ec3r_jax.arrays import Bulk
from ec3r_jax.features import patches
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.slam.finishing.weighing import ANCHOR, TRACKED
from ec3r_jax.slam.mapping.landmarks import first_rows
from ec3r_jax.solvers.tiling import TILE_CAMERAS, Landmarks, Observations, Scene
from ec3r_jax.threads import in_threads

MIN_CORRELATION = 0.8
MAX_SHIFT = 6.0
MAX_VIEW_CHANGE = np.radians(35)
NEIGHBOURS = 7
CACHED = 144
"""This many images are held ready, at 1.5 MB each."""


class _Views(NamedTuple):
    camera_from_world: Float[np.ndarray, "n 4 4"]
    zoom: Float[np.ndarray, " n"]
    camera: Camera
    size: tuple[int, ...]

    def project(self, points: Float[np.ndarray, "*s f l 3"], frames: np.ndarray) -> np.ndarray:
        return self.camera.magnified(self.camera.project(points), self.zoom[frames, None, None])


class Reobserved(NamedTuple):
    observations: Observations
    """In place of its weight, each has the variance that `observation_weights` takes."""
    correlation: Float[np.ndarray, " o"]
    """With its patch, or 1 if it was not aligned."""
    looseness: Float[np.ndarray, " l"]
    """Of each landmark's patch."""


def reobserve(scene: Scene, images: list[Bulk], tracked: Observations) -> Reobserved:
    """New observations for the landmarks of `scene`, whose `group` is their anchor frame."""
    levels = lru_cache(CACHED)(lambda frame: patches.levels(np.asarray(images[frame])))
    zoom = np.exp(scene.zoom.mean) if scene.zoom else np.ones(len(images))
    views = _Views(scene.camera_from_world, zoom, scene.lens.camera(), images[0].shape[1::-1])
    anchors = tracked.take(first_rows(tracked))
    looseness = np.zeros(len(anchors.frame), np.float32)

    def measure(anchor: int) -> list[tuple[np.ndarray, ...]]:
        names = np.flatnonzero(anchors.frame == anchor)
        landmarks, found = scene.landmarks.take(names), []
        wanted = patches.templates(levels(anchor), anchors.pixels[names])
        looseness[names] = wanted.looseness
        targets = _targets(views, anchor, landmarks)
        visible = _visible(views, landmarks, anchor, targets)
        guesses = _transfer(views, landmarks, anchor, targets)
        for target, rows, guess, warp in zip(targets, visible, *guesses, strict=True):
            if rows.any():
                aligned = patches.align(wanted.take(rows), levels(target), guess[rows], warp[rows])
                near = np.linalg.norm(aligned.pixels - guess[rows], axis=1) < MAX_SHIFT
                kept = near & (aligned.correlation > MIN_CORRELATION)
                fields = names[rows], np.full(len(kept), target), *aligned
                found.append(tuple(field[kept] for field in fields))
        return found

    def unaligned(seen: Observations, kind: float) -> tuple[np.ndarray, ...]:
        ones = np.ones(len(seen.frame), np.float32)
        return seen.landmark, seen.frame, seen.pixels, ones, kind * ones

    measured = chain.from_iterable(in_threads(measure, np.unique(anchors.frame)))
    found = unaligned(anchors, ANCHOR), *measured, unaligned(tracked, TRACKED)
    landmark, frame, pixels, correlation, variance = map(np.concatenate, zip(*found, strict=True))
    firsts = np.unique(landmark * len(images) + frame, return_index=True)[1]
    merged = Observations(landmark, frame, pixels, 0 * pixels, variance)
    return Reobserved(merged.take(firsts), correlation[firsts], looseness)


def _visible(views: _Views, landmarks: Landmarks, anchor: int, frames: np.ndarray) -> np.ndarray:
    """For each frame and landmark: is it in view, from a like angle and at a like size?"""
    pose, others = views.camera_from_world[anchor], views.camera_from_world[frames]
    seen, own = landmarks.seen_from(others[:, None]), landmarks.seen_from(pose)
    pixels, last = views.project(seen, frames), np.array(views.size) - 1
    inside = ((pixels > patches.RADIUS) & (pixels < last - patches.RADIUS)).all(-1)
    distance = np.linalg.norm(seen, axis=-1)
    cosine = np.sum((seen @ others[:, :3, :3]) * (own @ pose[:3, :3]), -1) / distance
    shrink = distance * views.zoom[anchor] / views.zoom[frames, None]
    alike = (cosine > np.cos(MAX_VIEW_CHANGE)) & (np.abs(np.log(shrink)) < np.log(1.7))
    return inside & alike & (seen[..., 2] > 0.5 * distance)


def _targets(views: _Views, anchor: int, landmarks: Landmarks) -> np.ndarray:
    """As many frames as a tile holds: the nearest in time, and others from all the rest."""
    sample = landmarks.take(np.arange(0, len(landmarks.group), 1 + len(landmarks.group) // 48))
    share = _visible(views, sample, anchor, np.arange(len(views.zoom))).mean(1)
    share[anchor] = 0
    frames = np.flatnonzero(share > 0.1)
    if len(frames) < TILE_CAMERAS:
        return frames
    frames = frames[np.argsort(np.abs(frames - anchor - 1.4), kind="stable")]
    near, rest = frames[:NEIGHBOURS], np.sort(frames[NEIGHBOURS:])
    runs = np.array_split(rest, TILE_CAMERAS - 1 - NEIGHBOURS)
    return np.r_[near, [run[np.argmax(share[run])] for run in runs]]


def _transfer(
    views: _Views, landmarks: Landmarks, anchor: int, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each landmark appears in each target, and the warp of a patch that faces the anchor."""
    camera, pose = views.camera, views.camera_from_world[anchor]
    own = landmarks.seen_from(pose)
    steps = np.array([[0, 0], [1, 0], [0, 1]])[:, None] / views.zoom[anchor]
    rays = camera.rays(camera.project(own) + steps)
    rays *= np.linalg.norm(own, axis=-1, keepdims=True) / np.linalg.norm(
        rays, axis=-1, keepdims=True
    )
    motion = (views.camera_from_world[targets] @ np.linalg.inv(pose))[:, :3]
    shift = landmarks.inverse_range[:, None] * motion[:, None, :, 3]
    moved = views.project(rays[:, None] @ motion[..., :3].mT + shift, targets).astype(np.float32)
    return moved[0], np.moveaxis(moved[1:] - moved[0], 0, -1)
