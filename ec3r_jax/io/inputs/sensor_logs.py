"""An IMU's log, a drone's velocity log and pose priors, each in order of time."""

import re
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from jaxtyping import Float

from ec3r_jax.errors import Ec3rError, Warn
from ec3r_jax.io.inputs import bags
from ec3r_jax.io.inputs.colmap_poses import FILES, read_colmap_poses
from ec3r_jax.io.inputs.masks import Label
from ec3r_jax.io.text import read_numbers, read_rows
from ec3r_jax.io.trajectory import Trajectory, read_trajectory
from ec3r_jax.slam.captures import VelocityLog

Table = Float[np.ndarray, "n c"]
_IMU = "sensor_msgs/msg/Imu"


def read_imu_table(path: Path) -> Table:
    """Seconds, angular velocity and acceleration. The file's times may be nanoseconds."""
    rows = _in_order(read_numbers(path, 7, or_more=True))
    if len(rows) > 1 and np.median(np.diff(rows[:, 0])) > 1e3:
        rows[:, 0] /= 1e9
    return rows


def bag_imu_table(bag: bags.Bag, wanted: str, warn: Warn) -> Table:
    """Of the wanted topic, or else of the only one that an IMU wrote."""
    names = bags.topics_of_type(bag, _IMU)
    found = [name for name in names if name.strip("/") == wanted.strip("/")] or names
    if len(found) != 1:
        choice = f"; give one of {', '.join(names)} as imu0's rostopic in the rig file"
        raise Ec3rError(f"{bag.path} has {len(names)} IMU topics{choice if names else ''}")
    with closing(bags.messages(bag, found[0], warn)) as stream:
        rows = [[t, *_xyz(m.angular_velocity), *_xyz(m.linear_acceleration)] for t, m in stream]
    return _in_order(np.reshape(rows, (-1, 7)))


def read_velocity_log(path: Path) -> VelocityLog:
    """Rows of `t vx vy vz roll pitch yaw [battery]`. A battery level above 1 is in percent."""
    has_battery = any(len(row.fields) > 7 for row in read_rows(path)[:1])
    rows = _in_order(read_numbers(path, 7 + has_battery))
    battery = rows[:, 7] / (100 if rows[:, 7].max() > 1 else 1) if has_battery else None
    return VelocityLog(rows[:, 0], rows[:, 1:4], rows[:, 4:7], battery)


def read_priors(path: Path, frame_times: Callable[[], Mapping[Label, float]]) -> Trajectory:
    """`frame_times` gives the time of each frame by its file's name, or by its number."""
    if not path.exists():
        raise Ec3rError(f"the pose priors {path} do not exist")
    if path.is_dir() or path.name in FILES:
        poses, known = read_colmap_poses(path), frame_times()
        by_key = {Path(k).stem if isinstance(k, str) else k: time for k, time in known.items()}
        timed = {_time_of(name, by_key): pose for name, pose in poses.items()}
        times = [time for time in timed if time is not None]
        if len(times) < 3:
            raise Ec3rError(
                f"only {len(times)} of the {len(poses)} images in {path} are frames of the input,"
                f" and 3 are needed; it has names such as {next(iter(poses))}"
            )
        given = Trajectory(np.array(times), np.array([timed[time] for time in times]))
    else:
        given = read_trajectory(path)
    rows = np.unique(given.times, return_index=True)[1]
    return Trajectory(given.times[rows], given.world_from_camera[rows])


def _xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z


def _time_of(name: str, known: Mapping[Label, float]) -> float | None:
    stem = PurePosixPath(name.replace("\\", "/")).stem
    number = re.search(r"\d+$", stem)
    return known.get(stem, known.get(int(number[0])) if number else None)


def _in_order(rows: Table) -> Table:
    return rows[np.unique(rows[:, 0], return_index=True)[1]]
