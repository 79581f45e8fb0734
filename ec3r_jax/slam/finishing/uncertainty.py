"""How far the path could be from where it is, by several kinds of evidence."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from ec3r_jax.sfm.cameras import OVERCONFIDENCE, CameraModel, Freedom
from ec3r_jax.sfm.covariance import WIDTH, Linearised, Posterior, by_centres, motion_prior
from ec3r_jax.sfm.lines import of_lines
from ec3r_jax.sfm.scale import OPEN, looped_across
from ec3r_jax.sfm.triangulation import mean_depths
from ec3r_jax.slam.finishing.lens_models import UNMEASURED
from ec3r_jax.slam.finishing.segments import Segment

SAMPLES = 24
FITTED_EXTENT = 8.0
"""In depths of the scene. The growth with a path's extent ends at the longest of the fit."""
FINEST = 0.05
"""In pixels. A smaller error only shows that few points have more than two views."""
PLIANT = 0.005, 3.0
"""A lens that differs between images takes up much of any misfit. So beyond this relative error,
what is left counts for more, up to this factor."""
MEASURED = 0.03, 0.01
"""What a sensor knows of a step, as a share of a usual one, and of a turn."""


class Evidence(NamedTuple):
    """Each kind draws paths that the truth might be, as moves of the keyframes' centres."""

    noise: Float[np.ndarray, "n 3 s"]
    """The posterior of the adjustment."""
    bend: Float[np.ndarray, "n 3 s"]
    """The same, times the square of the path's extent: small biases add up along it."""
    misfit: Float[np.ndarray, "n 3 s"]
    """What is left in the residuals, with a random sign for each group of tracks."""
    rival: Float[np.ndarray, "n 3 s"]
    """Where a camera with every term free would take the path."""
    tracks: Float[np.ndarray, "n 3 s"]
    """Where the tracks put it before their patches were aligned."""
    shutter: Float[np.ndarray, "n 3 s"]
    """A random error in each image's correction of the rolling shutter."""
    unseen: Float[np.ndarray, "n 3 s"]
    """A focal length that the motion hardly shows, the scale after a turn on the spot or a weak
    link, and the first step of an adjustment that was left out."""


FACTORS = Evidence(*np.array([1.1, 0.3, 0.7, 0.05, 0.2, 0.5, 1.0]))
"""On each kind. experiments/verdict.py fits them."""


class Uncertainty(NamedTuple):
    sigma: Float[np.ndarray, " m"]
    """Of each keyframe's position, once the whole path has been aligned by a similarity."""
    drift: float
    """Of the logarithm of the scale at one end of the path, against that at the other."""


