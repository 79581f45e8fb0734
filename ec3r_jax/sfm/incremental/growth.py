"""A model that grows from a seed, always by the image that most of its points are seen in.

Each image is posed against points that several views agree on, so a pair of views that match by
mistake, as repeated facades do, has no say. A whole twin facade would outvote them, so images that
come in order are added along time for as long as that leads anywhere.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ec3r_jax.geometry.pnp import pnp_ransac
from ec3r_jax.runtime.arrays import scaling, split_scale, transformed
from ec3r_jax.runtime.compilation import jit
from ec3r_jax.sfm import moving
from ec3r_jax.sfm.adjustment import bundle_adjust
from ec3r_jax.sfm.cameras import CameraModel
from ec3r_jax.sfm.lines import VIEWS, Edges, line_factor
from ec3r_jax.sfm.structure import LIMIT, Structure, structure
from ec3r_jax.sfm.tiling import TILE_CAMERAS, TILE_POINTS
from ec3r_jax.sfm.tracks import Use
from ec3r_jax.sfm.triangulation import KNOWN, ranges, triangulate, widened
from ec3r_jax.sfm.view_graph import MIN_MATCHES, NEXT, ROOM, ViewGraph
from ec3r_jax.solvers.kernels import Loss
from ec3r_jax.solvers.levenberg_marquardt import Termination

FREE = 5
"""So many images move when one is added. The others that it is adjusted with are held."""
AGREED = 0.5
"""So are those of whose matches with it a smaller share is explained."""
GROWTH = 1.5
"""The whole model, and the lens, are adjusted each time that it has grown by this factor."""
MOST = 384
"""Of a larger model, only so many of the latest images are adjusted at once."""
DEMANDS = ((40, 0.4), (12, 0.25))
"""The inliers of a pose, and their share. The second serves only when nothing meets the first."""
HYPOTHESES = 512
TEAR = np.radians(5), 0.15
"""A pose that is so far from where time puts it, in angle or in usual depths, tears the path."""
BORNE_OUT = 0.35
"""Of an image's matches along time, if it is to be added before other ways have been tried."""
SHARED_POINTS, ALIKE = 30, 0.05
"""A piece joins where it and the model measure so many points, and their logarithms agree so."""
LOCAL, GLOBAL = Termination(6, 3e-3), Termination(15, 2e-3, 1e-3, True)


@jit
def _pnp_ransac(*arguments: Any) -> Any:
    """It has a name, by which the program cache finds it."""
    return partial(pnp_ransac, hypotheses=HYPOTHESES)(*arguments)


class Placed(NamedTuple):
    """An image that has a pose."""

    world_from_camera: Float[np.ndarray, "4 4"]
    usual_depth: float


class Ranged(NamedTuple):
    """How far each of an image's features is from its camera."""

    distance: Float[np.ndarray, " f"]
    confidence: Float[np.ndarray, " f"]


