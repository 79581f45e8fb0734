"""Which keyframes see the same points: the tracker's tracks, and matches that it did not choose."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ec3r_jax.arrays import AnyArray, Keep, zero_padded
from ec3r_jax.compilation import jit
from ec3r_jax.features import invariant
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.geometry.two_view import epipolar_ransac
from ec3r_jax.slam.mapping.keyframes import Keyframe, Link
from ec3r_jax.threads import in_threads

Pair = tuple[int, int]
Matches = Int[np.ndarray, "m 2"]

TRACK_REACH = (1, 2, 4)
"""Tracks tie keyframes that are this many apart."""
PIECE = 6
"""A track drifts, so it is cut after this many keyframes, in each slot at another place."""
IN_TIME, BY_RANK, BY_OVERLAP, ACROSS = 2, 6, 3, 3
"""How many pairs each keyframe proposes for matching."""
MIN_MATCHES, STRONG = 12, 60
ROOM = 1024
"""Two-view geometry is fitted to this many matches at the most."""
EPIPOLAR_PIXELS = 4.0
"""Wide, because the lens's distortion is not known yet."""

_epipolar_ransac = jit(epipolar_ransac)


@dataclass(frozen=True)
class ViewGraph:
    raw: Float[np.ndarray, "n f 2"]
    """Of each keyframe's features: the tracker's slots, then any invariant keypoints."""
    pixels: Float[np.ndarray, "n f 2"]
    """The same, as one lens with no zoom and no rolling shutter would have shown them."""
    track: Int[np.ndarray, "n k"]
    """Of the tracker's slots."""
    matches: dict[Pair, Matches]
    """The features of an earlier and of a later keyframe."""

    @cached_property
    def neighbours(self) -> dict[int, dict[int, int]]:
        """For each keyframe, how many matches it has with each other."""
        found: dict[int, dict[int, int]] = defaultdict(dict)
        for (i, j), matches in self.matches.items():
            found[i][j] = found[j][i] = len(matches)
        return found

    def seen_at(self, pixels: Float[np.ndarray, "n f 2"]) -> "ViewGraph":
        return replace(self, pixels=pixels)

    def among(self, usable: Bool[np.ndarray, "n f"]) -> "ViewGraph":
        """Without the matches of the other features."""
        rows = self.matches.items()
        kept = (((i, j), m[usable[i, m[:, 0]] & usable[j, m[:, 1]]]) for (i, j), m in rows)
        return replace(self, matches={pair: m for pair, m in kept if len(m) >= MIN_MATCHES})

    def between(self, i: int, j: int) -> Matches:
        return self.matches[i, j] if i < j else self.matches[j, i][:, ::-1]

    def pairs_among(self, members: Iterable[int]) -> list[Pair]:
        inside = set(members)
        return [(i, j) for i in sorted(inside) for j in self.neighbours[i] if j > i and j in inside]

    def rays(
        self, camera: Camera, pair: Pair, room: int = ROOM
    ) -> tuple[AnyArray, AnyArray, AnyArray]:
        """As `padded_rays`, for a pair's matches."""
        ends = zip(pair, self.matches[pair].T, strict=True)
        return padded_rays(camera, np.stack([self.pixels[i, rows] for i, rows in ends]), room)


