"""Segments from the view graph: grown from what is sound of the chain, or else from a seed."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from ec3r_jax.features.lines import Segments, straight_edges
from ec3r_jax.runtime.timing import scope
from ec3r_jax.sfm import bodies
from ec3r_jax.sfm.cameras import CameraModel
from ec3r_jax.sfm.incremental import seeding
from ec3r_jax.sfm.incremental.by_lines import grow_by_lines
from ec3r_jax.sfm.incremental.closing import closed, twins
from ec3r_jax.sfm.incremental.growth import Mapper, Placed, adjust_all, grow
from ec3r_jax.sfm.incremental.mapping import completed, for_growth
from ec3r_jax.sfm.lines import line_factor
from ec3r_jax.sfm.matching import Matcher
from ec3r_jax.sfm.scale import carriers
from ec3r_jax.sfm.tracks import Source, Tracks
from ec3r_jax.sfm.triangulation import mean_depths, triangulate
from ec3r_jax.slam.finishing.footage import Footage
from ec3r_jax.slam.finishing.segments import Segment, by_size, followed

TIED = 0.7
"""In a piece, so much must be explained of each keyframe's matches, and of its flow to the next."""
MIN_PIECE, MARGIN = 4, 2
"""Keyframes: the fewest in a piece, and those at each end that are matched with the next."""


class Rebuilt(NamedTuple):
    segments: list[Segment]
    """The largest first."""
    usable: Bool[np.ndarray, "n f"]
    """False for the features that it showed to be moving."""

    def largest(self) -> int:
        return len(self.segments[0].members) if self.segments else 0

    def confirms(self, doubted: Bool[np.ndarray, "n f"]) -> bool:
        """Whether leaving those features out cost no keyframe, or many of them did move."""
        rows = self.segments[0].members.tolist() if self.segments else []
        moved = np.sum(doubted[rows] & ~self.usable[rows])
        return len(rows) == len(doubted) or bool(2 * moved >= doubted[rows].sum() > 0)


@scope("matching")
def matched(footage: Footage, among: Iterable[int] | None = None) -> Footage:
    """With matches that the tracker did not choose: along time `among` some keyframes, or else
    between any two."""
    if footage.is_matched():
        return footage
    settings, keyframes = footage.options.settings, footage.keyframes
    pictures = [k.image for k in keyframes], [k.mask for k in keyframes]
    key, spherical = jax.random.key(settings.seed), footage.cameras.is_spherical()
    matcher, known = Matcher(*pictures, key, footage.keep, spherical), footage.described
    if among is not None:
        known = matcher.in_time(known, among, MARGIN + 1)
    else:
        known = matcher.in_time(known, range(len(keyframes)))
        known = known if settings.loops == "none" else matcher.revisits(known, footage.graph)
    return footage._replace(graph=known.added_to(footage.graph), described=known)


def pieces(segment: Segment) -> list[range]:
    """The runs of keyframes that its flow ties in pose and in scale, and nothing speaks against."""
    score, runs = segment.score, list[range]()
    is_carried = carriers(segment) >= segment.footage.options.selection.min_support
    is_carried[[0, -1]] = True
    is_sound = (score.coverage > TIED) & ~score.contradicted
    for index in segment.members[is_carried & is_sound[segment.members]].tolist():
        if runs and runs[-1].stop == index and score.followed.get((index - 1, index), 0) > TIED:
            runs[-1] = range(runs[-1].start, index + 1)
        else:
            runs.append(range(index, index + 1))
    return [run for run in runs if len(run) >= MIN_PIECE]


def seams(runs: Sequence[range], count: int) -> list[int]:
    """The keyframes outside these runs, and those at their ends where another follows."""
    is_inside = np.zeros(count, bool)
    for run in runs:
        is_inside[run.start + MARGIN * (run.start > 0) : run.stop - MARGIN * (run.stop < count)] = (
            True
        )
    return np.flatnonzero(~is_inside).tolist()


@scope("rebuilding")
def rebuilt(
    footage: Footage, cameras: CameraModel, credible: Sequence[Segment], may_move: bool
) -> Rebuilt:
    """Credible segments are built on. The rest starts from these cameras of all keyframes.

    If something may move, the tracks that might be its own first have no say.
    """
    doubted = bodies.apart(footage.graph, footage.size()) if may_move else None
    found = _attempt(footage, cameras, credible, doubted)
    if doubted is None or found.confirms(doubted):
        return found
    return max(found, _attempt(footage, cameras, credible, None), key=Rebuilt.largest)