def uncertainty(segment: Segment, focal_doubt: float) -> Uncertainty:
    centres = segment.world_from_camera[:, :3, 3]
    if not (found := evidence(segment, focal_doubt)):
        return Uncertainty(np.full(len(centres), np.sqrt(centres.var(0).sum())), 0.0)
    pairs = zip(FACTORS, found, strict=True)
    moves = np.concatenate([factor * own / own.shape[2] ** 0.5 for factor, own in pairs], 2)
    third = max(len(centres) // 3, 2)
    early, late = (
        aligned(centres[end], moves[end])[1] for end in (slice(third), slice(-third, None))
    )
    sigma = np.sqrt(np.sum(aligned(centres, moves)[0] ** 2, (1, 2)))
    if segment.cameras.varying():
        relative = np.sqrt(np.mean(sigma**2) / (centres.var(0).sum() + 1e-30))
        sigma *= np.clip(relative / PLIANT[0], 1, PLIANT[1])
    return Uncertainty(sigma, float(np.linalg.norm(early - late)))


def evidence(segment: Segment, focal_doubt: float) -> Evidence | None:
    """`focal_doubt` is a further error of the focal length's logarithm, which no fit can undo."""
    centres, system, cameras = (
        segment.world_from_camera[:, :3, 3],
        segment.linearised,
        segment.cameras,
    )
    if system is None:
        return None
    posterior, random = posterior_of(segment, system), np.random.default_rng(0)

    def moves(steps: np.ndarray) -> np.ndarray:
        return steps[: WIDTH * len(centres)].reshape(len(centres), WIDTH, -1)[:, :3]

    noise = max(system.noise, FINEST) * moves(posterior.samples(SAMPLES, random))
    extent = 0 if segment.metric else centres.var(0).sum() / np.median(mean_depths(segment)) ** 2
    signs = random.choice([-1.0, 1.0], (system.pulls.shape[1], SAMPLES))
    freest, gradient = replace(segment, cameras=_freest(segment)), system.gradient()
    readouts = cameras["readout"][:, None] * random.normal(size=(len(centres), SAMPLES))
    unseen = [
        sigma * turn.grown(centres, turn.far_side(segment)) for turn, sigma in segment.turns.items()
    ]
    unseen += _beyond_weak_links(segment)
    if focal_doubt and not cameras.is_fixed("focal"):
        columns = system.column("focal")
        along = posterior.steps(np.isin(np.arange(len(gradient)), columns).astype(float))
        unseen.append(focal_doubt * moves(along)[..., 0] / along[columns].mean())
    if not segment.fit:
        unseen.append(moves(posterior.steps(gradient))[..., 0])
    coarse = segment.fit.coarse if segment.fit else None
    coarse = centres if coarse is None or coarse.shape != centres.shape else coarse
    return Evidence(
        noise,
        noise * min(extent, FITTED_EXTENT**2),
        moves(posterior.steps(system.pulls @ signs)),
        moves(posterior_of(freest, system).steps(gradient) - posterior.steps(gradient)),
        (laid_on(coarse, centres) - centres)[..., None],
        moves(posterior.steps(system.hessian[:, system.column("readout")] @ readouts)),
        np.stack(unseen or [0 * centres], 2) * len(unseen) ** 0.5,
    )


def _beyond_weak_links(segment: Segment) -> list[Float[np.ndarray, "n 3"]]:
    """So few points are mostly on edges or wrong, and carry no scale, whatever their posterior."""
    centres, is_weak = segment.world_from_camera[:, :3, 3], segment.score.weak[segment.members]
    for factor in segment.factors:
        if factor.sets != "nothing" or of_lines([factor]):
            is_weak[factor.keyframes] = False
    rows, least = np.arange(len(centres))[:, None], segment.footage.options.selection.min_support
    firsts = np.flatnonzero(is_weak & ~np.r_[True, is_weak[:-1]])
    firsts = firsts[looped_across(segment, firsts) < least] if len(firsts) else firsts
    return [OPEN * (centres - centres[row]) * (rows > row) for row in firsts]


def posterior_of(segment: Segment, system: Linearised) -> Posterior:
    """For a noise of one pixel. The scale is held through the turns that have their own doubt."""
    poses, noise = segment.world_from_camera, max(system.noise, FINEST)
    motion = noise * motion_prior(
        poses, *(MEASURED if segment.metric else UNMEASURED), segment.ordered
    )
    held = (1e3 * by_centres(turn.slope(poses[:, :3, 3]))[None] for turn in segment.turns)
    rows = sparse.vstack([motion, *map(sparse.csr_array, held)])
    return Posterior(system, segment.cameras, rows, OVERCONFIDENCE / noise)


def aligned(
    centres: Float[np.ndarray, "m 3"], moves: Float[np.ndarray, "m 3 s"]
) -> tuple[Float[np.ndarray, "m 3 s"], Float[np.ndarray, " s"]]:
    """What no small similarity explains of each sample, and that similarity's change of scale."""
    arms, eye = centres - centres.mean(0), np.broadcast_to(np.eye(3), (len(centres), 3, 3))
    basis = np.dstack([arms[..., None], eye, np.cross(eye, arms[:, None]).mT]).reshape(-1, 7)
    rows = moves.reshape(len(basis), -1)
    fitted = np.linalg.lstsq(basis, rows, rcond=1e-9)[0]
    return (rows - basis @ fitted).reshape(moves.shape), fitted[0]


def laid_on(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """By the similarity that fits best."""
    ours, theirs = points - points.mean(0), others - others.mean(0)
    u, singular, vt = np.linalg.svd(ours.T @ theirs)
    return ours @ u @ vt * singular.sum() / (np.sum(ours**2) + 1e-30) + others.mean(0)


def _freest(segment: Segment) -> CameraModel:
    """Each image's terms may leave the model's by a little. A camera that was given stays."""
    cameras = segment.cameras
    if segment.footage.cameras.is_fixed("focal"):
        return cameras
    centre = Freedom("image", 0.01 * cameras.size.max())
    wider = {"focal": Freedom("image", 0.01), "cx": centre, "cy": centre}
    wider |= dict.fromkeys(("aspect", "k1", "k2"), Freedom("shared", 0.02))
    return cameras.freed(**{n: f for n, f in wider.items() if n not in cameras.varying()})
