"""Richer models of the camera, and a cheap test of which are worth a trial."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ec3r_jax.sfm.cameras import OVERCONFIDENCE, CameraModel, Freedom
from ec3r_jax.sfm.covariance import Posterior, motion_prior
from ec3r_jax.slam.finishing.lens_priors import FOCAL_SIGMA, is_guess, varying_focal
from ec3r_jax.slam.finishing.segments import Segment

LOG = logging.getLogger(__name__)
UNMEASURED = 1.0, 0.3
"""What is known of a step, as a share of a usual one, and of a turn, without images or sensors."""
_PROMISES = WeakKeyDictionary[Segment, dict[str, float]]()
"""Several candidates ask for those of one segment."""


def promising(segment: Segment) -> dict[str, CameraModel]:
    """By name, the likeliest first."""
    if not (gains := promises(segment)):
        return {}
    footage, models = segment.footage, dict(_richer(segment))
    if footage.is_mixed() and "lenses" in gains:
        gains["lenses"] = np.inf

    ranked = sorted(gains, key=lambda name: -gains[name] / _terms(models[name], segment))
    found = {n: models[n] for n in ranked if gains[n] > footage.options.selection.min_gain}
    return {"fisheye": _as_fisheye(segment.cameras)} | found if _may_be_fisheye(segment) else found


def shown_by_patches(fine: Segment, coarse: Segment) -> CameraModel | None:
    """The likeliest richer cameras for `coarse`, if its fine adjustment still pulls for them."""
    models, gains = dict(_richer(coarse)), promises(fine)
    worth = {name: gains.get(name, 0) / _terms(own, coarse) for name, own in models.items()}
    best = max(worth, key=worth.__getitem__)
    return models[best] if worth[best] > coarse.footage.options.selection.min_fine_gain else None


def _terms(cameras: CameraModel, segment: Segment) -> int:
    """Models stand in for each other, so one with a single new unknown counts double."""
    freed = [f for n, f in cameras.freedom.items() if f != segment.cameras.freedom.get(n)]
    return 1 + (len(freed) > 1 or any(f.varies() for f in freed))


def promises(segment: Segment) -> dict[str, float]:
    """A score test: the share of the squared error that each richer model would remove, to first
    order and beyond what so many more unknowns remove by chance."""
    if segment not in _PROMISES:
        _PROMISES[segment] = _score_tests(segment)
    return dict(_PROMISES[segment])


def _score_tests(segment: Segment) -> dict[str, float]:
    footage, cameras = segment.footage, segment.cameras
    if len(cameras) < 4 or footage.cameras.is_fixed("focal") or not (system := segment.linearised):
        return {}
    motion = motion_prior(segment.world_from_camera, *UNMEASURED, segment.ordered)
    gradient = system.gradient()

    def gain(lens: CameraModel) -> float:
        posterior = Posterior(system, lens, motion)
        chance = posterior.basis.shape[1] * system.noise**2
        return float(-gradient @ posterior.steps(gradient) - chance) / (system.cost + 1e-9)

    models, present = dict(_richer(segment)), gain(cameras)
    more = {name: len(lens.varying()) - len(cameras.varying()) for name, lens in models.items()}
    gains = {name: (gain(lens) - present) / max(more[name], 1) for name, lens in models.items()}
    LOG.debug("gains of other cameras: %s", {name: round(float(g), 3) for name, g in gains.items()})
    return gains


def family(cameras: CameraModel) -> object:
    """Equal for models that differ only in their values."""
    return cameras.kind, cameras.varying(), cameras.is_fixed("aspect"), cameras.freedom["cx"].sigma


def _richer(segment: Segment) -> Iterator[tuple[str, CameraModel]]:
    """A view's camera may vary, or its images may be rectified, but not both."""
    cameras, footage, count = segment.cameras, segment.footage, len(segment.cameras)
    wide = 0.25 * max(footage.size()) / OVERCONFIDENCE
    if cameras.is_fixed("aspect") and not cameras.varying() and not footage.is_mixed():
        yield "aspect", cameras.freed(aspect=Freedom("shared", 0.3 / OVERCONFIDENCE))
    if not is_guess(cameras):
        yield "untagged", cameras.freed(focal=Freedom("shared", FOCAL_SIGMA / OVERCONFIDENCE))
    if cameras.freedom["cx"].sigma < wide:
        yield "crop", cameras.freed(cx=Freedom("shared", wide), cy=Freedom("shared", wide))
    if cameras.is_simple() and cameras.freedom["focal"].sharing not in ("image", "smooth"):
        yield "lenses", cameras.freed(focal=varying_focal("image", count))
        if segment.ordered and not footage.is_mixed():
            yield "zoom", cameras.freed(focal=varying_focal("smooth", count))
    if cameras.is_simple() and "cx" not in cameras.varying():
        yield "stabiliser", cameras.freed(cx=Freedom("image", wide), cy=Freedom("image", wide))


def _may_be_fisheye(segment: Segment) -> bool:
    """Whether it is wide, and draws its corners in."""
    cameras, camera = segment.cameras, segment.cameras.pinhole(-1)
    is_plain = (
        cameras.kind == "pinhole" and not cameras.varying() and not segment.footage.is_mixed()
    )
    return bool(is_plain and np.hypot(*camera.centre) > camera.focal and camera.radial[0] < -0.1)


def _as_fisheye(cameras: CameraModel) -> CameraModel:
    """The equidistant lens that agrees with a pinhole near its axis."""
    angles = np.linspace(0, np.radians(40), 16)
    rays = np.c_[np.sin(angles), 0 * angles, np.cos(angles)]
    radii = cameras.project(rays, -1)[:, 0] - cameras["cx"][-1]
    focal = np.log(angles @ radii / (angles @ angles))
    return replace(cameras, kind="equidistant").with_values(focal=focal, k1=0.0, k2=0.0)
