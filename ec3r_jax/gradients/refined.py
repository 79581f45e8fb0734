"""The keyframes' poses and points, recomputed through the refinement and its windows."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ec3r_jax.core.keyframes import in_world
from ec3r_jax.core.registration import PosedPoints, register_keyframe, register_link
from ec3r_jax.core.tracking import SparseMap
from ec3r_jax.core.weighing import lens_sigmas, observation_weights
from ec3r_jax.geometry import rigid
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.geometry.sim3 import Sim3
from ec3r_jax.gradients.adjustments import Placement, Ties
from ec3r_jax.gradients.keyframes import Keyframes
from ec3r_jax.gradients.recording import Inputs, Record
from ec3r_jax.runtime.trees import row_of
from ec3r_jax.settings import Params
from ec3r_jax.solvers.bundle import differentiable_adjust
from ec3r_jax.solvers.implicit import recomputed
from ec3r_jax.solvers.levenberg_marquardt import Termination
from ec3r_jax.solvers.pose_graph import Edges, differentiable_optimise
from ec3r_jax.solvers.reprojection import Estimate, Problem


def through_adjustment(
    record: Record,
    params: Params,
    inputs: Inputs,
    gate_width: Array | float,
    termination: Termination,
) -> Keyframes:
    held = record.adjustment
    assert held is not None
    layout, sigmas = held.problem.layout, lens_sigmas(params, 1.0)
    is_shared = np.arange(len(layout.own + layout.shared)) >= len(layout.own)

    def adjust(shift: Array, window: tuple) -> tuple[Array, PosedPoints]:
        """`shift` is how far the lens of the window before has moved, and with it this prior."""
        (problem, recorded, tile, column, variance), pixels, factor, points = window
        weight = (problem.tiles.weight > 0) * observation_weights(params, variance)
        tiles = problem.tiles._replace(
            weight=weight * factor, pixels=problem.tiles.pixels if pixels is None else pixels
        )
        precision, loss = problem.prior.precision, problem.loss
        for at, name in enumerate(layout.shared, len(layout.own)):
            if name in sigmas:
                chosen = jnp.minimum(held.lens_precision[name], precision[0, at])
                narrowing = (held.lens_sigmas[name] / sigmas[name]) ** 2
                precision = precision.at[0, at].add(chosen * (narrowing - 1))
        if isinstance(loss.kernel, str):
            loss = replace(
                loss, arguments=(params.refinement_pixels * jnp.ones_like(precision[0, 0]),)
            )
        problem = problem._replace(
            bands=(tiles,),
            prior=problem.prior._replace(
                mean=problem.prior.mean + shift[None], precision=precision
            ),
            loss=loss,
            factors=held.factors if inputs.factors is None else inputs.factors,
        )
        start = recorded
        if inputs.camera is not None:
            problem, start = _with_camera(problem, recorded, inputs.camera)
        found = differentiable_adjust(problem, start, termination)
        measured = _measured(problem, recorded, found, tile, column, points)
        return (found.lens - recorded.lens)[0] * is_shared, measured

    weighed = record.inputs if inputs.observation_weights is None else inputs
    windows = held[:5], inputs.observed_pixels, weighed.observation_weights
    lens = held.estimate.lens[-1, -1]
    if held.placement is None:
        shift, keyframes = adjust(0 * lens, (*row_of(windows, 0), record.points))
    else:
        shift, adjusted = jax.lax.scan(
            recomputed(adjust), 0 * lens, (*windows, held.placement.points)
        )
        keyframes = _placed(params, held.placement, adjusted, gate_width, termination)
    camera = row_of(keyframes.points.camera, -1)
    return Keyframes(*keyframes, camera, layout.terms(lens + shift)["readout"])


def _with_camera(problem: Problem, start: Estimate, camera: Camera) -> tuple[Problem, Estimate]:
    """With the terms of this camera held."""
    layout, (focal, centre, radial) = problem.layout, camera
    given = dict(
        zip(("focal", "cx", "cy", "k1", "k2"), (jnp.log(focal), *centre, *radial), strict=True)
    )
    columns = (
        jnp.full_like(old, given[n]) if n in given else old
        for n, old in layout.terms(start.lens.T).items()
    )
    own, shared = ([name not in given for name in names] for names in (layout.own, layout.shared))
    stays = np.r_[np.tile([True] * 6 + own, len(start.lens)), shared]
    return problem._replace(free=problem.free & stays), start._replace(
        lens=jnp.stack(list(columns), 1)
    )


def _measured(
    problem: Problem,
    recorded: Estimate,
    found: Estimate,
    tile: Array,
    column: Array,
    points: SparseMap,
) -> PosedPoints:
    (direction, rho), poses = found.points[0], found.camera_from_world
    rho = rho[tile, column]
    point = direction[tile, :, column] + rho[..., None] * problem.tiles.origin[tile, :, column]
    z = jnp.sum(poses[:, None, 2, :3] * point, -1) + poses[:, None, 2, 3] * rho
    measured = (tile >= 0) & (points.confidence > 1) & (rho > 0) & (z > 0)
    depth = jnp.where(measured, z / jnp.where(measured, rho, 1), points.depth)
    before, now = (jax.vmap(problem.layout.camera)(x.lens) for x in (recorded, found))
    cameras = points.camera.shifted(before, now)
    return PosedPoints(rigid.inverse(poses), points._replace(camera=cameras, depth=depth))


def _placed(
    params: Params,
    held: Placement,
    windows: PosedPoints,
    gate_width: Array | float,
    termination: Termination,
) -> PosedPoints:
    """The windows are registered, placed by their graph and blended, as in the run."""

    def register(tie: Ties) -> tuple[Array, Array]:
        old, new = (row_of(windows, (tie.ends[i], tie.rows[i])) for i in (0, 1))
        linked = register_link(params, old, new.owner_from_camera, tie.new_from_old, gate_width)
        shared = register_keyframe(params, old, new, gate_width)
        return jax.tree.map(lambda *both: jnp.where(tie.is_loop, *both), linked[:2], shared[:2])

    old_from_new, root = jax.vmap(register)(held.ties)
    edges = Edges(held.ties.ends, Sim3.from_matrix(old_from_new), root)
    free = jnp.repeat(jnp.arange(len(windows.owner_from_camera))[:, None] > 0, 7, 1)
    nodes = differentiable_optimise(held.world_from_window, edges, free, held.ordering, termination)
    world_from_window = nodes.as_matrix()

    def placed(which: int) -> PosedPoints:
        window, row = held.window[:, which], held.row[:, which]
        return in_world(world_from_window[window], row_of(windows, (window, row)))

    share: Float[Array, "m 1 1"] = jnp.asarray(held.share)[:, None, None]
    poses = (1 - share) * placed(0).owner_from_camera + share * placed(1).owner_from_camera
    return PosedPoints(jax.vmap(rigid.orthonormalised)(poses), placed(2).points)