@dataclass
class Mapper:
    """Scratch for one reconstruction, which the functions of this package change in place."""

    graph: ViewGraph
    key: jax.Array
    cameras: CameraModel
    """Of all the graph's images. Only their shared terms may be free."""
    usable: Bool[np.ndarray, "n f"]
    """False for the features of things that move."""
    is_video: bool
    """Only then are the tracks sure enough to tell what moves."""
    placed: dict[int, Placed] = field(default_factory=dict)
    points: dict[int, Ranged] = field(default_factory=dict)
    pieces: Sequence["Mapper"] = ()
    """Sound models of a few images each, which join this one whole when it reaches them."""
    edges: Edges | None = None
    """If given, lines join the adjustment of the images that have few points."""

    def copy(self) -> "Mapper":
        usable, placed, points = self.usable.copy(), dict(self.placed), dict(self.points)
        return replace(self, usable=usable, placed=placed, points=points)

    def emptied(self) -> "Mapper":
        return replace(self, placed={}, points={}, pieces=())

    def posed(self, members: Sequence[int]) -> tuple[CameraModel, np.ndarray, np.ndarray]:
        """Their cameras, their poses and their usual depths."""
        poses, usual = zip(*(self.placed[i] for i in members), strict=True)
        return self.cameras.take(members), np.stack(poses), np.array(usual)

    def structure(self, members: Sequence[int] | None = None, limit: float = LIMIT) -> Structure:
        members = members or sorted(self.placed)
        return structure(self.graph, members, *self.posed(members), self.usable, limit)

    def local_points(self, index: int, features: np.ndarray) -> Float[np.ndarray, "f 3"]:
        """In the frame of their image."""
        bearings = self.cameras.unproject(self.graph.pixels[index, features], index)
        return bearings * self.points[index].distance[features, None]

    def measure(self, found: Structure, is_local: bool = False) -> None:
        """Gives the members' features their distances from the present poses."""
        (cameras, poses, usual), tracks = self.posed(found.members), found.model.tracks
        table = np.zeros((2, len(poses), self.usable.shape[1]), np.float32)
        table[:, tracks.image, tracks.keypoint] = ranges(triangulate(cameras, poses, tracks, usual))
        for row, index in enumerate(found.members):
            own = Ranged(*table[:, row].copy())
            if is_local and (old := self.points.get(index)):  # A few may know less than all did.
                own = Ranged(*np.where(old.confidence > 2 * own.confidence, old, own))
            known = own.distance[own.confidence >= KNOWN]
            typical = float(np.median(known)) if len(known) >= 8 else usual[row]
            self.placed[index], self.points[index] = Placed(poses[row].copy(), typical), own


def grow(mapper: Mapper, free: set[int], most: int, in_time: bool = False) -> None:
    """Adds images from among those that are `free`, until none fits or it has `most`.

    `in_time`, an image must fit those that are next to it in the order.
    """
    support: Counter[int] = Counter()
    failed: dict[tuple[int, int], int] = {}
    due = max(4, GROWTH * len(mapper.placed))

    def count(index: int) -> None:
        neighbours = mapper.graph.neighbours[index].items()
        near = ((i, n) for i, n in neighbours if not in_time or abs(i - index) <= NEXT)
        support.update({i: n for i, n in near if i in free and i not in mapper.placed})
        del support[index]

    def next_images() -> list[int]:
        for level, demand in enumerate(DEMANDS):
            for index, matches in support.most_common():
                if matches > 1.1 * failed.get((level, index), 0):
                    placed = (_continued if in_time else located)(mapper, index, *demand)
                    if placed and (added := add(mapper, index, placed, BORNE_OUT * in_time)):
                        return added
                    failed[level, index] = matches
        return []

    for index in list(mapper.placed):
        count(index)
    while len(mapper.placed) < most and (added := next_images()):
        for index in added:
            count(index)
        due += len(added) - 1
        if most > len(mapper.placed) >= due:
            adjust_all(mapper)
            due = min(GROWTH * len(mapper.placed), len(mapper.placed) + MOST / 2)


def add(mapper: Mapper, index: int, placed: Placed, least: float = 0.0) -> list[int]:
    """Places and adjusts an image. Returns it, and the others that its piece brings in.

    Points that were followed onto a repeated pattern agree on a false pose. So nothing is added
    unless the `least` share of all its matches with the images next to it are then explained.
    """
    before = dict(mapper.placed), dict(mapper.points)
    mapper.placed[index] = placed
    shares = adjust_around(mapper, index).explained
    near = [pair for pair in shares if index in pair and pair[1] - pair[0] <= NEXT]
    counts = np.array([len(mapper.graph.matches[pair]) for pair in near])
    if counts @ [shares[pair] for pair in near] < least * counts.sum():
        mapper.placed, mapper.points = before
        return []
    return [index, *_joined(mapper, index)]


