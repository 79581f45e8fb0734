"""The record of a refinement: its problem in each window, and how the windows are tied."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ec3r_jax.core.tracking import SparseMap
from ec3r_jax.core.weighing import lens_sigmas
from ec3r_jax.errors import Ec3rError
from ec3r_jax.geometry.sim3 import Sim3
from ec3r_jax.runtime.arrays import AnyArray, capacity
from ec3r_jax.runtime.trees import padded, stacked
from ec3r_jax.sfm.packing import Packed, pack, tiler
from ec3r_jax.sfm.reconstruction import Reconstruction
from ec3r_jax.sfm.tiling import TILE_CAMERAS
from ec3r_jax.slam.finishing.refinement import SETTLE, Recorded
from ec3r_jax.slam.finishing.segments import Segment
from ec3r_jax.slam.finishing.windows import Windows
from ec3r_jax.solvers import banded, bundle
from ec3r_jax.solvers.factors import Factor
from ec3r_jax.solvers.reprojection import Estimate, Problem

LEAST_TILES = 64
EXACT = SETTLE._replace(enough=0.0)
"""A derivative needs the minimum."""


class Ties(NamedTuple):
    """The edges between windows."""

    ends: Int[AnyArray, "e 2"]
    rows: Int[AnyArray, "e 2"]
    """Of a keyframe in each of the two."""
    is_loop: Bool[AnyArray, " e"]
    new_from_old: Float[AnyArray, "e 4 4"]
    """The similarity between the two cameras."""


class Placement(NamedTuple):
    points: SparseMap
    """Of each window's keyframes, in that window's unit."""
    world_from_window: Sim3
    ordering: banded.Ordering
    ties: Ties
    window: Int[AnyArray, "m 3"]
    row: Int[AnyArray, "m 3"]
    """For each keyframe: the two windows that its pose comes from, then that of its points."""
    share: Float[AnyArray, " m"]
    """Of the second in its pose."""


class AdjustmentRecord(NamedTuple):
    """The axis w is for windows, and `problem` and `estimate` begin with it too."""

    problem: Problem
    estimate: Estimate
    tile: Int[AnyArray, "w n k"]
    column: Int[AnyArray, "w n k"]
    """Where each keypoint's landmark is. The tile is -1 if it has none."""
    variance: Float[AnyArray, "w t c p"]
    """Of each observation's alignment: -1 where its patch was taken, -2 if it was only tracked."""
    cues: Float[AnyArray, "w t c p f"] | None
    factors: tuple[Factor, ...]
    lens_sigmas: dict[str, Float[AnyArray, ""]]
    """Those of the run's thresholds, for images of unit size."""
    lens_precision: dict[str, Float[AnyArray, ""]]
    """Of the prior that they gave the first window."""
    placement: Placement | None
    """None for a single window."""


def record_adjustment(segment: Segment, room: int, cues: bool) -> AdjustmentRecord:
    """Of a segment whose keyframes are padded to `room`."""
    assert segment.fit is not None
    windows = segment.fit.record if isinstance(segment.fit.record, Windows) else None
    options, parts, rows = segment.footage.options, [segment], room
    if windows:
        parts, rows = windows.parts, capacity(max(map(len, windows.spans)), TILE_CAMERAS)
    records: list[Recorded] = [part.fit.record for part in parts if part.fit and part.fit.record]
    if len(records) < len(parts):
        raise Ec3rError("a window of the run shares no tracks, so it cannot be replayed")

    def packed(model: Reconstruction, tiles: int) -> Packed:
        return pack(model, options.loss(), least=(tiles, rows))

    tiles = max(len(packed(own.start, LEAST_TILES).problem.tiles.camera) for own in records)

    def one(part: Segment, own: Recorded) -> tuple:
        problem, _, (band,) = packed(own.start, tiles)
        landmark = padded([k.landmark for k in part.keyframes.values()], rows)
        place, tiled = np.full((2, len(part.landmarks) + 1), -1), tiler(band, tiles, np.float32)
        place[:, band.points] = band.place
        return (
            problem._replace(factors=()),
            bundle.schur_adjust(problem, packed(own.end, tiles).start, EXACT).estimate,
            *place[:, landmark],
            tiled(own.variance),
            tiled(own.cues) if cues else None,
        )

    sigmas, prior = lens_sigmas(options.params, 1.0), segment.footage.cameras
    return AdjustmentRecord._make(
        (
            *stacked(list(map(one, parts, records))),
            records[-1].start.factors,
            sigmas,
            {name: prior.freedom[name].sigma ** -2 for name in sigmas},
            _placement(windows, rows, room) if windows else None,
        )
    )


def _placement(windows: Windows, rows: int, room: int) -> Placement:
    firsts, nodes = np.array([span.start for span in windows.spans]), windows.graph.world_from_node
    ends, keyframes, new_from_old = map(np.array, zip(*windows.ties, strict=True))
    is_loop = keyframes[:, 0] != keyframes[:, 1]
    window, share = padded([(np.r_[b.windows, b.home], b.share) for b in windows.blends], room)
    return Placement(
        stacked(
            [padded([k.points for k in part.keyframes.values()], rows) for part in windows.parts]
        ),
        Sim3(np.asarray(nodes.wxyz_xyz_log_scale)[: len(firsts)]),
        banded.band_ordering(ends, len(firsts)),
        Ties(ends, keyframes - firsts[ends], is_loop, new_from_old),
        window,
        np.minimum(np.arange(room), len(windows.blends) - 1)[:, None] - firsts[window],
        share,
    )
