"""Keyframes and the links between them, on the host."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from pyrsistent import pvector
from pyrsistent.typing import PVector

from ec3r_jax.core.registration import PosedPoints
from ec3r_jax.core.tracking import SparseMap
from ec3r_jax.runtime.arrays import Bulk, Lazy, split_scale
from ec3r_jax.sfm.triangulation import KNOWN
from ec3r_jax.slam.results import View


@dataclass(frozen=True)
class Keyframe:
    frame: int
    """Its position in the sequence."""
    stretch: int
    """Counts restarts of the tracker. Keyframes of different stretches share no track."""
    image: Bulk
    points: SparseMap
    descriptors: Bulk
    node: int
    """Of the graph; -1 from a loss of tracking until `recover` has placed it."""
    node_from_camera: Float[np.ndarray, "4 4"]
    """A similarity: the keyframe's depths keep their own unit."""
    role: Literal["waiting", "mapped", "replaced"] = "waiting"
    """A replaced keyframe only carries tracks; an older one stands in for it in submaps."""
    embedding: Any = None
    place: Float[np.ndarray, " e"] = field(default_factory=lambda: np.zeros(0))
    depth: Bulk | None = None
    confidence: Bulk | None = None
    mask: Bulk | None = None
    pose_source: int = -1
    points_source: int = -1
    """Which keyframe of which submap its pose and its points came from; see `submaps.source`."""
    landmark: Int[np.ndarray, " k"] | None = None
    """The refinement's number for each point, or -1."""
    depth_unit: float = 1.0
    """Multiplies `depth`, which is never rewritten."""
    depth_prior: Bulk | None = None

    def is_placed(self) -> bool:
        return self.node >= 0

    def posed_points(self) -> PosedPoints:
        """As a row for the stages of `core`."""
        return PosedPoints(self.node_from_camera.astype(np.float32), self.points)

    def known_points(self) -> Float[np.ndarray, "n 3"]:
        """The points with a measured depth, in the camera's frame."""
        camera, pixels, _, depth, confidence = self.points
        return (camera.rays(pixels) * depth[:, None])[confidence >= KNOWN]

    def in_world(self, world_from_camera: Float[np.ndarray, "4 4"]) -> "Keyframe":
        """With the rigid part of this similarity as its pose, and depths in the world's unit."""
        pose, scale = split_scale(world_from_camera)
        points = self.points._replace(depth=np.float32(scale) * self.points.depth)
        unit = self.depth_unit * float(scale)
        return replace(self, node_from_camera=pose, points=points, depth_unit=unit)

    def renumbered(self, offset: int) -> "Keyframe":
        """With landmarks that are distinct from another adjustment's."""
        if self.landmark is None:
            return self
        return replace(self, landmark=np.where(self.landmark < 0, -1, self.landmark + offset))

    def view(self, time: float) -> View:
        """Of a keyframe that is in the world."""
        camera, pixels, track, distance, trust = self.points
        depth = self.depth
        if depth is not None:
            depth = Lazy(depth.shape, lambda: np.float32(self.depth_unit) * np.asarray(self.depth))
        landmark = track if self.landmark is None else self.landmark
        rest = depth, self.confidence, self.mask, landmark, self.descriptors, self.frame, time
        seen = self.image, self.node_from_camera, camera, pixels, distance, trust
        return View(*(*seen, *rest), depth_prior=self.depth_prior)


@dataclass(frozen=True)
class Link:
    """Verified matches between a keyframe and an earlier one."""

    keyframe: int
    earlier: int
    slots: Int[np.ndarray, " m"]
    earlier_slots: Int[np.ndarray, " m"]
    keyframe_from_earlier: Float[np.ndarray, "4 4"]
    """A similarity."""
    inlier_ratio: float


class Nodes(NamedTuple):
    """The graph's nodes, on the host."""

    world_from_node: Float[np.ndarray, "n 4 4"]
    segment: Int[np.ndarray, " n"]


@dataclass(frozen=True)
class Keyframes:
    """In order of time. Immutable: a changed copy shares the records that did not change."""

    records: PVector[Keyframe] = field(default_factory=pvector)

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, index: int) -> Keyframe:
        return self.records[index]

    def __iter__(self) -> Iterator[Keyframe]:
        return iter(self.records)

    def appended(self, keyframe: Keyframe) -> "Keyframes":
        return Keyframes(self.records.append(keyframe))

    def updated(self, index: int, **changes: Any) -> "Keyframes":
        return Keyframes(self.records.set(index, replace(self[index], **changes)))

    def world_from_camera(self, nodes: Nodes, indices: Iterable[int]) -> Float[np.ndarray, "n 4 4"]:
        """Similarities, each into the world of the keyframe's segment."""
        chosen = [self.records[i] for i in indices]
        local = np.reshape([k.node_from_camera for k in chosen], (-1, 4, 4))
        return nodes.world_from_node[[k.node for k in chosen]] @ local

    def segments(self, nodes: Nodes) -> Int[np.ndarray, " n"]:
        return nodes.segment[[k.node for k in self.records]]

    def around(self, index: int, before: int, after: int) -> list[int]:
        """`index` and its neighbours in the same stretch."""
        span = range(max(index - before, 0), min(index + after + 1, len(self)))
        return [i for i in span if self[i].stretch == self[index].stretch]


def links_among(links: Iterable[Link], members: Iterable[int]) -> list[Link]:
    """The links between these keyframes, with each end renumbered by its place among them."""
    row = {index: row for row, index in enumerate(members)}
    inside = [link for link in links if link.keyframe in row and link.earlier in row]
    return [replace(k, keyframe=row[k.keyframe], earlier=row[k.earlier]) for k in inside]
