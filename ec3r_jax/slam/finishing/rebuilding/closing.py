"""Closes the loops of a model whose two ends lie too far apart for an adjustment to draw together.

Repeated structure also looks like a loop, so one is kept only if the model then explains more.
"""

import jax
import numpy as np

from ec3r_jax.arrays import AnyArray, capacity, scaling, split_scale, zero_padded
from ec3r_jax.compilation import jit
from ec3r_jax.geometry.sim3 import Sim3
from ec3r_jax.slam.finishing.rebuilding.growth import LIMIT, Model, adjust_all, located
from ec3r_jax.slam.finishing.rebuilding.structure import Placed, Structure, merit
from ec3r_jax.slam.frontend.tracking import KNOWN
from ec3r_jax.solvers import banded, pose_graph

UNEXPLAINED, MIN_MATCHES, MIN_DEPTHS = 0.3, 25, 6
MAX_LOOPS, ROUNDS = 12, 3
MARGIN = 1.01

Edge = tuple[int, int, np.ndarray, int]
"""Two keyframes, the similarity from the second to the first, and the depths that measure it."""


@jit
def _from_matrices(matrices: AnyArray) -> Sim3:
    return Sim3.from_matrix(matrices)


def closed(model: Model) -> Model:
    for _ in range(ROUNDS):
        found = model.structure(sorted(model.placed))
        if not (loops := _loops(model, found)):
            break
        trial = _bent(model, found, loops)
        for limit in (4 * LIMIT, 2 * LIMIT, LIMIT):
            adjust_all(trial, limit)
        both = found, trial.structure(sorted(trial.placed))
        merits = [merit(model.graph, own.explained) for own in both]
        if merits[1] < MARGIN * merits[0]:
            break
        model = trial
    return model


def _loops(model: Model, found: Structure) -> list[Edge]:
    matches, loops = model.graph.matches, []
    pairs = [
        p for p, s in found.explained.items() if s < UNEXPLAINED and len(matches[p]) >= MIN_MATCHES
    ]
    for i, j in sorted(pairs, key=lambda pair: -len(matches[pair]))[: 3 * MAX_LOOPS]:
        ours, theirs = _measured(model, i, j)
        if len(ours) >= MIN_DEPTHS and (there := located(model, j, 12, 0.4, among={i})):
            i_from_j = np.linalg.inv(model.placed[i].world_from_camera) @ there.world_from_camera
            rays = model.lens.camera().rays(model.graph.pixels[i, ours])
            z = (rays * model.points[i].depth[ours, None] - i_from_j[:3, 3]) @ i_from_j[:3, 2]
            if (scale := float(np.median(z / model.points[j].depth[theirs]))) > 0:
                loops.append((i, j, i_from_j @ scaling(scale), len(ours)))
    return loops[:MAX_LOOPS]


def _measured(model: Model, i: int, j: int, least: float = KNOWN) -> np.ndarray:
    """The matches that have a depth on both sides."""
    rows = model.graph.between(i, j)
    ends = (model.points[k].confidence[own] for k, own in zip((i, j), rows.T, strict=True))
    return rows[np.minimum(*ends) >= least].T


def _bent(model: Model, found: Structure, loops: list[Edge]) -> Model:
    """A pose graph spreads the loops' errors, most of all to where few depths hold the scale."""
    members, placed = list(found.members), model.placed
    poses = np.stack([placed[i].world_from_camera for i in members])
    row = {index: row for row, index in enumerate(members)}
    edges = loops + [
        (i, j, np.linalg.inv(poses[row[i]]) @ poses[row[j]], _measured(model, i, j, 15).shape[1])
        for (i, j), share in found.explained.items()
        if share >= UNEXPLAINED
    ]
    sigmas = np.array([[0.1 * placed[i].usual_depth] * 3 + [0.02] * 3 + [0.3] for i, *_ in edges])
    counts = np.array([[count + 10] * 6 + [count + 0.1] for *_, count in edges])
    nodes, room = capacity(len(members), 32), capacity(len(edges), 256)
    ends = zero_padded(np.array([(row[i], row[j]) for i, j, *_ in edges], np.int32), room)
    roots = zero_padded((np.sqrt(counts) / sigmas)[..., None] * np.eye(7), room)
    steps = np.resize([edge[2] for edge in edges], (room, 4, 4))
    start, measured = (
        _from_matrices(m.astype(np.float32)) for m in (np.resize(poses, (nodes, 4, 4)), steps)
    )
    free = np.repeat(
        (np.arange(nodes) > 0)[:, None] & (np.arange(nodes) < len(members))[:, None], 7, 1
    )
    graph = pose_graph.Edges(ends, measured, roots.astype(np.float32))
    solved = pose_graph.optimise(
        start, graph, jax.device_put(free), banded.band_ordering(ends, nodes)
    )
    poses, scales = split_scale(np.asarray(solved.value.as_matrix(), np.float64))
    trial = model.copy()
    for index, pose, scale in zip(members, poses, scales, strict=False):
        trial.placed[index] = Placed(pose, scale * placed[index].usual_depth)
    return trial
