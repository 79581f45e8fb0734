"""Finds the sensors that a run asks for, and adds them to its captures."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ec3r_jax.errors import Ec3rError
from ec3r_jax.io import layouts, sensor_logs
from ec3r_jax.io.bags import Bag, Warn
from ec3r_jax.io.calibration import to_calibration
from ec3r_jax.io.images import UnreadableImage
from ec3r_jax.io.layouts import Entry
from ec3r_jax.io.masks import Labelled
from ec3r_jax.io.other_cameras import Opener, folder_images, topic_images
from ec3r_jax.io.rig_files import RigFile, euroc_rig, file_rig
from ec3r_jax.slam.records import Calibration, Imu, RigCamera, Sensors, VelocityLog
from ec3r_jax.slam.sensors import checks
from ec3r_jax.slam.sensors.rig import build_rig

INDOOR_DEPTH = (0.4, 7.0)
"""The median, in metres, that the sensors of the RGB-D data sets can give."""
_DEPTH_SAMPLES = 7

Reader = Callable[[Warn], Labelled]


class Request(NamedTuple):
    use: tuple[str, ...]
    rig: Path | None
    priors: Path | None
    velocity: Path | None
    rig_is_optional: bool = False
    """It came as the first camera's calibration, and may describe no more than that."""


class Frames(NamedTuple):
    """The first camera's."""

    path: Path
    kind: str
    name: str
    entries: list[Entry]
    bag: Bag | None
    read: Reader

    def times(self) -> dict[str | int, float]:
        if self.entries:
            return {entry.image.name: entry.time for entry in self.entries}
        return {label: capture.time for label, capture in self.read(lambda _: None)}

    def span(self) -> tuple[float, float]:
        """The end of a stream is not known before it is read."""
        if self.entries:
            return self.entries[0].time, self.entries[-1].time
        return next(self.read(lambda _: None))[1].time, math.inf


def attach(
    request: Request, frames: Frames, first: Calibration | None, read: Reader, warn: Warn
) -> Reader:
    """`read`, with sensors in its captures. Whatever is wrong with them is raised now."""
    found = _cameras(_rig(request, frames), frames, warn) if "stereo" in request.use else {}
    sensors = Sensors(
        tuple(camera for camera, _ in found.values()),
        _imu(_rig(request, frames), frames, warn) if "imu" in request.use else None,
        _velocity(request.velocity, request.rig, frames) if request.velocity else None,
        sensor_logs.read_priors(request.priors, frames.times) if request.priors else None,
    )
    checks.check_sensors(sensors)
    checks.check_clocks(sensors, *frames.span())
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


def in_depth_units(path: Path, kind: str, entries: list[Entry], units: float | None) -> list[Entry]:
    """With depth in the units given. Without any, the data set's must give plausible depths."""
    readers = [entry.depth for entry in entries if entry.depth]
    if units is not None:
        if not 0 < units < math.inf or not readers:
            raise Ec3rError(
                f"depth units must be positive, and need depth in use; they are {units}"
            )
        return [
            e._replace(depth=e.depth and partial(e.depth, units_per_metre=units)) for e in entries
        ]
    maps = []
    for read in readers[:: len(readers) // _DEPTH_SAMPLES + 1]:
        with suppress(UnreadableImage):
            maps.append(read())
    if (median := checks.median_depth(maps)) and not INDOOR_DEPTH[0] < median < INDOOR_DEPTH[1]:
        raise Ec3rError(
            f"the depth of {path} has a median of {median:.3g} m in the unit of the {kind} layout,"
            " so it seems to be in the wrong unit; give the units in a metre as --depth-units,"
            " such as 1000 for millimetres"
        )
    return entries


def _rig(request: Request, frames: Frames) -> RigFile:
    given = file_rig(request.rig, frames.name) if request.rig else None
    is_whole = given and (given.others() or given.camera_from_imu() is not None)
    if given and (is_whole or not request.rig_is_optional):
        return given
    if frames.kind == "euroc" and (camera := layouts.euroc_camera(frames.path.absolute())):
        return euroc_rig(camera)
    if frames.kind == "kitti":
        return file_rig(frames.path / "calib.txt", frames.name)
    raise Ec3rError(
        f"{frames.path} comes with no calibration of a second camera or an IMU; give a rig file"
    )


def _cameras(rig: RigFile, frames: Frames, warn: Warn) -> dict[str, tuple[RigCamera, Opener]]:
    if not rig.others():
        raise Ec3rError(f"stereo needs a second camera and its calibration; {rig.place} has none")
    found = {}
    for name in rig.others():
        fields = rig.cameras[name]
        if frames.bag:
            opener, sample = topic_images(frames.bag, fields.word("rostopic") or name, warn)
        elif frames.entries:
            folder = name.replace("P", "image_") if frames.kind == "kitti" else name
            opener, sample = folder_images(frames.kind, frames.entries, folder)
        else:
            raise Ec3rError(f"{frames.path} holds one camera; stereo needs folders or a ROS bag")
        calibration = to_calibration(fields, (sample.shape[1], sample.shape[0]), warn)
        found[name] = RigCamera(calibration, rig.first_from_camera(name)), opener
    return found


def _imu(rig: RigFile, frames: Frames, warn: Warn) -> Imu:
    if (mount := rig.camera_from_imu()) is None:
        raise Ec3rError(f"{rig.place} lacks the calibration that places the IMU: T_cam_imu or T_BS")
    named, topic = (rig.imu.word(key) if rig.imu else "" for key in ("log", "rostopic"))
    if named:
        rows = sensor_logs.read_imu_table(Path(rig.place).parent / named)
    elif frames.bag:
        rows = sensor_logs.bag_imu_table(frames.bag, topic, warn)
    else:
        rows = sensor_logs.read_imu_table(_imu_log(frames.path.absolute()))
    if len(noise := rig.imu_noise()) < 4:
        warn(f"{rig.place} lacks the calibration of the IMU's noise; used that of a usual MEMS IMU")
    return Imu(rows[:, 0] - rig.imu_lead(), rows[:, 1:4], rows[:, 4:7], mount, **noise)


def _imu_log(path: Path) -> Path:
    for folder in (path / "mav0", path, path.parent):
        for name in ("imu0/data.csv", "imu0.csv"):
            if (folder / name).is_file():
                return folder / name
    raise Ec3rError(f"found no IMU log for {path}: there is no imu0/data.csv or imu0.csv")


def _velocity(path: Path, rig: Path | None, frames: Frames) -> VelocityLog:
    log = sensor_logs.read_velocity_log(path)
    mount = file_rig(rig, frames.name).camera_from_imu() if rig else None
    return log if mount is None else replace(log, camera_from_body=mount)
