"""An equidistant lens, too wide for a polynomial on the image plane, is turned into a pinhole."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float
from pyrsistent import pvector

from ec3r_jax.arrays import Bulk, Lazy
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.slam.captures import Calibration
from ec3r_jax.slam.finishing.footage import Footage
from ec3r_jax.slam.frontend import shutter
from ec3r_jax.slam.frontend.history import History, packed
from ec3r_jax.slam.frontend.rectification import (
    distorted,
    working_depth,
    working_image,
    working_mask,
    working_pinhole,
)
from ec3r_jax.slam.mapping.keyframes import Keyframe

RECOIL = -2.0
"""A fisheye's centre that is off looks like a turn, which overshoots: the pinhole's principal point
moves further the same way, by about a third of the error."""
MARGIN = 4
"""A track that comes nearer than this to the pinhole's border is dropped there."""


def might_be(camera: Camera) -> bool:
    """Whether it is wide, and draws its corners in."""
    return bool(np.hypot(*camera.centre) > camera.focal and camera.radial[0] < -0.1)


def fitted(camera: Camera, size: tuple[int, int], through: Calibration | None) -> Calibration:
    """The fisheye that agrees with a camera, whose images may be another fisheye's, unbent."""
    grid = np.stack(np.meshgrid(*(np.linspace(0, side - 1, 17) for side in size)), -1).reshape(
        -1, 2
    )
    plane, pixels = camera.rays(grid)[:, :2], np.vstack([camera.centre, grid])
    if through:
        pixels = distorted(through, pinhole(through).rays(pixels)[:, :2])
    angle, radius = np.arctan(np.hypot(*plane.T)), np.hypot(*(pixels[1:] - pixels[0]).T)
    trusted = angle < np.radians(60 if through else 40)
    powers = angle[trusted, None] ** np.array([1, 3] if through else [1])
    focal, *rest = np.linalg.lstsq(powers, radius[trusted], rcond=None)[0].tolist()
    coefficients = (*(k / focal for k in rest), 0.0, 0.0, 0.0, 0.0)[:4]
    centre = (np.array(size) - 1) / 2
    if through:
        centre = (through.cx, through.cy) + RECOIL * (pixels[0] - (through.cx, through.cy))
    x, y = centre.tolist()
    return Calibration(*size, focal, focal, x, y, coefficients, "fisheye")


def pinhole(lens: Calibration) -> Camera:
    found = working_pinhole(lens)
    return Camera.on_host(found.fx, [found.cx, found.cy], [0, 0])


def unbent_footage(footage: Footage, lens: Calibration) -> Footage:
    """Its images and its frames' points are unbent when they are read."""
    history = footage.history
    points = (
        Lazy(own.shape, partial(_unbent_frame, history, index, lens))
        for index, own in enumerate(history.points)
    )
    history = replace(history, points=pvector(points))
    velocity = shutter.image_velocity(history.frames(), np.array(history.times))
    keyframes = [unbent(keyframe, lens) for keyframe in footage.keyframes]
    return Footage(history, keyframes, footage.links, velocity, lens)


def unbent(keyframe: Keyframe, lens: Calibration) -> Keyframe:
    pixels, track = _unbent_points(keyframe.points.pixels, keyframe.points.track, lens)
    points = keyframe.points._replace(camera=pinhole(lens), pixels=pixels, track=track)
    size = lens.width, lens.height

    def lazily(array: Bulk | None, change: partial) -> Any:
        if array is None:
            return None
        shape = keyframe.image.shape[: len(array.shape)]
        return Lazy(shape, lambda: change(np.asarray(array)))

    return replace(
        keyframe,
        points=points._replace(confidence=points.confidence * (track >= 0)),
        image=lazily(keyframe.image, partial(working_image, calibration=lens)),
        mask=lazily(keyframe.mask, partial(working_mask, size=size, calibration=lens)),
        depth=lazily(keyframe.depth, partial(working_depth, calibration=lens)),
        confidence=lazily(keyframe.confidence, partial(working_depth, calibration=lens)),
    )


def _unbent_frame(history: History, index: int, lens: Calibration) -> np.ndarray:
    frame = history.frame(index)
    pixels, track = _unbent_points(frame.pixels, frame.track, lens)
    return packed(frame._replace(pixels=pixels, track=track))


def _unbent_points(
    pixels: Float[np.ndarray, "k 2"], track: np.ndarray, lens: Calibration
) -> tuple[np.ndarray, np.ndarray]:
    camera, offset = pinhole(lens), pixels - (lens.cx, lens.cy)
    angles = np.linspace(0, np.radians(70), 512)
    radii = lens.fx * (angles + lens.distortion[0] * angles**3)
    radius = np.hypot(*offset.T)[:, None] + 1e-9
    moved = camera.centre + camera.focal * offset / radius * np.tan(
        np.interp(radius, radii, angles)
    )
    inside = ((moved >= MARGIN) & (moved < np.array([lens.width, lens.height]) - MARGIN)).all(1)
    return np.where(inside[:, None], moved, 0).astype(np.float32), np.where(inside, track, -1)
