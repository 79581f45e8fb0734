"""Section III as one loop over keyframes. Under `vmap`, all lanes map at the same time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ec3r_jax.core import graph as graphs
from ec3r_jax.core.clips import Clip
from ec3r_jax.core.geometric import is_correction_due, reconstructed
from ec3r_jax.core.keyframes import Keyframes, Links, absorbed, hints_of, no_keyframes, with_rows
from ec3r_jax.core.loops import with_loops
from ec3r_jax.core.registration import PosedPoints
from ec3r_jax.core.submap import BUFFER, CONTEXT, CameraEstimate, Hints, Submap
from ec3r_jax.core.tracking import EAGER, Status, Tracker, belief, track
from ec3r_jax.core.updates import Decoded, State, blank_tracker, map_update
from ec3r_jax.geometry import rigid
from ec3r_jax.geometry.sim3 import Sim3
from ec3r_jax.runtime.control import when
from ec3r_jax.runtime.trees import row_of
from ec3r_jax.settings import Params

Decode = Callable[[Any, Hints], Submap]
"""From the embeddings of five keyframes and their hints. A keyframe with no tracks is padding."""


class Tracked(NamedTuple):
    """Of each frame."""

    keyframe: Int[Array, " n"]
    """The one that it is, or that it was posed against. It is -1 if there is none."""
    camera_from_keyframe: Float[Array, "n 4 4"]
    """In units of that keyframe's usual depth."""


class Mapped(NamedTuple):
    state: State
    estimate: CameraEstimate
    keyframes: Keyframes
    links: Links
    tracked: Tracked
    frames: Int[Array, ""]
    made: Int[Array, ""]
    """How many frames have been taken in, and how many keyframes made."""
    anchor: Int[Array, ""]
    """The keyframes after this one wait in the buffer."""
    is_graph_full: Bool[Array, ""]


