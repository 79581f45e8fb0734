"""The whole run as one function."""

import enum
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from ec3r_jax.core.clips import Clip
from ec3r_jax.core.frames import References, Shutter, frame_pose
from ec3r_jax.core.keyframes import cloud_of
from ec3r_jax.core.mapping import Decode, Mapped, mapped
from ec3r_jax.core.problems import LAYOUT
from ec3r_jax.core.refinement import GATE_WIDTH, Refined, problem_for, refined
from ec3r_jax.core.registration import PosedPoints
from ec3r_jax.core.tracking import SparseMap
from ec3r_jax.errors import Ec3rError
from ec3r_jax.geometry import rigid
from ec3r_jax.geometry.alignment import umeyama
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.runtime.arrays import AnyArray, namespace
from ec3r_jax.runtime.compilation import is_outermost, jit
from ec3r_jax.runtime.control import in_lanes
from ec3r_jax.runtime.threads import one_blas_thread
from ec3r_jax.settings import Params
from ec3r_jax.sfm.triangulation import depth_and_confidence
from ec3r_jax.solvers.bundle import with_derivative
from ec3r_jax.solvers.implicit import recomputed
from ec3r_jax.solvers.levenberg_marquardt import Termination
from ec3r_jax.solvers.pose import squared_error
from ec3r_jax.solvers.reprojection import Estimate

EXACT = Termination(20, 1e-5)


class Status(enum.IntFlag):
    """What a run has to report. It is 0 if there is nothing."""

    NO_ROOM = 1
    """The keyframes or their graph filled up, and the frames after that have no pose. Give the
    clip more room, with `dataclasses.replace(clip, keyframes=...)`."""
    LOST = 2
    """Some frames are not in the largest segment."""
    UNSETTLED = 4
    """The last adjustment ran out of iterations, so a gradient is rough."""


class Output(NamedTuple):
    """The largest segment, in a frame and a unit of its own."""

    world_from_camera: Float[Array, "n 4 4"]
    posed: Bool[Array, " n"]
    camera: Camera
    """In pixels of the working image."""
    status: Int[Array, ""]
    """A sum of `Status` flags."""
    is_keyframe: Bool[Array, " n"]
    loops: Int[Array, ""]
    """How many keyframes are linked to an earlier place."""
    points: Float[Array, "m k 3"]
    """The keyframes' keypoints in the world."""
    point_weights: Float[Array, "m k"]
    """1 for a point in the map, 0 for one with too little confidence."""


@one_blas_thread()
def slam(params: Params, clip: Clip, decode: Decode | None = None) -> Output:
    """Tracks, maps, closes loops and adjusts the bundle. It may be traced.

    A gradient holds the discrete choices, and goes through the last adjustment and the frames'
    poses. `decode` is a pure function that stands in for the geometric reconstructor.
    """
    if not isinstance(clip, Clip):
        raise Ec3rError(f"core.slam takes what core.prepare returns, not a {type(clip).__name__}")
    if clip.track.ndim != 2:
        raise Ec3rError("these clips are stacked; run them with jax.vmap(core.slam, (None, 0))")
    params = Params(*(namespace(x).asarray(x, clip.pixels.dtype) for x in params))
    return _run(decode)(params, clip)


def trajectory_error(out: Any, true_positions: Float[AnyArray, "n 3"]) -> Array:
    """ATE after Sim(3) alignment, of a run or of a replay. It may be traced.

    There is a true position for each frame, NaN where it is unknown.
    """
    _, offsets, weights = aligned(out, true_positions)
    return jnp.sqrt(jnp.sum(weights[:, None] * offsets**2) / weights.sum())


def aligned(out: Any, true_positions: AnyArray) -> tuple[Array, Array, Array]:
    """The similarity into the truth's frame, what it leaves of each position, and which count."""
    count = len(true_positions)
    positions = out.world_from_camera[:count, :3, 3]
    truth = jnp.asarray(true_positions, positions.dtype)
    weights = (out.posed[:count] & jnp.isfinite(truth).all(1)).astype(truth.dtype)
    truth = jnp.nan_to_num(truth)
    truth_from_world = umeyama(positions, truth, weights)
    return truth_from_world, rigid.transform(truth_from_world, positions) - truth, weights


def _solved(params: Params, clip: Clip, decode: Decode | None = None) -> tuple[Mapped, Refined]:
    run = mapped(params, clip, decode)
    found = refined(params, clip, run)
    return run._replace(state=run.state._replace(tracker=None)), found  # type: ignore[arg-type]


