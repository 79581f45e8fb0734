"""The tracker and the graph as one pytree, and its three updates."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ec3r_jax.core import graph as graphs
from ec3r_jax.core.graph import Constraint, Graph, LoopInfo
from ec3r_jax.core.registration import PosedPoints, Registration, register
from ec3r_jax.core.tracking import SparseMap, StepInfo, Tracker, track
from ec3r_jax.features.base import Frame
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.runtime.arrays import AnyArray
from ec3r_jax.runtime.compilation import jit_rare
from ec3r_jax.settings import Params
from ec3r_jax.solvers.banded import Ordering


class State(NamedTuple):
    """The part of a `Slam` that is a pytree, and lives on the device."""

    tracker: Tracker
    graph: Graph


class Decoded(NamedTuple):
    """A submap on its way into the state. Its first keyframe is one that a node already holds."""

    stored: PosedPoints
    decoded: PosedPoints
    anchor_node: Int[AnyArray, ""]
    reference_row: Int[AnyArray, ""]
    """Which of the keyframes is the tracker's reference, or -1."""
    lasting: Bool[AnyArray, ""]
    """False for an early correction, which adds no node."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MapInfo:
    registered: Bool[Array, ""]
    """If False, the state is unchanged."""
    registration: Registration
    status: Int[Array, ""]
    """An `UpdateStatus`."""


def blank_tracker(key: Array, camera: Camera, slots: int) -> Tracker:
    zeros, identity = np.zeros(slots, np.float32), np.eye(4, dtype=np.float32)
    pixels, tracks = np.zeros((slots, 2), np.float32), np.full(slots, -1, np.int32)
    reference = SparseMap(*jax.device_put((camera, pixels, tracks, zeros, zeros)))
    return Tracker(key, reference, *jax.device_put((identity, identity)))


def restarted(tracker: Tracker, frame: Frame) -> Tracker:
    """With this frame as its reference, however few points it has."""
    blank = blank_tracker(tracker.key, tracker.reference.camera, len(frame.track))
    pixels, track = jax.device_put((frame.pixels, frame.track))
    return blank._replace(reference=blank.reference._replace(pixels=pixels, track=track))


def reserve(state: State, submaps: int) -> State:
    """The state with room for this many submaps in all, and for four edges to each.

    It may be traced, with `submaps` static. Call it before a `scan`, whose shapes cannot grow.
    """
    return state._replace(graph=graphs.reserved(state.graph, submaps))


def step(params: Params, state: State, frame: Frame) -> tuple[State, StepInfo]:
    """Tracks one frame and decides on a keyframe. Its cost does not depend on the graph."""
    tracker, info = track(params, state.tracker, frame)
    return state._replace(tracker=tracker), info


def map_update(params: Params, state: State, submap: Decoded) -> tuple[State, MapInfo]:
    """Registers a submap, adds it to the graph and corrects the tracker's points."""
    registration, trusted = register(params, submap.stored, submap.decoded)
    graph = state.graph
    constraint, wanted, tracker, info = _consequences(
        state.tracker, graph.node_count, graphs.has_room(graph), submap, registration, trusted
    )
    return State(tracker, graphs.add_node(graph, constraint, wanted)), info


def loop_update(
    params: Params, state: State, constraint: Constraint, ordering: Ordering | None = None
) -> tuple[State, LoopInfo]:
    """Optimises the graph with one more edge, unless that edge proves false."""
    ordering = ordering or graphs.dense_ordering(state.graph)
    graph, info = graphs.close_loop(params, state.graph, constraint, ordering)
    return state._replace(graph=graph), info


def correct_points(tracker: Tracker, reference: SparseMap, scale: Float[Array, ""]) -> Tracker:
    """Point correction. `scale` turns the tracker's present unit into that of `reference`."""
    moves = (tracker.camera_from_reference, tracker.velocity)
    return Tracker(tracker.key, reference, *(move.at[:3, 3].multiply(scale) for move in moves))


@jit_rare
def _consequences(
    tracker: Tracker, node: Array, room: Array, submap: Decoded, found: Registration, trusted: Array
) -> tuple[Constraint, Array, Tracker, MapInfo]:
    row, fits = submap.reference_row, room | ~submap.lasting
    info = MapInfo(trusted & fits, found, graphs.update_status(trusted, fits))
    ends = jnp.stack([submap.anchor_node, node])
    points = jax.tree.map(lambda field: field[row], submap.decoded.points)
    corrected = correct_points(tracker, points, 1 / found.scale[row])
    applies = info.registered & (row >= 0)
    tracker = jax.tree.map(lambda new, old: jnp.where(applies, new, old), corrected, tracker)
    constraint = Constraint(ends, found.old_from_new[0], found.root_information[0])
    return constraint, info.registered & submap.lasting, tracker, info
