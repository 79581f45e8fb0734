"""Section III-C: the buffer is decoded into a submap, which is registered into the map."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, overload

import jax
import numpy as np

from ec3r_jax.core import graph as graphs
from ec3r_jax.core import updates as core
from ec3r_jax.core.geometric import is_correction_due
from ec3r_jax.core.graph import UpdateStatus
from ec3r_jax.core.keyframes import absorbed
from ec3r_jax.core.registration import Registration
from ec3r_jax.core.submap import BUFFER, CONTEXT
from ec3r_jax.core.updates import Decoded, MapInfo, State
from ec3r_jax.runtime.threads import one_blas_thread
from ec3r_jax.runtime.timing import scope
from ec3r_jax.settings import Params
from ec3r_jax.slam.loops.graph import host_nodes, with_room
from ec3r_jax.slam.loops.subgraph import close_nearby
from ec3r_jax.slam.mapping import submaps
from ec3r_jax.slam.mapping.hints import gather_hints
from ec3r_jax.slam.mapping.keyframe_map import Buffer, Revisit
from ec3r_jax.slam.mapping.keyframes import Link
from ec3r_jax.slam.spill import fetched
from ec3r_jax.slam.stages.reports import Change, LoopEdge, Proposal
from ec3r_jax.slam.state import Slam
from ec3r_jax.slam.system import System


@one_blas_thread()
def build_submap(
    system: System, slam: Slam, revisit: Revisit | None = None, flush: bool = False
) -> tuple[Slam, Proposal | None]:
    """Encodes the newest keyframe, and decodes the buffer if that is due. It cannot be traced.

    The submap lasts if the buffer is full, if a replacement or a loss of tracking has ended it, or
    with `flush`. Otherwise it is an early correction, which only improves the tracker's points.
    """
    buffer, newest = slam.map.buffer, len(slam.map.keyframes) - 1
    if revisit and revisit.kind == "replace":
        due = (buffer.waiting or not buffer.bridge) and buffer.members()[1:]
        return slam, _of_buffer(system, slam, buffer, newest, lasting=True) if due else None
    slam = slam if flush else _encoded(system, slam, newest)
    keyframes, waiting = slam.map.keyframes, buffer.waiting
    if not waiting:
        return slam, None
    if flush or len(buffer.members()) >= BUFFER or not keyframes[newest].is_placed():
        # A segment's first keyframe has been in no submap, so no loop has been sought for it.
        first = (buffer.anchor,) * (keyframes[buffer.anchor].points_source < 0)
        proposal = _of_buffer(system, slam, buffer, waiting[-1], lasting=True)
        return slam, proposal._replace(sought=first + waiting)
    if _is_correction_due(system, slam):
        return slam, _of_buffer(system, slam, replace(buffer, links=()), newest, lasting=False)
    return slam, None


@overload
def map_update(params: System, state: Slam, submap: Proposal | None, /) -> tuple[Slam, Change]: ...
@overload
def map_update(params: Params, state: State, submap: Decoded) -> tuple[State, MapInfo]: ...
def map_update(params: Any, state: Any, submap: Any) -> tuple[Any, Any]:
    """Registers a submap, adds it to the graph and corrects the tracker's points.

    `map_update(params, state, decoded)` is the jitted core, and may be traced. If the graph is
    full it changes nothing and says `NO_ROOM`; see `reserve`.
    `map_update(system, slam, proposal)` makes room, calls that, stores the keyframes' new points
    and closes the buffer's local loops. It cannot be traced.
    """
    if not isinstance(params, System):
        return core.map_update(params, state, submap)
    return _map_update(params, state, submap) if submap else (state, Change())


@scope("reconstruction")
def decode(
    system: System,
    slam: Slam,
    members: list[int],
    chain: list[int],
    links: Sequence[Link],
    lasting: bool,
) -> Proposal:
    """Equation 3, with hints from the consecutive keyframes of `chain` and from the links."""
    keyframes, nodes = slam.map.keyframes, host_nodes(slam.state.graph)
    hints = gather_hints(system.params, keyframes, nodes, members, chain, links, slam.map.estimate)
    stored = [keyframes[i] for i in members]
    submap = system.reconstructor.decode([fetched(k.embedding) for k in stored], hints)
    return Proposal(members, stored, submap, submaps.decoded(keyframes, members, submap, lasting))


@scope("registration")
def register(system: System, slam: Slam, proposal: Proposal) -> tuple[Slam, Registration | None]:
    """Equation 4, then point correction. None means that the submap was refused."""
    state = slam.state._replace(graph=with_room(slam.state.graph))
    node, members, update = int(state.graph.node_count), proposal.members, proposal.decoded
    state, info = core.map_update(system.traced, state, update)
    accepted, found = jax.device_get((info.registered, info.registration))
    slam, keyframes = replace(slam, state=state), slam.map.keyframes
    if not accepted:
        return slam, None
    is_new = np.resize([keyframes[i].role == "waiting" for i in members], len(found.scale))
    taken = absorbed(system.params, update, found, is_new)
    if not update.lasting:
        keyframes = submaps.kept(keyframes, members, taken, int(update.anchor_node))
        return slam.with_map(keyframes=keyframes), found
    entry, slam = len(slam.map.nodes), slam.with_map(nodes=slam.map.nodes.append(node))
    if not is_new.any():
        return slam, found
    keyframes = submaps.kept(keyframes, members, taken, node, entry)
    scale = taken.agrees * np.where(is_new, 1, found.scale)
    keyframes = submaps.with_depth_maps(keyframes, members, proposal.submap, scale, slam.spill.keep)
    estimate = slam.map.estimate.fused(proposal.submap)
    return slam.with_map(keyframes=keyframes, estimate=estimate), found


@scope("pose_graph")
def tie(
    system: System,
    slam: Slam,
    members: list[int],
    found: Registration,
    link: Link,
    similarity: float = np.inf,
) -> tuple[Slam, LoopEdge | None]:
    """Ties the newest submap to the one that holds the link's old keyframe, if both agree."""
    row, nodes = members.index(link.earlier), slam.map.nodes
    if found.inlier_share[row] < system.params.submap_agreement:
        return slam, None
    ends = np.array([slam.map.keyframes[link.earlier].node, nodes[-1]], np.int32)
    root = np.float32(system.params.loop_weight**0.5) * found.root_information[row]
    edge = graphs.Constraint(ends, found.old_from_new[row], root)
    graph, info = close_nearby(system.traced, slam.state.graph, edge)
    if not info.accepted:
        return slam, None
    source = submaps.source(len(nodes) - 1, row)
    return slam.with_state(graph=graph), LoopEdge(source, link, similarity, bool(info.converged))