def padded_rays(
    camera: Camera, pixels: Float[np.ndarray, "2 m 2"], room: int
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Both sides' rays in `room` rows, evenly thinned if they are more, and which rows count."""
    count = pixels.shape[1]
    rows = np.arange(room) * max(count, room) // room
    a, b = camera.rays(pixels[:, rows % count]).astype(np.float32)
    return a, b, rows < count


def of_tracks(keyframes: Sequence[Keyframe], links: Iterable[Link]) -> ViewGraph:
    """From what the tracker followed, and its loops."""
    track = np.stack([keyframe.points.track for keyframe in keyframes])
    matches = {}
    for i in range(len(track)):
        for j in (i + step for step in TRACK_REACH if i + step < len(track)):
            uncut = (i + np.arange(track.shape[1])) % PIECE + j - i < PIECE
            slots = np.flatnonzero((track[i] == track[j]) & (track[i] >= 0) & uncut)
            matches[i, j] = np.c_[slots, slots]
    for link in links:
        rows = np.c_[link.earlier_slots, link.slots]
        kept = (track[link.earlier, rows[:, 0]] >= 0) & (track[link.keyframe, rows[:, 1]] >= 0)
        _extend(matches, (link.earlier, link.keyframe), rows[kept])
    pixels = np.stack([keyframe.points.pixels for keyframe in keyframes])
    matches = {p: m.astype(np.int16) for p, m in matches.items() if len(m) >= MIN_MATCHES}
    return ViewGraph(pixels, pixels, track, matches)


def with_invariant_matches(
    graph: ViewGraph,
    keyframes: Sequence[Keyframe],
    key: jax.Array,
    keep: Keep,
    revisits: bool = True,
) -> ViewGraph:
    """Pairs come from time, from retrieval, and then from what neighbours have in common.

    Where the graph still falls apart, the likeliest pairs across are matched on all keypoints.
    """

    def described(keyframe: Keyframe, count: int = invariant.FEW) -> invariant.Keypoints:
        mask = None if keyframe.mask is None else np.asarray(keyframe.mask)
        found = invariant.detect(np.asarray(keyframe.image), mask, count)
        return found._replace(descriptors=keep(np.asarray(found.descriptors)))

    keypoints, (height, width) = in_threads(described, keyframes), keyframes[0].image.shape[:2]
    camera = Camera.centred(max(width, height), width, height)

    def verified(count: int, pair: Pair) -> Matches:
        a, b = keypoints[pair[0]], keypoints[pair[1]]
        rows = invariant.match(a, b, count)[:ROOM]
        if len(rows) < MIN_MATCHES:
            return rows[:0]
        rays = padded_rays(camera, np.stack([a.pixels[rows[:, 0]], b.pixels[rows[:, 1]]]), ROOM)
        found = _epipolar_ransac(key, *rays, EPIPOLAR_PIXELS / camera.focal)
        return rows[np.asarray(found.inliers)[: len(rows)]]

    def matched(pairs: list[Pair], count: int = invariant.FEW) -> dict[Pair, Matches]:
        return dict(zip(pairs, in_threads(partial(verified, count), pairs), strict=True))

    found = matched(_in_time(len(keyframes)))
    if revisits:
        places = invariant.place_vectors(keypoints)
        found |= matched(_retrieved(places))
        found |= matched(_overlapping(found, len(keyframes)))
        across = _across_parts(found, graph, places)
        ends = sorted({i for pair in across for i in pair})
        fuller = in_threads(lambda i: described(keyframes[i], invariant.COUNT), ends)
        for i, own in zip(ends, fuller, strict=True):
            keypoints[i] = own
        found |= matched(across, invariant.COUNT)

    matches = dict(graph.matches)
    for pair, rows in found.items():
        if len(rows) >= MIN_MATCHES:
            _extend(matches, pair, rows + graph.track.shape[1])
    extra = np.stack([zero_padded(own.pixels, invariant.COUNT) for own in keypoints])
    pixels = np.concatenate([graph.raw, extra], 1)
    return ViewGraph(pixels, pixels, graph.track, matches)


def _extend(matches: dict[Pair, Matches], pair: Pair, rows: Matches) -> None:
    matches[pair] = np.concatenate([matches[pair], rows]) if pair in matches else rows


def _in_time(count: int) -> list[Pair]:
    return [(i, j) for i in range(count) for j in range(i + 1, min(i + IN_TIME + 1, count))]


def _retrieved(places: Float[np.ndarray, "n e"]) -> list[Pair]:
    pairs = set()
    for i, row in enumerate(places @ places.T):
        ranked = np.argsort(-row, kind="stable")
        others = ranked[np.abs(ranked - i) > IN_TIME][:BY_RANK].tolist()
        pairs |= {(min(i, j), max(i, j)) for j in others}
    return sorted(pairs)


def _across_parts(
    tried: dict[Pair, Matches], graph: ViewGraph, places: Float[np.ndarray, "n e"]
) -> list[Pair]:
    """Pairs between the parts that strong pairs hold together, and weak pairs at their ends."""
    counts = Counter({pair: len(rows) for pair, rows in tried.items()})
    counts.update({pair: len(rows) // 2 for pair, rows in graph.matches.items()})
    ends = np.array([pair for pair, n in counts.items() if n >= STRONG], int).reshape(-1, 2)
    ties = coo_array((np.ones(len(ends)), tuple(ends.T)), (len(places),) * 2)
    part = connected_components(ties, directed=False)[1]
    likeness = places @ places.T
    for (i, j), count in counts.items():
        likeness[i, j] = likeness[j, i] = likeness[i, j] + count / MIN_MATCHES
    pairs = set()
    for i in np.flatnonzero(part != np.bincount(part).argmax()).tolist():
        ranked = np.argsort(-likeness[i], kind="stable")
        pairs |= {(min(i, j), max(i, j)) for j in ranked[part[ranked] != part[i]][:ACROSS].tolist()}
    touched = {i for pair in pairs for i in pair}
    inner = {p for p, n in counts.items() if MIN_MATCHES <= n < 3 * STRONG and touched >= {*p}}
    return sorted(pairs | inner)


def _overlapping(tried: dict[Pair, Matches], count: int) -> list[Pair]:
    """Untried pairs, in the order of how many features they share with a third keyframe."""
    seen_in: list[dict[int, np.ndarray]] = [{} for _ in range(count)]
    for (i, j), rows in tried.items():
        if len(rows) >= MIN_MATCHES:
            seen_in[i][j], seen_in[j][i] = rows.T
    shared: list[Counter[int]] = [Counter() for _ in range(count)]
    for own in seen_in:
        table = np.zeros((len(own), invariant.COUNT), np.float32)
        for row, features in zip(table, own.values(), strict=True):
            row[features] = 1
        for i, counts in zip(own, table @ table.T, strict=True):
            shared[i].update(dict(zip(own, counts.astype(int).tolist(), strict=True)))
    pairs = set()
    for i, counter in enumerate(shared):
        ranked = [(min(i, j), max(i, j)) for j, n in counter.most_common() if j != i and n > 4]
        pairs |= set([pair for pair in ranked if pair not in tried][:BY_OVERLAP])
    return sorted(pairs)
