"""Small rendered sequences with known poses."""

import numpy as np
from scipy.spatial.transform import Rotation

from ec3r_jax import Capture
from ec3r_jax.evaluation import room
from ec3r_jax.evaluation.trajectories import compare
from ec3r_jax.io.trajectory import Trajectory

FOCAL, WIDTH, HEIGHT = 230.0, 320, 240


def path(positions, yaw_pitch=0.0):
    """Poses from positions and from angles in radians, which may each be constant."""
    count = max(len(np.atleast_2d(positions)), len(np.atleast_2d(yaw_pitch)))
    poses = np.tile(np.eye(4), (count, 1, 1))
    poses[:, :3, 3] = positions
    angles = np.broadcast_to(yaw_pitch, (count, 2)).copy()
    poses[:, :3, :3] = Rotation.from_euler("YX", angles).as_matrix()
    return poses


def film(poses, depth=False, focal=FOCAL):
    """The room from these poses, with the noise of a sensor."""
    rng, captures = np.random.default_rng(0), []
    for index, pose in enumerate(poses):
        image, z = room.render(pose, focal, WIDTH, HEIGHT)
        image = np.uint8(np.clip(image + rng.normal(0, 2, image.shape), 0, 255))
        captures.append(Capture(index / 30, image, z if depth else None))
    return captures


def ate(result, poses):
    """Of the largest segment."""
    posed = result.segment == 0
    estimate = Trajectory(result.times[posed], result.world_from_camera[posed])
    return compare(estimate, Trajectory(np.arange(len(poses)) / 30, poses)).ate
