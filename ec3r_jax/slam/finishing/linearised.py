"""A sample of a finished segment's tracks as one sparse linear system.

It spans all windows, and a long chain is too ill-conditioned for float32, so it is on the host.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from ec3r_jax.slam.finishing.footage import Footage
from ec3r_jax.slam.finishing.segments import Segment
from ec3r_jax.slam.finishing.task import usual_depths_of
from ec3r_jax.slam.finishing.tracks import Tracks, end_to_end
from ec3r_jax.slam.mapping.keyframes import Keyframe, links_among
from ec3r_jax.slam.mapping.landmarks import subset, triangulate_tracks
from ec3r_jax.solvers.tiling import Observations

PER_KEYFRAME = 120
"""Errors of tracks that lie close together are alike, so more would add little."""
KERNEL_PIXELS = 1.5
WIDTH, SHARED = 7, 5
"""A keyframe's columns: its centre, its turn and its zoom. After all of them comes the lens."""


class Linearised(NamedTuple):
    """Rows are pixel errors, weighted robustly. Each landmark has three columns of `points`."""

    cameras: sparse.csr_array
    points: sparse.csr_array
    point_covariance: sparse.csr_array
    """Given the cameras."""
    residual: Float[np.ndarray, " r"]
    smear: Float[np.ndarray, " r"]
    """How far the rolling shutter has displaced each."""
    keyframe: Int[np.ndarray, " r"]

    def left(self, rows: np.ndarray) -> np.ndarray:
        """What the points cannot absorb of these errors."""
        return rows - self.points @ (self.point_covariance @ (self.points.T @ rows))

    def information(self) -> sparse.csr_array:
        """Of the cameras, with the points eliminated."""
        coupling = self.cameras.T @ self.points
        return self.cameras.T @ self.cameras - coupling @ self.point_covariance @ coupling.T

    def noise(self) -> float:
        """The standard deviation of a row."""
        spare = max(len(self.residual) - self.points.shape[1], 1)
        return float(np.sqrt(self.left(self.residual) @ self.residual / spare))


def linearised(footage: Footage, segment: Segment) -> Linearised | None:
    """None if no two keyframes share a track."""
    keyframes = list(segment.keyframes.values())
    tracks, links = Tracks.of(keyframes), links_among(segment.loops(footage), segment.keyframes)
    seen = _thinned(end_to_end([tracks.pieces()[0], *map(tracks.around, links)]))
    if not len(seen.frame):
        return None
    camera = keyframes[0].points.camera
    smear = segment.smear(footage, seen.frame, seen.pixels)
    seen = seen._replace(pixels=segment.steadied(footage, seen.frame, seen.pixels))
    poses = np.stack([keyframe.node_from_camera for keyframe in keyframes])
    found = triangulate_tracks(poses, camera, seen, usual_depths_of(keyframes))
    own, turn = found.take(seen.landmark), poses[seen.frame, :3, :3].mT
    rho, baseline = own.inverse_range[:, None], own.origin - poses[seen.frame, :3, 3]
    point = np.matvec(turn, own.direction + rho * baseline)
    residual, z = camera.project(point) - seen.pixels, point[:, 2:].clip(0.1)
    weight = (point[:, 2] > 0.1) / np.sqrt(1 + np.sum(residual**2, 1) / KERNEL_PIXELS**2)

    xy, focal = point[:, :2] / z, float(camera.focal)
    eye = np.broadcast_to(np.eye(2), (len(xy), 2, 2))
    by_local = focal / z[..., None] * np.concatenate([eye, -xy[..., None]], 2)
    by_world, r2 = by_local @ turn, np.sum(xy**2, 1)[:, None, None].clip(max=2)
    spread = focal * xy[..., None]
    by_turn = np.cross(by_local, point[:, None])
    by_camera = [
        -rho[..., None] * by_world,
        by_turn,
        spread,
        spread,
        r2 * spread,
        r2**2 * spread,
        eye,
    ]
    first = np.cross(own.direction, np.eye(3)[np.abs(own.direction).argmin(1)])
    moves = [first, np.cross(own.direction, first), own.sigma[:, None] * baseline]

    count = WIDTH * len(keyframes)
    shared = np.broadcast_to(count + np.arange(SHARED), (len(xy), SHARED))
    columns = np.hstack([WIDTH * seen.frame[:, None] + np.arange(WIDTH), shared])
    by_point = weight[:, None, None] * (by_world @ np.stack(moves, 2))
    blocks = np.zeros((len(found.sigma), 3, 3))
    np.add.at(blocks, seen.landmark, by_point.mT @ by_point)
    at = 3 * np.arange(len(blocks))[:, None] + np.arange(3)
    return Linearised(
        matrix(weight[:, None, None] * np.concatenate(by_camera, 2), columns, count + SHARED),
        matrix(by_point, at[seen.landmark], at.size),
        matrix(np.linalg.inv(blocks + 1e-2 * np.eye(3)), at, at.size),
        (weight[:, None] * residual).ravel(),
        (weight[:, None] * smear).ravel(),
        np.repeat(seen.frame, 2),
    )


def matrix(blocks: Float[np.ndarray, "n r c"], columns: np.ndarray, width: int) -> sparse.csr_array:
    """Block under block, each in its own `columns`."""
    at = np.broadcast_to(columns[:, None], blocks.shape).ravel()
    starts = np.arange(0, blocks.size + 1, blocks.shape[2])
    return sparse.csr_array((blocks.ravel(), at, starts), (len(starts) - 1, width))


def motion_prior(keyframes: Sequence[Keyframe], share: float, angle: float) -> sparse.csr_array:
    """Rows that hold each step to this share of a usual one's length, and each turn to this angle.

    They keep a chain whole where no track does.
    """
    poses = np.stack([keyframe.node_from_camera for keyframe in keyframes])
    steps = np.diff(poses[:, :3, 3], axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    sigma = share * (np.maximum(lengths, np.median(lengths)) + 1e-9)[:, None, None]
    before, after, eye = poses[:-1, :3, :3], poses[1:, :3, :3], np.eye(3)
    rows = np.zeros((len(steps) + 1, 6, 2 * WIDTH))
    rows[1:, :3, :3], rows[1:, :3, WIDTH : WIDTH + 3] = -eye / sigma, eye / sigma
    rows[1:, :3, 3:6] = np.cross(steps[:, None], before.mT).mT / sigma
    rows[1:, 3:, 3:6], rows[1:, 3:, WIDTH + 3 : WIDTH + 6] = -before / angle, after / angle
    rows[0, :, :6] = np.diag([100 / sigma.min()] * 3 + [1e3] * 3)
    columns = WIDTH * np.r_[0, : len(steps)][:, None] + np.arange(2 * WIDTH)
    return matrix(rows, columns, WIDTH * len(poses) + SHARED)


def _thinned(seen: Observations) -> Observations:
    """A landmark is the likelier to stay, the fewer others its poorest keyframe has."""
    chance = np.zeros(seen.landmark.max(initial=-1) + 1)
    np.maximum.at(chance, seen.landmark, PER_KEYFRAME / np.bincount(seen.frame)[seen.frame])
    return subset(seen, (np.random.default_rng(0).random(len(chance)) < chance)[seen.landmark])
