"""Global bundle adjustment of one segment's keyframes and their lens."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ec3r_jax.geometry.camera import Camera
from ec3r_jax.networks.weigher import Weigher
from ec3r_jax.settings import Params
from ec3r_jax.slam.finishing.cues import cues_of
from ec3r_jax.slam.finishing.optics import Optics, revealed
from ec3r_jax.slam.finishing.reobservation import reobserve
from ec3r_jax.slam.finishing.tracks import LINK_REACH, PIECE, Tracks, end_to_end
from ec3r_jax.slam.finishing.weighing import TRACKED, observation_weights
from ec3r_jax.slam.frontend import shutter
from ec3r_jax.slam.frontend.tracking import KNOWN
from ec3r_jax.slam.mapping.keyframes import Keyframe, Link, links_among
from ec3r_jax.slam.mapping.landmarks import (
    depths,
    longest,
    measure_tracks,
    spare_depths,
    subset,
    usual_depths,
    widened,
)
from ec3r_jax.solvers.factors import Factor, restricted
from ec3r_jax.solvers.levenberg_marquardt import Effort
from ec3r_jax.solvers.placement import place
from ec3r_jax.solvers.tiling import Landmarks, Lens, Observations, Scene, Solver, adjust

if TYPE_CHECKING:
    from ec3r_jax.slam.finishing.windows import Windows

MAX_ANCHORED = 1024
"""Only this many of the tracks that start in a keyframe are adjusted. The rest are triangulated."""
SLACK, HOLD = 300.0, 3.0
"""A point's prior is so many times as wide as its inverse range, if it shows parallax and if not.

A narrow one keeps whatever bend the chain had. Without one, a camera that only turns drifts off.
"""
AT_INFINITY = 1e-6
FIRST, LAST = Effort(60, 3e-4, 1.5e-4, True), Effort(60, 2e-6, 1e-6, True)
SETTLE, SMALL = Effort(150, 1e-7, 0.0, True), 32_000
"""In a whole segment of so few observations the last steps are cheap, and still move the poses."""
HELD_OUT = 8
"""One track in so many takes no part in a trial."""


class Task(NamedTuple):
    keyframes: list[Keyframe]
    """Before and after, `node_from_camera` is a rigid pose in the world."""
    links: list[Link]
    """They number the keyframes as the list does."""
    velocity: Float[np.ndarray, "n 3 2"]
    optics: Optics
    factors: tuple[Factor, ...] = ()
    solver: Solver = "schur"
    travels: bool = True
    """False holds all keyframes at the origin, and all points at infinity."""
    is_trial: bool = False
    scores: Float[np.ndarray, "n k"] | None = None
    """The tracker's, of each keyframe's slots. Without them the result has no cues."""
    weigher: Weigher | None = None
    is_window: bool = False

    def part(self, span: range) -> "Task":
        """A factor's row counts only if all its keyframes are in the span."""
        return self._replace(
            keyframes=[self.keyframes[i] for i in span],
            links=links_among(self.links, span),
            velocity=self.velocity[span],
            factors=restricted(self.factors, span),
            scores=None if self.scores is None else self.scores[span],
            is_window=True,
        )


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


def is_held_out(track: np.ndarray) -> Bool[np.ndarray, "..."]:
    return track % HELD_OUT == 0


