"""How far the path could be from where it is, given the noise of its tracks and of its lens."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

from ec3r_jax.slam.finishing.footage import Footage
from ec3r_jax.slam.finishing.linearised import WIDTH, linearised, motion_prior
from ec3r_jax.slam.finishing.optics import Optics
from ec3r_jax.slam.finishing.segments import Segment
from ec3r_jax.slam.finishing.task import usual_depths_of
from ec3r_jax.solvers.tiling import OVERCONFIDENCE

SAMPLES = 24
NOISE, BEND, SHUTTER = 1.7, 0.6, 0.45
"""Factors on the error that noise gives, on its growth with the square of the path's extent in
units of depth, and on the rolling shutter's correction. docs/results.md has their fit."""
FITTED_EXTENT = 8.0
"""The growth ends at the longest path of that fit."""
FINEST = 0.1
"""In pixels. A smaller median error only shows that few points have more than two views."""
UNMEASURED, MEASURED = (1.0, 0.3), (0.03, 0.01)
"""What is known of a step and a turn without the images: without a sensor, and with one."""


class Uncertainty(NamedTuple):
    sigma: Float[np.ndarray, " m"]
    """Of each keyframe's position, once the whole path has been aligned by a similarity."""
    drift: float
    """Of the logarithm of the scale at one end of the path, against that at the other."""


def uncertainty(
    footage: Footage, segment: Segment, optics: Optics, focal_doubt: float
) -> Uncertainty:
    """From paths that are drawn from the posterior of the linearised adjustment.

    `focal_doubt` is a further error of the focal length's logarithm, which the fit cannot undo.
    """
    keyframes = list(segment.keyframes.values())
    centres = np.stack([keyframe.node_from_camera[:3, 3] for keyframe in keyframes])
    centres -= centres.mean(0)
    system = linearised(footage, segment) if len(keyframes) > 1 else None
    if system is None:
        return Uncertainty(np.full(len(keyframes), np.sqrt(centres.var(0).sum())), 0.0)
    zoom = 0.05 if optics.lenses != "one" else 1e-6
    own = np.tile([np.inf] * 6 + [zoom], len(keyframes))
    sigma = np.r_[own, np.maximum(OVERCONFIDENCE * optics.prior.sigma[:5], 1e-6)]
    motion = motion_prior(keyframes, *(MEASURED if segment.metric else UNMEASURED))
    prior = sparse.vstack([motion, sparse.diags_array(1 / sigma)])

    noise, random = max(system.noise(), 0.02), np.random.default_rng(0)
    pull = system.pulls(random.normal(size=(len(system.residual), SAMPLES)).T)
    pull = pull / noise + prior.T @ random.normal(size=(prior.shape[0], SAMPLES))
    shakes = random.normal(size=(len(keyframes), SAMPLES)).T
    jolts = system.pulls(system.smear * shake[system.keyframe] for shake in shakes) / noise**2
    by_focal = np.arange(len(sigma)) == len(own)
    steps = solved(system.information() / noise**2 + prior.T @ prior, np.c_[pull, jolts, by_focal])

    extent = (
        0 if segment.metric else centres.var(0).sum() / np.median(usual_depths_of(keyframes)) ** 2
    )
    sharpness = max(segment.refined.noise, FINEST) / max(noise, FINEST) if segment.refined else 1.0
    of_noise = NOISE * sharpness * (1 + BEND * min(extent, FITTED_EXTENT**2)) * steps[:, :SAMPLES]
    of_focal = focal_doubt * steps[:, -1:] / steps[len(own), -1] * (-1) ** np.arange(SAMPLES)
    steps = of_noise + SHUTTER * steps[:, SAMPLES:-1] + of_focal
    moves = steps[: len(own)].reshape(-1, WIDTH, SAMPLES)[:, :3]
    third = max(len(centres) // 3, 2)
    scales = [_aligned(centres[end], moves[end])[1] for end in (slice(third), slice(-third, None))]
    errors = _aligned(centres, moves)[0]
    return Uncertainty(np.sqrt(np.sum(errors**2, 1).mean(1)), float(np.std(np.subtract(*scales))))


def solved(information: sparse.sparray, right: np.ndarray) -> np.ndarray:
    scale = sparse.diags_array(information.diagonal().clip(1e-12) ** -0.5)
    balanced = scale @ information @ scale + 1e-13 * sparse.eye_array(len(right))
    options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return scale @ splu(balanced.tocsc(), "MMD_AT_PLUS_A", **options).solve(scale @ right)


def _aligned(
    centres: Float[np.ndarray, "m 3"], moves: Float[np.ndarray, "m 3 s"]
) -> tuple[Float[np.ndarray, "m 3 s"], Float[np.ndarray, " s"]]:
    """What no small similarity explains of each sample, and that similarity's change of scale."""
    arms, eye = centres - centres.mean(0), np.broadcast_to(np.eye(3), (len(centres), 3, 3))
    basis = np.concatenate([arms[..., None], eye, np.cross(eye, arms[:, None]).mT], 2).reshape(
        -1, 7
    )
    rows = moves.reshape(len(basis), -1)
    fitted = np.linalg.lstsq(basis, rows, rcond=1e-9)[0]
    return (rows - basis @ fitted).reshape(moves.shape), fitted[0]
