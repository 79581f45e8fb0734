"""A reconstructor without weights: bundle adjustment of the tracker's tracks.

It returns keypoint depths only. Multi-view stereo supplies the dense ones once poses are final.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jaxlie
import numpy as np
from jaxtyping import Bool, Int
from scipy.spatial.transform import Rotation

from ec3r_jax.compilation import jit_rare
from ec3r_jax.geometry.two_view import two_view_motions
from ec3r_jax.slam.captures import Capture
from ec3r_jax.slam.mapping.landmarks import (
    depths,
    observe,
    spare_depths,
    subset,
    triangulate_tracks,
    usual_depths,
)
from ec3r_jax.slam.mapping.reconstructors.base import Hints, Submap
from ec3r_jax.solvers.factors import Factor
from ec3r_jax.solvers.levenberg_marquardt import Effort
from ec3r_jax.solvers.tiling import (
    MIN_TILES,
    OVERCONFIDENCE,
    TILE_POINTS,
    Adjusted,
    Lens,
    Observations,
    Scene,
    Solver,
    adjust,
)
from ec3r_jax.trees import stacked

WELL_KNOWN = 10.0

_two_view_motions = jit_rare(two_view_motions)


class _Tracks(NamedTuple):
    """The hints' observations, and their places in the flattened slots."""

    observations: Observations
    cells: Int[np.ndarray, " o"]
    adjusted: Bool[np.ndarray, " o"]
    """Of the longest tracks, as many as the smallest compiled problem holds."""


@dataclass(frozen=True)
class Geometric:
    solver: Solver = "schur"
    quick = True

    def encode(self, capture: Capture) -> None:
        """Tracks are all that it needs."""

    def decode(self, embeddings: Sequence[Any], hints: Hints) -> Submap:
        frames, tracks, prior = len(embeddings), _tracks(hints), _lens_prior(hints)
        seen = subset(tracks.observations, tracks.adjusted)
        usual = usual_depths(hints.depth, hints.confidence)

        def solve(poses: np.ndarray, iterations: int) -> Adjusted:
            landmarks = triangulate_tracks(poses, hints.camera, seen, usual)
            return self._adjust(
                hints, Scene(np.linalg.inv(poses), prior, landmarks), seen, iterations
            )

        if np.sum(hints.confidence[0] > WELL_KNOWN) >= 30:
            best = solve(hints.world_from_camera, 8)
        else:
            starts = [hints.world_from_camera, *_two_view_starts(hints, frames, usual[0])]
            best = min((solve(start, 15) for start in starts), key=lambda found: found.cost)
        return _submap(frames, hints, tracks, best)

    def readjust(self, frames: int, hints: Hints, factors: tuple[Factor, ...]) -> Submap:
        """With prepared factors, and in the unit of the hints, whose known depths hold it."""
        tracks, poses = _tracks(hints), hints.world_from_camera
        seen = subset(tracks.observations, tracks.adjusted)
        usual = usual_depths(hints.depth, hints.confidence)
        landmarks = triangulate_tracks(poses, hints.camera, seen, usual)
        known = hints.confidence.flat[tracks.cells[tracks.adjusted]] > WELL_KNOWN
        held = np.bincount(seen.landmark, known, len(landmarks.sigma)) > 0
        sigma = np.where(held, landmarks.inverse_range / WELL_KNOWN, landmarks.sigma)
        scene = Scene(
            np.linalg.inv(poses), _lens_prior(hints), landmarks._replace(sigma=sigma), factors
        )
        return _submap(frames, hints, tracks, self._adjust(hints, scene, seen, 8))

    def _adjust(self, hints: Hints, scene: Scene, seen: Observations, iterations: int) -> Adjusted:
        kernel, effort = hints.params.kernel_pixels, Effort(iterations, 3e-3)
        return adjust(scene, seen, scene.lens, kernel, effort, self.solver)


def _lens_prior(hints: Hints) -> Lens:
    spread = hints.focal_sigma / OVERCONFIDENCE
    return Lens.around(hints.camera, np.array([spread, spread / 2, 0, 0, 0, 0]))


def _tracks(hints: Hints) -> _Tracks:
    frame = np.arange(hints.track.size) // hints.track.shape[1]
    observations, cells = observe(hints.track.ravel(), frame, hints.pixels.reshape(-1, 2))
    lengths = np.bincount(observations.landmark)
    kept = np.zeros(len(lengths), bool)
    kept[np.argsort(-lengths, kind="stable")[: MIN_TILES * TILE_POINTS]] = True
    return _Tracks(observations, cells, kept[observations.landmark])


def _submap(frames: int, hints: Hints, tracks: _Tracks, found: Adjusted) -> Submap:
    (observations, cells, adjusted), scene = tracks, found.scene
    depth, confidence = np.zeros((2, *hints.track.shape), np.float32)
    seen = subset(observations, adjusted)
    depth.flat[cells[adjusted]], trust = depths(scene.landmarks, seen, scene.camera_from_world)
    confidence.flat[cells[adjusted]] = trust * (found.error < hints.params.inlier_pixels)
    if not adjusted.all():
        spare, rest = cells[~adjusted], subset(observations, ~adjusted)
        depth.flat[spare], confidence.flat[spare] = spare_depths(
            scene, rest, hints.params.inlier_pixels
        )
    poses = np.linalg.inv(scene.camera_from_world[:frames])
    wxyz = Rotation.from_matrix(poses[:, :3, :3]).as_quat()[:, [3, 0, 1, 2]]
    spread = hints.focal_sigma / OVERCONFIDENCE
    learned = max(float(scene.lens.sigma[0]) ** -2 - spread**-2, 1e-6) if spread else np.inf
    return Submap(
        jaxlie.SE3(jax.device_put(np.hstack([wxyz, poses[:, :3, 3]]).astype(np.float32))),
        stacked([scene.lens.camera()] * frames),
        depth[:frames],
        confidence[:frames],
        focal_sigma=OVERCONFIDENCE * learned**-0.5,
    )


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
        jax.random.key(0),
        rays[0],
        rays[1],
        shared[last],
        hints.params.kernel_pixels / hints.camera.focal,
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
