"""Segments from the view graph: grown from what is sound of the chain, or else from a seed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from ec3r_jax.slam.finishing.footage import Footage
from ec3r_jax.slam.finishing.optics import Optics
from ec3r_jax.slam.finishing.rebuilding import moving, seeding
from ec3r_jax.slam.finishing.rebuilding.bridging import grow_over_gaps
from ec3r_jax.slam.finishing.rebuilding.closing import closed
from ec3r_jax.slam.finishing.rebuilding.growth import LIMIT, Model, adjust_all
from ec3r_jax.slam.finishing.rebuilding.lens_starts import best_start
from ec3r_jax.slam.finishing.rebuilding.structure import Structure, placed_of
from ec3r_jax.slam.finishing.rebuilding.view_graph import ViewGraph
from ec3r_jax.slam.finishing.segments import Segment, by_size
from ec3r_jax.slam.frontend.tracking import KNOWN
from ec3r_jax.slam.mapping.keyframes import Keyframe
from ec3r_jax.solvers.tiling import Lens

MIN_ADOPTED = 8
"""Keyframes. A shorter chain says too little of its lens to be built on."""

Describe = Callable[[Keyframe], Keyframe]
"""Gives a keyframe the descriptors of its present keypoints."""


class Credible(NamedTuple):
    """A segment of the chain that its own tracks do not contradict."""

    segment: Segment
    is_strong: bool


class Rebuilt(NamedTuple):
    optics: Optics
    """They start from the lens that the largest segment ended at."""
    segments: list[Segment]
    usable: Bool[np.ndarray, "n f"]
    """False for the features that the largest segment showed to be moving."""

    def largest(self) -> int:
        return len(self.segments[0].keyframes) if self.segments else 0

    def confirms(self, doubted: Bool[np.ndarray, "n f"]) -> bool:
        """Whether leaving those features out cost no keyframe, or many of them did move."""
        rows = list(self.segments[0].keyframes) if self.segments else []
        moved = np.sum(doubted[rows] & ~self.usable[rows])
        return len(rows) == len(doubted) or bool(2 * moved >= doubted[rows].sum() > 0)


def rebuilt(
    graph: ViewGraph,
    footage: Footage,
    optics: Optics,
    credible: Sequence[Credible],
    key: jax.Array,
    describe: Describe,
    doubted: Bool[np.ndarray, "n f"] | None = None,
) -> Rebuilt:
    """Credible segments are built on. A strong one that nothing joins stays as it is.

    `doubted` features have no say until the poses are known, and are then judged like the others.
    """
    empty = _empty(graph if doubted is None else graph.among(~doubted), footage, optics, key)
    waiting = [c for c in credible if len(c.segment.keyframes) >= MIN_ADOPTED and c.segment.travels]
    free = set(range(len(footage.keyframes)))
    found: list[tuple[Segment, Model]] = []
    while len(free) > 1:
        waiting = [c for c in waiting if c.segment.keyframes.keys() <= free]
        kept = waiting.pop(0) if waiting else None
        model = _adopted(empty, kept.segment) if kept else seeding.seed(empty, free)
        if model is None:
            break
        grow_over_gaps(model, free)
        if kept and kept.is_strong and len(model.placed) == len(kept.segment.keyframes):
            found.append((kept.segment, model))
        else:
            model = _settled(
                model, free, None if doubted is None else graph.seen_at(empty.graph.pixels)
            )
            found.append((_as_segment(model, footage, describe), model))
        free -= model.placed.keys()
    segments = by_size([segment for segment, _ in found], footage.history)
    first = next(
        (model for segment, model in found if segments[:1] and segment is segments[0]), empty
    )
    return Rebuilt(optics._replace(start=first.lens), segments, first.usable)


def _empty(graph: ViewGraph, footage: Footage, optics: Optics, key: jax.Array) -> Model:
    """It owes nothing to the chain, whose lens may be as wrong as its poses."""
    guess, zoom = optics.prior.camera(), np.ones(len(footage.keyframes))
    if optics.lenses != "one":
        zoom = np.array([k.points.camera.focal / guess.focal for k in footage.keyframes], float)
        graph = graph.seen_at(guess.magnified(graph.raw, 1 / zoom[:, None, None]))
    start = guess if optics.is_known() else best_start(graph, guess, key)
    prior = Lens(optics.prior.mean, optics.prior.sigma * (np.arange(6) < 3))
    usable, lens = np.ones(graph.pixels.shape[:2], bool), Lens.around(start, prior.sigma)
    return Model(graph, key, lens, prior, usable, zoom, not footage.is_photos())


def _adopted(empty: Model, segment: Segment) -> Model:
    model = empty.copy()
    model.placed, model.lens = placed_of(segment.keyframes), segment.lens_or(empty.lens)
    model.measure(model.structure(sorted(model.placed)))
    return model


def _settled(model: Model, free: set[int], whole: ViewGraph | None) -> Model:
    """A better lens, closed loops and the `whole` graph may let in keyframes that did not fit."""
    for limit in (4 * LIMIT, 2 * LIMIT, LIMIT):
        adjust_all(model, limit)
    model, count = closed(model), len(model.placed)
    if whole:
        _judge_again(model, whole)
    grow_over_gaps(model, free)
    if len(model.placed) > count:
        adjust_all(model)
    adjust_all(model, LIMIT / 2)
    return model


def _judge_again(model: Model, graph: ViewGraph) -> None:
    """Every feature counts from here on, unless the poses show it to move."""
    model.graph, model.usable[:] = graph, True
    for _ in range(2):
        found = model.structure(sorted(model.placed), 1.5 * LIMIT)
        for row in range(len(found.members)):
            moving.ban(graph, found, row, model.usable)
    model.measure(model.structure(sorted(model.placed)))


def _as_segment(model: Model, footage: Footage, describe: Describe) -> Segment:
    found = model.structure(sorted(model.placed))
    model.measure(found)
    first_name = 1 + max(int(k.points.track.max()) for k in footage.keyframes)
    keyframes = {
        index: describe(_refilled(model, found, row, footage.keyframes[index], first_name))
        for row, index in enumerate(found.members)
    }
    if all(keyframe.role != "mapped" for keyframe in keyframes.values()):
        keyframes = {index: replace(k, role="mapped") for index, k in keyframes.items()}
    pairs = found.explained
    links = [k for k in footage.links if pairs.get((k.earlier, k.keyframe), 0) > 0.5]
    rows = {index: row for row, index in enumerate(found.members)}
    near = [abs(rows[i] - rows[j]) <= 8 for (i, j), share in pairs.items() if share > 0.5]
    ordered = not footage.is_photos() or sum(near) >= 0.9 * len(near)
    return Segment(keyframes, None, {}, False, ordered=bool(ordered), links=tuple(links))


def _refilled(
    model: Model, found: Structure, row: int, keyframe: Keyframe, first_name: int
) -> Keyframe:
    """Without the tracks that the model refutes, and with invariant matches in the spare slots.

    A track that no other keyframe sees gives way last, as it may pose the frames around this one.
    """
    index, seen, graph = found.members[row], found.observations, model.graph
    track, pixels = keyframe.points.track.copy(), keyframe.points.pixels.copy()
    own = np.flatnonzero(seen.frame == row)
    feature, landmark = found.feature[own], seen.landmark[own]
    is_tracked = feature < len(track)
    holds = np.isin(np.arange(len(track)), feature[is_tracked])
    others = [i for i in (index - 1, index + 1) if i in model.placed]
    refuted = ~holds & (graph.track[others] == track).any(0) | ~model.usable[index, : len(track)]
    track[refuted] = -1

    lengths = np.bincount(seen.landmark)[landmark[~is_tracked]]
    spare = np.flatnonzero(~holds)[np.argsort(track[~holds] >= 0, kind="stable")]
    taken = np.flatnonzero(~is_tracked)[np.argsort(-lengths, kind="stable")][: len(spare)]
    slots, source = spare[: len(taken)], np.arange(len(track))
    source[slots], track[slots] = feature[taken], first_name + landmark[taken]
    camera = model.lens.camera().zoomed(model.zoom[index])
    pixels[slots] = graph.raw[index, feature[taken]]
    depth, confidence = (field[source] for field in model.points[index])
    points = keyframe.points._replace(
        camera=camera, pixels=pixels, track=track, depth=depth, confidence=confidence
    )
    pose = model.placed[index].world_from_camera
    moved = replace(keyframe, node_from_camera=pose, points=points, landmark=None)
    return _with_depth_unit(moved)


def _with_depth_unit(keyframe: Keyframe) -> Keyframe:
    """A depth map takes the scale of the keypoints that lie on it."""
    if keyframe.depth is None:
        return keyframe
    depth, points = np.asarray(keyframe.depth), keyframe.points
    scale = np.divide(depth.shape, keyframe.image.shape[:2])
    y, x = ((points.pixels[:, ::-1] + 0.5) * scale).astype(int).clip(0, np.add(depth.shape, -1)).T
    both = (points.confidence >= KNOWN) & (depth[y, x] > 0)
    if not both.any():
        return replace(keyframe, depth=None, confidence=None)
    return replace(keyframe, depth_unit=float(np.median(points.depth[both] / depth[y, x][both])))
