"""The first half of a refinement: an adjustment of the tracks, from which to measure afresh."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ec3r_jax.slam.finishing.reobservation import Pyramids, Reobserved, reobserve
from ec3r_jax.slam.finishing.task import Task, is_held_out, usual_depths_of
from ec3r_jax.slam.finishing.tracks import LINK_REACH, PIECE, Tracks, end_to_end
from ec3r_jax.slam.frontend.tracking import KNOWN
from ec3r_jax.slam.mapping.keyframes import Keyframe, Link
from ec3r_jax.slam.mapping.landmarks import (
    longest,
    measure_tracks,
    subset,
    widened,
)
from ec3r_jax.solvers.levenberg_marquardt import Effort
from ec3r_jax.solvers.placement import place
from ec3r_jax.solvers.tiling import Landmarks, Observations, Scene, adjust
from ec3r_jax.threads import beside

MAX_ANCHORED = 1024
"""Only this many of the tracks that start in a keyframe are adjusted. The rest are triangulated."""
SLACK, HOLD = 300.0, 3.0
"""A point's prior is so many times as wide as its inverse range, if it shows parallax and if not.

A narrow one keeps whatever bend the chain had. Without one, a camera that only turns drifts off.
"""
AT_INFINITY = 1e-6
FIRST = Effort(60, 3e-4, 1.5e-4, True)


class Rough(NamedTuple):
    """A task after its first adjustment, with its landmarks measured afresh."""

    tracks: Tracks
    tracked: Observations
    cell: Int[np.ndarray, " t"]
    spare: tuple[Observations, Int[np.ndarray, " s"]]
    """The tracks that are too many to adjust, with their cells."""
    scene: Scene
    sigma: Float[np.ndarray, " l"]
    """Of each landmark, about as large as its inverse range."""
    again: Reobserved
    noise: float
    """The median error of a track, in pixels."""
    settled: bool


def roughed(task: Task) -> Rough | None:
    """None means that no two keyframes share a track."""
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
    images = Pyramids([keyframe.image for keyframe in keyframes])
    scene, seen = slackened(scene, np.concatenate(slacks)), task.swept(end_to_end(parts))
    with beside(images.prepare):
        # From a poor focal length this takes dozens of steps, and all that follows relies on it.
        scene, _, error, settled = adjust(scene, seen, prior, 2.0, FIRST, task.solver)
    scene = scene._replace(landmarks=scene.landmarks.take(own))
    scene = slackened(place(_reanchored(scene, sigma)), slacks[0])
    again = reobserve(scene, images, tracked)
    scene = scene._replace(landmarks=scene.landmarks._replace(group=again.block))
    spare, noise = (subset(every, ~chosen), cells[~chosen]), float(np.median(error)) + 1e-3
    return Rough(tracks, tracked, cell, spare, scene, sigma, again, noise, settled)


def slackened(scene: Scene, factor: np.ndarray | float) -> Scene:
    return scene._replace(landmarks=scene.landmarks._replace(sigma=factor * scene.landmarks.sigma))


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