def _attempt(
    footage: Footage,
    cameras: CameraModel,
    credible: Sequence[Segment],
    doubted: Bool[np.ndarray, "n f"] | None,
) -> Rebuilt:
    graph, key = footage.graph, jax.random.key(footage.options.settings.seed)
    usable, trusted = (
        np.ones(graph.pixels.shape[:2], bool),
        graph if doubted is None else graph.among(~doubted),
    )
    empty = Mapper(trusted, key, for_growth(cameras), usable, not footage.is_photos())
    waiting, free = [_adopted(empty, s) for s in credible], set(range(len(footage.keyframes)))
    found: list[tuple[Segment, Mapper]] = []
    while len(free) > 1:
        waiting = [piece for piece in waiting if free.issuperset(piece.placed)]
        mapper = replace(waiting.pop(0), pieces=waiting) if waiting else seeding.seed(empty, free)
        if mapper is None:
            break
        mapper = completed(mapper, free, None if doubted is None else graph)
        found.append((_as_segment(mapper, footage, cameras), mapper))
        free -= mapper.placed.keys()
    segments = by_size([segment for segment, _ in found]) if found else []
    return Rebuilt(segments, next((m for s, m in found if s is segments[0]), empty).usable)


@scope("rebuilding")
def along_lines(model: Segment) -> Segment | None:
    """Grown along time by lines, and from there by points again. None if lines lead nowhere."""
    footage, key = model.footage, jax.random.key(model.footage.options.settings.seed)

    @cache
    def edges(index: int) -> Segments:
        keyframe = footage.keyframes[index]
        return straight_edges(np.asarray(keyframe.image), keyframe.mask)

    cameras = model.lens()
    usable = np.ones(footage.graph.pixels.shape[:2], bool) if model.usable is None else model.usable
    mapper = _adopted(Mapper(footage.graph, key, for_growth(cameras), usable.copy(), False), model)
    mapper.edges = edges
    free = set(np.flatnonzero(np.isin(footage.shot, footage.shot[model.members])).tolist())
    if not grow_by_lines(mapper, free):
        return None
    grow(mapper, free, len(free), in_time=True)
    while grow_by_lines(mapper, free):
        grow(mapper, free, len(free), in_time=True)
    mapper = closed(mapper)
    adjust_all(mapper)
    found = _as_segment(mapper, footage, cameras)
    others = tuple(s for s in model.others if mapper.placed.keys().isdisjoint(s.members.tolist()))
    factors = line_factor(edges, found.members.tolist(), mapper.structure().model)
    return replace(found, factors=factors, others=others, usable=model.usable, covers=model.covers)


def _adopted(empty: Mapper, segment: Segment) -> Mapper:
    mapper, lens = empty.copy(), segment.cameras_of(range(len(empty.cameras)))
    placed = map(Placed, segment.world_from_camera, mean_depths(segment).tolist())
    mapper.placed = dict(zip(segment.members.tolist(), placed, strict=True))
    mapper.cameras = replace(empty.cameras, values=lens.values)
    mapper.measure(mapper.structure())
    return mapper


def _as_segment(mapper: Mapper, footage: Footage, cameras: CameraModel) -> Segment:
    """With the flow that the model does not refute, and the other matches that it explains."""
    found = mapper.structure()
    if not footage.is_matched():  # Too few other pairs would outvote them.
        false, graph = twins(mapper, found), footage.graph
        matches = {pair: rows for pair, rows in graph.matches.items() if pair not in false}
        footage = footage._replace(graph=replace(graph, matches=matches))
    members, tracks, pairs = list(found.members), found.model.tracks, found.explained
    is_flow, kept = (
        tracks.source == Source.FLOW,
        np.zeros((len(members), footage.graph.slots), bool),
    )
    kept[tracks.image[is_flow], tracks.keypoint[is_flow]] = True
    links = tuple(k for k in footage.links if pairs.get((k.earlier, k.keyframe), 0) > 0.5)
    parts = [followed(footage, members, links, kept), tracks.take(~is_flow).compacted()]
    lens, poses, usual = mapper.posed(members)
    lens = replace(cameras.take(members), values=lens.values)
    rows = {index: row for row, index in enumerate(members)}
    near = [abs(rows[i] - rows[j]) <= 8 for (i, j), share in pairs.items() if share > 0.5]
    ordered = bool(not footage.is_photos() or sum(near) >= 0.9 * len(near))
    model = triangulate(lens, poses, Tracks.end_to_end(parts), usual)
    return Segment.among(footage, members, model, ordered=ordered, links=links)