@cache
def _run(decode: Decode | None) -> Callable[[Params, Clip], Output]:
    """The search has no derivative. What follows from its outcome is done again for one."""
    compiled = jit(partial(_solved, decode=decode) if decode else _solved, work="whole")

    @in_lanes
    def whole(params: Params, clip: Clip) -> tuple[Output, tuple[Mapped, Refined]]:
        held = compiled(params, clip)
        found = _output(params, clip, *held), held
        return jax.block_until_ready(found) if is_outermost() else found

    @jax.custom_jvp
    def run(params: Params, clip: Clip) -> Output:
        return whole(params, clip)[0]

    def derivative(primals: tuple[Params, Clip], tangents: Any) -> tuple[Output, Output]:
        leaves, structure = jax.tree.flatten(primals)
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        with nullcontext() if is_traced else jax.core.eval_context():  # The same program serves.
            _, held = whole(*jax.lax.stop_gradient(primals) if is_traced else primals)
        changes = enumerate(jax.tree.leaves(tangents))
        moving = {i: t for i, t in changes if not isinstance(t, SymbolicZero)}

        def output(own: dict[int, Array]) -> Output:
            varied = (own.get(i, leaf) for i, leaf in enumerate(leaves))
            params, clip = jax.tree.unflatten(structure, varied)
            return _output(params, clip, *held)

        return jax.jvp(output, ({i: jnp.asarray(leaves[i]) for i in moving},), (moving,))

    run.defjvp(derivative, symbolic_zeros=True)
    return run


@jit
def _output(params: Params, clip: Clip, run: Mapped, found: Refined) -> Output:
    problem, start = problem_for(params, clip, run, found)
    estimate = with_derivative(problem, start, found.estimate)
    poses, points = rigid.inverse(estimate.camera_from_world), _points(clip, run, found, estimate)
    camera, frame = LAYOUT.camera(estimate.lens[0]), run.keyframes.frame
    shutter = Shutter(LAYOUT.terms(estimate.lens[0])["readout"], clip.scan)
    references = References.of(points, clip.velocity[frame], shutter)
    usual = jax.lax.stop_gradient(jnp.exp(-jnp.log(references.inverse_depth.mean).mean(1)))
    cloud, confident = cloud_of(params, PosedPoints(poses, points), GATE_WIDTH)

    @recomputed
    def posed(index: Array) -> tuple[Array, Array]:
        """Against the nearer of the keyframes before and after it."""
        before, own = run.tracked.keyframe[index], clip.frame(index)
        is_inside = (before >= 0) & found.inside[before] & (index < run.frames)
        after = (before + 1).clip(max=run.made - 1)
        is_nearer = abs(frame[after] - index) < index - frame[before]
        row = jnp.where(is_nearer & (run.keyframes.stretch[after] <= before), after, before)
        guess = run.tracked.camera_from_keyframe[index].at[:3, 3].multiply(usual[before])
        guess = rigid.compose(guess, rigid.compose(rigid.inverse(poses[before]), poses[row]))
        seen, is_keyframe = (
            shutter.rays(camera, own.pixels, clip.velocity[index]),
            frame[row] == index,
        )
        pairs = references.pairs(row, seen, own.track, is_inside & ~is_keyframe)
        weighed = pairs._replace(weight=pairs.weight * (1 + confident[row]) / 2)
        pose = frame_pose(params, weighed, own.score, guess, GATE_WIDTH, EXACT)
        pose = jnp.where(is_keyframe, jnp.eye(4), pose)
        inliers = jnp.sum(pairs.weight * (squared_error(pose, pairs) < params.inlier_pixels**2))
        is_posed = is_inside & (is_keyframe | (inliers >= params.min_inliers))
        pose = rigid.compose(poses[row], rigid.inverse(pose))
        return jnp.where(is_posed, pose, jnp.eye(4)), is_posed

    every = jnp.arange(len(clip.track))
    world_from_camera, is_posed = jax.lax.map(posed, every)
    flags = (
        Status.NO_ROOM * ((run.frames < clip.length) | run.is_graph_full)
        + Status.LOST * (is_posed.sum() < run.frames)
        + Status.UNSETTLED * ~found.converged
    )
    return Output(
        world_from_camera,
        is_posed,
        camera,
        flags,
        is_posed & (frame[run.tracked.keyframe] == every),
        jnp.sum(found.inside & (run.links.earlier >= 0)),
        cloud,
        confident,
    )


def _points(clip: Clip, run: Mapped, found: Refined, estimate: Estimate) -> SparseMap:
    """The keyframes' slots, with the depths that the adjustment gives them."""
    (keyframe, slot, seen, link), frame = found.observed, run.keyframes.frame.clip(0)
    (direction, rho), rows = estimate.points[0], estimate.camera_from_world[keyframe][:, :, 2]
    point = direction + rho[:, None] * found.points.origin
    z = jnp.sum(rows[..., :3, None] * point[:, None], 2) + rows[..., 3:] * rho[:, None]
    measured = depth_and_confidence(z, rho[:, None], jnp.where(seen, found.sigma[:, None], 1))
    row = jnp.where(seen & (link < 0)[:, None, None], keyframe[..., None], len(frame))
    blank = jnp.zeros(clip.track[frame].shape, z.dtype)
    depth, confidence = (blank.at[row, slot].set(x, mode="drop") for x in measured)
    return SparseMap(
        jax.vmap(LAYOUT.camera)(estimate.lens),
        clip.pixels[frame],
        clip.track[frame],
        depth,
        confidence,
    )