def _joined(mapper: Mapper, index: int) -> list[int]:
    """Like a submap, a piece has its pose from a shared image, and its scale from the points."""
    if not (piece := next((p for p in mapper.pieces if index in p.placed), None)):
        return []
    ours, theirs = mapper.points[index], piece.points[index]
    both = np.minimum(ours.confidence, theirs.confidence) >= 2 * KNOWN
    if both.sum() < SHARED_POINTS:
        return []
    ratios = np.log(ours.distance[both] / theirs.distance[both])
    if np.median(np.abs(ratios - np.median(ratios))) > ALIKE:
        return []
    scale, fresh = np.exp(np.median(ratios)), sorted(piece.placed.keys() - mapper.placed.keys())
    here, there = (model.placed[index].world_from_camera for model in (mapper, piece))
    similarity = here @ scaling(scale) @ np.linalg.inv(there)
    for other in fresh:
        (pose, usual), (distance, confidence) = piece.placed[other], piece.points[other]
        mapper.placed[other] = Placed(split_scale(similarity @ pose)[0], scale * usual)
        mapper.points[other] = Ranged(scale * distance, confidence)
    return fresh


def _continued(mapper: Mapper, index: int, least: int, share: float) -> Placed | None:
    """Against all its neighbours, unless that tears it from those that are next to it in time."""
    near = set(range(index - NEXT, index + NEXT + 1)) & mapper.points.keys()
    ours = located(mapper, index, least, share, near)
    if not ours or near >= mapper.graph.neighbours[index].keys() & mapper.points.keys():
        return ours
    theirs = located(mapper, index, least, share) or ours
    gap = np.linalg.inv(ours.world_from_camera) @ theirs.world_from_camera
    apart = angle_of(gap), np.linalg.norm(gap[:3, 3]) / ours.usual_depth
    return theirs if np.less(apart, TEAR).all() else ours


def angle_of(transform: Float[np.ndarray, "4 4"]) -> float:
    return float(np.arccos(np.clip((np.trace(transform[:3, :3]) - 1) / 2, -1, 1)))


def adjust_around(mapper: Mapper, index: int) -> Structure:
    """The image and its closest neighbours move, and the things that move are noted."""
    members, graph = [index], mapper.graph
    if mapper.edges:  # Lines tie it to those next to it, with which it may share no point.
        near = sorted(range(index - VIEWS, index + VIEWS + 1), key=lambda i: abs(i - index))
        members = [i for i in near if i in mapper.placed][:TILE_CAMERAS]
    for member in members:  # It grows as it is walked, to neighbours of neighbours.
        ranked = sorted(graph.neighbours[member].items(), key=lambda item: -item[1])
        fresh = [i for i, _ in ranked if i in mapper.placed and i not in members]
        members += fresh[: min(10, TILE_CAMERAS - len(members))]
    found = mapper.structure(members)
    is_suspect = mapper.is_video and moving.suspects(graph, found, 0, mapper.usable).any()
    # A track that has only drifted is within the wider limit.
    if is_suspect and moving.ban(graph, mapper.structure(members, 2 * LIMIT), 0, mapper.usable):
        found = mapper.structure(members)
    # The far end of a loop that is still open would be torn from its own neighbours.
    shares = [found.explained.get((min(index, i), max(index, i)), 1) for i in members]
    held = np.arange(len(members)) >= min(FREE, max(len(members) - 2, 1))
    held |= np.less(shares, AGREED) & (mapper.edges is None)
    tracks = found.model.tracks
    use = np.bincount(tracks.point, 1 + 4 * (tracks.image == 0))
    use *= np.bincount(tracks.point, ~held[tracks.image]) > 0
    chosen = np.argsort(-use, kind="stable")[: 3 * TILE_POINTS]
    _adjust(mapper, found, np.isin(tracks.point, chosen[use[chosen] > 0]), held, LOCAL)
    return found


