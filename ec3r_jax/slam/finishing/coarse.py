"""The coarse adjustment: of tracks and matches as they came, without those that are held out."""

from dataclasses import replace

import numpy as np

from ec3r_jax.core.weighing import COARSE_PIXELS, HOLD, SLACK
from ec3r_jax.runtime.timing import scope
from ec3r_jax.sfm import depth_priors
from ec3r_jax.sfm.adjustment import AdjustmentInfo, bundle_adjust
from ec3r_jax.sfm.placement import place
from ec3r_jax.sfm.tiling import TILE_CAMERAS
from ec3r_jax.sfm.tracks import Use
from ec3r_jax.sfm.triangulation import KNOWN, in_front, mean_depths, with_sigma
from ec3r_jax.slam.finishing.lens_priors import recentred
from ec3r_jax.slam.finishing.segments import AT_INFINITY, Fit, Segment
from ec3r_jax.slam.finishing.windows import in_windows
from ec3r_jax.solvers.kernels import Loss
from ec3r_jax.solvers.levenberg_marquardt import Termination

MAX_ANCHORED, MAX_POINTS = 1024, 2**18
"""Only so many of the tracks that start in a keyframe are adjusted, and so many in one problem.
The rest are triangulated."""
KERNEL = Loss("cauchy", (COARSE_PIXELS,))
COARSE = Termination(60, 3e-4, 1.5e-4, True)
"""From a poor focal length this takes dozens of steps, and all that follows relies on it."""


@scope("refinement")
def coarsely_adjusted(segment: Segment) -> Segment:
    """With all its points triangulated afresh."""
    found = in_windows(replace(segment, cameras=recentred(segment.cameras)), _adjusted)
    return found.triangulated(segment.tracks)


def affordable(segment: Segment, rows: np.ndarray) -> np.ndarray:
    """Those of these observations that are of the longest tracks."""
    tracks, chosen = segment.tracks, rows.copy()
    chosen &= np.bincount(tracks.point, rows)[tracks.point] > 1
    most = min(MAX_ANCHORED, MAX_POINTS // len(segment.members))
    chosen[chosen] = tracks.take(chosen).compacted().longest(most)
    return chosen


def with_priors(segment: Segment) -> Segment:
    """From points that have just been triangulated."""
    points = segment.landmarks
    if not segment.travels:
        return with_sigma(segment, np.full(len(points), AT_INFINITY))
    width = np.maximum(1 / mean_depths(segment)[points.anchor], points.inverse_range)
    has_parallax = points.inverse_range > KNOWN * points.sigma
    sigma = width * np.where(has_parallax, SLACK, HOLD)
    priors = [segment.footage.keyframes[i].depth_prior for i in segment.members]
    if any(prior is not None for prior in priors) and not segment.cameras.is_spherical():
        segment, taken = depth_priors.ranged(segment, priors)
        sigma = np.where(taken, segment.landmarks.sigma, sigma)
    return with_sigma(segment, sigma)


def fitted(segment: Segment, info: AdjustmentInfo, errors: np.ndarray) -> Segment:
    """An adjusted segment, with what the adjustment says of it."""
    cameras, poses = segment.cameras, segment.world_from_camera.copy()
    poses[:, :3, 3] *= segment.travels
    sigma = {n: float(min(s, cameras.freedom[n].sigma)) for n, s in info.camera_sigma.items()}
    fit = Fit(sigma, float(np.median(errors)) + 1e-3, bool(info.converged))
    return replace(with_sigma(segment, info.inverse_range_sigma), world_from_camera=poses, fit=fit)


def _adjusted(window: Segment) -> Segment | None:
    rows = affordable(window, window.is_usable() & (window.tracks.use == Use.FITTED))
    if not rows.any():
        return None
    tracks = window.tracks.take(rows).compacted().within(TILE_CAMERAS)
    start, solver = (
        place(with_priors(window.triangulated(tracks))),
        window.footage.options.settings.solver,
    )
    found, info = bundle_adjust(start, kernel=KERNEL, termination=COARSE, solver=solver)
    return place(fitted(in_front(found), info, info.errors[tracks.use == Use.FITTED]))
