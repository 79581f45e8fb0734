"""The pixels of sensor_msgs/Image and sensor_msgs/CompressedImage."""

import re
from typing import Any

import cv2
import numpy as np
from jaxtyping import UInt8

from ec3r_jax.errors import Ec3rError
from ec3r_jax.io.inputs.images import UnreadableImage, check_size, decode_colour

# An encoding less its bits: its channels, and the conversion to RGB.
_LAYOUTS: dict[str, tuple[int, int | None]] = {
    "rgb": (3, None),
    "bgr": (3, cv2.COLOR_BGR2RGB),
    "rgba": (4, cv2.COLOR_RGBA2RGB),
    "bgra": (4, cv2.COLOR_BGRA2RGB),
    "mono": (1, cv2.COLOR_GRAY2RGB),
    # OpenCV names a mosaic from its second row and column.
    "bayer_rggb": (1, cv2.COLOR_BayerBG2RGB),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2RGB),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2RGB),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2RGB),
    "uyvy": (2, cv2.COLOR_YUV2RGB_UYVY),
    "yuyv": (2, cv2.COLOR_YUV2RGB_YUY2),
}
_ALIASES = {
    "8uc1": "mono8",
    "8uc3": "bgr8",
    "8uc4": "bgra8",
    "yuv422": "uyvy8",
    "uyvy": "uyvy8",
    "yuv422_yuy2": "yuyv8",
    "yuyv": "yuyv8",
}


def to_rgb(message: Any, name: str) -> UInt8[np.ndarray, "h w 3"]:
    """16 bits are cut to the upper 8. `name` is what errors call the image."""
    return _compressed(message, name) if hasattr(message, "format") else _raw(message, name)


def _compressed(message: Any, name: str) -> np.ndarray:
    if re.search(r"depth|h\.?26[45]|hevc", message.format, re.I):
        raise Ec3rError(f"{name} is {message.format!r}; only JPEG and PNG pictures are supported")
    image = decode_colour(message.data.tobytes(), name)
    if mosaic := re.match(r"bayer_(rggb|bggr|gbrg|grbg)", message.format):
        return _converted(image[..., :1], mosaic[0], name)
    return image


def _raw(message: Any, name: str) -> np.ndarray:
    encoding = message.encoding.lower()
    match = re.fullmatch(r"(\D+)(8|16)", _ALIASES.get(encoding, encoding))
    if not match or match[1] not in _LAYOUTS:
        what = "a depth map" if encoding in ("16uc1", "32fc1") else "not supported"
        raise Ec3rError(f"{name} has the encoding {message.encoding!r}, which is {what}")
    width, height, step = message.width, message.height, message.step
    check_size(width, height, name)
    channels, sample_bytes = _LAYOUTS[match[1]][0], int(match[2]) // 8
    row = width * channels * sample_bytes
    if not (height and 0 < row <= step and step * height <= len(message.data)):
        raise UnreadableImage(f"{name} has too few bytes for {width}x{height} {encoding}")
    rows = message.data[: step * height].reshape(height, step)[:, :row]
    samples = rows.reshape(height, width, channels, sample_bytes)
    return _converted(samples[..., 0 if message.is_bigendian else -1], match[1], name)


def _converted(pixels: np.ndarray, layout: str, name: str) -> np.ndarray:
    conversion = _LAYOUTS[layout][1]
    try:
        return pixels.copy() if conversion is None else cv2.cvtColor(pixels, conversion)
    except cv2.error as error:
        raise UnreadableImage(f"{name} has a size that {layout} cannot have") from error
