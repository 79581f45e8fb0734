"""Section III-C on the host: decode stored keyframes, call `map_update`, store what it found."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from ec3r_jax.geometry.camera import Camera
from ec3r_jax.settings import Params
from ec3r_jax.slam.frontend.tracking import KNOWN
from ec3r_jax.slam.loops import graph as graphs
from ec3r_jax.slam.loops.subgraph import recent_part
from ec3r_jax.slam.mapping.hints import gather_hints
from ec3r_jax.slam.mapping.keyframes import Keyframe, Link, Store
from ec3r_jax.slam.mapping.reconstructors.base import Reconstructor, Submap
from ec3r_jax.slam.mapping.registration import PosedPoints, Registration
from ec3r_jax.slam.spill import fetched
from ec3r_jax.slam.state import Decoded, State, loop_update, map_update
from ec3r_jax.slam.stopwatch import Stopwatch
from ec3r_jax.trees import row_of, stacked

MAX_MEMBERS = 6


@dataclass(frozen=True)
class CameraEstimate:
    """The running estimate of the camera, over all submaps so far."""

    camera: Camera
    focal_sigma: float = 0.3
    """0 for a camera that is known."""

    def fused(self, submap: Submap) -> "CameraEstimate":
        """Weighs the submap's camera against the estimate. The estimate never becomes rigid."""
        if not self.focal_sigma:
            return self
        focal, centre, radial = (np.asarray(field).mean(0) for field in submap.camera)
        precision = self.focal_sigma**-2 + submap.focal_sigma**-2
        gain, old = submap.focal_sigma**-2 / precision, self.camera
        camera = Camera.on_host(
            old.focal * (focal / old.focal) ** gain,
            old.centre + gain * (centre - old.centre),
            old.radial + gain * (radial - old.radial),
        )
        return CameraEstimate(camera, max(precision**-0.5, 0.02))


class LoopEdge(NamedTuple):
    """An edge of the graph beyond those that placed the submaps."""

    source: int
    link: Link
    similarity: float
    """Infinite for a local loop."""


class Log(NamedTuple):
    """What went into the graph, for `replay`. A source is MAX_MEMBERS * entry + row."""

    members: list[list[Keyframe]]
    """As they were stored when each submap was decoded."""
    decoded: list[PosedPoints]
    loops: list[LoopEdge]


class Registered(NamedTuple):
    members: list[int]
    registration: Registration


