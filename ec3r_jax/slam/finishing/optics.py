"""What is believed of the camera before an adjustment: one lens, a zoom, or several lenses."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ec3r_jax.geometry.camera import Camera
from ec3r_jax.settings import Params
from ec3r_jax.slam.finishing.weighing import lens_sigmas
from ec3r_jax.slam.mapping.keyframes import Keyframe
from ec3r_jax.slam.state import FOCAL_GUESS
from ec3r_jax.solvers.tiling import OVERCONFIDENCE, Lens, Zoom

FOCAL_SIGMA, TAGGED_SIGMA = 0.3, 0.02
"""Of the logarithm of a focal length that is a guess, and of one that the metadata give."""
USUAL_PIXELS = 0.5
"""The error of a track that the priors are weighed against."""
LOOSE, TIGHT = 0.05, 0.001


class Optics(NamedTuple):
    start: Lens
    prior: Lens
    lenses: Literal["one", "zoom", "several"] = "one"
    """Unless it is one, each keyframe starts from the focal length that it has."""
    slack: float = LOOSE
    """How far a focal length may leave those that it is tied to, beyond where it starts."""

    def is_known(self) -> bool:
        return not self.prior.sigma[0]

    def known_from(self, lens: Lens) -> "Optics":
        return self._replace(start=lens, prior=Lens(lens.mean, 0 * lens.sigma))

    def for_keyframes(self, keyframes: Sequence[Keyframe]) -> tuple[Lens, Lens, Zoom | None]:
        """The start, the prior and the zoom. The lens's own focal length is the first one's."""
        if self.lenses == "one":
            focal = (self.start if is_guess(self.prior) else self.prior).mean[0]
            return self.start, self.prior._replace(mean=np.r_[focal, self.prior.mean[1:]]), None
        focals = np.log([float(keyframe.points.camera.focal) for keyframe in keyframes])
        zoom = focals - focals[0]
        frames = np.array([keyframe.frame for keyframe in keyframes])
        ties = _bends(frames) if self.lenses == "zoom" else _gaps(zoom)
        ties /= (self.slack + 2 * np.abs(ties @ zoom))[:, None]
        start = self.start._replace(mean=np.r_[focals[0], self.start.mean[1:]])
        sigma = np.r_[FOCAL_SIGMA / OVERCONFIDENCE, self.prior.sigma[1:]]
        return start, Lens(np.r_[focals[0], self.prior.mean[1:]], sigma), Zoom(zoom, ties)


def first_optics(
    params: Params, camera: Camera, size: tuple[int, ...], known: bool, tagged: float | None = None
) -> Optics:
    """Wide in focal length and distortion, with the axis near the middle of the image.

    Of a known camera, only the shutter is open.
    """
    sigma = np.array([FOCAL_SIGMA, *lens_sigmas(params)]) / OVERCONFIDENCE
    sigma[3:5] *= max(size)
    if known:
        lens = Lens.around(camera, sigma * (np.arange(6) == 5))
        return Optics(lens, lens)
    if tagged:
        sigma[0] = TAGGED_SIGMA / OVERCONFIDENCE
    prior = Lens.around(Camera.centred(tagged or FOCAL_GUESS * max(size), *size), sigma)
    return Optics(Lens.around(camera, sigma), prior)


def revealed(prior: Lens, found: Lens, noise: float) -> Lens:
    """The prior for the next adjustment, after one whose median error was `noise` pixels.

    A distortion or a shutter within one sigma of none is held: left free, it takes up other errors
    and bends the map. A guess of the focal length has served, and must not hold back sharp tracks.
    """
    hidden = np.abs(found.mean) < OVERCONFIDENCE * found.sigma
    held = np.r_[False, [hidden[1:3].all()] * 2, False, False, hidden[5]]
    mean, sigma = np.where(held, 0, prior.mean), np.where(held, 0, prior.sigma)
    if is_guess(prior):
        mean[0], sigma[0] = found.mean[0], sigma[0] * np.clip(USUAL_PIXELS / noise, 1, 5)
    return Lens(mean, sigma)


def is_guess(prior: Lens) -> bool:
    return bool(OVERCONFIDENCE * prior.sigma[0] > FOCAL_SIGMA / 2)


def _bends(frames: np.ndarray) -> np.ndarray:
    """Rows that give how far each value lies from the line between its neighbours in time."""
    rows, inner = np.zeros((len(frames), len(frames))), np.arange(1, len(frames) - 1)
    share = (frames[inner] - frames[inner - 1]) / (frames[inner + 1] - frames[inner - 1])
    rows[inner, inner - 1], rows[inner, inner], rows[inner, inner + 1] = share - 1, 1, -share
    return rows


def _gaps(zoom: np.ndarray) -> np.ndarray:
    """Rows that give each value's distance from the next smaller one, so that like ones gather."""
    rows, order = np.zeros((len(zoom), len(zoom))), np.argsort(zoom, kind="stable")
    rows[order[1:], order[1:]], rows[order[1:], order[:-1]] = 1, -1
    return rows
