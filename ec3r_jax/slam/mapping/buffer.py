"""The keyframe buffer, and the order in which a keyframe meets loops and the reconstructor."""

from dataclasses import dataclass, field, replace

import jax
import numpy as np

from ec3r_jax.settings import Settings
from ec3r_jax.slam.captures import Capture
from ec3r_jax.slam.loops import graph as graphs
from ec3r_jax.slam.loops.global_loops import distant_keyframes, global_candidates
from ec3r_jax.slam.loops.local_loops import is_foreseen, local_candidates
from ec3r_jax.slam.loops.verification import verify
from ec3r_jax.slam.mapping.keyframes import Keyframe, Link
from ec3r_jax.slam.mapping.submaps import Registered, Submaps
from ec3r_jax.slam.results import Loop, LoopKind
from ec3r_jax.slam.state import State
from ec3r_jax.slam.system import Parts

BUFFER = 5
"""The paper's N."""
NEAR = 3
"""No global loop is sought between submaps that this few edges join."""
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

    def offered(self, link: Link | None) -> "Buffer":
        """Takes the link, unless it holds a keyframe of that part of the map already."""
        if link and all(abs(link.earlier - member) > BUFFER for member in self.members()):
            return replace(self, links=(*self.links, link))
        return self


@dataclass
class Mapper:
    """Holds what stays on the host. Its methods take a state and return the next."""

    settings: Settings
    parts: Parts
    submaps: Submaps
    buffer: Buffer = Buffer(0)
    links: list[Link] = field(default_factory=list)
    loops: list[Loop] = field(default_factory=list)
    registered: list[bool] = field(default_factory=list)
    """One for each flush."""

    def __post_init__(self) -> None:
        self.params, self.store = self.submaps.params, self.submaps.store
        self.stopwatch = self.submaps.stopwatch

    def add_keyframe(
        self, state: State, frame: int, capture: Capture, camera_from_reference: np.ndarray
    ) -> State:
        """Takes in the tracker's new reference."""
        previous = self.store[-1]
        pose = previous.node_from_camera @ np.linalg.inv(camera_from_reference)
        index = self._append(state, frame, capture, previous.stretch, previous.node, pose)
        link = self._local_link(state)
        if link and self._may_replace(state, link):
            return self._replace(state, link)
        self._encode(index, capture)
        self.buffer = replace(self.buffer, waiting=(*self.buffer.waiting, index)).offered(link)
        if len(self.buffer.members()) >= BUFFER:
            return self.flush(state)
        if len(self.buffer.waiting) == 1 or getattr(self.parts.reconstructor, "quick", False):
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
        waiting, closed = list(self.buffer.waiting), len(self.loops)
        if not waiting:
            return state
        if self.store[self.buffer.anchor].points_source < 0:
            waiting.insert(0, self.buffer.anchor)  # A segment's first keyframe has not been sought.
        state = self._flush(state, waiting[-1])
        # A local loop has just tied this submap to its surroundings, and through them to more.
        return self._close_global_loop(state, waiting, NEAR * (3 if self.loops[closed:] else 1))

    def _flush(self, state: State, newest: int) -> State:
        buffer = self.buffer
        state, registered = self._map(state, buffer, newest, lasting=True)
        for index in buffer.waiting:  # After a failure they keep the tracker's poses and depths.
            self.store.update(index, role="mapped")
        if buffer.waiting:
            self.registered.append(registered is not None)
            self.buffer = Buffer(buffer.waiting[-1])
        for link in buffer.links:
            if registered and (closed := self.submaps.close(state, registered, link)):
                state = closed
                if link.keyframe in buffer.waiting:
                    self._record("local", link)
        return state

    def _may_replace(self, state: State, link: Link) -> bool:
        """A replacement passes no test of the graph, so the tracker has to have foreseen it."""
        alike = link.inlier_ratio > self.params.replace_ratio
        return alike and is_foreseen(self.store, state.graph, link)

    def _replace(self, state: State, link: Link) -> State:
        """Maps what was tracked since the last revisit, and goes on from the old keyframe."""
        if self.buffer.waiting or not self.buffer.bridge:
            self.buffer = self.buffer.offered(link)
            state = self._flush(state, link.keyframe) if self.buffer.members()[1:] else state
        self._stand_in(link)
        self._record("replace", link)
        return state

    def _stand_in(self, link: Link) -> None:
        earlier = self.store[link.earlier]
        pose = earlier.node_from_camera @ np.linalg.inv(link.keyframe_from_earlier)
        place = {"node": earlier.node, "node_from_camera": pose, "pose_source": earlier.pose_source}
        self.store.update(link.keyframe, role="replaced", **place)
        self.buffer = Buffer(link.earlier, bridge=link)

    def _local_link(self, state: State) -> Link | None:
        if self.settings.loops not in ("both", "local"):
            return None
        with self.stopwatch("local_loops"):
            candidates = local_candidates(self.params, self.store, state.graph)
            pairs = [(len(self.store) - 1, i) for i in candidates]
            return self._best_link(state, pairs, self.params.replace_ratio)

    def _close_global_loop(self, state: State, keyframes: list[int], near: int) -> State:
        if self.settings.loops not in ("both", "global"):
            return state
        with self.stopwatch("global_loops"):
            among = distant_keyframes(self.store, state.graph, keyframes[-1], near)
            pairs = global_candidates(self.params, self.store, keyframes, among, 3)
            link = self._best_link(state, pairs)
        if not link:
            return state
        sides = self.store.around(link.keyframe, 1, 0), self.store.around(link.earlier, 1, 1)
        mapped = [i for side in sides for i in side if self.store[i].role == "mapped"]
        members = list(dict.fromkeys([link.keyframe, *mapped]))
        chain = self.store.around(link.keyframe, CONTEXT, 2)
        trial, registered = self.submaps.decode(state, members, chain, [link], lasting=True)
        if not registered:
            return state
        similarity = float(self.store[link.keyframe].place @ self.store[link.earlier].place)
        closed = self.submaps.close(trial, registered, link, similarity)
        if not closed:
            self.submaps.forget_newest()
            return state
        self._record("global", link)
        return closed

    def _map(
        self, state: State, buffer: Buffer, newest: int, lasting: bool
    ) -> tuple[State, Registered | None]:
        reach = len(buffer.waiting) + CONTEXT if lasting else max(len(buffer.waiting), CONTEXT + 1)
        chain = self.store.around(newest, reach + (newest not in buffer.waiting), 0)
        links = [*buffer.links, *filter(None, [buffer.bridge])]
        return self.submaps.decode(state, buffer.members(), chain, links, lasting)

    def _best_link(
        self, state: State, pairs: list[tuple[int, int]], enough: float = 1.0
    ) -> Link | None:
        """The one with the most inliers. An inlier ratio above `enough` ends the search."""
        homography, links = self.settings.verification == "homography", []
        for pair in dict.fromkeys(pairs):
            if link := verify(self.params, state.tracker.key, self.store, *pair, homography):
                links.append(link)
                if link.inlier_ratio > enough:
                    break
        return max(links, key=lambda link: len(link.slots), default=None)

    def _append(
        self, state: State, frame: int, capture: Capture, stretch: int, node: int, pose: np.ndarray
    ) -> int:
        points = jax.device_get(state.tracker.reference)
        with self.stopwatch("description"):
            descriptors = self.parts.features.describe(capture.image, points.pixels)
        image, descriptors, mask = self.store.spill.keep_all(
            (capture.image, descriptors, capture.mask)
        )
        keyframe = Keyframe(frame, stretch, image, points, descriptors, node, pose, mask=mask)
        self.store.keyframes.append(keyframe)
        return len(self.store) - 1

    def _encode(self, index: int, capture: Capture) -> None:
        with self.stopwatch("encoding"):
            embedding = self.parts.reconstructor.encode(capture)
            self.store.update(index, embedding=self.store.spill.keep_all(embedding))
            self.store.update(index, place=self.parts.place(self.store[index]))

    def _record(self, kind: LoopKind, link: Link) -> None:
        self.links.append(link)
        frames = self.store[link.keyframe].frame, self.store[link.earlier].frame
        self.loops.append(Loop(kind, *frames, len(link.slots)))
