"""A model that grows from a seed, always by the keyframe that most of its points are seen in.

Each keyframe is posed against points that several views agree on, so a pair of views that match
by mistake, as repeated facades do, has no say.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ec3r_jax.arrays import transformed
from ec3r_jax.compilation import jit
from ec3r_jax.geometry.pnp import pnp_ransac
from ec3r_jax.slam.finishing.rebuilding import moving
from ec3r_jax.slam.finishing.rebuilding.structure import Placed, Structure, triangulated
from ec3r_jax.slam.finishing.rebuilding.view_graph import ROOM, ViewGraph
from ec3r_jax.slam.frontend.tracking import KNOWN
from ec3r_jax.slam.mapping.landmarks import depths, longest, measure_tracks, subset, widened
from ec3r_jax.solvers.levenberg_marquardt import Effort
from ec3r_jax.solvers.tiling import TILE_CAMERAS, TILE_POINTS, Lens, Scene, adjust

LIMIT = 4.0
"""Pixels by which a sighting may miss its point."""
FREE = 5
"""So many keyframes move when one is added. The others that it is adjusted with are held."""
GROWTH = 1.5
"""The whole model, and the lens, are adjusted each time that it has grown by this factor."""
MOST = 256
"""Of a larger model, only so many of the latest keyframes are adjusted at once."""
DEMANDS = ((40, 0.4), (12, 0.25))
"""The inliers of a pose, and their share. The second serves only when nothing meets the first."""
HYPOTHESES = 512


@jit
def _pnp_ransac(*arguments: Any) -> Any:
    """It has a name, by which the program cache finds it."""
    return partial(pnp_ransac, hypotheses=HYPOTHESES)(*arguments)


class Ranged(NamedTuple):
    depth: Float[np.ndarray, " f"]
    confidence: Float[np.ndarray, " f"]


@dataclass
class Model:
    """Scratch for one reconstruction, which the functions below change in place."""

    graph: ViewGraph
    key: jax.Array
    lens: Lens
    prior: Lens
    usable: Bool[np.ndarray, "n f"]
    """False for the features of things that move."""
    zoom: Float[np.ndarray, " n"]
    """By which each keyframe's pixels have been shrunk in `graph`."""
    is_video: bool
    """Only then are the tracks sure enough to tell what moves."""
    placed: dict[int, Placed] = field(default_factory=dict)
    points: dict[int, Ranged] = field(default_factory=dict)

    def copy(self) -> "Model":
        usable, placed, points = self.usable.copy(), dict(self.placed), dict(self.points)
        return replace(self, usable=usable, placed=placed, points=points)

    def emptied(self) -> "Model":
        return replace(self, placed={}, points={})

    def structure(self, members: list[int], limit: float = LIMIT) -> Structure:
        camera = self.lens.camera()
        return triangulated(self.graph, self.placed, members, camera, self.usable, limit)

    def measure(self, found: Structure, is_local: bool = False) -> None:
        """Gives the members' features their depths from the present poses."""
        members, seen = found.members, found.observations
        poses = np.stack([self.placed[i].world_from_camera for i in members])
        usual = np.array([self.placed[i].usual_depth for i in members])
        landmarks = measure_tracks(poses, self.lens.camera(), seen, usual)
        depth, confidence = np.zeros((2, len(members), self.usable.shape[1]), np.float32)
        at = seen.frame, found.feature
        depth[at], confidence[at] = depths(landmarks, seen, np.linalg.inv(poses))
        for row, index in enumerate(members):
            own = Ranged(depth[row], confidence[row])
            if is_local and (old := self.points.get(index)):  # A few may know less than all did.
                own = Ranged(*np.where(old.confidence > 2 * own.confidence, old, own))
            known = own.depth[own.confidence >= KNOWN]
            typical = float(np.median(known)) if len(known) >= 8 else usual[row]
            self.placed[index], self.points[index] = Placed(poses[row], typical), own


def grow(model: Model, free: set[int], most: int) -> None:
    """Adds keyframes from among those that are `free`, until none fits or it has `most`."""
    support: Counter[int] = Counter()
    failed: dict[tuple[int, int], int] = {}
    due = max(4, GROWTH * len(model.placed))

    def count(index: int) -> None:
        neighbours = model.graph.neighbours[index].items()
        support.update({i: n for i, n in neighbours if i in free and i not in model.placed})
        del support[index]

    def next_keyframe() -> int | None:
        for level, demand in enumerate(DEMANDS):
            for index, matches in support.most_common():
                if matches > 1.1 * failed.get((level, index), 0):
                    if placed := located(model, index, *demand):
                        model.placed[index] = placed
                        return index
                    failed[level, index] = matches
        return None

    for index in list(model.placed):
        count(index)
    while len(model.placed) < most and (added := next_keyframe()) is not None:
        adjust_around(model, added)
        count(added)
        if most > len(model.placed) >= due:
            adjust_all(model)
            due = min(GROWTH * len(model.placed), len(model.placed) + MOST / 2)


