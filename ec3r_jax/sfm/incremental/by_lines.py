"""Where points run out, as on blank walls, a model grows along time by its straight edges."""

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from ec3r_jax.features.lines import Segments, lengths
from ec3r_jax.sfm import lines
from ec3r_jax.sfm.incremental.growth import Mapper, Placed, add

MIN_LINES, MIN_SHARE = 5, 0.4
"""A pose must explain so many lines, and this share of the length of all that were in view."""
RIVAL, DISTINCT = 0.85, 0.1
"""No other that is so far from it, in radians or in depths, may explain this share as much."""
UNSURE = 0.05
"""Nor may an error of one pixel in the edges move it by more."""
TURN, REACH, GROWTH = np.radians(35), 0.4, 2.5
"""How far an edge may have turned, moved on the plane z = 1, and grown since the image before."""
TRIALS, POLISHED = 2000, 24


def grow_by_lines(mapper: Mapper, free: set[int]) -> bool:
    """Adds the images before and after those that it has, as far as it can. True if any was."""
    count = len(mapper.placed)
    for step in (1, -1):
        for last in sorted(mapper.placed):
            while last + step in free and last + step not in mapper.placed:
                if not (placed := _located(mapper, last, last + step)):
                    break
                add(mapper, last := last + step, placed)
    return len(mapper.placed) > count


def _located(mapper: Mapper, last: int, index: int) -> Placed | None:
    assert mapper.edges is not None
    members = sorted(mapper.placed)
    views = [members[row] for row in lines.nearest_in_time(members, members.index(last))]
    cameras, poses, _ = mapper.posed(views)
    camera = cameras.pinhole()
    ends = lines.triangulated(camera, [mapper.edges(i) for i in views], poses).ends
    edges = lines.flattened(camera, mapper.edges(index)[: 2 * lines.MOST])
    if min(len(ends), len(edges)) < MIN_LINES:
        return None
    usual = 1 / np.median(ends[..., 3])
    move = resected(ends * [1, 1, 1, usual], edges, float(camera.focal))
    if move is None:
        return None
    move[:3, 3] *= usual
    return Placed(poses[0] @ np.linalg.inv(move), float(usual))


def resected(
    ends: Float[np.ndarray, "l 2 4"], edges: Segments, focal: float
) -> Float[np.ndarray, "4 4"] | None:
    """The camera's motion from that of some lines at depths of about 1, by RANSAC on three.

    No appearance tells which edge is which line's, so any that is near and alike may be.
    """
    before, length = ends[..., :2], lengths(ends[..., :2])
    change = np.log(np.diff(edges @ [1, 1j]).T / np.diff(before @ [1, 1j])) / np.log(GROWTH)
    moved = np.linalg.norm(edges.mean(1) - before.mean(1)[:, None], axis=-1)
    odd = np.stack([change.real, change.imag * np.log(GROWTH) / TURN, moved / REACH])
    line, edge = np.nonzero((abs(odd) < 1).all(0))
    if len(np.unique(line)) < MIN_LINES:
        return None
    chance = np.exp(-4 * np.sum(odd[:, line, edge] ** 2, 0))
    chance *= (length**2 / (np.bincount(line, chance, len(ends)) + 0.1))[line]
    ends, edges, firsts = ends[line], edges[edge], np.unique(line, return_index=True)[1]
    planes = lines.plane_normals(edges)
    planes /= np.hypot(planes[:, :1], planes[:, 1:2])

    def explained(moves: np.ndarray, pixels: float) -> tuple[np.ndarray, np.ndarray]:
        """For each motion: the length that it explains, and the weight of each pair."""
        fits = lines.agreement(lines.projected(ends, moves[:, None]), edges, pixels / focal)
        best = np.maximum.reduceat(fits, firsts, 1)
        is_best = fits == best[:, np.searchsorted(line[firsts], line)]
        return best @ length[line[firsts]], is_best * fits * length[line] / 0.1

    drawn = np.random.default_rng(0).choice(len(line), (TRIALS, 3), p=chance / chance.sum())
    moves = np.tile(np.eye(4), (TRIALS, 1, 1))
    for _ in range(4):
        moves, _ = _stepped(moves, ends[drawn], planes[drawn], np.ones(drawn.shape))
    moves = moves[np.argsort(-explained(moves, 3 * lines.LIMIT)[0], kind="stable")[:POLISHED]]
    for limit in np.array([3, 3, 2, 2, 1.5, 1.5]) * lines.LIMIT:
        moves, information = _stepped(moves, ends[None], planes[None], explained(moves, limit)[1])
    score, weight = explained(moves, 1.5 * lines.LIMIT)
    best = score.argmax()
    is_rival = abs(moves - moves[best]).max((1, 2)) > DISTINCT
    sigma = np.linalg.eigvalsh(information[best])[0] ** -0.5 / focal
    is_sure = sigma < UNSURE and score[is_rival].max(initial=0) < RIVAL * score[best]
    is_enough = np.count_nonzero(weight[best]) >= MIN_LINES
    return moves[best] if is_sure and is_enough and score[best] > MIN_SHARE * length.sum() else None


def _stepped(
    moves: Float[np.ndarray, "h 4 4"],
    ends: Float[np.ndarray, "h p 2 4"],
    planes: Float[np.ndarray, "h p 3"],
    weight: Float[np.ndarray, "h p"],
) -> tuple[np.ndarray, np.ndarray]:
    """A step of Gauss-Newton that brings the ends onto the edges' planes, and its information."""
    seen, normal = ends @ moves[:, None, :3].mT, planes[:, :, None]
    depth = seen[..., 2:].clip(0.05)
    miss = np.sum(seen * normal, -1, keepdims=True) / depth
    slope = (normal - miss * [0, 0, 1]) / depth
    rows = np.concatenate([slope * ends[..., 3:], np.cross(seen, slope), miss], -1)
    rows = (rows * weight[..., None, None] ** 0.5).reshape(len(moves), -1, 7)
    system = rows.mT @ rows + 1e-5 * np.eye(7)
    step = -np.linalg.solve(system[:, :6, :6], system[:, :6, 6:])[..., 0].clip(-0.5, 0.5)
    change = np.tile(np.eye(4), (len(moves), 1, 1))
    change[:, :3, :3], change[:, :3, 3] = Rotation.from_rotvec(step[:, 3:]).as_matrix(), step[:, :3]
    return change @ moves, system[:, :6, :6]
