"""The keyframes' poses and points, recomputed through the refinement and its windows."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ec3r_jax.geometry import rigid
from ec3r_jax.geometry.sim3 import Sim3
from ec3r_jax.gradients.adjustments import Placement, Ties
from ec3r_jax.gradients.keyframes import Keyframes, in_world
from ec3r_jax.gradients.recording import Inputs, Record
from ec3r_jax.settings import Params
from ec3r_jax.slam.finishing.weighing import lens_sigmas, observation_weights
from ec3r_jax.slam.frontend.tracking import SparseMap
from ec3r_jax.slam.mapping.registration import PosedPoints, register_keyframe
from ec3r_jax.solvers.bundle import differentiable_adjust
from ec3r_jax.solvers.implicit import recomputed
from ec3r_jax.solvers.levenberg_marquardt import Effort
from ec3r_jax.solvers.pose_graph import Edges, differentiable_optimise
from ec3r_jax.solvers.reprojection import Estimate, Problem, camera_of
from ec3r_jax.trees import row_of


def through_adjustment(
    record: Record, params: Params, inputs: Inputs, gate_width: Array | float, effort: Effort
) -> Keyframes:
    held = record.adjustment
    assert held is not None
    narrowing = (held.lens_sigmas / jnp.stack(lens_sigmas(params))) ** 2

    def adjust(shift: Array, window: tuple) -> tuple[Array, PosedPoints]:
        """`shift` is how far the lens of the window before has moved, and with it this prior."""
        (problem, start, tile, column, variance), pixels, factor, points = window
        weight = (problem.tiles.weight > 0) * observation_weights(params, variance)
        tiles = problem.tiles._replace(
            weight=weight * factor, pixels=problem.tiles.pixels if pixels is None else pixels
        )
        chosen = jnp.minimum(held.lens_precision, problem.lens_precision[1:])
        problem = problem._replace(
            tiles=tiles,
            lens_mean=problem.lens_mean + shift * ~problem.lens_fixed,
            lens_precision=problem.lens_precision.at[1:].add(chosen * (narrowing - 1)),
            kernel_scale=params.refinement_pixels * jnp.ones_like(record.height),
            factors=held.factors if inputs.factors is None else inputs.factors,
        )
        if inputs.camera is not None:
            focal, centre, radial = inputs.camera
            mean = problem.lens_mean.at[:5].set(jnp.hstack([jnp.log(focal), radial, centre]))
            problem = problem._replace(lens_mean=mean, lens_fixed=jnp.arange(6) < 5)
        found = differentiable_adjust(problem, start, effort)
        return found.lens - start.lens, _measured(problem, found, tile, column, points)

    weighed = record.inputs if inputs.observation_weights is None else inputs
    windows = held[:5], inputs.observed_pixels, weighed.observation_weights
    still = jnp.zeros_like(held.estimate.lens[0])
    if held.placement is None:
        shift, keyframes = adjust(still, (*row_of(windows, 0), record.points))
    else:
        shift, adjusted = jax.lax.scan(recomputed(adjust), still, (*windows, held.placement.points))
        keyframes = _placed(params, held.placement, adjusted, gate_width, effort)
    lens = held.estimate.lens[-1] + shift
    return Keyframes(*keyframes, camera_of(lens), lens[5])


def _measured(
    problem: Problem, found: Estimate, tile: Array, column: Array, points: SparseMap
) -> PosedPoints:
    poses, rho = found.camera_from_world, found.inverse_range[tile, column]
    point = (
        found.direction[tile, :, column] + rho[..., None] * problem.tiles.origin[tile, :, column]
    )
    z = jnp.sum(poses[:, None, 2, :3] * point, -1) + poses[:, None, 2, 3] * rho
    measured = (tile >= 0) & (points.confidence > 1) & (rho > 0) & (z > 0)
    depth = jnp.where(measured, z / jnp.where(measured, rho, 1), points.depth)
    cameras = jax.tree.map(lambda x: jnp.repeat(x[None], len(tile), 0), camera_of(found.lens))
    if found.zoom is not None:
        cameras = cameras._replace(focal=cameras.focal * jnp.exp(found.zoom))
    return PosedPoints(rigid.inverse(poses), points._replace(camera=cameras, depth=depth))


def _placed(
    params: Params, held: Placement, windows: PosedPoints, gate_width: Array | float, effort: Effort
) -> PosedPoints:
    """The windows are registered, placed by their graph and blended, as in the run."""

    def register(tie: Ties) -> tuple[Array, Array]:
        old, new = (row_of(windows, (tie.ends[i], tie.rows[i])) for i in (0, 1))
        seen = old.points._replace(depth=tie.scale * old.points.depth)
        points = jax.tree.map(lambda a, b: jnp.where(tie.is_loop, a, b), seen, new.points)
        new = PosedPoints(rigid.compose(new.owner_from_camera, tie.new_from_old), points)
        return register_keyframe(params, old, new, gate_width)[:2]

    old_from_new, root = jax.vmap(register)(held.ties)
    edges = Edges(held.ties.ends, Sim3.from_matrix(old_from_new), root)
    free = jnp.repeat(jnp.arange(len(windows.owner_from_camera))[:, None] > 0, 7, 1)
    nodes = differentiable_optimise(held.world_from_window, edges, free, held.ordering, effort)
    world_from_window = nodes.as_matrix()

    def placed(which: int) -> PosedPoints:
        window, row = held.window[:, which], held.row[:, which]
        return in_world(world_from_window[window], row_of(windows, (window, row)))

    share: Float[Array, "m 1 1"] = jnp.asarray(held.share)[:, None, None]
    poses = (1 - share) * placed(0).owner_from_camera + share * placed(1).owner_from_camera
    return PosedPoints(jax.vmap(rigid.orthonormalised)(poses), placed(2).points)
