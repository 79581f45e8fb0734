"""The immutable state, and the three jitted updates of its device part."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ec3r_jax.compilation import jit_rare
from ec3r_jax.features.base import SLOTS, Frame
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.settings import Params
from ec3r_jax.slam.frontend.history import History
from ec3r_jax.slam.frontend.observing import Following, Observation
from ec3r_jax.slam.frontend.rectification import working_size
from ec3r_jax.slam.frontend.tracking import SparseMap, StepInfo, Tracker, track
from ec3r_jax.slam.frontend.validation import Source
from ec3r_jax.slam.loops import graph as graphs
from ec3r_jax.slam.loops.graph import Constraint, Graph, LoopInfo, UpdateInfo
from ec3r_jax.slam.mapping.keyframe_map import KeyframeMap
from ec3r_jax.slam.mapping.registration import Registration, register
from ec3r_jax.slam.mapping.submaps import Decoded
from ec3r_jax.slam.spill import SpillFile
from ec3r_jax.solvers.banded import Ordering

FOCAL_GUESS = 0.8
"""Times the image's longer side: a field of view of 64 degrees."""


class State(NamedTuple):
    """The part of a `Slam` that is a pytree, and lives on the device."""

    tracker: Tracker
    graph: Graph


class Latest(NamedTuple):
    """The newest frame, and what `step` began it with."""

    observation: Observation
    tracker: Tracker
    history: History


@dataclass(frozen=True, eq=False, repr=False)
class Slam:
    """All that is known after some captures. No stage changes one, so any can be branched from."""

    state: State
    map: KeyframeMap
    spill: SpillFile
    """Holds the bulky arrays. It only grows, so the states that share it all stay valid."""
    history: History = field(default_factory=History)
    following: Following = field(default_factory=Following)
    source: Source | None = None
    """None until a capture has been observed."""
    latest: Latest | None = None

    def __repr__(self) -> str:
        sizes = len(self.history.times), len(self.map.keyframes), len(self.map.loops)
        return "<Slam of {} frames, {} keyframes and {} loops>".format(*sizes)

    def with_map(self, **changes: Any) -> "Slam":
        return replace(self, map=replace(self.map, **changes))

    def with_state(self, **changes: Any) -> "Slam":
        return replace(self, state=self.state._replace(**changes))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MapInfo(UpdateInfo):
    registered: Bool[Array, ""]
    """If False, the state is unchanged."""
    registration: Registration
    status: Int[Array, ""]
    """An `UpdateStatus`."""


def initial_state(width: int, height: int, seed: int = 0, slots: int = SLOTS) -> State:
    """The state before the first frame, for frames of `slots` points in images of this size.

    Its graph has room for 64 submaps. It may be called while tracing, with Python's numbers.
    """
    width, height = working_size(width, height)
    camera = Camera.centred(FOCAL_GUESS * max(width, height), width, height)
    zeros, identity = np.zeros(slots, np.float32), np.eye(4, dtype=np.float32)
    pixels, tracks = np.zeros((slots, 2), np.float32), np.full(slots, -1, np.int32)
    reference = SparseMap(*jax.device_put((camera, pixels, tracks, zeros, zeros)))
    tracker = Tracker(jax.random.key(seed), reference, *jax.device_put((identity, identity)))
    return State(tracker, graphs.empty_graph())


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
