"""Sets a segment's poses against the matches of a view graph, which they were not fitted to."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ec3r_jax.slam.finishing.footage import Footage
from ec3r_jax.slam.finishing.rebuilding import moving
from ec3r_jax.slam.finishing.rebuilding.growth import LIMIT
from ec3r_jax.slam.finishing.rebuilding.structure import merit, placed_of, triangulated
from ec3r_jax.slam.finishing.rebuilding.view_graph import Pair, ViewGraph
from ec3r_jax.slam.finishing.segments import Segment

EXPLAINED, DEFIANT = 0.45, 0.2
"""A keyframe is contradicted below the one share, or above the other."""
WEAK = 20
"""Fewer points that three keyframes see do not carry the scale across a keyframe."""
AT_ONCE = 256
"""So many keyframes are judged together with their neighbours, which bounds the memory."""


class Check(NamedTuple):
    """Its arrays have an entry for each of the segment's keyframes."""

    members: list[int]
    explained: Float[np.ndarray, " m"]
    support: Int[np.ndarray, " m"]
    """The points that it sees with two other keyframes."""
    defiant: Float[np.ndarray, " m"]
    """The share of its tracks that lie where nearly all tracks are wrong."""
    merit: float
    shares: dict[Pair, float]
    """What it explains of each pair's matches."""

    def contradicted(self) -> Bool[np.ndarray, " m"]:
        return (self.explained < EXPLAINED) | (self.defiant > DEFIANT)

    def weak(self) -> Bool[np.ndarray, " m"]:
        return (self.support < WEAK) & (len(self.support) > 2)

    def breaks(self, other: "Check") -> bool:
        """Whether it leaves unexplained two keyframes in a row that the other explains."""
        held = [
            pair for pair, share in other.shares.items() if pair[1] - pair[0] == 1 and share > 0.7
        ]
        return any(self.shares.get(pair, 1) < 0.3 for pair in held)

    def is_plausible(self) -> bool:
        """Whether a better lens might be all that it needs."""
        return bool(np.mean(self.contradicted() | self.weak()) < 0.1)


def checked(
    graph: ViewGraph,
    footage: Footage,
    segment: Segment,
    usable: Bool[np.ndarray, "n f"] | None = None,
) -> Check:
    members, pixels = list(segment.keyframes), graph.raw.copy()
    camera = segment.keyframes[members[0]].points.camera
    pixels[members] = segment.steadied(footage, np.arange(len(members))[:, None], pixels[members])
    every_feature = np.ones(pixels.shape[:2], bool)
    graph, usable = (graph, every_feature) if usable is None else (graph.among(usable), usable)
    placed, graph, slots = placed_of(segment.keyframes), graph.seen_at(pixels), graph.track.shape[1]
    # Between photos the tracker can be wrong all over, and the invariant matches know better.
    trusts_tracks = not (footage.is_photos() and slots < pixels.shape[1])
    support, defiant, good, every = np.zeros((4, len(pixels)))
    shares: dict[Pair, float] = {}
    for start in range(0, len(members), AT_ONCE):
        own = around = set(members[start : start + AT_ONCE])
        for _ in range(2):
            around = around.union(*(graph.neighbours[i] for i in around))
        part = [i for i in members if i in around]
        found = triangulated(graph, placed, part, camera, usable, LIMIT)
        shares |= {pair: share for pair, share in found.explained.items() if pair[0] in own}
        seen = found.observations
        counts = np.bincount(seen.frame, np.bincount(seen.landmark)[seen.landmark] > 2, len(part))
        for row, index in ((row, i) for row, i in enumerate(part) if i in own):
            support[index] = counts[row]
            if trusts_tracks:
                judged = found.support[row, :slots] != 0
                moves = moving.suspects(graph, found, row, every_feature)[:slots]
                defiant[index] = np.sum(moves & judged) / max(judged.sum(), 1)

    for pair, share in shares.items():
        good[list(pair)] += share * len(graph.matches[pair])
        every[list(pair)] += len(graph.matches[pair])
    explained = good[members] / np.maximum(every[members], 1)
    worth = merit(graph, shares)
    return Check(members, explained, support[members].astype(int), defiant[members], worth, shares)
