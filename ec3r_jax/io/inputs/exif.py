"""What a photo's EXIF says of its lens. A tag that makes no sense counts as absent."""

import math
from typing import Any

from PIL import Image
from PIL.ExifTags import IFD, Base

FILM_DIAGONAL = math.hypot(36, 24)
PLAUSIBLE = (0.15, 50.0)
"""Focal lengths, as multiples of the image's longer side."""
_MILLIMETRES = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}


def photo_focal(exif: Image.Exif, size: tuple[int, int]) -> float | None:
    """In pixels of an image of `size`, which may have been resized or turned since it was taken."""
    tags = exif.get_ifd(IFD.Exif)
    if equivalent := _positive(tags.get(Base.FocalLengthIn35mmFilm)):
        return from_equivalent(equivalent, size)
    focal, density, unit = (
        _positive(tags.get(Base.FocalLength)),
        _positive(tags.get(Base.FocalPlaneXResolution)),
        _MILLIMETRES.get(tags.get(Base.FocalPlaneResolutionUnit, 2)),
    )
    if not (focal and density and unit):
        return None
    taken = max(_positive(tags.get(side)) for side in (Base.ExifImageWidth, Base.ExifImageHeight))
    return plausible(focal * density / unit * (max(size) / taken if taken else 1), size)


def from_equivalent(millimetres: float, size: tuple[int, int]) -> float | None:
    """From the focal length that has the same diagonal angle of view on 35 mm film.

    Cameras state it for their whole sensor. An image wider than 3:2 is a crop of one, usually 4:3.
    """
    long, short = max(size), min(size)
    diagonal = math.hypot(long, short if long < 1.6 * short else 0.75 * long)
    return plausible(millimetres * diagonal / FILM_DIAGONAL, size)


def plausible(focal: float, size: tuple[int, int]) -> float | None:
    return focal if PLAUSIBLE[0] < focal / max(size) < PLAUSIBLE[1] else None


def _positive(value: Any) -> float:
    """0 for anything else."""
    try:
        return float(value) if 0 < float(value) < math.inf else 0.0
    except (TypeError, ValueError, ZeroDivisionError):
        return 0.0
