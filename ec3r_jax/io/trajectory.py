"""Trajectories in the TUM format: `t tx ty tz qx qy qz qw`, world from camera."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from ec3r_jax.errors import Ec3rError
from ec3r_jax.io.tables import read_table

COLUMNS = ("time", "tx", "ty", "tz", "qx", "qy", "qz", "qw")


class Trajectory(NamedTuple):
    """Poses at times in seconds."""

    times: Float[np.ndarray, " n"]
    world_from_camera: Float[np.ndarray, "n 4 4"]


def pose_matrices(
    translation: Float[np.ndarray, "n 3"], quaternion_xyzw: Float[np.ndarray, "n 4"], source: Path
) -> Float[np.ndarray, "n 4 4"]:
    """Rigid transforms from the columns of the file `source`."""
    wrong = np.abs(np.linalg.norm(quaternion_xyzw, axis=1) - 1) > 0.05
    if wrong.any():
        raise Ec3rError(f"{source}: pose {wrong.argmax() + 1} has no unit quaternion")
    poses = np.tile(np.eye(4), (len(translation), 1, 1))
    poses[:, :3, :3] = Rotation.from_quat(quaternion_xyzw).as_matrix()
    poses[:, :3, 3] = translation
    return poses


def read_trajectory(path: Path) -> Trajectory:
    """The file's rows, in the file's order."""
    rows = read_table(path, COLUMNS)
    return Trajectory(rows[:, 0], pose_matrices(rows[:, 1:4], rows[:, 4:], path))


def encode_trajectory(trajectory: Trajectory) -> bytes:
    """One row for each pose, with no header."""
    rows = zip(trajectory.times, pose_rows(trajectory.world_from_camera), strict=True)
    return lines(f"{time:.6f} {numbers(row)}" for time, row in rows)


def pose_rows(poses: Float[np.ndarray, "n 4 4"]) -> Float[np.ndarray, "n 7"]:
    """Translation, then a quaternion in the order x, y, z, w."""
    if not len(poses):
        return np.empty((0, 7))
    quaternions = Rotation.from_matrix(poses[:, :3, :3]).as_quat(canonical=True)
    return np.concatenate([poses[:, :3, 3], quaternions], 1)


def numbers(row: np.ndarray, separator: str = " ") -> str:
    """To nine digits, with no negative zeros."""
    return separator.join(f"{value:.9g}" for value in row + 0.0)


def lines(rows: Iterable[str]) -> bytes:
    return "".join(f"{row}\n" for row in rows).encode()
