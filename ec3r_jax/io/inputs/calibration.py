"""The calibration of a sequence: where it is, which camera is meant, and what its numbers mean."""

import re
from pathlib import Path
from typing import Literal

import numpy as np

from ec3r_jax.errors import Ec3rError, Warn
from ec3r_jax.io.inputs.calibration_files import MATRIX, CameraFields, read_cameras
from ec3r_jax.io.inputs.calibration_text import LINE
from ec3r_jax.io.inputs.layouts import SEVEN_SCENES_COLOUR_FOCAL, euroc_camera, kitti_camera
from ec3r_jax.slam.captures import Calibration
from ec3r_jax.slam.frontend.rectification import checked, resized, working_pinhole

TUM = {
    "1": ([517.3, 516.5, 318.6, 255.3], [0.2624, -0.9531, -0.0054, 0.0026, 1.1633]),
    "2": ([520.9, 521.0, 325.1, 249.7], [0.2312, -0.7849, -0.0033, -0.0001, 0.9172]),
    "3": ([535.4, 539.2, 320.1, 247.6], []),
}
MAX_SKEW = 0.005
USUAL_OFFSET = 0.12
"""Of the principal point from the middle, as a share of the image's side."""

_RADIAL = ("radtan", "radial-tangential", "plumb_bob", "rational_polynomial", "none")
_FISHEYE = ("equidistant", "equi", "fisheye", "kannala_brandt", "kannalabrandt8", "opencv_fisheye")
_PINHOLE = ("", "pinhole", "opencv", "rectified")
_NAMED = (("fx", "fl_x", "f"), ("fy", "fl_y", "f"), ("cx",), ("cy",))
_DISTORTION = ("distortion_coefficients", "distortion_coeffs", "dist_coeffs", "distortion")
_WIDTH, _HEIGHT = ("image_width", "width", "w"), ("image_height", "height", "h")

Lens = tuple[Literal["radial-tangential", "fisheye"], tuple[float, ...]]


def file_camera(path: Path, source: str, warn: Warn) -> CameraFields:
    """The file's camera for the images of `source`, a topic or the name of their folder."""
    cameras = read_cameras(path)
    if (name := camera_name(cameras, source)) is not None:
        return cameras[name]
    name, camera = next(iter(cameras.items()))
    if len(cameras) > 1:
        warn(f"{path} describes the cameras {', '.join(cameras)}; used {name}")
    return camera


def camera_name(cameras: dict[str, CameraFields], source: str) -> str | None:
    for name, camera in cameras.items():
        topic = camera.word("rostopic").strip("/")
        own = (name, name.replace("P", "image_"), topic, f"{topic}/compressed")
        if source and source.strip("/") in own:
            return name
    return None


def folder_camera(kind: str, folder: Path, warn: Warn) -> CameraFields:
    """The camera that a data set comes with, or that its authors published."""
    folder = folder.absolute()
    if kind == "euroc" and (camera := euroc_camera(folder)):
        return file_camera(present(camera / "sensor.yaml", "calibration"), camera.name, warn)
    if kind == "kitti" and (camera := kitti_camera(folder)):
        return file_camera(present(folder / "calib.txt", "calibration"), camera.name, warn)
    if kind == "replica":
        for place in (folder, *folder.resolve().parents[:2]):
            if (place / "cam_params.json").is_file():
                return file_camera(place / "cam_params.json", "", warn)
        raise Ec3rError(f"found no cam_params.json in {folder} or the two folders above it")
    if kind == "7-scenes":
        return _published("7-Scenes", [SEVEN_SCENES_COLOUR_FOCAL] * 2 + [320, 240], [])
    if kind == "tum":
        names = f"{folder.name} {folder.resolve().name}"
        if match := re.search(r"(?<![a-z])fr(?:eiburg)?_?([123])(?!\d)", names, re.I):
            return _published(f"TUM freiburg{match[1]}", *TUM[match[1]])
        raise Ec3rError(f"the name of {folder} lacks freiburg1, 2 or 3; give a calibration file")
    raise no_calibration(folder)


def present(file: Path, instead: str) -> Path:
    """A data set's own calibration. `instead` is the kind of file that can take its place."""
    if not file.exists():
        raise Ec3rError(f"the calibration {file} is missing; give a {instead} file")
    return file


def no_calibration(path: Path | str) -> Ec3rError:
    return Ec3rError(f"{path} comes with no calibration; give a calibration file")


def to_calibration(camera: CameraFields, size: tuple[int, int], warn: Warn) -> Calibration:
    """The camera in pixels of images of `size`."""
    model, distortion = _lens(camera)
    width, height = (stated := _resolution(camera)) or size
    fx, fy, cx, cy = _intrinsics(camera)
    try:
        given = checked(Calibration(width, height, fx, fy, cx, cy, distortion, model))
        calibration = _fitted(given, *size)
        working_pinhole(calibration)
    except Ec3rError as error:
        raise Ec3rError(f"{camera.place}: {error}") from error
    if not stated and max(abs(cx / width - 0.5), abs(cy / height - 0.5)) > USUAL_OFFSET:
        warn(
            f"{camera.place} states no image size, and its principal point {cx:g}, {cy:g} is"
            f" off the middle of {width}x{height}; is it for another resolution?"
        )
    return calibration


