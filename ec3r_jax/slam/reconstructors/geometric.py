"""A reconstructor without weights: bundle adjustment of the tracker's tracks.

It returns keypoint depths only. Multi-view stereo supplies the dense ones once poses are final.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jaxlie
import numpy as np
from scipy.spatial.transform import Rotation

from ec3r_jax.compilation import jit
from ec3r_jax.geometry.two_view import two_view_motions
from ec3r_jax.slam.keyframes import stacked
from ec3r_jax.slam.landmarks import depths, observe, triangulate_tracks, usual_depths
from ec3r_jax.slam.reconstructors.base import Hints, Submap
from ec3r_jax.slam.records import Capture
from ec3r_jax.solvers.levenberg_marquardt import Effort
from ec3r_jax.solvers.tiling import (
    MIN_TILES,
    OVERCONFIDENCE,
    TILE_POINTS,
    Adjusted,
    Lens,
    Observations,
    Scene,
    adjust,
)

KERNEL_PIXELS = 1.5
OUTLIER_PIXELS = 3.0
WELL_KNOWN = 10.0

_two_view_motions = jit(two_view_motions)


class Geometric:
    quick = True

    def encode(self, capture: Capture) -> None:
        """Tracks are all that it needs."""

    def decode(self, embeddings: Sequence[Any], hints: Hints) -> Submap:
        frames, slots = len(embeddings), hints.track.shape[1]
        observations, rows = _observations(hints)
        usual = usual_depths(hints.depth, hints.confidence)
        spread = hints.focal_sigma / OVERCONFIDENCE
        prior = Lens.around(hints.camera, np.array([spread, spread / 2, 0, 0, 0, 0]))

        def solve(poses: np.ndarray, iterations: int) -> Adjusted:
            landmarks = triangulate_tracks(poses, hints.camera, observations, usual)
            scene = Scene(np.linalg.inv(poses), prior, landmarks)
            return adjust(scene, observations, prior, KERNEL_PIXELS, Effort(iterations, 3e-3))

        if np.sum(hints.confidence[0] > WELL_KNOWN) >= 30:
            best = solve(hints.world_from_camera, 8)
        else:
            starts = [hints.world_from_camera, *_two_view_starts(hints, frames, usual[0])]
            best = min((solve(start, 15) for start in starts), key=lambda found: found.cost)

        depth, confidence = np.zeros((2, hints.track.size), np.float32)
        scene = best.scene
        depth[rows], trust = depths(scene.landmarks, observations, scene.camera_from_world)
        confidence[rows] = trust * (best.error < OUTLIER_PIXELS)
        poses = np.linalg.inv(scene.camera_from_world[:frames])
        wxyz = Rotation.from_matrix(poses[:, :3, :3]).as_quat()[:, [3, 0, 1, 2]]
        learned = max(float(scene.lens.sigma[0]) ** -2 - spread**-2, 1e-6) if spread else np.inf
        return Submap(
            jaxlie.SE3(jax.device_put(np.hstack([wxyz, poses[:, :3, 3]]).astype(np.float32))),
            stacked([scene.lens.camera()] * frames),
            depth.reshape(-1, slots)[:frames],
            confidence.reshape(-1, slots)[:frames],
            focal_sigma=OVERCONFIDENCE * learned**-0.5,
        )


def _observations(hints: Hints) -> tuple[Observations, np.ndarray]:
    """Of the longest tracks, as many as the smallest compiled problem holds."""
    numbers, index, lengths = np.unique(hints.track, return_inverse=True, return_counts=True)
    kept = np.zeros(len(numbers), bool)
    kept[np.argsort(-lengths, kind="stable")[: MIN_TILES * TILE_POINTS]] = True
    names = np.where(kept[index], hints.track, -1).ravel()
    frame = np.arange(names.size) // hints.track.shape[1]
    return observe(names, frame, hints.pixels.reshape(-1, 2))


def _two_view_starts(hints: Hints, frames: int, depth: float) -> list[np.ndarray]:
    """Other poses to start from while depth is unknown, when the tracker's may be a false minimum.

    Each takes one candidate motion from the first keyframe to the last that shares enough tracks
    with it, and spreads that motion's difference from the tracker's over the keyframes between.
    """
    shared = (hints.track[:frames] == hints.track[0]) & (hints.track[0] >= 0)
    counts = shared.sum(1)
    last = np.flatnonzero(counts >= min(60, counts[1:].max()))[-1]
    if counts[last] < 12:
        return []
    rays = hints.camera.rays(hints.pixels[[0, last]])
    motions = _two_view_motions(
        jax.random.key(0), rays[0], rays[1], shared[last], 1.5 / hints.camera.focal
    )
    first_from_camera = np.linalg.inv(hints.world_from_camera[0]) @ hints.world_from_camera
    share = np.where(np.arange(len(hints.track)) < frames, np.arange(len(hints.track)) / last, 0)
    starts = []
    for motion in np.asarray(motions, np.float64):
        if not np.isfinite(motion).all() or np.linalg.det(motion[:3, :3]) < 0.5:
            continue
        turned = rays[0] @ motion[:3, :3].T
        parallax = np.linalg.norm(turned[:, :2] / turned[:, 2:] - rays[1, :, :2], axis=1)
        centre = -motion[:3, :3].T @ motion[:3, 3] * depth * np.median(parallax[shared[last]])
        gap = Rotation.from_matrix(first_from_camera[last, :3, :3] @ motion[:3, :3]).inv()
        poses = first_from_camera.copy()
        turns = Rotation.from_rotvec(share[:, None] * gap.as_rotvec()).as_matrix()
        poses[:, :3, :3], poses[:, :3, 3] = turns @ poses[:, :3, :3], share[:, None] * centre
        starts.append(hints.world_from_camera[0] @ poses)
    return starts
