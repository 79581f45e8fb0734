"""The last adjustment of a clip, with a tile for each keyframe's new points and for each link."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ec3r_jax.core.clips import Clip
from ec3r_jax.core.keyframes import Links
from ec3r_jax.core.mapping import Mapped
from ec3r_jax.core.problems import LAYOUT, Anchored, lens_of, problem_of, world_rays
from ec3r_jax.core.weighing import (
    ANCHOR,
    COARSE_PIXELS,
    HOLD,
    SLACK,
    TRACKED,
    lens_sigmas,
    loop_weights,
    observation_weights,
)
from ec3r_jax.geometry import gates, lenses, rigid
from ec3r_jax.runtime.trees import row_of
from ec3r_jax.settings import Params
from ec3r_jax.sfm.cameras import ALWAYS, OVERCONFIDENCE
from ec3r_jax.sfm.tiling import TILE_POINTS
from ec3r_jax.sfm.triangulation import KNOWN, intersected, usual_depths
from ec3r_jax.solvers.bundle import schur_adjust
from ec3r_jax.solvers.levenberg_marquardt import Termination
from ec3r_jax.solvers.reprojection import Estimate, Problem

LIFE = 10
"""Optical flow drifts, so a point is followed through only so many keyframes."""
ITERATIONS, TOLERANCES = 60, (3e-4, 1e-6)
"""Of the coarse adjustment, and of the fine one."""
GATE_WIDTH = 0.1
"""Here a threshold is a sigmoid, which is so many times as wide as its value."""


class Observed(NamedTuple):
    """Tiles, of which those in use come first."""

    keyframe: Int[Array, "t c"]
    slot: Int[Array, "t c p"]
    seen: Bool[Array, "t c p"]
    link: Int[Array, " t"]
    """The keyframe whose link it holds, or -1."""


class Refined(NamedTuple):
    observed: Observed
    inside: Bool[Array, " m"]
    """The keyframes of the largest segment."""
    points: Anchored
    """As the fine adjustment began with them, and with the sigmas of their priors."""
    lens: Float[Array, " terms"]
    is_free: Bool[Array, " terms"]
    """The mean of the lens's prior, and the terms that the images reveal."""
    estimate: Estimate
    sigma: Float[Array, "t p"]
    """Of the inverse ranges that it ended with."""
    converged: Bool[Array, ""]


def refined(params: Params, clip: Clip, run: Mapped) -> Refined:
    """Coarsely from the pose graph, and then finely. It has no derivative."""
    rows, graph = jnp.arange(clip.keyframes), run.state.graph
    segment = jnp.where(rows < run.made, graph.segment[run.keyframes.node], -1)
    of_frame = jnp.where(run.tracked.keyframe >= 0, segment[run.tracked.keyframe], -1)
    sizes = jnp.sum(of_frame[None] == jnp.arange(len(graph.segment))[:, None], 1)
    inside = segment == sizes.argmax()
    poses, points = run.keyframes.in_world(graph, rows)
    usual = usual_depths(points.depth, points.confidence)
    unit = jnp.exp(jnp.sum(inside * jnp.log(usual)) / inside.sum().clip(1))
    poses = jnp.where(inside[:, None, None], poses.at[:, :3, 3].divide(unit), jnp.eye(4))
    observed = _observed(jnp.where(inside[:, None], points.track, -1), run.links, inside)

    def stage(index: Array, last: Refined) -> Refined:
        poses, lens = rigid.inverse(last.estimate.camera_from_world), last.estimate.lens[0]
        lens = jnp.where(last.is_free | (np.arange(len(lens)) < 4), lens, 0)
        start = last._replace(
            points=_triangulated(clip, run, observed, lens, poses, usual / unit),
            lens=last.lens.at[0].set(lens[0]),
            estimate=last.estimate._replace(lens=last.estimate.lens.at[:].set(lens[None])),
        )
        kernel: Any = jnp.where(index == 0, COARSE_PIXELS, params.refinement_pixels)
        problem, first = problem_for(params._replace(refinement_pixels=kernel), clip, run, start)
        tolerance = jnp.array(TOLERANCES)[index]
        found = schur_adjust(
            problem, first, Termination(ITERATIONS, tolerance, tolerance / 2, True)
        )
        is_free = jnp.where(
            index == 0, _revealed(found.estimate.lens[0], found.lens_variance), True
        )
        sigma = jnp.minimum(found.inverse_range_sigma[0], start.points.sigma)
        return Refined(*start[:4], last.is_free & is_free, found.estimate, sigma, found.converged)

    lens, is_known = lens_of(run.estimate.camera), clip.estimate.focal_sigma == 0
    is_free = jnp.array([(name == "readout") | ~is_known for name in ALWAYS])
    ones = jnp.ones(observed.seen[:, 0].shape)
    blank = Anchored(jnp.stack([ones] * 3, 1), jnp.stack([ones] * 3, 1), ones, ones)
    estimate = problem_of(
        (*observed[:2], ones, observed.seen), rows[0], blank, poses, inside, lens, {}, 1
    )[1]
    prior = lens_of(clip.estimate.camera).at[0].set(lens[0])
    start = Refined(observed, inside, blank, prior, is_free, estimate, ones, jnp.bool_(False))
    return jax.lax.fori_loop(0, len(TOLERANCES), stage, start)


