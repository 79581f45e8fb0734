"""What is wrong with a sensor's data, in words."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ec3r_jax.errors import Ec3rError
from ec3r_jax.slam.captures import Capture, Gps, Imu, Sensors
from ec3r_jax.slam.frontend import log_coverage

DEPTH_RANGE = (0.03, 150.0)
"""Of the median of a depth map, in metres, for any sensor."""


def check_clocks(sensors: Sensors, first: float, last: float) -> None:
    """Raises if a log shares no time with frames that run from `first` to `last`."""
    for name, times in _clocks(sensors).items():
        if times.max() <= first or times.min() >= last:
            frames = f"span {first:.3f} to {last:.3f}" if last < np.inf else f"start at {first:.3f}"
            raise Ec3rError(
                f"the clocks of the images and the {name} do not overlap: the images {frames} s,"
                f" and the {name} {times.min():.3f} to {times.max():.3f} s. Both need one origin"
                " and one unit of time"
            )


def log_warnings(sensors: Sensors, times: Float[np.ndarray, " n"]) -> list[str]:
    """Of gaps among the frames' times, and of frames beyond a log's ends."""
    warnings, first, last = [], times.min(), times.max()
    for name, log in _logs(sensors).items():
        gaps = [i for i in log_coverage.gaps(log) if log[i + 1] > first and log[i] < last]
        if gaps:
            worst = max(gaps, key=lambda i: log[i + 1] - log[i])
            more = f", and {len(gaps) - 1} more" if gaps[1:] else ""
            warnings.append(
                f"the {name} has a gap of {log[worst + 1] - log[worst]:.2f} s at {log[worst]:.3f} s"
                f"{more}; only the images measure the motion there"
            )
        slack = log_coverage.GAP_PERIODS * np.median(np.diff(log))
        if outside := np.sum((times < log[0] - slack) | (times > log[-1] + slack)):
            warnings.append(f"{outside} of {len(times)} frames lie before or after the {name}")
    return warnings


def check_sensors(sensors: Sensors) -> None:
    """Raises if no real sensor could have given these numbers."""
    mounts = {f"camera {i}": c.first_from_camera for i, c in enumerate(sensors.cameras, 1)}
    if imu := sensors.imu:
        _check_log("IMU log", imu.times, [imu.angular_velocity, imu.acceleration], (3,))
        _check_imu(imu)
        mounts["the IMU"] = imu.camera_from_imu
    if log := sensors.velocity:
        _check_log("velocity log", log.times, [log.velocity, log.attitude], (3,))
        _check_log("velocity log", log.times, [] if log.battery is None else [log.battery], ())
        if np.abs(log.attitude).max() > 2.01 * np.pi:
            raise Ec3rError(
                "the velocity log's attitude exceeds a full turn; it must be in radians"
            )
        if log.battery is not None and not 0 <= log.battery.min() <= log.battery.max() <= 1:
            raise Ec3rError("the velocity log's battery level must lie from 0 to 1")
        mounts["the velocity log's body"] = log.camera_from_body
    if sensors.priors:
        times, poses = sensors.priors
        _check_log("list of pose priors", times, [poses], (4, 4))
    if sensors.gps:
        _check_gps(sensors.gps)
    for name, pose in mounts.items():
        if not _is_rigid(np.asarray(pose)):
            raise Ec3rError(
                f"the transform that places {name} on the rig is not a rigid 4x4 matrix"
            )


def check_present(use: Sequence[str], capture: Capture) -> None:
    """Raises if the captures lack what a sensor in use needs."""
    sensors = capture.sensors or Sensors()
    for name, what, present in (
        ("stereo", "second camera", sensors.cameras),
        ("imu", "IMU log", sensors.imu),
        ("gps", "GPS fixes", sensors.gps),
    ):
        if name in use and not present:
            raise Ec3rError(
                f"{name} is in use, but the captures have no {what}; open the sequence with"
                f" use=[{name!r}], or give each Capture its sensors"
            )
    if "stereo" in use and capture.calibration is None:
        raise Ec3rError("stereo needs the calibration of the first camera too, and it is missing")


def check_depth(depth: np.ndarray, time: float) -> None:
    median = median_depth([depth])
    if median and not DEPTH_RANGE[0] < median < DEPTH_RANGE[1]:
        raise Ec3rError(
            f"the depth at {time:.3f} s has a median of {median:.4g} m, so it is in the wrong unit;"
            " depth must be in metres"
        )


def median_depth(maps: Sequence[np.ndarray]) -> float:
    """Of the pixels that have one, or 0."""
    values = np.concatenate([[], *(depth[::4, ::4].ravel() for depth in maps)])
    values = values[np.isfinite(values) & (values > 0)]
    return float(np.median(values)) if len(values) else 0.0


def _logs(sensors: Sensors) -> dict[str, np.ndarray]:
    logs = {"IMU log": sensors.imu, "velocity log": sensors.velocity}
    return {name: log.times for name, log in logs.items() if log}


def _clocks(sensors: Sensors) -> dict[str, np.ndarray]:
    priors = {"pose priors": sensors.priors[0]} if sensors.priors else {}
    return _logs(sensors) | priors | ({"GPS fixes": sensors.gps.times} if sensors.gps else {})


def _check_log(name: str, times: np.ndarray, columns: list[np.ndarray], shape: tuple) -> None:
    if not all(isinstance(array, np.ndarray) for array in (times, *columns)):
        raise Ec3rError(f"the {name} must hold NumPy arrays")
    if times.ndim != 1 or len(times) < 2:
        raise Ec3rError(f"the {name} needs at least two times")
    if any(column.shape != (len(times), *shape) for column in columns):
        raise Ec3rError(f"the {name} must have a row of shape {shape} for each of its times")
    if not all(np.isfinite(array).all() for array in (times, *columns)):
        raise Ec3rError(f"the {name} holds numbers that are not finite")
    if (back := np.diff(times) <= 0).any():
        raise Ec3rError(f"the times of the {name} do not increase after {times[back.argmax()]} s")


def _check_imu(imu: Imu) -> None:
    force = np.median(np.linalg.norm(imu.acceleration, axis=1))
    if not 5 < force < 20:
        raise Ec3rError(
            f"the IMU log's acceleration is typically {force:.3g}; it must be in m/s^2 with gravity"
            " included, and come after the angular velocity"
        )
    if (rate := np.median(np.linalg.norm(imu.angular_velocity, axis=1))) > 6:
        raise Ec3rError(f"the IMU log's angular velocity is typically {rate:.3g}; it must be rad/s")
    for name, value in vars(imu).items():
        if name.endswith(("_density", "_walk")) and not 0 < value < np.inf:
            raise Ec3rError(f"the IMU's {name} must be positive, not {value}")


def _check_gps(gps: Gps) -> None:
    _check_log(
        "list of GPS fixes", gps.times, [np.where(np.isnan(gps.geodetic), 0, gps.geodetic)], (3,)
    )
    if not (np.abs(gps.geodetic[:, :2]) <= [90, 360]).all():
        raise Ec3rError("a GPS fix must be latitude and longitude in degrees, and then altitude")
    accuracy = np.asarray(gps.accuracy)
    if accuracy.shape not in ((), gps.times.shape) or not np.all(
        (accuracy > 0) & (accuracy < np.inf)
    ):
        raise Ec3rError("the accuracy of GPS must be one positive number, or one for each fix")


def _is_rigid(pose: np.ndarray) -> bool:
    if pose.shape != (4, 4) or not np.isfinite(pose).all():
        return False
    square = np.allclose(pose[:3, :3].T @ pose[:3, :3], np.eye(3), atol=5e-3)
    return bool(square and np.linalg.det(pose) > 0 and np.allclose(pose[3], [0, 0, 0, 1]))
