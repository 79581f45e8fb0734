"""Image files: which ones a folder holds, and their pixels."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float, UInt8
from PIL import Image, ImageOps
from pillow_heif import register_heif_opener

from ec3r_jax.errors import Ec3rError
from ec3r_jax.io.inputs.exif import Fix, photo_fix, photo_focal

MAX_PIXELS = 120_000_000
MAX_IMAGE_BYTES = 2**30
SUFFIXES = (
    *(".avif", ".bmp", ".heic", ".heif", ".jpeg", ".jpg", ".pgm", ".png", ".pnm", ".ppm"),
    *(".tif", ".tiff", ".webp"),
)
_FORMATS = ("JPEG", "PNG", "BMP", "PPM", "TIFF", "WEBP", "AVIF", "HEIF")

register_heif_opener()


class UnreadableImage(Ec3rError):
    """A file that is missing, damaged, too large or not an image."""


def list_images(folder: Path) -> list[Path]:
    """The folder's images in natural order (frame2 before frame10), without hidden files."""
    return list_files(folder, SUFFIXES)


def list_files(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """The same for files of any endings."""
    try:
        paths = [path for path in folder.iterdir() if path.suffix.lower() in suffixes]
        paths = [path for path in paths if not path.name.startswith(".") and not path.is_dir()]
    except OSError as error:
        raise Ec3rError(f"{folder} cannot be read: {error.strerror}") from error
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
        return _colour(image)


def read_photo(path: Path) -> tuple[UInt8[np.ndarray, "h w 3"], float | None]:
    """The same, and the focal length in its pixels if its EXIF has one."""
    with _opened(path) as image:
        focal = photo_focal(image.getexif(), image.size)  # Turning a TIFF drops its tags.
        return _colour(image), focal


def read_fix(path: Path) -> Fix | None:
    """Where the photo's EXIF says that it was taken."""
    with _opened(path) as image:
        return photo_fix(image.getexif())


def decode_colour(data: bytes, name: str) -> UInt8[np.ndarray, "h w 3"]:
    """The same from a file's bytes. `name` is what errors call it."""
    with _decoding(io.BytesIO(data), name) as image:
        return _colour(image)


def read_mask(path: Path) -> Bool[np.ndarray, "h w"]:
    """False where the upright image is black, or in a JPEG, whose black is noisy, dark."""
    with _opened(path) as image:
        black = 127 if image.format == "JPEG" else 0
        ImageOps.exif_transpose(image, in_place=True)
        if image.mode in ("1", "L", "F") or image.mode.startswith("I"):
            return np.asarray(image) > black
        red, green, blue = np.moveaxis(np.asarray(image.convert("RGB")) > black, -1, 0)
        return red | green | blue


def check_size(width: int, height: int, name: object) -> None:
    """Refuses an image by the size in its header."""
    if width * height > MAX_PIXELS:
        raise _too_large(name)


def read_depth(path: Path, units_per_metre: float) -> Float[np.ndarray, "h w"]:
    """Metres from a 16-bit image, with 0 where it holds 0 or 65535."""
    with _opened(path) as image:
        units = _depth_units(image, path)
    return (np.where(units == 65535, 0, units) / units_per_metre).astype(np.float32)


def decode_depth(data: bytes, name: str) -> np.ndarray:
    """The integers in the bytes of a 16-bit image."""
    with _decoding(io.BytesIO(data), name) as image:
        return _depth_units(image, name)


def _depth_units(image: Image.Image, name: object) -> np.ndarray:
    if not image.mode.startswith("I"):
        raise UnreadableImage(f"{name} is not a 16-bit depth image")
    return np.asarray(image)


def _colour(image: Image.Image) -> np.ndarray:
    ImageOps.exif_transpose(image, in_place=True)
    if image.mode.startswith("I"):
        grey = np.clip(np.asarray(image) >> 8, 0, 255).astype(np.uint8)
        return np.repeat(grey[..., None], 3, -1)
    return np.array(image if image.mode == "RGB" else image.convert("RGB"))


def _too_large(name: object) -> UnreadableImage:
    return UnreadableImage(f"{name} has more than {MAX_PIXELS // 10**6} megapixels, the limit")


def _natural(name: str) -> list[tuple[str, float]]:
    # A name that is one decimal number is a time, in which 1.25 comes before 1.5.
    if re.fullmatch(r"\d+\.\d+", name):
        return [("", float(name))]
    parts = re.findall(r"(\D*)(\d*)", name.casefold())
    return [(text, int(digits) if digits else -1) for text, digits in parts]


def _opened(path: Path) -> AbstractContextManager[Image.Image]:
    if not path.is_file():
        raise UnreadableImage(f"{path} is missing")
    if path.stat().st_size > MAX_IMAGE_BYTES:
        raise UnreadableImage(f"{path} is larger than {MAX_IMAGE_BYTES >> 20} MiB, the limit")
    return _decoding(path, str(path))


@contextmanager
def _decoding(file: Path | io.BytesIO, name: str) -> Iterator[Image.Image]:
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(file, formats=_FORMATS) as image:
            check_size(image.width, image.height, name)
            yield image
    except Image.DecompressionBombError as error:
        raise _too_large(name) from error
    except PermissionError as error:
        raise UnreadableImage(f"{name} may not be read") from error
    # The readers of HEIF and AVIF raise the last two.
    except (OSError, SyntaxError, ValueError, EOFError, RuntimeError) as error:
        raise UnreadableImage(f"{name} is damaged or is not an image") from error
