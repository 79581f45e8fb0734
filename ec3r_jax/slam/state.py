"""The immutable state, and the three pure updates that advance it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ec3r_jax.arrays import AnyArray
from ec3r_jax.compilation import jit
from ec3r_jax.features.base import SLOTS, Frame
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.settings import Params
from ec3r_jax.slam.frontend.rectification import working_size
from ec3r_jax.slam.frontend.tracking import SparseMap, StepInfo, Tracker, track
from ec3r_jax.slam.loops.graph import Constraint, Graph, LoopInfo, add_node, close_loop, empty_graph
from ec3r_jax.slam.mapping.registration import PosedPoints, Registration, register
from ec3r_jax.solvers.banded import Ordering

FOCAL_GUESS = 0.8
"""Times the image's longer side: a field of view of 64 degrees."""


class State(NamedTuple):
    """Bulky keyframe data stays outside, in the host's `keyframes.Store`."""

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


class MapInfo(NamedTuple):
    registered: Bool[Array, ""]
    """If False, the state is unchanged."""
    registration: Registration


def initial_state(width: int, height: int, seed: int = 0, slots: int = SLOTS) -> State:
    """The state before the first frame, for frames of `slots` points in images of this size."""
    width, height = working_size(width, height)
    camera = Camera.centred(FOCAL_GUESS * max(width, height), width, height)
    zeros, identity = np.zeros(slots, np.float32), np.eye(4, dtype=np.float32)
    pixels, tracks = np.zeros((slots, 2), np.float32), np.full(slots, -1, np.int32)
    reference = SparseMap(*jax.device_put((camera, pixels, tracks, zeros, zeros)))
    tracker = Tracker(jax.random.key(seed), reference, *jax.device_put((identity, identity)))
    return State(tracker, empty_graph())


def step(params: Params, state: State, frame: Frame) -> tuple[State, StepInfo]:
    """Tracks one frame and decides on a keyframe. Its cost does not depend on the graph."""
    tracker, info = track(params, state.tracker, frame)
    return state._replace(tracker=tracker), info


def map_update(params: Params, state: State, submap: Decoded) -> tuple[State, MapInfo]:
    """Registers a submap, adds it to the graph and corrects the tracker's points."""
    registration, registered = register(params, submap.stored, submap.decoded)
    info = MapInfo(registered, registration)
    constraint, wanted, tracker = _consequences(state.tracker, state.graph.node_count, submap, info)
    return State(tracker, add_node(state.graph, constraint, wanted)), info


def loop_update(
    params: Params, state: State, constraint: Constraint, ordering: Ordering
) -> tuple[State, LoopInfo]:
    """Optimises the graph with one more edge, unless that edge proves false."""
    graph, info = close_loop(params, state.graph, constraint, ordering)
    return state._replace(graph=graph), info


def correct_points(tracker: Tracker, reference: SparseMap, scale: Float[Array, ""]) -> Tracker:
    """Point correction. `scale` turns the tracker's present unit into that of `reference`."""
    moves = (tracker.camera_from_reference, tracker.velocity)
    return Tracker(tracker.key, reference, *(move.at[:3, 3].multiply(scale) for move in moves))


@jit
def _consequences(
    tracker: Tracker, node: Array, submap: Decoded, info: MapInfo
) -> tuple[Constraint, Array, Tracker]:
    found, row = info.registration, submap.reference_row
    ends = jnp.stack([submap.anchor_node, node])
    points = jax.tree.map(lambda field: field[row], submap.decoded.points)
    corrected = correct_points(tracker, points, 1 / found.scale[row])
    applies = info.registered & (row >= 0)
    tracker = jax.tree.map(lambda new, old: jnp.where(applies, new, old), corrected, tracker)
    constraint = Constraint(ends, found.old_from_new[0], found.root_information[0])
    return constraint, info.registered & submap.lasting, tracker
