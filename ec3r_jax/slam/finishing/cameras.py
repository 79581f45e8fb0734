"""The camera of each image as it came in, from the lens of the working images."""

import numpy as np

from ec3r_jax.geometry.camera import Camera
from ec3r_jax.slam.captures import Calibration
from ec3r_jax.slam.finishing.solving import Finished
from ec3r_jax.slam.frontend.framing import Framing
from ec3r_jax.slam.results import Intrinsics

OBSERVABLE = 0.05
"""The focal length counts as measured when its logarithm's standard deviation is below this."""


def as_given(known: Calibration) -> Intrinsics:
    k1, k2 = (*known.distortion, 0.0, 0.0)[:2]
    return Intrinsics(
        known.width, known.height, known.fx, known.fy, known.cx, known.cy, k1, k2, True
    )


def of_frames(finished: Finished, first: tuple[int, int]) -> list[Intrinsics]:
    """A frame without a pose gets the focal length of the largest segment around that time."""
    footage, camera = finished.footage, finished.lens.camera()
    frames = np.arange(len(footage.history.times))
    focals = np.full(len(frames), camera.focal)
    if finished.optics.lenses != "one":
        focals = finished.segments[0].focals(frames, finished.optics)
        for segment in finished.segments[1:]:
            focals[list(segment.frames)] = segment.focals(
                np.array(list(segment.frames)), finished.optics
            )
    keys = list(zip(footage.history.framing_of(frames, Framing(*first)), focals, strict=True))
    observable = finished.focal_sigma < OBSERVABLE
    made = {
        (framing, focal): _intrinsics(
            camera._replace(focal=focal), framing, footage.size(), observable
        )
        for framing, focal in dict.fromkeys(keys)
    }
    return [made[key] for key in keys]


def _intrinsics(
    camera: Camera, framing: Framing, frame: tuple[int, int], observable: bool
) -> Intrinsics:
    inner, size = np.array(framing.inner(frame)), np.array(framing[:2])
    centre = np.asarray(camera.centre, float) + 0.5 - (frame - inner) / 2
    if framing.is_turned(frame):
        inner, centre = inner[::-1], np.array([inner[1] - centre[1], centre[0]])
    fx, fy = (float(camera.focal) * size / inner).tolist()
    cx, cy = (centre * size / inner - 0.5).tolist()
    k1, k2 = camera.radial.tolist()
    return Intrinsics(framing.width, framing.height, fx, fy, cx, cy, k1, k2, observable)
