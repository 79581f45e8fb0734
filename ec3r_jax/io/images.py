"""Image files: which ones a folder holds, and their pixels."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from jaxtyping import Float, UInt8
from PIL import Image, ImageOps

from ec3r_jax.errors import Ec3rError

MAX_PIXELS = 120_000_000
SUFFIXES = (".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".pnm", ".ppm", ".tif", ".tiff", ".webp")
_FORMATS = ("JPEG", "PNG", "BMP", "PPM", "TIFF", "WEBP")


class UnreadableImage(Ec3rError):
    """A file that is missing, damaged, too large or not an image."""


def list_images(folder: Path) -> list[Path]:
    """The folder's images in natural order (frame2 before frame10), without hidden files."""
    paths = [
        path
        for path in folder.iterdir()
        if path.suffix.lower() in SUFFIXES and not path.name.startswith(".") and not path.is_dir()
    ]
    return sorted(paths, key=lambda path: (_natural(path.stem), path.name))


def is_image(path: Path) -> bool:
    """Whether the file begins like a still image, whatever its name."""
    try:
        with _opened(path):
            return True
    except UnreadableImage:
        return False


def read_colour(path: Path) -> UInt8[np.ndarray, "h w 3"]:
    """The upright RGB image. Alpha is dropped, and 16 bits are cut to the upper 8."""
    with _opened(path) as image:
        ImageOps.exif_transpose(image, in_place=True)
        if image.mode.startswith("I"):
            grey = np.clip(np.asarray(image) >> 8, 0, 255).astype(np.uint8)
            return np.repeat(grey[..., None], 3, -1)
        return np.array(image if image.mode == "RGB" else image.convert("RGB"))


def read_depth(path: Path, units_per_metre: float) -> Float[np.ndarray, "h w"]:
    """Metres from a 16-bit image, with 0 where it holds 0 or 65535."""
    with _opened(path) as image:
        if not image.mode.startswith("I"):
            raise UnreadableImage(f"{path} is not a 16-bit depth image")
        units = np.asarray(image)
    return (np.where(units == 65535, 0, units) / units_per_metre).astype(np.float32)


def _natural(name: str) -> list[tuple[str, float]]:
    # A name that is one decimal number is a time, in which 1.25 comes before 1.5.
    if re.fullmatch(r"\d+\.\d+", name):
        return [("", float(name))]
    parts = re.findall(r"(\D*)(\d*)", name.casefold())
    return [(text, int(digits) if digits else -1) for text, digits in parts]


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    too_large = f"{path} has more than {MAX_PIXELS // 10**6} megapixels, the limit"
    if not path.is_file():
        raise UnreadableImage(f"{path} is missing")
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=_FORMATS) as image:
            if image.width * image.height > MAX_PIXELS:
                raise UnreadableImage(too_large)
            yield image
    except Image.DecompressionBombError as error:
        raise UnreadableImage(too_large) from error
    except PermissionError as error:
        raise UnreadableImage(f"{path} may not be read") from error
    except (OSError, SyntaxError, ValueError) as error:
        raise UnreadableImage(f"{path} is damaged or is not an image") from error
