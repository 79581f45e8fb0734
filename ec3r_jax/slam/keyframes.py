"""The keyframe store, on the host."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float, Int

from ec3r_jax.features.base import Image
from ec3r_jax.slam.graph import Graph, node_matrices
from ec3r_jax.slam.tracking import KNOWN, SparseMap


@dataclass(frozen=True)
class Keyframe:
    frame: int
    """Its position in the sequence."""
    stretch: int
    """Counts restarts of the tracker. Keyframes of different stretches share no track."""
    image: Image
    points: SparseMap
    descriptors: Float[np.ndarray, "k d"]
    node: int
    node_from_camera: Float[np.ndarray, "4 4"]
    """A similarity: the keyframe's depths keep their own unit."""
    role: Literal["waiting", "mapped", "replaced"] = "waiting"
    """A replaced keyframe only carries tracks; an older one stands in for it in submaps."""
    embedding: Any = None
    place: Float[np.ndarray, " e"] = field(default_factory=lambda: np.zeros(0))
    depth: Float[np.ndarray, "h w"] | None = None
    confidence: Float[np.ndarray, "h w"] | None = None
    pose_source: int = -1
    points_source: int = -1
    """Which keyframe of which submap its pose and its points came from; see `submaps.Log`."""

    def known_points(self) -> Float[np.ndarray, "n 3"]:
        """The points with a measured depth, in the camera's frame."""
        camera, pixels, _, depth, confidence = self.points
        return (camera.rays(pixels) * depth[:, None])[confidence >= KNOWN]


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


@dataclass
class Store:
    """Keyframes in order of time. It only grows, and a record is replaced whole."""

    keyframes: list[Keyframe] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.keyframes)

    def __getitem__(self, index: int) -> Keyframe:
        return self.keyframes[index]

    def update(self, index: int, **changes: Any) -> None:
        self.keyframes[index] = replace(self[index], **changes)

    def world_from_camera(self, graph: Graph) -> Float[np.ndarray, "n 4 4"]:
        """Similarities, each into the world of the keyframe's segment."""
        nodes = np.asarray(node_matrices(graph), np.float64)[[k.node for k in self.keyframes]]
        return nodes @ np.stack([k.node_from_camera for k in self.keyframes])

    def segments(self, graph: Graph) -> Int[np.ndarray, " n"]:
        return np.asarray(graph.segment)[[k.node for k in self.keyframes]]

    def around(self, index: int, before: int, after: int) -> list[int]:
        """`index` and its neighbours in the same stretch."""
        span = range(max(index - before, 0), min(index + after + 1, len(self)))
        return [i for i in span if self[i].stretch == self[index].stretch]


def split_scale(similarity: Float[np.ndarray, "*n 4 4"]) -> tuple[np.ndarray, np.ndarray]:
    """The rigid transform and the scale whose product is `similarity`."""
    scale = np.cbrt(np.linalg.det(similarity[..., :3, :3]))
    rigid = np.array(similarity, np.float64)
    rigid[..., :3, :3] /= np.asarray(scale)[..., None, None]
    return rigid, scale


def scaling(scale: float) -> Float[np.ndarray, "4 4"]:
    return np.diag([scale, scale, scale, 1.0])


def stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def row_of(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
