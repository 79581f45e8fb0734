"""Global bundle adjustment of one segment's keyframes and their lens."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from ec3r_jax.geometry.camera import Camera
from ec3r_jax.settings import Params
from ec3r_jax.slam.finishing.cues import cues_of
from ec3r_jax.slam.finishing.optics import revealed
from ec3r_jax.slam.finishing.roughing import Rough, roughed, slackened
from ec3r_jax.slam.finishing.task import Task
from ec3r_jax.slam.finishing.weighing import TRACKED, observation_weights
from ec3r_jax.slam.frontend.tracking import KNOWN
from ec3r_jax.slam.mapping.keyframes import Keyframe
from ec3r_jax.slam.mapping.landmarks import (
    depths,
    spare_depths,
)
from ec3r_jax.solvers.levenberg_marquardt import Effort
from ec3r_jax.solvers.tiling import Lens, Observations, Scene, adjust

if TYPE_CHECKING:
    from ec3r_jax.slam.finishing.windows import Windows

LAST = Effort(60, 2e-6, 1e-6, True)
SETTLE, SMALL = Effort(150, 1e-7, 3e-7, True), 32_000
"""In a whole segment of so few observations the last steps are cheap, and still move the poses.

Those that would gain less than this are lost in the rounding of the cost.
"""


class Refined(NamedTuple):
    keyframes: list[Keyframe]
    start: Scene
    """From which the last adjustment began; its landmarks are that adjustment's priors."""
    scene: Scene
    observations: Observations
    variance: Float[np.ndarray, " o"]
    cues: Float[np.ndarray, "o f"] | None
    """Of the observations, from which their weights came."""
    prior: Lens
    converged: bool
    """False if both adjustments ran out of iterations."""
    noise: float
    """The median error of an aligned patch, in pixels."""
    windows: "Windows | None" = None
    """Only for a recording, and only if there were several."""


def refine(params: Params, task: Task) -> Refined | None:
    """Adjusts tracks and loop matches, measures all landmarks afresh, and adjusts again.

    None means that no two keyframes share a track.
    """
    return sharpened(params, task, roughed(task))


def sharpened(params: Params, task: Task, rough: Rough | None) -> Refined | None:
    """The second half. By now the task may know more of the lens than it did for the first."""
    if rough is None:
        return None
    tracks, tracked, cell, (rest, spare), scene, sigma, again, *_ = rough
    keyframes = task.keyframes
    prior = revealed(task.optics.for_keyframes(keyframes)[1], scene.lens, rough.noise)
    seen = task.swept(again.observations)
    variance, cues = seen.weight, None
    weight = fixed = observation_weights(params, variance)
    if task.scores is not None:
        size = keyframes[0].image.shape[1::-1]
        cues = cues_of(again, tracked, task.scores.flat[cell], task.velocity, size)
        weight = weight * task.weigher(cues) if task.weigher else weight
    seen = seen._replace(weight=weight)
    last = SETTLE if len(seen.frame) < SMALL and not (task.is_trial or task.is_window) else LAST
    final, _, error, done = adjust(
        scene, seen, prior, params.refinement_pixels, last, task.solver, marginal=True
    )
    if task.weigher:
        final = _less_sure(final, prior, float(np.sqrt(weight.sum() / fixed.sum())))

    wrong = np.bincount(seen.landmark, np.isfinite(error) & (error > params.inlier_pixels))
    sound = (wrong <= 0.3 * np.bincount(seen.landmark))[tracked.landmark]
    depth, confidence = np.zeros((2, *tracks.track.shape), np.float32)
    if len(spare):
        depth.flat[spare], confidence.flat[spare] = spare_depths(
            final, task.swept(rest), params.inlier_pixels / 2
        )
    measured = final.landmarks._replace(sigma=np.minimum(final.landmarks.sigma, sigma))
    depth.flat[cell], trust = depths(measured, tracked, final.camera_from_world)
    landmark = np.full(tracks.track.shape, -1)
    confidence.flat[cell], landmark.flat[cell] = trust * sound, tracked.landmark
    poses = np.linalg.inv(final.camera_from_world.astype(np.float64))
    if not task.travels:
        poses[:, :3, 3], depth[:], confidence[:] = 0, 0, 0
    noise = float(np.median(error[np.isfinite(error) & (variance != TRACKED)]))
    moved = zip(final.cameras(), keyframes, poses, depth, confidence, landmark, strict=True)
    return Refined(
        [_updated(*fields) for fields in moved],
        scene,
        final,
        seen,
        variance,
        cues,
        prior,
        rough.settled or done,
        noise,
    )


def _less_sure(scene: Scene, prior: Lens, factor: float) -> Scene:
    """Learned weights may all be large, which says nothing of the noise."""
    lens = scene.lens._replace(sigma=np.minimum(factor * scene.lens.sigma, prior.sigma))
    return slackened(scene._replace(lens=lens), factor)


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
