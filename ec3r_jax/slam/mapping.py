"""The keyframe buffer, and the order in which a keyframe meets loops and the reconstructor."""

from dataclasses import dataclass, field, replace

import jax
import numpy as np

from ec3r_jax.settings import Params, Settings
from ec3r_jax.slam import graph as graphs
from ec3r_jax.slam.global_loops import distant_keyframes, global_candidates
from ec3r_jax.slam.hints import gather_hints
from ec3r_jax.slam.keyframes import Keyframe, Link, Store
from ec3r_jax.slam.local_loops import local_candidates
from ec3r_jax.slam.parts import Parts
from ec3r_jax.slam.records import Capture, Loop
from ec3r_jax.slam.registration import Registration
from ec3r_jax.slam.state import State, loop_update, map_update
from ec3r_jax.slam.stopwatch import Stopwatch
from ec3r_jax.slam.submaps import Calibration, decoded, store_submap
from ec3r_jax.slam.verification import verify

BUFFER = 5
"""The paper's N."""
CONTEXT = 4
"""Keyframes before a submap's own that its hints include."""


@dataclass(frozen=True)
class Buffer:
    anchor: int
    """The mapped keyframe through which the next submap is registered."""
    bridge: Link | None = None
    """Ties the tracks to the anchor, where that has replaced the keyframe they started in."""
    waiting: tuple[int, ...] = ()
    links: tuple[Link, ...] = ()

    def members(self) -> list[int]:
        return [self.anchor, *self.waiting, *(link.earlier for link in self.links)]

    def admits(self, link: Link) -> bool:
        """One old keyframe is enough for each part of the map."""
        return all(abs(link.earlier - member) > BUFFER for member in self.members())