@dataclass
class Submaps:
    params: Params
    reconstructor: Reconstructor
    store: Store
    estimate: CameraEstimate
    stopwatch: Stopwatch
    nodes: list[int] = field(default_factory=list)
    """Of each submap that has entered the graph."""
    log: Log | None = None

    def __post_init__(self) -> None:
        self.traced = jax.device_put(self.params)  # Python's numbers would be sent at every call.

    def decode(
        self, state: State, members: list[int], chain: list[int], links: list[Link], lasting: bool
    ) -> tuple[State, Registered | None]:
        """Equations 3 and 4, then point correction. None means that the submap was refused."""
        store, estimate = self.store, self.estimate
        with self.stopwatch("reconstruction"):
            camera, sigma = estimate.camera, estimate.focal_sigma
            hints = gather_hints(store, state.graph, members, chain, links, camera, sigma)
            submap = self.reconstructor.decode(
                [fetched(store[i].embedding) for i in members], hints
            )
        with self.stopwatch("registration"):
            state = state._replace(graph=graphs.with_room(state.graph))
            node, update = int(state.graph.node_count), _decoded(store, members, submap, lasting)
            state, info = map_update(self.traced, state, update)
            accepted, registration = jax.device_get(info)
        if not accepted:
            return state, None
        registered = Registered(members, registration)
        if not lasting:
            self._correct_early(registered, update.decoded)
            return state, registered
        self.nodes.append(node)
        if self.log:
            self.log.members.append([store[i] for i in members])
            self.log.decoded.append(update.decoded)
        if any(store[i].role == "waiting" for i in members):
            self.estimate = estimate.fused(submap)
            self._keep(registered, submap, update.decoded)
        return state, registered

    def close(
        self, state: State, registered: Registered, link: Link, similarity: float = np.inf
    ) -> State | None:
        """Ties the newest submap to the one that holds the link's old keyframe, if both agree."""
        row, found = registered.members.index(link.earlier), registered.registration
        if found.inlier_share[row] < self.params.submap_agreement:
            return None
        ends = np.array([self.store[link.earlier].node, self.nodes[-1]], np.int32)
        root = np.float32(self.params.loop_weight**0.5) * found.root_information[row]
        edge = graphs.Constraint(ends, found.old_from_new[row], root)
        with self.stopwatch("pose_graph"):
            if not (closed := self._with_edge(state, edge)):
                return None
        if self.log:
            self.log.loops.append(LoopEdge(self._source(row), link, similarity))
        return closed

    def _with_edge(self, state: State, edge: graphs.Constraint) -> State | None:
        whole, part = state.graph, recent_part(state.graph, edge.ends)
        if part:
            state, edge = (
                state._replace(graph=part.graph),
                edge._replace(ends=part.numbers(edge.ends)),
            )
        ordering = graphs.ordering_with(state.graph, edge.ends)
        state, info = loop_update(self.traced, state, edge, ordering)
        if not info.accepted:
            return None
        return state._replace(graph=part.into(whole, state.graph)) if part else state

    def forget_newest(self) -> None:
        """For a caller that goes back to the state from before the newest submap."""
        self.nodes.pop()
        if self.log:
            self.log.members.pop()
            self.log.decoded.pop()

    def _source(self, row: int) -> int:
        return MAX_MEMBERS * (len(self.nodes) - 1) + row

    def _correct_early(self, registered: Registered, frames: PosedPoints) -> None:
        anchor = self.store[registered.members[0]]
        for row, index in list(enumerate(registered.members))[1:]:
            pose, points = row_of(frames, row)
            pose = registered.registration.old_from_new[0] @ pose
            self.store.update(index, node=anchor.node, node_from_camera=pose, points=points)

    def _keep(self, registered: Registered, submap: Submap, frames: PosedPoints) -> None:
        """A waiting keyframe moves into the submap.

        A mapped one keeps its pose and its unit, and takes the submap's depths if they are more.
        """
        store, found = self.store, registered.registration
        for row, index in enumerate(registered.members):
            (pose, points), source = row_of(frames, row), self._source(row)
            is_new, scale = store[index].role == "waiting", found.scale[row]
            if is_new:
                node, scale = self.nodes[-1], np.float32(1)
                store.update(index, node=node, node_from_camera=pose, pose_source=source)
            elif found.inlier_share[row] < self.params.submap_agreement:
                continue
            old, new = (np.sum(p.confidence >= KNOWN) for p in (store[index].points, points))
            if is_new or new > old:
                points = points._replace(depth=scale * points.depth)
                store.update(index, points=points, points_source=source)
            if submap.depth is not None and submap.confidence is not None:
                depth, confidence = (np.asarray(m)[row] for m in (submap.depth, submap.confidence))
                if store[index].depth is None and confidence.any():
                    keep = store.spill.keep
                    store.update(index, depth=keep(scale * depth), confidence=keep(confidence))


def _decoded(store: Store, members: list[int], submap: Submap, lasting: bool) -> Decoded:
    """The argument of `map_update`, padded to a fixed number of keyframes."""
    keyframes = [store[i] for i in members]
    stored = stacked(
        [PosedPoints(k.node_from_camera.astype(np.float32), k.points) for k in keyframes]
    )
    depth, confidence = map(np.asarray, (submap.keypoint_depth, submap.keypoint_confidence))
    usable = (stored.points.track >= 0) & (depth > 0) & np.isfinite(depth) & (confidence >= 0)
    points = stored.points._replace(
        camera=Camera.on_host(*submap.camera),
        depth=np.where(usable, depth, 0).astype(np.float32),
        confidence=np.where(usable, confidence, 0).astype(np.float32),
    )
    newest = len(store) - 1
    row = members.index(newest) if newest in members and store[newest].role == "waiting" else -1
    numbers = np.int32(keyframes[0].node), np.int32(row), np.bool_(lasting)
    return Decoded(padded(stored), padded(PosedPoints(submap.poses(), points)), *numbers)


def padded(frames: PosedPoints) -> PosedPoints:
    """Repeats the last keyframe, without its tracks."""
    rows = np.arange(MAX_MEMBERS)
    count = len(frames.owner_from_camera)
    poses, points = row_of(frames, np.minimum(rows, count - 1))
    return PosedPoints(
        poses, points._replace(track=np.where(rows[:, None] < count, points.track, -1))
    )