def adjust_all(mapper: Mapper, limit: float = LIMIT) -> Structure:
    """The images and the lens move. A wide `limit` draws together the two ends of a loop."""
    latest = list(mapper.placed)[-MOST:]
    found = mapper.structure(sorted(latest), limit)
    held = np.isin(found.members, latest[: 1 if len(latest) == len(mapper.placed) else MOST // 8])
    _adjust(mapper, found, found.model.tracks.longest(TILE_POINTS), held, GLOBAL, limit / LIMIT)
    return found


def _adjust(
    mapper: Mapper,
    found: Structure,
    rows: np.ndarray,
    held: np.ndarray,
    termination: Termination,
    kernel: float = 1.0,
) -> None:
    """On these rows of the observations. All rows then give their features a distance."""
    cameras, _, usual = mapper.posed(found.members)
    if rows.any():
        model = widened(found.model, usual).observed(rows)
        tracks = model.tracks.used_as(Use.FITTED).within(TILE_CAMERAS)
        lens = cameras.fixed() if termination is LOCAL else cameras
        ties = np.bincount(tracks.image, tracks.use == Use.FITTED, len(held))
        factors = (
            line_factor(mapper.edges, found.members, found.model, ~held) if mapper.edges else ()
        )
        for factor in factors:
            ties += 2 * np.bincount(factor.keyframes[:, 0], factor.weight, len(held))
        start = replace(
            model, cameras=lens, tracks=tracks, factors=factors, held=held | (ties < MIN_MATCHES)
        )
        model = bundle_adjust(start, kernel=Loss("cauchy", (kernel,)), termination=termination)[0]
        placed = map(Placed, model.world_from_camera, usual.tolist())
        mapper.placed |= zip(found.members, placed, strict=True)
        change = model.cameras.values[0] - cameras.values[0]
        mapper.cameras = replace(mapper.cameras, values=mapper.cameras.values + change)
    mapper.measure(found, is_local=len(found.members) < len(mapper.placed))


def located(
    mapper: Mapper, index: int, least: int, share: float, among: set[int] | None = None
) -> Placed | None:
    """Against the points of its neighbours, if so many and such a share of them agree."""
    features, points, trust = [], [], []
    for other in mapper.graph.neighbours[index].keys() & (among or mapper.points.keys()):
        ours, theirs = mapper.graph.between(index, other).T
        distance, confidence = (field[theirs] for field in mapper.points[other])
        kept = (distance > 0) & mapper.usable[index, ours] & mapper.usable[other, theirs]
        local = mapper.local_points(other, theirs[kept])
        points.append(transformed(mapper.placed[other].world_from_camera, local))
        features.append(ours[kept])
        trust.append(confidence[kept])
    if not trust:
        return None
    order = np.argsort(-np.concatenate(trust), kind="stable")
    order = order[np.sort(np.unique(np.concatenate(features)[order], return_index=True)[1])][:ROOM]
    known = order[np.concatenate(trust)[order] >= 2 * KNOWN]
    order = known if len(known) >= 2 * least else order
    if len(order) < least:
        return None
    world, pixels = np.concatenate(points)[order], mapper.graph.pixels[index]
    bearings = mapper.cameras.unproject(pixels[np.concatenate(features)[order]], index)
    pose, inliers = resected(mapper.key, world, bearings, 1.5 * LIMIT / mapper.cameras.fx[index])
    if len(inliers) < max(least, share * len(order)):
        return None
    return Placed(pose, float(np.median(np.linalg.norm(world[inliers] - pose[:3, 3], axis=1))))


def resected(
    key: jax.Array, points: Float[np.ndarray, "m 3"], bearings: np.ndarray, limit: float
) -> tuple[Float[np.ndarray, "4 4"], np.ndarray]:
    """`world_from_camera` by RANSAC on at most `ROOM` of the points, and its inliers' numbers."""
    count, centre = len(points), np.median(points, 0)
    rows, valid = np.arange(ROOM) * max(count, ROOM) // ROOM % count, np.arange(ROOM) < count
    near, bearings = (array[rows].astype(np.float32) for array in (points - centre, bearings))
    pose, inliers = jax.device_get(_pnp_ransac(key, near, bearings, valid, np.float32(limit)))
    world_from_camera = np.linalg.inv(pose.astype(float)) if inliers.any() else np.eye(4)
    world_from_camera[:3, 3] += centre
    return world_from_camera, rows[inliers]