@dataclass
class Mapper:
    """Holds what stays on the host. Its methods take a state and return the next."""

    params: Params
    settings: Settings
    parts: Parts
    calibration: Calibration
    stopwatch: Stopwatch
    store: Store = field(default_factory=Store)
    buffer: Buffer = Buffer(0)
    links: list[Link] = field(default_factory=list)
    loops: list[Loop] = field(default_factory=list)
    registered: list[bool] = field(default_factory=list)
    """One for each flush."""

    def add_keyframe(
        self, state: State, frame: int, capture: Capture, camera_from_reference: np.ndarray
    ) -> State:
        """Takes in the tracker's new reference."""
        previous = self.store[-1]
        pose = previous.node_from_camera @ np.linalg.inv(camera_from_reference)
        index = self._append(state, frame, capture, previous.stretch, previous.node, pose)
        link = self._local_link(state)
        if link and link.inlier_ratio > self.params.replace_ratio:
            closed = self._replace(state, link)
            if closed:
                return closed
            link = None
        self._encode(index, capture)
        self.buffer = replace(self.buffer, waiting=(*self.buffer.waiting, index))
        if link and self.buffer.admits(link):
            self.buffer = replace(self.buffer, links=(*self.buffer.links, link))
        if len(self.buffer.members()) >= BUFFER:
            return self.flush(state)
        if len(self.buffer.waiting) == 1 or self.settings.reconstructor in ("geometric", "depth"):
            return self._map(state, replace(self.buffer, links=()), index, lasting=False)[0]
        return state

    def restart(self, state: State, frame: int, capture: Capture) -> State:
        """Takes in a reference that has no pose: relocalises it, or starts a segment with it."""
        tracker, state = state.tracker, self.flush(state)
        state = State(tracker, graphs.with_room(state.graph))
        stretch = self.store[-1].stretch + 1 if self.store else 0
        index = self._append(state, frame, capture, stretch, int(state.graph.node_count), np.eye(4))
        self._encode(index, capture)
        mapped = [i for i in range(index) if self.store[i].role == "mapped"]
        anything = self.params._replace(global_similarity=-1.0, local_similarity=-1.0)
        similar = global_candidates(anything, self.store, [index], mapped, 4)
        link = self._best_link(state, [*((index, i) for i in mapped[-1:]), *similar])
        if link:
            self._stand_in(link)
            self._record("relocalisation", link)
            return state
        self.store.update(index, role="mapped")
        self.buffer = Buffer(index)
        return state._replace(graph=graphs.open_segment(state.graph))

    def flush(self, state: State) -> State:
        """Maps the waiting keyframes, then closes their local and global loops."""
        buffer = self.buffer
        if not buffer.waiting:
            return state
        state, closed = self._flush(state, buffer, buffer.waiting[-1])
        for link in closed:
            self._record("local", link)
        return self._close_global_loop(state, list(buffer.waiting))

    def _flush(self, state: State, buffer: Buffer, newest: int) -> tuple[State, list[Link]]:
        state, registration = self._map(state, buffer, newest, lasting=True)
        if buffer.waiting:
            self.registered.append(registration is not None)
            self.buffer = Buffer(buffer.waiting[-1])
        for index in buffer.waiting:  # After a failure they keep the tracker's poses and depths.
            self.store.update(index, role="mapped")
        closed = []
        for link in buffer.links if registration else ():
            state, accepted = self._close(state, buffer.members(), registration, link.earlier)
            closed += [link] * accepted
        return state, closed

    def _replace(self, state: State, link: Link) -> State | None:
        """Lets the old keyframe stand in for the new one, once the graph has accepted the loop."""
        buffer, newest = self.buffer, link.keyframe
        if buffer.waiting or not buffer.bridge:
            links = (*(k for k in buffer.links if k.earlier != link.earlier), link)
            if link.earlier == buffer.anchor:
                links = buffer.links
            tracker = state.tracker
            state, closed = self._flush(state, replace(buffer, links=links), newest)
            state = state._replace(tracker=tracker)
            for other in closed:
                if other is not link:
                    self._record("local", other)
        self._stand_in(link)
        self._record("replace", link)
        return state

    def _stand_in(self, link: Link) -> None:
        earlier = self.store[link.earlier]
        pose = earlier.node_from_camera @ np.linalg.inv(link.keyframe_from_earlier)
        self.store.update(link.keyframe, role="replaced", node=earlier.node, node_from_camera=pose)
        self.buffer = Buffer(link.earlier, bridge=link)

    def _local_link(self, state: State) -> Link | None:
        if self.settings.loops not in ("both", "local"):
            return None
        with self.stopwatch("local_loops"):
            candidates = local_candidates(self.params, self.store, state.graph)
            return self._best_link(state, [(len(self.store) - 1, i) for i in candidates])

    def _close_global_loop(self, state: State, keyframes: list[int]) -> State:
        if self.settings.loops not in ("both", "global"):
            return state
        with self.stopwatch("global_loops"):
            among = distant_keyframes(self.store, state.graph, keyframes[-1])
            pairs = global_candidates(self.params, self.store, keyframes, among, 3)
            link = self._best_link(state, pairs)
        if not link:
            return state
        sides = self.store.around(link.keyframe, 1, 0), self.store.around(link.earlier, 1, 1)
        mapped = [i for side in sides for i in side if self.store[i].role == "mapped"]
        members = list(dict.fromkeys([link.keyframe, *mapped]))
        chain = self.store.around(link.keyframe, CONTEXT, 2)
        trial, registration = self._decode(state, members, chain, [link], lasting=True)
        if registration:
            trial, accepted = self._close(trial, members, registration, link.earlier)
            if accepted:
                self._record("global", link)
                return trial
        return state

    def _map(
        self, state: State, buffer: Buffer, newest: int, lasting: bool
    ) -> tuple[State, Registration | None]:
        reach = len(buffer.waiting) + CONTEXT if lasting else max(len(buffer.waiting), CONTEXT + 1)
        chain = self.store.around(newest, reach + (newest not in buffer.waiting), 0)
        links = [*buffer.links, *filter(None, [buffer.bridge])]
        return self._decode(state, buffer.members(), chain, links, lasting)

    def _decode(
        self, state: State, members: list[int], chain: list[int], links: list[Link], lasting: bool
    ) -> tuple[State, Registration | None]:
        """Equations 3 and 4. The registration is None if the submap was refused."""
        camera, sigma = self.calibration.camera, self.calibration.focal_sigma
        with self.stopwatch("reconstruction"):
            hints = gather_hints(self.store, state.graph, members, chain, links, camera, sigma)
            embeddings = [self.store[i].embedding for i in members]
            submap = self.parts.reconstructor.decode(embeddings, hints)
        with self.stopwatch("registration"):
            state = state._replace(graph=graphs.with_room(state.graph))
            node = int(state.graph.node_count) if lasting else None
            update = decoded(self.store, members, submap, lasting)
            state, info = map_update(self.params, state, update)
            registered, registration = jax.device_get(info)
        if not registered:
            return state, None
        store_submap(self.store, members, submap, update.decoded, registration, node)
        if lasting:
            self.calibration = self.calibration.fused(submap)
        return state, registration

    def _close(
        self, state: State, members: list[int], registration: Registration, earlier: int
    ) -> tuple[State, bool]:
        """Ties the newest node to the one that holds `earlier`."""
        row = members.index(earlier)
        if registration.inlier_share[row] < self.params.submap_agreement:
            return state, False
        with self.stopwatch("pose_graph"):
            ends = np.array([self.store[earlier].node, int(state.graph.node_count) - 1], np.int32)
            edge = graphs.Constraint(
                ends, registration.old_from_new[row], registration.root_information[row]
            )
            state, info = loop_update(
                self.params, state, edge, graphs.ordering_with(state.graph, ends)
            )
            return state, bool(info.accepted)

    def _best_link(self, state: State, pairs: list[tuple[int, int]]) -> Link | None:
        model, key = self.settings.verification, state.tracker.key
        links = (
            verify(self.params, key, self.store, *pair, model) for pair in dict.fromkeys(pairs)
        )
        return max(filter(None, links), key=lambda link: len(link.slots), default=None)

    def _append(
        self, state: State, frame: int, capture: Capture, stretch: int, node: int, pose: np.ndarray
    ) -> int:
        points = jax.device_get(state.tracker.reference)
        with self.stopwatch("description"):
            descriptors = self.parts.features.describe(capture.image, points.pixels)
        keyframe = Keyframe(frame, stretch, capture.image, points, descriptors, node, pose)
        self.store.keyframes.append(keyframe)
        return len(self.store) - 1

    def _encode(self, index: int, capture: Capture) -> None:
        with self.stopwatch("encoding"):
            self.store.update(index, embedding=self.parts.reconstructor.encode(capture))
            self.store.update(index, place=self.parts.place(self.store[index]))

    def _record(self, kind: str, link: Link) -> None:
        self.links.append(link)
        frames = self.store[link.keyframe].frame, self.store[link.earlier].frame
        self.loops.append(Loop(kind, *frames, len(link.slots)))
