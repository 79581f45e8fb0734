"""Adjustment of a long segment in overlapping windows, so that its cost per keyframe is flat.

Each window is adjusted alone. The windows are then registered like submaps, through the keyframes
that they share and the loops between them, and a pose graph of windows places them.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from ec3r_jax.core import graph as graphs
from ec3r_jax.core.registration import Registration, register_keyframe, register_link
from ec3r_jax.runtime.arrays import scaling, split_scale
from ec3r_jax.runtime.compilation import jit_rare
from ec3r_jax.runtime.memory import release_freed
from ec3r_jax.settings import Params
from ec3r_jax.slam.finishing.lens_priors import informed
from ec3r_jax.slam.finishing.segments import Fit, Segment
from ec3r_jax.slam.loops.graph import host_nodes, ordering_with, with_room
from ec3r_jax.slam.loops.verification import verify
from ec3r_jax.slam.mapping.keyframes import Keyframe, Link

SHORT, LONG = (64, 16), (512, 32)
"""The keyframes in a window, and those that it shares with the next."""
LINKS_PER_PAIR = 4
"""This many loops between two windows are measured again."""

_register_keyframe, _register_link = jit_rare(register_keyframe), jit_rare(register_link)


class Tie(NamedTuple):
    """An edge between two windows."""

    ends: tuple[int, int]
    keyframes: tuple[int, int]
    """One in each. Unless the edge is a loop, they are the same."""
    new_from_old: Float[np.ndarray, "4 4"]
    """The similarity between their cameras."""


class Blend(NamedTuple):
    """The first and the last window that hold a keyframe."""

    windows: tuple[int, int]
    share: float
    """Of the last one in its pose."""
    home: int
    """The one whose points it takes."""


class Windows(NamedTuple):
    """The discrete choices of an adjustment in windows."""

    spans: list[range]
    parts: list[Segment]
    graph: graphs.Graph
    ties: list[Tie]
    blends: list[Blend]


def in_windows(
    segment: Segment, adjust: Callable[[Segment], Segment | None], recorded: bool = False
) -> Segment:
    """`adjust` gives None for a window that has no tracks. What one window learns of the lens is
    the next one's prior. Each point is that of its anchor's home."""
    count, links, options = len(segment.members), segment.loops(), segment.footage.options
    is_whole = options.is_tied or not segment.ordered
    is_whole |= recorded and (bool(segment.factors) or not segment.travels)
    spans = [range(count)] if is_whole else window_spans(count, links, bool(segment.factors))
    parts, fits, lens = [], list[Fit](), segment.cameras
    for span in spans:
        part = segment.window(span)
        cameras = informed(part.cameras, lens, fits[-1].camera_sigma if fits else {})
        found = adjust(replace(part, cameras=cameras))
        release_freed()
        if found and found.fit:
            fits, lens = [*fits, found.fit], found.cameras
        parts.append(found or part)
    if len(spans) == 1 or not fits:
        return parts[0] if fits else segment

    windows = [
        dict(zip(s, part.placed(), strict=True)) for s, part in zip(spans, parts, strict=True)
    ]
    settled, blends = {f.sets for f in segment.factors}, [_blend(i, spans) for i in range(count)]
    world_from_window, kept = np.tile(np.eye(4), (len(spans), 1, 1)), None
    if not segment.travels:
        world_from_window = _turned(windows, spans)
    elif "frame" not in settled:
        graph, ties = _placed(options.params, windows, spans, links)
        world_from_window = host_nodes(graph).world_from_node[: len(spans)]
        kept = Windows(spans, parts, graph, ties, blends) if recorded else None
    if "scale" in settled:  # Every window has measured the unit, and not only the first.
        world_from_window = (
            scaling(1 / split_scale(world_from_window)[1].mean()) @ world_from_window
        )
    fit = fits[-1]._replace(converged=all(fit.converged for fit in fits), record=kept)
    return replace(_blended(segment, parts, spans, blends, world_from_window), fit=fit)


def window_spans(keyframes: int, links: list[Link], has_factors: bool) -> list[range]:
    """Short windows for a camera that moves on, and long ones to hold revisits and factors.

    A long chain of keyframes bends at almost no cost, and in float32 an adjustment leaves it bent.
    """
    revisits = sum(SHORT[0] < link.keyframe - link.earlier < LONG[0] for link in links)
    is_chain = keyframes > 2 * SHORT[0] and revisits < keyframes / LONG[0]
    size, overlap = SHORT if is_chain and not has_factors else LONG
    if keyframes <= size:
        return [range(keyframes)]
    count = -(-(keyframes - overlap) // (size - overlap))
    starts = np.linspace(0, keyframes - overlap, count + 1).astype(int).tolist()
    return [range(first, following + overlap) for first, following in pairwise(starts)]


def _placed(
    params: Params, windows: list[dict[int, Keyframe]], spans: list[range], links: list[Link]
) -> tuple[graphs.Graph, list[Tie]]:
    def edge(ends: tuple[int, int], found: Registration) -> graphs.Constraint:
        return graphs.Constraint(np.array(ends, np.int32), *found[:2])

    graph, ties = graphs.open_segment(graphs.empty_graph()), []
    for number, window in list(enumerate(windows))[1:]:
        shared = min(window) + _overlap(spans) // 2
        earlier, later = (own[shared].posed_points() for own in (windows[number - 1], window))
        found = _register_keyframe(params, earlier, later)
        constraint = edge((number - 1, number), found)
        graph = graphs.add_node(with_room(graph), constraint, jax.numpy.bool_(True))
        ties.append(Tie((number - 1, number), (shared, shared), np.eye(4)))

    between: dict[tuple[int, int], list[Link]] = defaultdict(list)
    for link in links:
        if not any(link.earlier in window and link.keyframe in window for window in windows):
            between[_home(link.earlier, spans), _home(link.keyframe, spans)].append(link)
    trusting = params._replace(loop_gate=float("inf"))  # These loops have passed it once.
    for ends, own in between.items():
        for link in own[:: -(-len(own) // LINKS_PER_PAIR)]:
            old, new = windows[ends[0]][link.earlier], windows[ends[1]][link.keyframe]
            if again := verify(params, jax.random.key(0), [old, new], 1, 0, False):
                pose = new.posed_points().owner_from_camera
                found = _register_link(
                    params, old.posed_points(), pose, again.keyframe_from_earlier
                )
                graph, constraint = with_room(graph), edge(ends, found)
                ordering = ordering_with(graph, constraint.ends)
                graph, info = graphs.close_loop(trusting, graph, constraint, ordering)
                if info.accepted:
                    ties.append(
                        Tie(ends, (link.earlier, link.keyframe), again.keyframe_from_earlier)
                    )
    return graph, ties


def _turned(windows: list[dict[int, Keyframe]], spans: list[range]) -> np.ndarray:
    """Windows without depths are tied by one keyframe that they share."""
    chain = [np.eye(4)]
    for old, new in pairwise(windows):
        shared = min(new) + _overlap(spans) // 2
        chain.append(chain[-1] @ old[shared].node_from_camera @ new[shared].node_from_camera.T)
    return np.stack(chain)


def _home(index: int, spans: list[range]) -> int:
    """The window in which a keyframe lies furthest from an end."""
    first = index - _overlap(spans) // 2
    return max((n for n, span in enumerate(spans) if first >= span.start), default=0)


def _overlap(spans: list[range]) -> int:
    return spans[0].stop - spans[1].start


def _blend(index: int, spans: list[range]) -> Blend:
    """Across an overlap the pose passes gradually from one window's to the next's."""
    holders = [number for number, span in enumerate(spans) if index in span]
    share = (index - spans[holders[-1]].start + 0.5) / _overlap(spans)
    return Blend((holders[0], holders[-1]), min(share, 1.0), _home(index, spans))


def _blended(
    segment: Segment,
    parts: list[Segment],
    spans: list[range],
    blends: list[Blend],
    world_from_window: np.ndarray,
) -> Segment:
    parts = [part.moved(change) for part, change in zip(parts, world_from_window, strict=True)]
    poses, values, unit = [], [], []
    for index, (ends, share, home) in enumerate(blends):
        earlier, later = (parts[n].world_from_camera[index - spans[n].start] for n in ends)
        poses.append((1 - share) * earlier + share * later)
        values.append(parts[home].cameras.values[index - spans[home].start])
        unit.append(parts[home].unit[index - spans[home].start])
    blended, homes = np.stack(poses), np.array([blend.home for blend in blends])
    blended[:, :3, :3] = Rotation.from_matrix(blended[:, :3, :3]).as_matrix()
    own = []
    for number, (part, span) in enumerate(zip(parts, spans, strict=True)):
        anchor = part.landmarks.anchor[part.tracks.point]
        own.append((part.observed(homes[span][anchor] == number).at_poses(blended[span]), span))
    cameras = replace(segment.cameras, values=np.stack(values))
    return replace(
        segment.gathering(own), cameras=cameras, world_from_camera=blended, unit=np.array(unit)
    )
