"""All that a run needs to go on from between two frames, as plain records."""

from typing import NamedTuple

from ec3r_jax.slam.frontend.history import History
from ec3r_jax.slam.frontend.observing import Following
from ec3r_jax.slam.mapping.buffer import Buffer, Mapper
from ec3r_jax.slam.mapping.keyframes import Keyframe, Link
from ec3r_jax.slam.mapping.submaps import CameraEstimate
from ec3r_jax.slam.results import Loop
from ec3r_jax.slam.state import State


class Snapshot(NamedTuple):
    """It shares its lists with the run, so it holds only until the next frame."""

    state: State
    following: Following
    history: History
    keyframes: list[Keyframe]
    estimate: CameraEstimate
    nodes: list[int]
    buffer: Buffer
    links: list[Link]
    loops: list[Loop]
    registered: list[bool]
    seconds: dict[str, float]


def take_snapshot(state: State, mapper: Mapper, history: History, following: Following) -> Snapshot:
    return Snapshot(
        state=state,
        following=following,
        history=history,
        keyframes=mapper.store.keyframes,
        estimate=mapper.submaps.estimate,
        nodes=mapper.submaps.nodes,
        buffer=mapper.buffer,
        links=mapper.links,
        loops=mapper.loops,
        registered=mapper.registered,
        seconds=dict(mapper.stopwatch.seconds),
    )


def restore_mapper(mapper: Mapper, snapshot: Snapshot) -> None:
    mapper.store.keyframes = snapshot.keyframes
    mapper.submaps.estimate, mapper.submaps.nodes = snapshot.estimate, snapshot.nodes
    mapper.buffer, mapper.registered = snapshot.buffer, snapshot.registered
    mapper.links, mapper.loops = snapshot.links, snapshot.loops
    mapper.stopwatch.seconds.update(snapshot.seconds)
