"""A sample of a finished segment's tracks as one sparse linear system.

It spans all windows, and a long chain is too ill-conditioned for float32, so it is on the host.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from ec3r_jax.arrays import AnyArray
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.slam.finishing.footage import Footage
from ec3r_jax.slam.finishing.segments import Segment
from ec3r_jax.slam.finishing.task import usual_depths_of
from ec3r_jax.slam.finishing.tracks import Tracks, end_to_end
from ec3r_jax.slam.mapping.keyframes import Keyframe, links_among
from ec3r_jax.slam.mapping.landmarks import subset, triangulate_tracks
from ec3r_jax.solvers.tiling import Landmarks, Observations

PER_KEYFRAME = 120
"""Errors of tracks that lie close together are alike, so more would add little."""
KERNEL_PIXELS = 1.5
WIDTH, SHARED = 7, 5
"""A keyframe's columns: its centre, its turn and its zoom. After all of them comes the lens."""
_PIECE = 3 * 2**12
"""So many observations, or columns of whole points, are worked on at once, to bound the memory."""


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

    def pulls(self, samples: Iterable[Float[np.ndarray, " r"]]) -> Float[np.ndarray, "c s"]:
        """On the cameras, by each sample of errors. One at a time bounds the memory."""
        return np.transpose([self.cameras.T @ self.left(rows) for rows in samples])

    def information(self) -> sparse.csr_array:
        """Of the cameras, with the points eliminated."""
        total, points = self.cameras.T @ self.cameras, self.points.T.tocsr()
        for part in _pieces(points.shape[0]):
            coupling = points[part] @ self.cameras
            total -= coupling.T @ (self.point_covariance[part, part] @ coupling)
        return total

    def noise(self) -> float:
        """The standard deviation of a row."""
        spare = max(len(self.residual) - self.points.shape[1], 1)
        return float(np.sqrt(self.left(self.residual) @ self.residual / spare))


def linearised(footage: Footage, segment: Segment) -> Linearised | None:
    """None if no two keyframes share a track."""
    keyframes = list(segment.keyframes.values())
    tracks, links = Tracks.of(keyframes), links_among(segment.loops(footage), segment.keyframes)
    seen = _thinned([tracks.pieces()[0], *map(tracks.around, links)])
    if not len(seen.frame):
        return None
    camera = keyframes[0].points.camera
    smear = segment.smear(footage, seen.frame, seen.pixels)
    seen = seen._replace(pixels=segment.steadied(footage, seen.frame, seen.pixels))
    poses = np.stack([keyframe.node_from_camera for keyframe in keyframes])
    found = triangulate_tracks(poses, camera, seen, usual_depths_of(keyframes))
    rows = len(seen.frame)
    residual, weight = np.empty((rows, 2)), np.empty((rows, 1))
    by_camera, by_point = np.empty((rows, 2, WIDTH + SHARED)), np.empty((rows, 2, 3))
    blocks = np.zeros((len(found.sigma), 3, 3))
    for part in _pieces(rows):
        own = camera, poses[seen.frame[part]], found.take(seen.landmark[part]), seen.pixels[part]
        residual[part], weight[part], by_camera[part], by_point[part] = _weighted_rows(*own)
        np.add.at(blocks, seen.landmark[part], by_point[part].mT @ by_point[part])

    count = WIDTH * len(keyframes)
    shared = np.broadcast_to(count + np.arange(SHARED), (rows, SHARED))
    columns = np.hstack([WIDTH * seen.frame[:, None] + np.arange(WIDTH), shared])
    at = 3 * np.arange(len(blocks))[:, None] + np.arange(3)
    return Linearised(
        matrix(by_camera, columns, count + SHARED),
        matrix(by_point, at[seen.landmark], at.size),
        matrix(np.linalg.inv(blocks + 1e-2 * np.eye(3)), at, at.size),
        residual.ravel(),
        (weight * smear).ravel(),
        np.repeat(seen.frame, 2),
    )


def _weighted_rows(
    camera: Camera, poses: Float[np.ndarray, "n 4 4"], own: Landmarks, pixels: AnyArray
) -> tuple[np.ndarray, ...]:
    """Each observation's error, its weight, and its derivatives by the camera and by the point."""
    turn, rho = poses[:, :3, :3].mT, own.inverse_range[:, None]
    baseline = own.origin - poses[:, :3, 3]
    point = np.matvec(turn, own.direction + rho * baseline)
    residual, z = camera.project(point) - pixels, point[:, 2:].clip(0.1)
    weight = (point[:, 2] > 0.1) / np.sqrt(1 + np.sum(residual**2, 1) / KERNEL_PIXELS**2)

    xy, focal = point[:, :2] / z, float(camera.focal)
    eye = np.broadcast_to(np.eye(2), (len(xy), 2, 2))
    by_local = focal / z[..., None] * np.concatenate([eye, -xy[..., None]], 2)
    by_world, r2 = by_local @ turn, np.sum(xy**2, 1)[:, None, None].clip(max=2)
    spread = focal * xy[..., None]
    by_pose = [-rho[..., None] * by_world, np.cross(by_local, point[:, None])]
    by_lens = [spread, spread, r2 * spread, r2**2 * spread, eye]
    first = np.cross(own.direction, np.eye(3)[np.abs(own.direction).argmin(1)])
    moves = [first, np.cross(own.direction, first), own.sigma[:, None] * baseline]
    return (
        weight[:, None] * residual,
        weight[:, None],
        weight[:, None, None] * np.concatenate(by_pose + by_lens, 2),
        weight[:, None, None] * (by_world @ np.stack(moves, 2)),
    )


def matrix(blocks: Float[np.ndarray, "n r c"], columns: np.ndarray, width: int) -> sparse.csr_array:
    """Block under block, each in its own `columns`."""
    index = sparse.get_index_dtype(maxval=max(blocks.size, width))
    at = np.broadcast_to(columns.astype(index)[:, None], blocks.shape).ravel()
    starts = np.arange(0, blocks.size + 1, blocks.shape[2], dtype=index)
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


def _thinned(parts: list[Observations]) -> Observations:
    """A landmark is the likelier to stay, the fewer others its poorest keyframe has."""
    counts = np.bincount(np.concatenate([seen.frame for seen in parts]))
    random, kept = np.random.default_rng(0), []
    for seen in parts:
        chance = np.zeros(seen.landmark.max(initial=-1) + 1)
        np.maximum.at(chance, seen.landmark, PER_KEYFRAME / counts[seen.frame])
        kept.append(subset(seen, (random.random(len(chance)) < chance)[seen.landmark]))
    return end_to_end(kept)


def _pieces(count: int) -> list[slice]:
    return [slice(start, start + _PIECE) for start in range(0, count, _PIECE)]
