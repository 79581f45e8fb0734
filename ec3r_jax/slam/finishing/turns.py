"""The scale on the far side of each turn on the spot."""

from dataclasses import replace

import numpy as np

from ec3r_jax.sfm import scale
from ec3r_jax.sfm.covariance import by_centres
from ec3r_jax.sfm.lines import of_lines
from ec3r_jax.sfm.scale import OPEN
from ec3r_jax.slam.finishing.refinement import finely_adjusted
from ec3r_jax.slam.finishing.segments import Segment
from ec3r_jax.slam.finishing.uncertainty import posterior_of
from ec3r_jax.solvers.factors import prepared

CARRIED, FEIGNED = 0.021, 0.03
"""Tracks that leave the scale as certain as the first have carried it themselves. Noise alone can
feign the parallax for the second."""
MIN_LEAD = 1.5
"""Planes decide if their best fit has this lead, or confirms the present scale."""
SMALL = 0.006, 0.015
"""A smaller change is not made: at first, and when the planes are asked again."""
KEPT = 0.97
"""A change that leaves a smaller share of the consensus has torn a loop, and is taken back."""
VOTED = 0.03
"""The standard deviation of the scale's logarithm, if the planes decide at a lead of 1."""


def with_scale_carried(segment: Segment, coarse: Segment, recorded: bool) -> Segment:
    """Of a finely adjusted segment. It is adjusted again from `coarse` if its scale changes.

    Patches are sought where a model expects them, and so confirm any scale. Only the coarse
    adjustment's tracks can tell whether a turn has carried it.
    """
    lines = of_lines(segment.factors)
    if not (segment.travels and segment.ordered) or len(segment.factors) > len(lines):
        return segment
    turns, drawn = scale.turns(segment), scale.drawn_in(segment)
    if not ((turns or drawn) and (system := coarse.linearised)):
        return segment
    posterior, centres = posterior_of(coarse, system), coarse.world_from_camera[:, :3, 3]
    slopes = {turn: by_centres(turn.slope(centres)) for turn in turns}
    sigmas = {t: abs(s @ posterior.steps(s)) ** 0.5 * system.noise for t, s in slopes.items()}
    sigmas = {turn: sigma for turn, sigma in sigmas.items() if sigma > CARRIED}
    turns = scale.widened(list(sigmas), segment)
    shares = np.interp([*sigmas.values()], (CARRIED, FEIGNED), (CARRIED / OPEN, 1)).tolist()
    unsure = dict(zip(turns, shares, strict=True))
    moved, kept = (segment.at_poses(drawn[0]), [drawn[1]]) if drawn else (segment, [])
    for small in SMALL:
        votes = {turn: _voted(segment, turn, unsure[turn]) for turn in turns}
        for turn, (change, _) in votes.items():
            moved = _grown(moved, turn, change) if abs(change) > small else moved
        if moved is segment:
            break
        held = [scale.holding(turns, moved.world_from_camera[:, :3, 3])] if turns else []
        factors = (*(prepared(factor, len(centres)) for factor in held + kept), *lines)
        start = replace(moved.triangulated(coarse.tracks), factors=factors, frames={})
        moved = finely_adjusted(start, recorded)
        if moved.score.consensus < KEPT * segment.score.consensus:
            return replace(segment, turns={turn: OPEN * unsure[turn] for turn in turns})
        segment = moved
    return replace(segment, turns={turn: doubt for turn, (_, doubt) in votes.items()})


def _voted(segment: Segment, turn: scale.Turn, unsure: float) -> tuple[float, float]:
    """The logarithm by which all that follows should grow, and its standard deviation.

    `unsure` runs from 0 to 1, as the tracks say less.
    """
    vote = scale.vote(segment, turn)
    if vote and (vote.lead > MIN_LEAD or abs(vote.log_scale) < VOTED):
        rivals = OPEN / max(vote.lead, 2) ** 3
        return vote.log_scale, float(np.hypot(VOTED / vote.lead**0.5, rivals))
    widest = max(OPEN, np.expm1(abs(vote.log_scale))) if vote else OPEN
    return scale.pace(segment, turn), float(unsure * widest)


def _grown(segment: Segment, turn: scale.Turn, change: float) -> Segment:
    poses, factor = segment.world_from_camera.copy(), np.exp(change)
    far_side = turn.far_side(segment)
    poses[:, :3, 3] += (factor - 1) * turn.grown(poses[:, :3, 3], far_side)
    poses[np.r_[turn.last, np.flatnonzero(far_side)], :3, :3] *= factor
    return segment.at_poses(poses)
