"""Refinement of a long segment in overlapping windows, so that its cost per keyframe is flat.

Each window is adjusted alone. The windows are then registered like submaps, through the keyframes
that they share and the loops between them, and a pose graph of windows places them.
"""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from ec3r_jax.arrays import scaling, split_scale
from ec3r_jax.compilation import jit_rare
from ec3r_jax.memory import release_freed
from ec3r_jax.settings import Params
from ec3r_jax.slam.finishing.refinement import Refined, refine, sharpened
from ec3r_jax.slam.finishing.roughing import roughed
from ec3r_jax.slam.finishing.task import Task
from ec3r_jax.slam.loops import graph as graphs
from ec3r_jax.slam.loops.verification import verify
from ec3r_jax.slam.mapping.keyframes import Keyframe, Link
from ec3r_jax.slam.mapping.registration import PosedPoints, register_keyframe
from ec3r_jax.solvers.tiling import Lens
from ec3r_jax.threads import beside

SHORT, LONG = (64, 16), (512, 32)
"""The keyframes in a window, and those that it shares with the next."""
LINKS_PER_PAIR = 4
"""This many loops between two windows are measured again."""

_register_keyframe = jit_rare(register_keyframe)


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
    """The discrete choices of a refinement in windows."""

    spans: list[range]
    parts: list[Refined]
    graph: graphs.Graph
    ties: list[Tie]
    blends: list[Blend]


def refine_in_windows(params: Params, task: Task, recorded: bool = False) -> Refined | None:
    """As `refine`. Of several windows, the scenes are the last one's, unless all are `recorded`."""
    keyframes, links, factors = task.keyframes, task.links, task.factors
    spans = window_spans(len(keyframes), links, bool(factors))
    if (count := len(spans)) == 1:
        return refine(params, task)
    windows: list[dict[int, Keyframe]] = []
    parts: list[Refined] = []
    last, names, optics, converged = None, 0, task.optics, True
    rough = None
    for number, span in enumerate(spans):
        part = task.part(span)._replace(optics=optics)
        own, rough = part.keyframes, roughed(part) if number < 2 else rough
        # Once one window has given a lens to start from, the next begins while this one ends.
        if 0 < number < count - 1:
            following = task.part(spans[number + 1])._replace(optics=optics)
            with beside(partial(roughed, following)) as begun:
                found, rough = sharpened(params, part, rough), begun.result()
        else:
            found = sharpened(params, part, rough)
        release_freed()
        if found:  # What it learned of the lens is the next one's prior.
            last, own = found, [keyframe.renumbered(names) for keyframe in found.keyframes]
            lens = found.scene.lens
            optics = optics._replace(
                start=lens, prior=Lens(*np.where(lens.sigma, lens, optics.prior))
            )
            names += len(found.scene.landmarks.group)
            converged &= found.converged
            parts += [found] * recorded
        windows.append(dict(zip(span, own, strict=True)))
    settled = {factor.sets for factor in factors}
    world_from_window, kept = np.tile(np.eye(4), (count, 1, 1)), None
    blends = [_blend(index, windows) for index in range(len(keyframes))]
    if not task.travels:
        world_from_window = _turned(windows)
    elif "frame" not in settled:
        graph, ties = _placed(params, windows, links)
        world_from_window = graphs.host_nodes(graph).world_from_node[:count]
        kept = Windows(spans, parts, graph, ties, blends) if recorded else None
    if "scale" in settled:  # Every window has measured the unit, and not only the first.
        world_from_window = (
            scaling(1 / split_scale(world_from_window)[1].mean()) @ world_from_window
        )
    blended = [_blended(*blend, windows, world_from_window) for blend in enumerate(blends)]
    return last._replace(keyframes=blended, converged=converged, windows=kept) if last else None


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
    params: Params, windows: list[dict[int, Keyframe]], links: list[Link]
) -> tuple[graphs.Graph, list[Tie]]:
    def tie(ends: tuple[int, int], old: Keyframe, new: Keyframe) -> graphs.Constraint:
        a, b = (PosedPoints(k.node_from_camera.astype(np.float32), k.points) for k in (old, new))
        return graphs.Constraint(np.array(ends, np.int32), *_register_keyframe(params, a, b)[:2])

    graph, ties = graphs.open_segment(graphs.empty_graph()), []
    for number, window in list(enumerate(windows))[1:]:
        shared = min(window) + _overlap(windows) // 2
        constraint = tie((number - 1, number), windows[number - 1][shared], window[shared])
        graph = graphs.add_node(graphs.with_room(graph), constraint, jax.numpy.bool_(True))
        ties.append(Tie((number - 1, number), (shared, shared), np.eye(4)))

    between: dict[tuple[int, int], list[Link]] = defaultdict(list)
    for link in links:
        if not any(link.earlier in window and link.keyframe in window for window in windows):
            between[_home(link.earlier, windows), _home(link.keyframe, windows)].append(link)
    trusting = params._replace(loop_gate=float("inf"))  # These loops have passed it once.
    for ends, found in between.items():
        for link in found[:: -(-len(found) // LINKS_PER_PAIR)]:
            old, new = windows[ends[0]][link.earlier], windows[ends[1]][link.keyframe]
            if again := verify(params, jax.random.key(0), [old, new], 1, 0, False):
                seen = old.in_world(new.node_from_camera @ again.keyframe_from_earlier)
                graph, constraint = graphs.with_room(graph), tie(ends, old, seen)
                ordering = graphs.ordering_with(graph, constraint.ends)
                graph, info = graphs.close_loop(trusting, graph, constraint, ordering)
                if info.accepted:
                    ties.append(
                        Tie(ends, (link.earlier, link.keyframe), again.keyframe_from_earlier)
                    )
    return graph, ties


def _turned(windows: list[dict[int, Keyframe]]) -> np.ndarray:
    """Windows without depths are tied by one keyframe that they share."""
    chain = [np.eye(4)]
    for old, new in pairwise(windows):
        shared = min(new) + _overlap(windows) // 2
        chain.append(chain[-1] @ old[shared].node_from_camera @ new[shared].node_from_camera.T)
    return np.stack(chain)


def _home(index: int, windows: list[dict[int, Keyframe]]) -> int:
    """The window in which a keyframe lies furthest from an end."""
    first = index - _overlap(windows) // 2
    return max((n for n, window in enumerate(windows) if first >= next(iter(window))), default=0)


def _overlap(windows: list[dict[int, Keyframe]]) -> int:
    return next(reversed(windows[0])) + 1 - next(iter(windows[1]))


def _blend(index: int, windows: list[dict[int, Keyframe]]) -> Blend:
    """Across an overlap the pose passes gradually from one window's to the next's."""
    holders = [number for number, window in enumerate(windows) if index in window]
    share = (index - next(iter(windows[holders[-1]])) + 0.5) / _overlap(windows)
    return Blend((holders[0], holders[-1]), min(share, 1.0), _home(index, windows))


def _blended(
    index: int, blend: Blend, windows: list[dict[int, Keyframe]], world_from_window: np.ndarray
) -> Keyframe:
    placed = {
        n: windows[n][index].in_world(world_from_window[n] @ windows[n][index].node_from_camera)
        for n in dict.fromkeys(blend.windows)
    }
    if len(placed) == 1:
        return placed[blend.home]
    earlier, later = (k.node_from_camera for k in placed.values())
    pose = (1 - blend.share) * earlier + blend.share * later
    pose[:3, :3] = Rotation.from_matrix(pose[:3, :3]).as_matrix()
    return replace(placed[blend.home], node_from_camera=pose)
