"""Tries other models of the camera, where a cheap test says that one might do better.

A trial leaves some tracks out, and its model is taken only if it explains those clearly better.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ec3r_jax.errors import Ec3rError
from ec3r_jax.slam.finishing import fisheye
from ec3r_jax.slam.finishing.footage import Footage
from ec3r_jax.slam.finishing.linearised import WIDTH, linearised, motion_prior
from ec3r_jax.slam.finishing.optics import LOOSE, TIGHT, first_optics
from ec3r_jax.slam.finishing.polishing import Polisher
from ec3r_jax.slam.finishing.segments import Segment
from ec3r_jax.slam.finishing.task import is_held_out, usual_depths_of
from ec3r_jax.slam.finishing.tracks import Tracks
from ec3r_jax.slam.finishing.uncertainty import UNMEASURED, solved
from ec3r_jax.slam.frontend.rectification import distorted
from ec3r_jax.slam.mapping.landmarks import first_rows, measure_tracks
from ec3r_jax.solvers.tiling import OVERCONFIDENCE
from ec3r_jax.timing import scope

ZOOM_BETTER, FISHEYE_BETTER = 0.93, 0.8
"""A model must bring the error of the tracks that were left out down to this share. A fisheye has
to gain more, since it costs the rim of the image."""
ZOOM_GAIN = 0.025
"""A zoom is tried if it would lower the squared error by this share, to first order."""
FISHEYE_ROUNDS = 3

Choice = tuple[Polisher, list[Segment]]


@scope("checking")
def is_strained(polisher: Polisher, segment: Segment) -> bool:
    """Whether the tracks pull for other focal lengths: the lens zooms, or is in a false minimum."""
    optics = polisher.optics
    is_open = optics.lenses == "one" and not optics.is_known()
    return is_open and zoom_gain(polisher, segment) > ZOOM_GAIN


def best(polisher: Polisher, segments: list[Segment], strained: bool) -> Choice:
    """The first segment decides. All come back refined."""
    choice = polisher, segments
    if polisher.optics.is_known() or not segments[0].refined:
        return choice
    camera, footage = segments[0].refined.scene.lens.camera(), polisher.footage
    if polisher.optics.lenses != "one":
        return _zooming(polisher, segments[0], segments[1:])
    if fisheye.might_be(camera) and not footage.fisheye and not footage.is_mixed():
        return _as_fisheye(*choice) or choice
    return (_with_zoom(*choice) if strained or footage.is_mixed() else None) or choice


def held_out_error(footage: Footage, segment: Segment, track: np.ndarray) -> float:
    """A robust mean, in pixels of the input, over those of `track` that a trial leaves out."""
    keyframes = list(segment.keyframes.values())
    tracks, camera = Tracks.of(keyframes), keyframes[0].points.camera
    seen = tracks._replace(track=track).only(is_held_out(track)).pieces()[0]
    if len(seen.frame) < 50:
        return 1.0
    seen = seen._replace(pixels=segment.steadied(footage, seen.frame, seen.pixels))
    poses = np.stack([keyframe.node_from_camera for keyframe in keyframes])
    found = measure_tracks(poses, camera, seen, usual_depths_of(keyframes))
    local = found.take(seen.landmark).seen_from(np.linalg.inv(poses)[seen.frame])
    ends = np.stack([camera.project(local), seen.pixels])
    if footage.fisheye:
        ends = distorted(footage.fisheye, fisheye.pinhole(footage.fisheye).rays(ends)[..., :2])
    zoom = np.array([k.points.camera.focal / camera.focal for k in keyframes])[seen.frame]
    error = np.delete(np.linalg.norm(ends[0] - ends[1], axis=1) * zoom, first_rows(seen))
    return float(np.exp(np.mean(np.log(error.clip(0.05, 10)))))


def zoom_gain(polisher: Polisher, segment: Segment) -> float:
    """A score test: the share of the squared error that a focal length for each keyframe would
    remove, beyond what so many more unknowns remove by chance."""
    keyframes, system = list(segment.keyframes.values()), linearised(polisher.footage, segment)
    if system is None or len(keyframes) < 4:
        return 0.0
    left, noise = system.left(system.residual), system.noise()
    gradient, motion = system.cameras.T @ left, motion_prior(keyframes, *UNMEASURED)
    information = system.information() + noise**2 * (motion.T @ motion)
    lens = np.maximum(OVERCONFIDENCE * polisher.optics.prior.sigma[:5], 1e-6)

    def gain(zoom: float) -> float:
        sigma = np.r_[np.tile([np.inf] * (WIDTH - 1) + [zoom], len(keyframes)), lens]
        return gradient @ solved(information + sparse.diags_array((noise / sigma) ** 2), gradient)

    return (gain(0.3) - gain(1e-6) - len(keyframes) * noise**2) / (left @ system.residual + 1e-9)


def _error_ratio(old: tuple[Footage, Segment], new: tuple[Footage, Segment]) -> float:
    track = Tracks.of(list(new[1].keyframes.values())).track
    return held_out_error(*new, track) / held_out_error(*old, track)


def _with_zoom(polisher: Polisher, segments: list[Segment]) -> Choice | None:
    apart = polisher.footage.is_photos() or polisher.footage.is_mixed()
    optics = polisher.optics._replace(lenses="several" if apart else "zoom", slack=LOOSE)
    other = polisher._replace(optics=optics)
    trial = other.refined(segments[0], is_trial=True)
    if _error_ratio((polisher.footage, segments[0]), (other.footage, trial)) > ZOOM_BETTER:
        return None
    return _zooming(other, trial, segments[1:])


def _zooming(polisher: Polisher, first: Segment, others: list[Segment]) -> Choice:
    """Focal lengths that have come out alike, or in a line, are now held so."""
    others = [polisher.refined(segment) for segment in others]
    polisher = polisher._replace(optics=polisher.optics._replace(slack=TIGHT))
    return polisher, [polisher.refined(first), *others]


def _as_fisheye(polisher: Polisher, segments: list[Segment]) -> Choice | None:
    """What distortion is left after each round corrects the lens for the next."""
    footage, lens, latest = polisher.footage, None, segments[0]

    def unbent(segment: Segment, posed: Segment) -> Segment:
        assert lens is not None
        keyframes = {
            i: replace(
                fisheye.unbent(k, lens), node_from_camera=posed.keyframes[i].node_from_camera
            )
            for i, k in segment.keyframes.items()
        }
        return segment._replace(keyframes=keyframes, refined=None)

    for number in range(FISHEYE_ROUNDS + 1):
        camera = next(iter(latest.keyframes.values())).points.camera
        try:
            lens = fisheye.fitted(camera, footage.size(), lens)
            optics = first_optics(
                polisher.params, fisheye.pinhole(lens), footage.size(), number == FISHEYE_ROUNDS
            )
        except Ec3rError:  # No real lens has these coefficients.
            return None
        other = polisher._replace(footage=fisheye.unbent_footage(footage, lens), optics=optics)
        latest = other.refined(unbent(segments[0], latest), is_trial=number < FISHEYE_ROUNDS)
        rivals = (footage, segments[0]), (other.footage, latest)
        if number == 1 and _error_ratio(*rivals) > FISHEYE_BETTER:
            return None
    return other, other.all_refined([latest, *(unbent(s, s) for s in segments[1:])])
