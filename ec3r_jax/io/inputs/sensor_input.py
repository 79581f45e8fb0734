"""Finds the sensors that a run asks for, and adds them to its captures."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ec3r_jax.errors import Ec3rError, Warn
from ec3r_jax.io.inputs import layouts, sensor_logs
from ec3r_jax.io.inputs.calibration import to_calibration
from ec3r_jax.io.inputs.masks import Labelled
from ec3r_jax.io.inputs.other_cameras import Opener, folder_images, topic_images
from ec3r_jax.io.inputs.rig_files import RigFile, euroc_rig, file_rig
from ec3r_jax.io.inputs.sources import Reader, Source
from ec3r_jax.slam.captures import Calibration, Imu, RigCamera, Sensors, VelocityLog
from ec3r_jax.slam.frontend import sensor_checks
from ec3r_jax.slam.frontend.rig.cameras import build_rig


class Request(NamedTuple):
    use: tuple[str, ...]
    rig: Path | None
    priors: Path | None
    velocity: Path | None
    rig_is_optional: bool = False
    """It came as the first camera's calibration, and may describe no more than that."""


def attach(
    request: Request, source: Source, first: Calibration | None, read: Reader, warn: Warn
) -> Reader:
    """`read`, with sensors in its captures. Whatever is wrong with them is raised now."""
    found = _cameras(_rig(request, source), source, warn) if "stereo" in request.use else {}
    sensors = Sensors(
        tuple(camera for camera, _ in found.values()),
        _imu(_rig(request, source), source, warn) if "imu" in request.use else None,
        _velocity(request.velocity, request.rig, source) if request.velocity else None,
        sensor_logs.read_priors(request.priors, source) if request.priors else None,
        sensor_logs.read_gps(source, warn) if "gps" in request.use else None,
    )
    sensor_checks.check_sensors(sensors)
    sensor_checks.check_clocks(sensors, *source.span())
    if found:
        build_rig(first, sensors)

    def with_sensors(warn: Warn) -> Labelled:
        lookups = [opener(warn) for _, opener in found.values()]
        for label, capture in read(warn):
            others = []
            for name, camera, lookup in zip(found, sensors.cameras, lookups, strict=True):
                image, known = lookup(label, capture.time), camera.calibration
                if image is None or image.shape[:2] != (known.height, known.width):
                    warn(f"some frames have no image of the usual size from {name} at their time")
                    image = None
                others.append(image)
            yield label, replace(capture, others=tuple(others), sensors=sensors)

    return with_sensors


def _rig(request: Request, source: Source) -> RigFile:
    given = file_rig(request.rig, source.name) if request.rig else None
    is_whole = given and (given.others() or given.camera_from_imu() is not None)
    if given and (is_whole or not request.rig_is_optional):
        return given
    if source.kind == "euroc" and (camera := layouts.euroc_camera(source.path.absolute())):
        return euroc_rig(camera)
    if source.kind == "kitti":
        return file_rig(source.path / "calib.txt", source.name)
    raise Ec3rError(
        f"{source.path} comes with no calibration of a second camera or an IMU; give a rig file"
    )


def _cameras(rig: RigFile, source: Source, warn: Warn) -> dict[str, tuple[RigCamera, Opener]]:
    if not rig.others():
        raise Ec3rError(f"stereo needs a second camera and its calibration; {rig.place} has none")
    found = {}
    for name in rig.others():
        fields = rig.cameras[name]
        if source.bag:
            opener, sample = topic_images(source.bag, fields.word("rostopic") or name, warn)
        elif source.entries:
            folder = name.replace("P", "image_") if source.kind == "kitti" else name
            opener, sample = folder_images(source.kind, source.entries, folder)
        else:
            raise Ec3rError(f"{source.path} holds one camera; stereo needs folders or a ROS bag")
        calibration = to_calibration(fields, (sample.shape[1], sample.shape[0]), warn)
        found[name] = RigCamera(calibration, rig.first_from_camera(name)), opener
    return found


def _imu(rig: RigFile, source: Source, warn: Warn) -> Imu:
    if (mount := rig.camera_from_imu()) is None:
        raise Ec3rError(f"{rig.place} lacks the calibration that places the IMU: T_cam_imu or T_BS")
    named, topic = (rig.imu.word(key) if rig.imu else "" for key in ("log", "rostopic"))
    if named:
        rows = sensor_logs.read_imu_table(Path(rig.place).parent / named)
    elif source.bag:
        rows = sensor_logs.bag_imu_table(source.bag, topic, warn)
    else:
        rows = sensor_logs.read_imu_table(_imu_log(source.path.absolute()))
    if len(noise := rig.imu_noise()) < 4:
        warn(f"{rig.place} lacks the calibration of the IMU's noise; used that of a usual MEMS IMU")
    return Imu(rows[:, 0] - rig.imu_lead(), rows[:, 1:4], rows[:, 4:7], mount, **noise)


def _imu_log(path: Path) -> Path:
    for folder in (path / "mav0", path, path.parent):
        for name in ("imu0/data.csv", "imu0.csv"):
            if (folder / name).is_file():
                return folder / name
    raise Ec3rError(f"found no IMU log for {path}: there is no imu0/data.csv or imu0.csv")


def _velocity(path: Path, rig: Path | None, source: Source) -> VelocityLog:
    log = sensor_logs.read_velocity_log(path)
    mount = file_rig(rig, source.name).camera_from_imu() if rig else None
    return log if mount is None else replace(log, camera_from_body=mount)
