"""The keyframes' poses and points, recomputed through the submaps and their graph."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ec3r_jax.core.keyframes import in_world
from ec3r_jax.core.registration import PosedPoints, register_keyframe
from ec3r_jax.core.tracking import SparseMap
from ec3r_jax.core.weighing import loop_weights
from ec3r_jax.geometry import rigid
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.geometry.sim3 import Sim3
from ec3r_jax.gradients.recording import Held, Inputs, Record
from ec3r_jax.runtime.trees import row_of
from ec3r_jax.settings import Params
from ec3r_jax.solvers.levenberg_marquardt import Termination
from ec3r_jax.solvers.pose_graph import Edges, differentiable_optimise


class Keyframes(NamedTuple):
    poses: Float[Array, "m 4 4"]
    """World from camera, rigid."""
    points: SparseMap
    camera: Camera
    readout: Float[Array, ""]


def through_graph(
    record: Record,
    params: Params,
    inputs: Inputs,
    gate_width: Array | float,
    termination: Termination,
) -> Keyframes:
    graph = record.graph
    assert graph is not None
    before, now = (
        jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), submaps)
        for submaps in (record.inputs.submaps, inputs.submaps or record.inputs.submaps)
    )
    camera = record.camera if inputs.camera is None else inputs.camera

    def with_camera(frames: PosedPoints) -> PosedPoints:
        shifted = frames.points.camera.shifted(record.camera, camera)
        return frames._replace(points=frames.points._replace(camera=shifted))

    def current(held: Held) -> PosedPoints:
        return with_camera(_followed(held, before, now))

    def register(shared: Held, source: Array) -> tuple[Array, Array]:
        decoded = with_camera(row_of(now, source))
        found = register_keyframe(params, current(shared), decoded, gate_width)
        return found.old_from_new, found.root_information

    old_from_new, root = jax.vmap(register)(graph.shared, graph.source)
    weights = jnp.where(graph.kind == 2, loop_weights(params, graph.evidence, gate_width), 1.0)
    weights *= 1 if inputs.edge_weights is None else inputs.edge_weights
    root *= (jnp.sqrt(jnp.maximum(weights, 1e-12)) * (graph.kind > 0))[:, None, None]
    edges = Edges(
        jnp.stack([graph.shared.node, graph.node], 1), Sim3.from_matrix(old_from_new), root
    )
    nodes = differentiable_optimise(
        graph.world_from_node, edges, graph.free, graph.ordering, termination
    )

    placed = in_world(nodes[graph.keyframes.node].as_matrix(), jax.vmap(current)(graph.keyframes))
    return Keyframes(*placed, camera, jnp.zeros((), record.scan.dtype))


def _followed(held: Held, before: PosedPoints, now: PosedPoints) -> PosedPoints:
    """A stored keyframe, changed as the submaps that it came from have changed.

    Its pose and its points may come from two submaps. The unit is that of the pose's.
    """

    def pair(source: Array) -> tuple[PosedPoints, PosedPoints]:
        old, new = row_of((before, now), source)
        return old, jax.tree.map(lambda a, b: jnp.where(source >= 0, b, a), old, new)

    def ratio(new: Array, old: Array) -> Array:
        both = (old > 0) & (new > 0)
        return jnp.where(both, new, 1) / jnp.where(both, old, 1)

    def stretch(old: PosedPoints, new: PosedPoints) -> Array:
        logs = jnp.log(ratio(new.points.depth, old.points.depth))
        return jnp.exp(logs.sum() / jnp.maximum(jnp.sum(old.points.depth > 0), 1))

    old, new = pair(held.pose_source)
    change = rigid.compose(new.owner_from_camera, rigid.inverse(old.owner_from_camera))
    unit, (old, new) = stretch(old, new), pair(held.points_source)
    pose, points = held.frames
    points = points._replace(
        camera=points.camera.shifted(old.points.camera, new.points.camera),
        depth=points.depth * ratio(new.points.depth, old.points.depth) * unit / stretch(old, new),
        confidence=points.confidence * ratio(new.points.confidence, old.points.confidence),
    )
    return PosedPoints(rigid.compose(change, pose), points)