def _published(name: str, intrinsics: list, distortion: list) -> CameraFields:
    fields = {"resolution": [640, 480], "intrinsics": intrinsics, "distortion": distortion}
    return CameraFields(f"the calibration of {name}", fields)


def _fitted(c: Calibration, width: int, height: int) -> Calibration:
    # Scaling may round a side of the smaller image by a pixel.
    slack = max(c.width, c.height, width, height)
    if abs(c.width * height - c.height * width) > slack:
        turned = abs(c.width * width - c.height * height) <= slack
        hint = "; calibrate on upright frames" if turned else ""
        raise Ec3rError(
            f"it is for images of {c.width}x{c.height}, which is another shape than"
            f" {width}x{height}{hint}"
        )
    return resized(c, width, height)


def _resolution(camera: CameraFields) -> tuple[int, int] | None:
    pair = ("resolution", "image_size", "camera_resolution")
    if camera.key(*pair):
        width, height = camera.numbers(*pair, count=2)
    elif camera.key(*_WIDTH, *_HEIGHT):
        (width,), (height,) = camera.numbers(*_WIDTH, count=1), camera.numbers(*_HEIGHT, count=1)
    else:
        return None
    return round(width), round(height)


def _intrinsics(camera: CameraFields) -> list[float]:
    if camera.key("intrinsics"):
        return list(camera.numbers("intrinsics", count=4))
    if camera.key(*MATRIX):
        k = camera.numbers(*MATRIX, count=9).reshape(3, 3)
    elif camera.key("projection_matrix"):
        k = camera.numbers("projection_matrix", count=12).reshape(3, 4)[:, :3]
    else:
        return [camera.numbers(*keys, count=1)[0] for keys in _NAMED]
    if not k.any():
        raise Ec3rError(f"{camera.place}: the matrix is all zeros, so the camera is uncalibrated")
    if not np.allclose([k[1, 0], *k[2]], [0, 0, 0, 1]):
        raise Ec3rError(f"{camera.place}: the matrix must have the rows fx 0 cx, 0 fy cy, 0 0 1")
    if abs(k[0, 1]) > MAX_SKEW * abs(k[0, 0]):
        raise Ec3rError(f"{camera.place}: a skew of {k[0, 1]:g} is not supported")
    return [k[0, 0], k[1, 1], k[0, 2], k[1, 2]]


def _lens(camera: CameraFields) -> Lens:
    projection, name = camera.word("camera_model", "model"), camera.word("distortion_model")
    supported = "only pinholes with radial-tangential or equidistant distortion are"
    if projection.lower() not in (*_PINHOLE, *_FISHEYE):
        raise Ec3rError(f"{camera.place}: the model {projection!r} is not supported; {supported}")
    if name.lower() not in ("", *_RADIAL, *_FISHEYE):
        raise Ec3rError(f"{camera.place}: the distortion {name!r} is not supported; {supported}")
    flag = camera.word("fisheye_model", "fisheye").lower()
    if flag not in ("", "0", "1", "false", "true"):
        raise Ec3rError(f"{camera.place}: fisheye_model must be 0 or 1, not {flag!r}")
    is_fisheye = flag in ("1", "true") or bool({name.lower(), projection.lower()} & set(_FISHEYE))
    keys = (*_DISTORTION, "dist", "d")
    if not camera.key(*keys) and camera.key("k1"):
        return _named_lens(camera, is_fisheye, is_stated=bool(name or flag))
    k = camera.numbers(*keys)
    if not camera.key(*keys):
        related = [key for key in camera.fields if re.fullmatch(r"dist.*", key, re.I)]
        if related and name.lower() != "none":
            raise Ec3rError(f"{camera.place} has {related[0]}, but lacks the list {keys[0]}")
    if is_fisheye:
        return "fisheye", tuple(k if k[4:].any() else k[:4])
    if len(k) == 4 and k.any() and not (name or flag):
        raise Ec3rError(
            f"{camera.place}: four coefficients may be a fisheye's or k1 k2 p1 p2; add"
            " fisheye_model with the value 1 or 0"
        )
    if k[8:].any():
        raise Ec3rError(f"{camera.place}: thin-prism and tilt coefficients are not supported")
    return "radial-tangential", tuple(k[:8]) if k.any() else ()


def _named_lens(camera: CameraFields, is_fisheye: bool, is_stated: bool) -> Lens:
    """From k1, k2, p1 and so on. One that is left out is 0."""
    k = {n: camera.numbers(n, count=1)[0].item() if camera.key(n) else 0.0 for n in LINE[4:]}
    if is_fisheye:
        if k["p1"] or k["p2"] or k["k5"] or k["k6"]:
            raise Ec3rError(f"{camera.place}: a fisheye has only k1, k2, k3 and k4")
        return "fisheye", (k["k1"], k["k2"], k["k3"], k["k4"])
    if k["k4"] and not (is_stated or camera.key("k5", "k6")):
        raise Ec3rError(
            f"{camera.place}: k1 to k4 may be a fisheye's; add fisheye_model with the value 1 or 0"
        )
    count = 8 if k["k4"] or k["k5"] or k["k6"] else 5 if k["k3"] else 4 * any(k.values())
    return "radial-tangential", tuple(k.values())[:count]
