"""Measuring landmarks afresh in the keyframes that should see them.

A track drifts, and ends for good at the first occlusion. With poses known, the patch in which a
landmark was first seen can be warped into any other keyframe and aligned there. That removes the
drift, and ties every revisit together whether or not it was detected as a loop.
"""

from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ec3r_jax.arrays import Bulk
from ec3r_jax.features import patches
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.slam.finishing.weighing import ANCHOR, TRACKED
from ec3r_jax.slam.mapping.landmarks import first_rows
from ec3r_jax.solvers.tiling import TILE_CAMERAS, TILE_POINTS, Landmarks, Observations, Scene
from ec3r_jax.threads import in_threads

MIN_CORRELATION = 0.8
MAX_SHIFT = 6.0
MAX_VIEW_CHANGE = np.radians(35)
NEIGHBOURS = 8
BLOCK, MANY = 4, 32
"""The landmarks of so many anchors in a row may share their frames, and so their tiles, where the
anchors are many. It costs each a few of its observations."""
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
    block: Int[np.ndarray, " l"]
    """The landmarks of one were sought in the same frames."""


class Pyramids:
    """The levels of each image that patches are aligned in. The latest are kept."""

    def __init__(self, images: list[Bulk]) -> None:
        self.count, self.size = len(images), images[0].shape[1::-1]
        self.levels = lru_cache(CACHED)(lambda frame: patches.levels(np.asarray(images[frame])))

    def prepare(self) -> None:
        """Makes the first ones, which needs no pose."""
        for frame in range(min(self.count, CACHED)):
            self.levels(frame)


def reobserve(scene: Scene, images: Pyramids, tracked: Observations) -> Reobserved:
    """New observations for the landmarks of `scene`, which start at the frame of their `group`."""
    levels, zoom = images.levels, np.exp(scene.zoom.mean) if scene.zoom else np.ones(images.count)
    views = _Views(scene.camera_from_world, zoom, scene.lens.camera(), images.size)
    anchors = tracked.take(first_rows(tracked))
    looseness = np.zeros(len(anchors.frame), np.float32)

    block = _blocks(np.bincount(anchors.frame))[anchors.frame]

    def measure(number: int) -> list[tuple[np.ndarray, ...]]:
        names = np.flatnonzero(block == number)
        names = names[np.argsort(anchors.frame[names], kind="stable")]
        landmarks, found = scene.landmarks.take(names), []
        own = (
            patches.templates(levels(frame), anchors.pixels[names[landmarks.group == frame]])
            for frame in np.unique(landmarks.group)
        )
        wanted = patches.Templates(*map(np.concatenate, zip(*own, strict=True)))
        looseness[names] = wanted.looseness
        targets = _targets(views, landmarks)
        visible = _visible(views, landmarks, targets) & (landmarks.group != targets[:, None])
        guesses = _transfer(views, landmarks, targets)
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

    measured = chain.from_iterable(in_threads(measure, np.unique(block)))
    found = unaligned(anchors, ANCHOR), *measured, unaligned(tracked, TRACKED)
    landmark, frame, pixels, correlation, variance = map(np.concatenate, zip(*found, strict=True))
    firsts = np.unique(landmark * images.count + frame, return_index=True)[1]
    merged = Observations(landmark, frame, pixels, 0 * pixels, variance)
    return Reobserved(merged.take(firsts), correlation[firsts], looseness, block)


def _blocks(sizes: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """For each anchor, the first of its block. It joins the one before if that saves a tile."""
    first, start, total = np.zeros(len(sizes), int), 0, 0
    most = BLOCK if len(sizes) > MANY else 1
    for anchor, size in enumerate(sizes.tolist()):
        if anchor - start >= most or size % TILE_POINTS > -total % TILE_POINTS:
            start, total = anchor, 0
        first[anchor], total = start, total + size
    return first


def _visible(views: _Views, landmarks: Landmarks, frames: np.ndarray) -> np.ndarray:
    """For each frame and landmark: is it in view, from a like angle and at a like size?"""
    poses, rho = views.camera_from_world[frames, :3], landmarks.inverse_range[:, None]
    seen = np.hstack([landmarks.direction + rho * landmarks.origin, rho]) @ poses.mT
    pixels, last = views.project(seen, frames), np.array(views.size) - 1
    inside = (pixels > patches.RADIUS) & (pixels < last - patches.RADIUS)
    distance = np.sqrt(np.einsum("...i,...i", seen, seen))
    along = np.einsum("...i,...i", seen, landmarks.direction @ poses[..., :3].mT)
    shrink = distance * views.zoom[landmarks.group] / views.zoom[frames, None]
    alike = (along > np.cos(MAX_VIEW_CHANGE) * distance) & (shrink < 1.7) & (shrink > 1 / 1.7)
    return inside[..., 0] & inside[..., 1] & alike & (seen[..., 2] > 0.5 * distance)


def _targets(views: _Views, landmarks: Landmarks) -> np.ndarray:
    """As many frames as a tile holds: the nearest in time, and others from all the rest."""
    sample = landmarks.take(np.arange(0, len(landmarks.group), 1 + len(landmarks.group) // 48))
    share = _visible(views, sample, np.arange(len(views.zoom))).mean(1)
    share[landmarks.group] = 1
    frames = np.flatnonzero(share > 0.1)
    if len(frames) <= TILE_CAMERAS:
        return frames
    middle = (landmarks.group[0] + landmarks.group[-1]) / 2
    frames = frames[np.argsort(np.abs(frames - middle - 1.4), kind="stable")]
    near, rest = frames[:NEIGHBOURS], np.sort(frames[NEIGHBOURS:])
    runs = np.array_split(rest, TILE_CAMERAS - NEIGHBOURS)
    return np.r_[near, [run[np.argmax(share[run])] for run in runs]]


def _transfer(
    views: _Views, landmarks: Landmarks, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each landmark appears in each target, and the warp of a patch that faces the anchor."""
    camera, turn = views.camera, views.camera_from_world[landmarks.group, :3, :3]
    steps = np.array([[0, 0], [1, 0], [0, 1]])[:, None] / views.zoom[landmarks.group, None]
    rays = camera.rays(camera.project(np.matvec(turn, landmarks.direction)) + steps)
    rays = np.vecmat(rays / np.linalg.norm(rays, axis=-1, keepdims=True), turn)
    poses, rho = views.camera_from_world[targets, :3], landmarks.inverse_range[:, None]
    shift = np.hstack([rho * landmarks.origin, rho]) @ poses.mT
    moved = views.project(rays[:, None] @ poses[..., :3].mT + shift, targets).astype(np.float32)
    return moved[0], np.moveaxis(moved[1:] - moved[0], 0, -1)
