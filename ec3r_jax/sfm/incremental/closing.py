"""Closes the loops of a model whose two ends lie too far apart for an adjustment to draw together.

Repeated structure also looks like a loop, so one is kept only if the model then explains more,
and is not tried if it would move the path further than that can have drifted.
"""

import jax
import numpy as np

from ec3r_jax.geometry.sim3 import Sim3
from ec3r_jax.runtime.arrays import AnyArray, capacity, scaling, split_scale, zero_padded
from ec3r_jax.runtime.compilation import jit
from ec3r_jax.sfm.incremental.growth import Mapper, Placed, adjust_all, angle_of, located
from ec3r_jax.sfm.scale import carriers
from ec3r_jax.sfm.score import consensus
from ec3r_jax.sfm.structure import LIMIT, Structure
from ec3r_jax.sfm.triangulation import KNOWN
from ec3r_jax.sfm.view_graph import NEXT, Pair
from ec3r_jax.solvers import banded, pose_graph

UNEXPLAINED, MIN_MATCHES, MIN_DEPTHS = 0.3, 25, 6
MAX_LOOPS, ROUNDS = 12, 3
MARGIN, CLOSED = 0.01, 0.25
"""The gain that closing must bring: a share of all that is explained, or else of the loops."""
MAX_DRIFT = np.radians(45), 0.3
"""Of an unbroken path: in angle, and as a share of its length."""

Edge = tuple[int, int, np.ndarray, int]
"""Two images, the similarity from the second to the first, and the depths that measure it."""


@jit
def _from_matrices(matrices: AnyArray) -> Sim3:
    return Sim3.from_matrix(matrices)


def closed(mapper: Mapper) -> Mapper:
    found, tried = mapper.structure(), set[Pair]()
    for _ in range(ROUNDS):
        loops = _loops(mapper, found)
        if tried >= (pairs := {loop[:2] for loop in loops}):
            break
        tried |= pairs
        trial = _bent(mapper, found, loops)
        for limit in (4 * LIMIT, 1.5 * LIMIT):
            adjust_all(trial, limit)
        both = found, trial.structure()
        before, after = (consensus(mapper.graph, own.explained) for own in both)
        at_stake = consensus(mapper.graph, dict.fromkeys(pairs, 1.0))
        if after - before < min(MARGIN * before, CLOSED * at_stake):
            break
        mapper, found = trial, both[1]
    return mapper


def twins(mapper: Mapper, found: Structure) -> set[Pair]:
    """The pairs that match only because a place is repeated."""
    far = [(i, j) for (i, j), s in found.explained.items() if s < UNEXPLAINED and j - i > NEXT]
    seen = ((i, j, located(mapper, j, 12, 0.4, among={i})) for i, j in far)
    return {(i, j) for i, j, there in seen if there and _tears(mapper, found, i, j, there)}


def _loops(mapper: Mapper, found: Structure) -> list[Edge]:
    matches, loops = mapper.graph.matches, list[Edge]()
    pairs = [
        p for p, s in found.explained.items() if s < UNEXPLAINED and len(matches[p]) >= MIN_MATCHES
    ]
    tried: list[Pair] = []
    for i, j in sorted(pairs, key=lambda pair: -len(matches[pair])):
        if len(loops) == MAX_LOOPS or len(tried) == 3 * MAX_LOOPS:
            break
        if any(abs(i - a) + abs(j - b) <= NEXT for a, b, *_ in loops):
            continue
        tried.append((i, j))
        ours, theirs = _measured(mapper, i, j)
        if len(ours) >= MIN_DEPTHS and (there := located(mapper, j, 12, 0.4, among={i})):
            i_from_j = np.linalg.inv(mapper.placed[i].world_from_camera) @ there.world_from_camera
            far = np.linalg.norm(mapper.local_points(i, ours) - i_from_j[:3, 3], axis=1)
            scale = float(np.median(far / mapper.points[j].distance[theirs]))
            if scale > 0 and not _tears(mapper, found, i, j, there):
                loops.append((i, j, i_from_j @ scaling(scale), len(ours)))
    return loops


def _tears(mapper: Mapper, found: Structure, i: int, j: int, there: Placed) -> bool:
    """Whether to put j `there` would tear a path that leads to it from i without a break."""
    path = [k for k in range(i, j + 1) if k in mapper.placed]
    tied = [(a, b) for (a, b), s in found.explained.items() if s >= UNEXPLAINED and b - a <= NEXT]
    if not {k for a, b in tied for k in range(a, b)} >= set(range(i, j)):
        return False
    poses = mapper.posed(path)[1]
    length = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1).sum() + there.usual_depth
    gap = np.linalg.inv(poses[-1]) @ there.world_from_camera
    return bool(np.greater((angle_of(gap), np.linalg.norm(gap[:3, 3]) / length), MAX_DRIFT).any())


def _measured(mapper: Mapper, i: int, j: int, least: float = KNOWN) -> np.ndarray:
    """The matches that have a depth on both sides."""
    rows = mapper.graph.between(i, j)
    ends = (mapper.points[k].confidence[own] for k, own in zip((i, j), rows.T, strict=True))
    return rows[np.minimum(*ends) >= least].T


def _bent(mapper: Mapper, found: Structure, loops: list[Edge]) -> Mapper:
    """A pose graph spreads the loops' errors, most of all to where few depths hold the scale."""
    members, placed = list(found.members), mapper.placed
    poses = np.stack([placed[i].world_from_camera for i in members])
    row = {index: row for row, index in enumerate(members)}
    edges = loops + [
        (i, j, np.linalg.inv(poses[row[i]]) @ poses[row[j]], _measured(mapper, i, j, 15).shape[1])
        for (i, j), share in found.explained.items()
        if share >= UNEXPLAINED
    ]
    sigmas = np.array([[0.1 * placed[i].usual_depth] * 3 + [0.02] * 3 + [0.3] for i, *_ in edges])
    counts = np.array([[count + 10] * 6 + [count + 0.1] for *_, count in edges])
    if mapper.graph.is_in_order:  # An image may share many depths with each side, and none across.
        carried = carriers(found.model) + 0.1
        steps = [min(carried[row[i]], carried[row[j]]) for i, j, *_ in edges[len(loops) :]]
        counts[len(loops) :, 6] = np.minimum(counts[len(loops) :, 6], steps)
    nodes, room = capacity(len(members), 32), capacity(len(edges), 256)
    ends = zero_padded(np.array([(row[i], row[j]) for i, j, *_ in edges], np.int32), room)
    roots = zero_padded((np.sqrt(counts) / sigmas)[..., None] * np.eye(7), room)
    motions = np.resize([edge[2] for edge in edges], (room, 4, 4))
    start, measured = (
        _from_matrices(m.astype(np.float32)) for m in (np.resize(poses, (nodes, 4, 4)), motions)
    )
    free = np.repeat(
        (np.arange(nodes) > 0)[:, None] & (np.arange(nodes) < len(members))[:, None], 7, 1
    )
    graph = pose_graph.Edges(ends, measured, roots.astype(np.float32))
    solved = pose_graph.optimise(
        start, graph, jax.device_put(free), banded.band_ordering(ends, nodes)
    )
    poses, scales = split_scale(np.asarray(solved.value.as_matrix(), np.float64))
    trial = mapper.copy()
    for index, pose, scale in zip(members, poses, scales, strict=False):
        trial.placed[index] = Placed(pose, scale * placed[index].usual_depth)
    return trial
