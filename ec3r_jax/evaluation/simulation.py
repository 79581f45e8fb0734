"""Simulated sensors, for tests and experiments: a rig in the room, an IMU and a velocity log."""

from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation, RotationSpline, Slerp

from ec3r_jax.evaluation import room
from ec3r_jax.io.trajectory import Trajectory
from ec3r_jax.slam.captures import Calibration, Capture, Imu, RigCamera, Sensors, VelocityLog

CAMERA = Calibration(320, 240, 230.0, 230.0, 159.5, 119.5)
BASELINE = 0.12


def two_pairs() -> Float[np.ndarray, "4 4 4"]:
    """`first_from_camera` of a pair that looks ahead and a pair that looks back. Each toes in."""
    poses = np.tile(np.eye(4), (4, 1, 1))
    poses[:, :3, :3] = Rotation.from_euler("y", [[0], [-3], [180], [177]], degrees=True).as_matrix()
    poses[:, :3, 3] = np.array([[0, 0, 0], [BASELINE, 0, 0], [BASELINE, 0, -0.2], [0, 0, -0.2]])
    return poses


def film_rig(
    poses: Float[np.ndarray, "n 4 4"], covered: Sequence[Collection[int]]
) -> list[Capture]:
    """The room by `two_pairs` at 30 Hz. In each frame, the cameras listed see only dark noise."""
    mounts, random, captures = two_pairs(), np.random.default_rng(0), []
    sensors = Sensors(tuple(RigCamera(CAMERA, mount) for mount in mounts[1:]))
    for index, (pose, blind) in enumerate(zip(poses, covered, strict=True)):
        images = []
        for camera, mount in enumerate(mounts):
            image = np.full((CAMERA.height, CAMERA.width, 3), 12, np.uint8)
            if camera not in blind:
                image = room.render(pose @ mount, CAMERA.fx, CAMERA.width, CAMERA.height)[0]
            images.append(np.clip(image + random.normal(0, 2, image.shape), 0, 255).astype("u1"))
        captures.append(
            Capture(index / 30, images[0], None, None, CAMERA, tuple(images[1:]), sensors)
        )
    return captures


def imu_log(truth: Trajectory, down: Sequence[float] = (0, 1, 0), seed: int = 0) -> Imu:
    """At 200 Hz and at the camera's centre, on splines through the poses, with bias and noise."""
    random, poses = np.random.default_rng(seed), truth.world_from_camera
    elapsed = truth.times - truth.times[0]
    times = np.arange(0, elapsed[-1], 1 / 200)
    turning = RotationSpline(elapsed, Rotation.from_matrix(poses[:, :3, :3]))
    force = CubicSpline(elapsed, poses[:, :3, 3])(times, 2) - 9.81 * np.array(down)
    rate = turning(times, 1) + random.normal([0.01, -0.02, 0.03], 0.003, force.shape)
    force = turning(times).inv().apply(force) + random.normal(
        [0.05, 0.05, -0.05], 0.03, force.shape
    )
    return Imu(truth.times[0] + times, rate, force, np.eye(4))


def velocity_log(truth: Trajectory, seed: int = 0, rate: float = 20.0) -> VelocityLog:
    """What a drone would report whose camera took this path, in a world with z up or down.

    As the battery drains from 100% to 30%, the velocity's noise rises from 0.05 to 0.12 m/s. It
    also has a bias of 0.01 m/s and is rounded to 0.1 m/s. The attitude has 1 degree of noise, and
    drifts in yaw by 0.1 degree a second.
    """
    random, step = np.random.default_rng(seed), 1 / rate
    times = np.arange(truth.times[0] + step / 2, truth.times[-1] - step / 2, step)
    battery, centres = np.linspace(1, 0.3, len(times)), truth.world_from_camera[:, :3, 3]
    before, after = (
        np.stack([np.interp(times + shift, truth.times, axis) for axis in centres.T], 1)
        for shift in (-step / 2, step / 2)
    )
    log = VelocityLog(times, before, before)
    turns = truth.world_from_camera[:, :3, :3] @ log.camera_from_body[:3, :3]
    body = Slerp(truth.times, Rotation.from_matrix(turns))(times)
    noise = random.normal(0, 0.15 - 0.1 * battery[:, None], before.shape)
    velocity = body.inv().apply(after - before) / step + noise + random.normal(0, 0.01, 3)
    attitude = body.as_euler("xyz") + np.radians(random.normal(0, 1, before.shape))
    attitude[:, 2] += np.radians(0.1) * (times - times[0])
    return VelocityLog(times, velocity.round(1), attitude, battery)