def refine(params: Params, task: Task) -> Refined | None:
    """Adjusts tracks and loop matches, measures all landmarks afresh, and adjusts again.

    None means that no two keyframes share a track.
    """
    keyframes, tracks = task.keyframes, Tracks.of(task.keyframes)
    tracks = tracks.only(~is_held_out(tracks.track)) if task.is_trial else tracks
    lens, prior, zoom = task.optics.for_keyframes(keyframes)
    poses = np.stack([keyframe.node_from_camera for keyframe in keyframes])
    poses[:, :3, 3] *= task.travels
    usual = usual_depths_of(keyframes)

    def triangulated(seen: Observations) -> tuple[Landmarks, np.ndarray]:
        plain = zoom.undone(seen, lens) if zoom else seen
        found = measure_tracks(poses, lens.camera(), plain, usual)
        if task.travels:
            has_parallax = found.inverse_range > KNOWN * found.sigma
            return widened(found, usual), np.where(has_parallax, SLACK, HOLD)
        far = np.full(len(found.sigma), AT_INFINITY / HOLD)
        return found._replace(inverse_range=far, sigma=far), np.full(len(far), HOLD)

    def swept(seen: Observations) -> Observations:
        height = keyframes[0].image.shape[0]
        return seen._replace(sweep=shutter.sweep(task.velocity[seen.frame], seen.pixels, height))

    every, cells = tracks.pieces()
    if not len(cells):
        return None
    chosen = longest(every, MAX_ANCHORED)
    tracked, cell = subset(every, chosen), cells[chosen]
    loops = map(tracks.around, _distinct(task.links, keyframes))
    parts = [tracked, *(seen for seen in loops if len(seen.frame))]
    found, slacks = zip(*map(triangulated, parts), strict=True)
    landmarks, own = _joined(list(found)), np.arange(tracked.landmark.max() + 1)
    scene = place(Scene(np.linalg.inv(poses), lens, landmarks, task.factors, zoom))
    sigma = scene.landmarks.sigma[own]
    # From a poor focal length this takes dozens of steps, and all that follows relies on it.
    scene, _, error, settled = adjust(
        _slack(scene, np.concatenate(slacks)),
        swept(end_to_end(parts)),
        prior,
        2.0,
        FIRST,
        task.solver,
    )

    prior = revealed(prior, scene.lens, float(np.median(error)) + 1e-3)
    scene = scene._replace(landmarks=scene.landmarks.take(own))
    scene = _slack(place(_reanchored(scene, sigma)), slacks[0])
    again = reobserve(scene, [keyframe.image for keyframe in keyframes], tracked)
    scene = scene._replace(landmarks=scene.landmarks._replace(group=again.block))
    seen = swept(again.observations)
    variance, cues = seen.weight, None
    weight = fixed = observation_weights(params, variance)
    if task.scores is not None:
        size = keyframes[0].image.shape[1::-1]
        cues = cues_of(again, tracked, task.scores.flat[cell], task.velocity, size)
        weight = weight * task.weigher(cues) if task.weigher else weight
    seen = seen._replace(weight=weight)
    last = SETTLE if len(seen.frame) < SMALL and not (task.is_trial or task.is_window) else LAST
    final, _, error, done = adjust(scene, seen, prior, params.refinement_pixels, last, task.solver)
    if task.weigher:
        final = _less_sure(final, prior, float(np.sqrt(weight.sum() / fixed.sum())))

    wrong = np.bincount(seen.landmark, np.isfinite(error) & (error > params.inlier_pixels))
    sound = (wrong <= 0.3 * np.bincount(seen.landmark))[tracked.landmark]
    depth, confidence = np.zeros((2, *tracks.track.shape), np.float32)
    if not chosen.all():
        rest, spare = swept(subset(every, ~chosen)), cells[~chosen]
        depth.flat[spare], confidence.flat[spare] = spare_depths(
            final, rest, params.inlier_pixels / 2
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
        settled or done,
        noise,
    )


def usual_depths_of(keyframes: list[Keyframe]) -> Float[np.ndarray, " n"]:
    depth, confidence = (np.stack([k.points[field] for k in keyframes]) for field in (3, 4))
    return usual_depths(depth, confidence)


def _distinct(links: list[Link], keyframes: list[Keyframe]) -> list[Link]:
    """Without each link that repeats the one before, to which tracks tie both its ends."""

    def are_near(a: int, b: int, reach: int) -> bool:
        return abs(a - b) <= reach and keyframes[a].stretch == keyframes[b].stretch

    kept: list[Link] = links[:1]
    for link in links[1:]:
        is_next = are_near(link.keyframe, kept[-1].keyframe, LINK_REACH)
        if not (is_next and are_near(link.earlier, kept[-1].earlier, PIECE)):
            kept.append(link)
    return kept


def _joined(parts: list[Landmarks]) -> Landmarks:
    """Each part after the first is a group of its own."""
    own, *others = parts
    numbered = enumerate(others, own.group.max() + 1)
    parts = [own, *(part._replace(group=np.full(len(part.group), n)) for n, part in numbered)]
    return Landmarks(*map(np.concatenate, zip(*parts, strict=True)))


def _slack(scene: Scene, factor: np.ndarray | float) -> Scene:
    return scene._replace(landmarks=scene.landmarks._replace(sigma=factor * scene.landmarks.sigma))


def _less_sure(scene: Scene, prior: Lens, factor: float) -> Scene:
    """Learned weights may all be large, which says nothing of the noise."""
    lens = scene.lens._replace(sigma=np.minimum(factor * scene.lens.sigma, prior.sigma))
    return _slack(scene._replace(lens=lens), factor)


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
