"""A camera that only turns, or stands still. It has rotations, and neither a path nor a map."""

import cv2
import numpy as np

from ec3r_jax.slam.finishing.polishing import Polisher
from ec3r_jax.slam.finishing.segments import Segment
from ec3r_jax.slam.finishing.tracks import Tracks
from ec3r_jax.slam.mapping.landmarks import reprojection_errors

FLAT_PIXELS = 1.5
"""Rotation is tried only if homographies leave three in four tracks nearer than this."""
TOLERANCE, FLOOR = 1.6, 0.1
"""It is taken if it leaves at most so many times the error that a path does, and so many pixels."""


def if_only_turning(polisher: Polisher, segment: Segment) -> Segment:
    """A refined segment, refined again without travel if that explains its tracks as well."""
    if polisher.must_travel or not (segment.refined and _is_flat(segment)):
        return segment
    afresh = polisher._replace(optics=polisher.optics._replace(start=polisher.optics.prior))
    turning = afresh.refined(segment._replace(travels=False, refined=None))
    return turning if _error(turning) < TOLERANCE * _error(segment) + FLOOR else segment


def _is_flat(segment: Segment) -> bool:
    """From some keyframes to the furthest that still shares a third of their tracks."""
    tracks = Tracks.of(list(segment.keyframes.values()))
    camera = next(iter(segment.keyframes.values())).points.camera
    for first in range(0, len(tracks.track) - 1, len(tracks.track) // 12 + 1):
        same = (tracks.track[first:] == tracks.track[first]) & (tracks.track[first] >= 0)
        last = max(np.flatnonzero(3 * same.sum(1) >= same[0].sum())[-1], 1)
        pair = tracks.pixels[[first, first + last]][:, same[last]]
        straightened = camera.focal * camera.rays(pair)[..., :2]  # The lens may be an invention.
        if pair.shape[1] >= 12 and min(_misfit(*pair), _misfit(*straightened)) > FLAT_PIXELS:
            return False
    return True


def _misfit(a: np.ndarray, b: np.ndarray) -> float:
    if (matrix := cv2.findHomography(a, b, cv2.LMEDS)[0]) is None:
        return np.inf
    error = np.linalg.norm(cv2.perspectiveTransform(a[None], matrix)[0] - b, axis=1)
    return float(np.percentile(error, 75))


def _error(segment: Segment) -> float:
    """In pixels: three in four observations miss by less."""
    assert segment.refined is not None
    scene, seen = segment.refined.scene, segment.refined.observations
    seen = seen._replace(pixels=seen.pixels - scene.lens.mean[5] * seen.sweep)
    errors = reprojection_errors(
        scene.landmarks, seen, scene.camera_from_world, scene.lens.camera()
    )
    return float(np.percentile(errors.clip(max=100), 75))