def adjust_around(model: Model, index: int) -> Structure:
    """The keyframe and its closest neighbours move, and the things that move are noted."""
    members, graph = [index], model.graph
    for member in members:  # It grows as it is walked, to neighbours of neighbours.
        ranked = sorted(graph.neighbours[member].items(), key=lambda item: -item[1])
        fresh = [i for i, _ in ranked if i in model.placed and i not in members]
        members += fresh[: min(10, TILE_CAMERAS - len(members))]
    held = np.arange(len(members)) >= min(FREE, max(len(members) - 2, 1))
    found = model.structure(members)
    is_suspect = model.is_video and moving.suspects(graph, found, 0, model.usable).any()
    # A track that has only drifted is within the wider limit.
    if is_suspect and moving.ban(graph, model.structure(members, 2 * LIMIT), 0, model.usable):
        found = model.structure(members)
    seen = found.observations
    merit = np.bincount(seen.landmark, 1 + 4 * (seen.frame == 0))
    merit *= np.bincount(seen.landmark, ~held[seen.frame]) > 0
    chosen = np.argsort(-merit, kind="stable")[: 3 * TILE_POINTS]
    rows = np.isin(seen.landmark, chosen[merit[chosen] > 0])
    fixed = Lens(model.lens.mean, 0 * model.prior.sigma)
    _adjust(model, found, rows, fixed, held, Effort(6, 3e-3))
    return found


def adjust_all(model: Model, limit: float = LIMIT) -> Structure:
    """The keyframes and the lens move. A wide `limit` draws together the two ends of a loop."""
    latest = list(model.placed)[-MOST:]
    found = model.structure(sorted(latest), limit)
    held = np.isin(found.members, latest[: 1 if len(latest) == len(model.placed) else MOST // 8])
    rows, effort = longest(found.observations, TILE_POINTS), Effort(15, 2e-3, 1e-3, True)
    _adjust(model, found, rows, model.prior, held, effort, limit / LIMIT)
    return found


def _adjust(
    model: Model,
    found: Structure,
    rows: np.ndarray,
    prior: Lens,
    held: np.ndarray,
    effort: Effort,
    kernel: float = 1.0,
) -> None:
    """On these rows of the observations. All rows then give their features a depth."""
    members, every = found.members, found.observations
    poses = np.stack([model.placed[i].world_from_camera for i in members])
    usual = np.array([model.placed[i].usual_depth for i in members])
    if rows.any():
        landmarks = widened(found.landmarks, usual).take(np.unique(every.landmark[rows]))
        if len(members) <= TILE_CAMERAS:
            landmarks = landmarks._replace(group=0 * landmarks.group)
        scene = Scene(np.linalg.inv(poses), model.lens, landmarks, held=held)
        scene = adjust(scene, subset(every, rows), prior, kernel, effort).scene
        poses = np.linalg.inv(scene.camera_from_world.astype(float))
        model.placed |= zip(members, map(Placed, poses, usual.tolist()), strict=True)
        model.lens = scene.lens if prior.sigma.any() else model.lens
    model.measure(found, is_local=len(members) < len(model.placed))


def located(
    model: Model, index: int, least: int, share: float, among: set[int] | None = None
) -> Placed | None:
    """Against the points of its neighbours, if so many and such a share of them agree."""
    camera = model.lens.camera()
    features, points, trust = [], [], []
    for other in model.graph.neighbours[index].keys() & (among or model.points.keys()):
        ours, theirs = model.graph.between(index, other).T
        depth, confidence = (field[theirs] for field in model.points[other])
        kept = (depth > 0) & model.usable[index, ours] & model.usable[other, theirs]
        local = camera.rays(model.graph.pixels[other, theirs[kept]]) * depth[kept, None]
        points.append(transformed(model.placed[other].world_from_camera, local))
        features.append(ours[kept])
        trust.append(confidence[kept])
    order = np.argsort(-np.concatenate(trust), kind="stable")
    order = order[np.sort(np.unique(np.concatenate(features)[order], return_index=True)[1])][:ROOM]
    known = order[np.concatenate(trust)[order] >= 2 * KNOWN]
    order = known if len(known) >= 2 * least else order
    if len(order) < least:
        return None
    rows, world = np.resize(order, ROOM), np.concatenate(points)
    centre, pixels = np.median(world[order], 0), model.graph.pixels[index]
    arguments = (world[rows] - centre).astype(np.float32), pixels[np.concatenate(features)[rows]]
    valid = np.arange(ROOM) < len(order)
    pose, inliers = jax.device_get(_pnp_ransac(model.key, camera, *arguments, valid, 1.5 * LIMIT))
    if inliers.sum() < max(least, share * len(order)):
        return None
    usual = float(np.median(transformed(pose, arguments[0][inliers])[:, 2]))
    world_from_camera = np.linalg.inv(pose.astype(float))
    world_from_camera[:3, 3] += centre
    return Placed(world_from_camera, usual)
