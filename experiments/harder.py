"""Harder variants of the cases in awkward.py, some on the real, fast and blurred desk sequence."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from unittest import mock

import numpy as np

TSUKUBA, DESK = "tsukuba", "tum_fr1_desk_start"


def _fisheye(awkward: ModuleType, source: Path, target: Path) -> None:
    """An equidistant lens of 160 degrees across."""
    awkward.write_room(source, target, lambda radius: radius / 229)


def _lens_change(awkward: ModuleType, source: Path, target: Path, zoom: float) -> None:
    awkward.write_zoomed(source, target, lambda progress: zoom if progress > 0.5 else 1.0)


def _bonnet(awkward: ModuleType, source: Path, target: Path) -> None:
    """A textured part of the vehicle covers the lowest fifth."""
    images, poses = awkward.read(source)
    for image in images:
        image[-96:] = awkward.texture(640, 96)
    awkward.write_images(target, images, poses)


def _moving_object(awkward: ModuleType, source: Path, target: Path, first: int) -> None:
    awkward.write_with_object(source, target, awkward.texture(320, 280), first)


CASES: dict[str, tuple[str, Callable[[ModuleType, Path, Path], None]]] = {
    "fisheye_160": (TSUKUBA, _fisheye),
    "lens_change": (TSUKUBA, partial(_lens_change, zoom=1.5)),
    "lens_change_on_the_desk": (DESK, partial(_lens_change, zoom=1.3)),
    "bonnet": (TSUKUBA, _bonnet),
    "bonnet_on_the_desk": (DESK, _bonnet),
    "moving_object_throughout": (TSUKUBA, partial(_moving_object, first=0)),
    "moving_object_on_the_desk": (DESK, partial(_moving_object, first=20)),
}
"""The sequence that each is made from, and how."""


def write_blank_world(worlds: ModuleType, seed: int, target: Path) -> str:
    """As `worlds.write_world`, with a plain lens and three faces in four of one even grey."""
    textured = worlds.scene

    def scene(*arguments: object) -> list:
        panels = textured(*arguments)
        random = np.random.default_rng(len(panels) + int(panels[0].picture.sum()))
        return [
            p
            if random.random() < 0.25
            else p._replace(picture=np.full_like(p.picture, random.integers(70, 230)))
            for p in panels
        ]

    with mock.patch.multiple(worlds, scene=scene, LENSES={"pinhole": 3, "barrel": 1}):
        return str(worlds.write_world(seed, target))
