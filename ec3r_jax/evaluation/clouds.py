"""Accuracy, completeness and Chamfer distance by the paper's two protocols (section IV-C)."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from ec3r_jax.errors import Ec3rError
from ec3r_jax.evaluation.alignment import Points, fit_least_median, icp, voxel_means
from ec3r_jax.evaluation.ground_truth import TrueDepth
from ec3r_jax.evaluation.trajectories import associate, rms
from ec3r_jax.io.trajectory import Trajectory
from ec3r_jax.slam.results import Intrinsics

ICP_LIMIT = 0.1
SEVEN_SCENES_CLIP = 0.5
REPLICA_PAIRS = 200_000
# Each figure is an average over points, so a random sample of this size stands for them all.
MAX_QUERIES = 300_000
_PAIRING_WIDTH = 160


class CloudErrors(NamedTuple):
    """In metres."""

    accuracy: float
    """From the estimate to the truth."""
    completeness: float
    """From the truth to the estimate."""
    chamfer: float
    """The mean of the two."""


def seven_scenes_errors(cloud: Points, surfaces: Iterable[TrueDepth]) -> CloudErrors:
    """RMS of clipped distances after rigid ICP. `cloud` is already aligned by its trajectory."""
    frames = [s.points[np.isfinite(s.points[..., 0])].astype(np.float32) for s in surfaces]
    if not len(cloud) or not sum(map(len, frames)):
        raise Ec3rError("the cloud is empty" if frames else "no posed frame has true depth")
    coarse = voxel_means(np.concatenate([voxel_means(f, 0.05) for f in frames if len(f)]), 0.05)
    cloud = icp(voxel_means(cloud, 0.05), coarse, ICP_LIMIT).apply(cloud)
    return _errors(cloud, np.concatenate(frames), rms, SEVEN_SCENES_CLIP)


def replica_errors(estimate: Points, truth: Points) -> CloudErrors:
    """Mean distances between two clouds whose rows are the same pixels, in any two frames."""
    if len(estimate) < 3:
        raise Ec3rError("the cloud covers no pixel that has true depth")
    rows = _sample(len(estimate), REPLICA_PAIRS)
    estimate, truth = estimate[rows], truth[rows]
    estimate = fit_least_median(estimate, truth).apply(estimate)
    fit = icp(voxel_means(estimate, 0.01), voxel_means(truth, 0.01), 0.02, to_planes=True)
    estimate, truth = voxel_means(fit.apply(estimate), 0.005), voxel_means(truth, 0.005)
    return _errors(icp(estimate, truth, ICP_LIMIT).apply(estimate), truth, np.mean, np.inf)


def pair_by_pixel(
    cloud: Points, camera: Intrinsics, keyframes: Trajectory, surfaces: Iterable[TrueDepth]
) -> tuple[Points, Points]:
    """The nearest point of the cloud in each patch of each keyframe, and that pixel's truth."""
    estimates, truths = [np.empty((0, 3))], [np.empty((0, 3))]
    for time, true_points in surfaces:
        (index,) = associate(np.array([time]), keyframes.times)[1]
        if true_points.shape[:2] != (camera.height, camera.width):
            raise Ec3rError("the run's images and the true depth maps differ in size")
        rows, pixels = _front_points(cloud, camera, keyframes.world_from_camera[index])
        truth = true_points[pixels[:, 1], pixels[:, 0]]
        known = np.isfinite(truth[:, 0])
        estimates.append(cloud[rows[known]])
        truths.append(truth[known])
    return np.concatenate(estimates), np.concatenate(truths)


def _front_points(
    cloud: Points, camera: Intrinsics, pose: Float[np.ndarray, "4 4"]
) -> tuple[np.ndarray, np.ndarray]:
    local = (cloud - pose[:3, 3]) @ pose[:3, :3]
    focal, size = np.array([camera.fx, camera.fy]), np.array([camera.width, camera.height])
    # The bound keeps out the points that the distortion would fold back into the image.
    rows = np.flatnonzero((np.abs(local[:, :2]) < 0.7 * size / focal * local[:, 2:]).all(1))
    rows = rows[np.argsort(local[rows, 2], kind="stable")]
    xy = local[rows, :2] / local[rows, 2:]
    r2 = (xy**2).sum(1, keepdims=True)
    pixels = focal * xy * (1 + r2 * (camera.k1 + r2 * camera.k2)) + (camera.cx, camera.cy)
    pixels = np.round(pixels).astype(int)
    inside = ((pixels >= 0) & (pixels < size)).all(1)
    patches = pixels[inside] * _PAIRING_WIDTH // camera.width @ (1, _PAIRING_WIDTH)
    first = np.unique(patches, return_index=True)[1]
    return rows[inside][first], pixels[inside][first]


def _sample(count: int, limit: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(count, min(count, limit), replace=False))


def _errors(
    estimate: Points, truth: Points, average: Callable[[np.ndarray], float], clip: float
) -> CloudErrors:
    def one_way(source: Points, target: Points) -> float:
        tree = KDTree(target, leafsize=32, balanced_tree=False)
        queries = source[_sample(len(source), MAX_QUERIES)]
        distances = tree.query(queries, distance_upper_bound=clip, workers=-1)[0]
        return float(average(np.minimum(distances, clip)))

    accuracy, completeness = one_way(estimate, truth), one_way(truth, estimate)
    return CloudErrors(accuracy, completeness, (accuracy + completeness) / 2)