@one_blas_thread()
def _map_update(system: System, slam: Slam, proposal: Proposal) -> tuple[Slam, Change]:
    buffer, before = slam.map.buffer, len(slam.map.loops)
    slam, found = register(system, slam, proposal)
    status = UpdateStatus.ACCEPTED if found else UpdateStatus.REFUSED
    if not proposal.decoded.lasting:
        return slam, Change(status, proposal)
    for index in buffer.waiting:  # After a refusal they keep the tracker's poses and depths.
        slam = replace(slam, map=slam.map.with_keyframe(index, role="mapped"))
    if buffer.waiting:
        registered = slam.map.registered.append(found is not None)
        slam = slam.with_map(registered=registered, buffer=Buffer(buffer.waiting[-1]))
    edges = []
    for link in buffer.links:
        slam, edge = tie(system, slam, proposal.members, found, link) if found else (slam, None)
        edges += [edge] if edge else []
        if edge and link.keyframe in buffer.waiting:
            slam = replace(slam, map=slam.map.with_loop("local", link))
    return slam, Change(status, proposal, tuple(edges), tuple(slam.map.loops[before:]))


def _is_correction_due(system: System, slam: Slam) -> bool:
    waiting = len(slam.map.buffer.waiting)
    if not getattr(system.reconstructor, "quick", False):
        return waiting == 1
    newest, is_first = slam.map.keyframes[-1].points, not slam.map.nodes
    return bool(slam.history.ranges or is_correction_due(newest, waiting, is_first))


@scope("encoding")
def _encoded(system: System, slam: Slam, index: int) -> Slam:
    """Equation 2."""
    assert slam.latest is not None
    embedding = slam.spill.keep_all(system.reconstructor.encode(slam.latest.observation.capture))
    place = system.place(replace(slam.map.keyframes[index], embedding=embedding))
    return replace(slam, map=slam.map.with_keyframe(index, embedding=embedding, place=place))


def _of_buffer(system: System, slam: Slam, buffer: Buffer, newest: int, lasting: bool) -> Proposal:
    reach = len(buffer.waiting) + CONTEXT if lasting else max(len(buffer.waiting), CONTEXT + 1)
    chain = slam.map.keyframes.around(newest, reach + (newest not in buffer.waiting), 0)
    links = [*buffer.links, *filter(None, [buffer.bridge])]
    return decode(system, slam, buffer.members(), chain, links, lasting)
