"""Alignment of an estimate with the truth, on the host and in float64.

It shares no code with the pipeline's own Umeyama, so an error there cannot hide from the score.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

Points = Float[np.ndarray, "n 3"]
ICP_ITERATIONS = 30


class Similarity(NamedTuple):
    """x -> scale * rotation @ x + translation."""

    scale: float
    rotation: Float[np.ndarray, "3 3"]
    translation: Float[np.ndarray, "3"]

    def apply(self, points: Points) -> Points:
        return self.scale * points @ self.rotation.T + self.translation

    def move(self, poses: Float[np.ndarray, "n 4 4"]) -> Float[np.ndarray, "n 4 4"]:
        """The same cameras in the target frame, still as rigid transforms."""
        moved = np.array(poses, float)
        moved[:, :3, :3] = self.rotation @ poses[:, :3, :3]
        moved[:, :3, 3] = self.apply(poses[:, :3, 3])
        return moved


IDENTITY = Similarity(1.0, np.eye(3), np.zeros(3))


def fit_similarity(source: Points, target: Points, with_scale: bool = True) -> Similarity:
    """The least-squares transform from `source` to `target` (Umeyama, 1991)."""
    source, target = np.asarray(source, float), np.asarray(target, float)
    source_mean, target_mean = source.mean(0), target.mean(0)
    covariance = (target - target_mean).T @ (source - source_mean) / len(source)
    left, _, right = np.linalg.svd(covariance)
    if np.linalg.det(left @ right) < 0:
        left[:, 2] *= -1
    rotation, spread = left @ right, source.var(0).sum()
    scale = float(np.vdot(rotation, covariance) / spread) if with_scale and spread > 0 else 1.0
    return Similarity(scale, rotation, target_mean - scale * rotation @ source_mean)


def fit_least_median(source: Points, target: Points, trials: int = 512) -> Similarity:
    """Of the fits to random triples of pairs, the one with the least median error."""
    triples = np.random.default_rng(0).integers(len(source), size=(trials, 3))
    fits = (fit_similarity(source[triple], target[triple]) for triple in triples)
    judges = np.s_[:: len(source) // 5000 + 1]
    return min(
        fits,
        key=lambda fit: np.median(((fit.apply(source[judges]) - target[judges]) ** 2).sum(1)),
    )


def voxel_means(points: Points, size: float) -> Points:
    """One point for each occupied cube of side `size`: the mean of those in it."""
    cells = np.floor(points / size)
    order = np.lexsort(cells.T)
    starts = np.flatnonzero(np.r_[True, np.diff(cells[order], axis=0).any(1)])
    counts = np.diff(starts, append=len(points))
    return np.add.reduceat(points[order].astype(float), starts) / counts[:, None]


def icp(source: Points, target: Points, limit: float, to_planes: bool = False) -> Similarity:
    """The rigid transform from `source` to `target`, pairing points nearer than `limit`."""
    tree, total = KDTree(target), IDENTITY
    normals = _normals(tree) if to_planes else None
    for _ in range(ICP_ITERATIONS):
        moved = total.apply(source)
        distance, index = tree.query(moved, distance_upper_bound=limit)
        moved, index = moved[distance < limit], index[distance < limit]
        if len(index) < 6:
            break
        if normals is None:
            step = fit_similarity(moved, target[index], with_scale=False)
        else:
            step = _fit_to_planes(moved, target[index], normals[index])
        total = Similarity(1.0, step.rotation @ total.rotation, step.apply(total.translation))
        if np.abs(step.apply(moved) - moved).max() < 1e-4 * limit:
            break
    return total


def _normals(tree: KDTree) -> Points:
    patches = tree.data[tree.query(tree.data, range(1, min(12, tree.n) + 1))[1]]
    patches -= patches.mean(1, keepdims=True)
    return np.linalg.eigh(patches.transpose(0, 2, 1) @ patches)[1][..., 0]


def _fit_to_planes(source: Points, target: Points, normals: Points) -> Similarity:
    """One Gauss-Newton step on the distances along `normals`."""
    pivot = source.mean(0)
    jacobian = np.hstack([np.cross(source - pivot, normals), normals])
    step = np.linalg.lstsq(jacobian, ((target - source) * normals).sum(1), rcond=1e-4)[0]
    rotation = Rotation.from_rotvec(step[:3]).as_matrix()
    return Similarity(1.0, rotation, pivot + step[3:] - rotation @ pivot)