def mapped(params: Params, clip: Clip, decode: Decode | None) -> Mapped:
    """It ends with the clip, or when there is no room for another keyframe."""
    (frames, slots), room, zero = clip.track.shape, clip.keyframes, jnp.int32(0)
    tracker = blank_tracker(jax.random.key(clip.seed), clip.estimate.camera, slots)
    start = Mapped(
        State(tracker, graphs.empty_graph(room // 3 + 4)),
        clip.estimate,
        *no_keyframes(tracker.reference, room),
        Tracked(jnp.full(frames, -1), jnp.tile(jnp.eye(4), (frames, 1, 1))),
        *(zero, zero, zero, jnp.bool_(False)),
    )

    def has_more(run: Mapped) -> Array:
        return (run.frames < clip.length) & (run.made < room) & ~run.is_graph_full

    def advance(run: Mapped) -> Mapped:
        run, status, pose = _to_next_keyframe(params, clip, run)  # III-A
        last = run.made - (status != Status.KEYFRAME)
        run = _with_keyframe(run, status, pose)  # III-B
        waiting, is_anew = last - run.anchor, status != Status.KEYFRAME
        lasting = (waiting >= BUFFER - 1) | is_anew | ~has_more(run)
        is_first = run.keyframes.stretch[run.anchor] == run.anchor
        is_due = lasting | is_correction_due(run.state.tracker.reference, waiting, is_first)

        def submap(run: Mapped) -> Mapped:
            return _with_submap(params, clip, decode, run, waiting, lasting, ~is_anew)

        def loops(run: Mapped) -> Mapped:
            sought = run.anchor + 1 - is_first, last + 1
            state, links = with_loops(params, clip, run.state, run.keyframes, run.links, *sought)
            return run._replace(state=state, links=links)

        run = when(is_due & (waiting > 0), submap, run)  # III-C
        run = when(lasting & (last >= 0), loops, run)  # III-D and III-E
        return run._replace(anchor=jnp.where(lasting, (run.made - 1).clip(0), run.anchor))

    return jax.lax.while_loop(has_more, advance, start)


def _to_next_keyframe(params: Params, clip: Clip, run: Mapped) -> tuple[Mapped, Array, Array]:
    """Also the last frame's status, and its pose against the keyframe before."""
    usual = jnp.exp(-jnp.log(belief(run.state.tracker.reference).mean).mean())

    def step(carry: tuple[Tracker, Tracked, Array, Array, Array]) -> tuple:
        tracker, tracked, index, _, _ = carry
        ending: dict[str, Any] = {
            n: jnp.where(index + 1 == clip.length, v, getattr(params, n)) for n, v in EAGER.items()
        }
        tracker, (status, pose, _, _) = track(params._replace(**ending), tracker, clip.frame(index))
        is_plain = status == Status.TRACKED
        own = Tracked(
            jnp.where(status == Status.LOST, -1, run.made - is_plain),
            jnp.where(is_plain, pose.at[:3, 3].divide(usual), jnp.eye(4)),
        )
        return tracker, with_rows(tracked, index, own), index + 1, status, pose

    def goes_on(carry: tuple) -> Array:
        return (carry[2] < clip.length) & ((carry[3] == Status.TRACKED) | (carry[3] == Status.LOST))

    start = run.state.tracker, run.tracked, run.frames, jnp.int32(Status.TRACKED), jnp.eye(4)
    tracker, tracked, frames, status, pose = jax.lax.while_loop(goes_on, step, start)
    state = run.state._replace(tracker=tracker)
    return run._replace(state=state, tracked=tracked, frames=frames), status, pose


def _with_keyframe(run: Mapped, status: Array, camera_from_reference: Array) -> Mapped:
    """If the tracker has a new reference. One without a pose opens a segment."""
    is_anew, graph, index = status == Status.RESTARTED, run.state.graph, run.made
    is_full = is_anew & ~graphs.has_room(graph)
    wanted, before = (
        (is_anew | (status == Status.KEYFRAME)) & ~is_full,
        row_of(run.keyframes, index - 1),
    )
    pose = rigid.compose(before.held.owner_from_camera, rigid.inverse(camera_from_reference))
    keyframe = Keyframes(
        run.frames - 1,
        jnp.where(is_anew, index, before.stretch),
        jnp.where(is_anew, graph.node_count, before.node),
        PosedPoints(jnp.where(is_anew, jnp.eye(4), pose), run.state.tracker.reference),
    )
    graph = graph._replace(node_count=graph.node_count + (is_anew & wanted))
    return run._replace(
        state=run.state._replace(graph=graph),
        keyframes=with_rows(run.keyframes, index, keyframe, wanted),
        made=index + wanted,
        is_graph_full=is_full,
    )


def _with_submap(
    params: Params,
    clip: Clip,
    decode: Decode | None,
    run: Mapped,
    waiting: Array,
    lasting: Array,
    is_reference: Array,
) -> Mapped:
    """Decodes the buffer and registers it. Its last keyframe may be the tracker's reference."""
    rows, keyframes, graph = jnp.arange(BUFFER), run.keyframes, run.state.graph
    members, is_member = run.anchor + rows.clip(max=waiting), rows <= waiting
    context = run.anchor - 1 - jnp.arange(CONTEXT)
    valid = jnp.concatenate([is_member, context >= keyframes.stretch[run.anchor]])
    hints = _hints(params, run, jnp.concatenate([members, context.clip(0)]), valid)
    embeddings = row_of(clip.embeddings, keyframes.frame[members])
    submap = decode(embeddings, hints) if decode else reconstructed(hints, BUFFER)

    poses, points = row_of(keyframes.held, members)
    stored = PosedPoints(poses, points._replace(track=hints.track[:BUFFER]))
    decoded, anchor_node = submap.posed_points(stored.points), keyframes.node[run.anchor]
    update = Decoded(stored, decoded, anchor_node, jnp.where(is_reference, waiting, -1), lasting)
    state, info = map_update(params, run.state, update)
    held, _, gains = absorbed(params, update, info.registration, rows > 0)
    enters = info.registered & lasting
    node = jnp.where(lasting & (rows > 0), graph.node_count, anchor_node)
    moved = row_of(keyframes, members)._replace(node=node, held=held)
    wanted = info.registered & is_member & gains
    both = run.estimate.fused(submap), run.estimate
    return run._replace(
        state=state,
        estimate=jax.tree.map(lambda *x: jnp.where(enters, *x), *both),
        keyframes=with_rows(keyframes, members, moved, wanted),
        is_graph_full=run.is_graph_full | (info.status == graphs.UpdateStatus.NO_ROOM),
    )


def _hints(params: Params, run: Mapped, rows: Array, valid: Array) -> Hints:
    """In the frame and the unit of the buffer's last keyframe."""
    _, _, node, (poses, points) = row_of(run.keyframes, rows)
    world_from_camera = run.state.graph.world_from_node[node] @ Sim3.from_matrix(poses)
    local_from_camera = world_from_camera[BUFFER - 1].inverse() @ world_from_camera
    points = points._replace(track=jnp.where(valid[:, None], points.track, -1))
    return hints_of(params, run.estimate, local_from_camera.as_matrix(), points)
