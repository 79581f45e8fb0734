"""What goes into a run and what comes out of it, as NumPy arrays on the host."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

LoopKind = Literal["local", "replace", "global", "relocalisation"]


@dataclass(frozen=True)
class Capture:
    """One moment of the input."""

    time: float
    """Seconds."""
    image: UInt8[np.ndarray, "h w 3"]
    """RGB, upright, at its original size."""
    depth: Float[np.ndarray, "hd wd"] | None = None
    """Metres along the optical axis over the whole image, 0 where unknown."""


@dataclass(frozen=True)
class Cloud:
    """Coloured points."""

    points: Float[np.ndarray, "n 3"]
    colours: UInt8[np.ndarray, "n 3"]


@dataclass(frozen=True)
class Intrinsics:
    """The camera, in pixels of the original image, with OpenCV's radial coefficients."""

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    k1: float
    k2: float
    focal_observable: bool
    """False when the motion did not determine the focal length, which is then a guess."""


@dataclass(frozen=True)
class Loop:
    """A verified revisit."""

    kind: LoopKind
    frame: int
    earlier_frame: int
    inliers: int


@dataclass(frozen=True)
class Result:
    """A finished run. Frames of different segments share no coordinate frame or scale."""

    times: Float[np.ndarray, " n"]
    world_from_camera: Float[np.ndarray, "n 4 4"]
    """In the frame of each frame's own segment; the identity for a lost frame."""
    segment: Int[np.ndarray, " n"]
    """0 for the segment with the most frames, then 1, 2, ...; -1 for a lost frame."""
    is_keyframe: Bool[np.ndarray, " n"]
    clouds: tuple[Cloud, ...]
    """One for each segment."""
    intrinsics: Intrinsics
    loops: tuple[Loop, ...] = ()
    warnings: tuple[str, ...] = ()
    seconds: dict[str, float] = field(default_factory=dict)
    """Time spent in each stage."""
    failed: bool = False
    """Most submaps could not be registered, so the result is not the reconstructor's."""