def problem_for(params: Params, clip: Clip, run: Mapped, at: Refined) -> tuple[Problem, Estimate]:
    """It is smooth in `params`, and in the clip's pixels and scores."""
    (keyframe, slot, seen, link), frame = at.observed, run.keyframes.frame.clip(0)
    cells = frame[keyframe][..., None], slot
    pixels, score = clip.pixels[cells], clip.score[cells].astype(clip.pixels.dtype)
    sweep = lenses.sweep(clip.velocity[cells[0]], pixels, clip.scan)
    matched = gates.above(score, params.match_score, GATE_WIDTH)
    followed = observation_weights(params, jnp.cumsum(seen * (1 - score) ** 2, 1))
    weight = matched * followed + (1 - matched) * observation_weights(params, jnp.array(TRACKED))
    is_first = seen & (jnp.cumsum(seen, 1) == 1)
    weight = jnp.where(is_first, observation_weights(params, jnp.array(ANCHOR)), weight)
    loops = loop_weights(params, run.links.evidence[link], GATE_WIDTH)
    weight *= seen * jnp.where(link < 0, 1, loops)[:, None, None]

    sigmas = {"focal": clip.estimate.focal_sigma} | lens_sigmas(params, clip.size.max())
    sigmas = {n: s / OVERCONFIDENCE * at.is_free[ALWAYS.index(n)] for n, s in sigmas.items()}
    moves = at.inside & (jnp.arange(len(frame)) != at.inside.argmax())
    observed = keyframe, pixels.mT, sweep.mT, weight
    poses, count = rigid.inverse(at.estimate.camera_from_world), seen.any((1, 2)).sum()
    problem, start = problem_of(
        observed, count, at.points, poses, moves, at.lens, sigmas, params.refinement_pixels
    )
    return problem, start._replace(lens=at.estimate.lens)


def _revealed(lens: Array, variance: Array) -> Bool[Array, " terms"]:
    """A distortion or a shutter within one sigma of none would only take up other errors."""
    clear = dict(zip(ALWAYS, lens**2 > OVERCONFIDENCE**2 * variance, strict=True))
    radial = clear["k1"] | clear["k2"]
    found = {"k1": radial, "k2": radial, "readout": clear["readout"]}
    return jnp.array([found.get(name, True) for name in ALWAYS])


def _observed(track: Int[Array, "m k"], links: Links, inside: Array) -> Observed:
    (count, slots), steps = track.shape, jnp.arange(LIFE)
    width = min(TILE_POINTS, slots)

    def along(index: Array, rows: Array) -> Bool[Array, "c k"]:
        is_inside = ((rows >= 0) & (rows < count))[:, None]
        return (
            is_inside
            & (track[rows.clip(0, count - 1)] == track[index][None])
            & (track[index] >= 0)[None]
        )

    def begun(taken_until: Array, index: Array) -> tuple[Array, Observed]:
        """The longest tracks that are in no other point here."""
        same = along(index, index + steps) & (taken_until <= index)[None]
        length, slot = jax.lax.top_k(jnp.max(same * (steps + 1)[:, None], 0), width)
        seen = same[:, slot] & (length > 1)[None]
        taken_until = taken_until.at[slot].max((length > 1) * (index + length))
        slot = jnp.broadcast_to(slot, seen.shape)
        return taken_until, Observed((index + steps).clip(max=count - 1), slot, seen, jnp.int32(-1))

    def linked(index: Array) -> Observed:
        """Its matches, in the keyframes around both ends."""
        link, around = row_of(links, index), steps[: LIFE // 2] - LIFE // 4
        ends, is_used = (link.earlier, index), inside[index] & (link.earlier >= 0)
        old, new = (along(end, end + around) for end in ends)
        same = jnp.concatenate([old, new[:, link.nearest]]) & (link.inliers & is_used)[None]
        slot = jax.lax.top_k(same.sum(0), width)[1]
        rows = jnp.concatenate([end + around for end in ends]).clip(0, count - 1)
        both = jnp.repeat(jnp.stack([slot, link.nearest[slot]]), len(around), 0)
        return Observed(rows, both, same[:, slot], index)

    every = jnp.arange(count)
    parts = jax.lax.scan(begun, jnp.zeros(slots, jnp.int32), every)[1], jax.lax.map(linked, every)
    tiles = jax.tree.map(lambda *both: jnp.concatenate(both), *parts)
    return row_of(tiles, jnp.argsort(~tiles.seen.any((1, 2)), stable=True))


def _triangulated(
    clip: Clip, run: Mapped, observed: Observed, lens: Array, poses: Array, usual: Array
) -> Anchored:
    """With the sigmas of their priors."""
    camera, frame = LAYOUT.camera(lens), run.keyframes.frame.clip(0)

    def of(tile: Observed) -> Anchored:
        pixels = clip.pixels[frame[tile.keyframe][:, None], tile.slot]
        rays, centres = world_rays(camera, poses[tile.keyframe], pixels)
        (rows, width), row = tile.seen.shape, tile.seen.argmax(0)
        first, depth = row * width + jnp.arange(width), usual[tile.keyframe[row]]
        say, point = camera.focal * tile.seen.reshape(1, -1), np.tile(np.arange(width), rows)
        rho, sigma = intersected(say * rays, centres, point, first, depth)
        prior = jnp.maximum(1 / depth, rho) * jnp.where(rho > KNOWN * sigma, SLACK, HOLD)
        return Anchored(centres[:, first], rays[:, first], rho, prior)

    return jax.lax.map(of, observed)
