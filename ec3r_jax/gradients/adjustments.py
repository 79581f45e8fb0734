"""The record of a refinement: its problem in each window, and how the windows are tied."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ec3r_jax.arrays import AnyArray, capacity, split_scale
from ec3r_jax.errors import Ec3rError
from ec3r_jax.geometry.sim3 import Sim3
from ec3r_jax.settings import Params
from ec3r_jax.slam.finishing.refinement import SETTLE, Refined
from ec3r_jax.slam.finishing.solving import Finished
from ec3r_jax.slam.finishing.weighing import lens_sigmas
from ec3r_jax.slam.finishing.windows import Windows
from ec3r_jax.slam.frontend.tracking import SparseMap
from ec3r_jax.solvers import banded, bundle, tiling
from ec3r_jax.solvers.factors import Factor
from ec3r_jax.solvers.reprojection import Estimate, Problem
from ec3r_jax.trees import padded, stacked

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
    scale: Float[AnyArray, " e"]
    """The rigid part and the scale of the similarity between the two cameras."""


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
    lens_sigmas: Float[AnyArray, "5"]
    lens_precision: Float[AnyArray, "5"]
    """Those of the run's thresholds, and the prior that they gave the first window."""
    placement: Placement | None
    """None for a single window."""


def record_adjustment(
    params: Params, finished: Finished, room: int, cues: bool
) -> AdjustmentRecord:
    """Of the largest segment, whose keyframes are padded to `room`."""
    refined = finished.segments[0].refined
    assert refined is not None
    windows, parts, rows = refined.windows, [refined], room
    if windows:
        parts, rows = windows.parts, capacity(max(map(len, windows.spans)), tiling.TILE_CAMERAS)
        if len(parts) < len(windows.spans):
            raise Ec3rError("a window of the run shares no tracks, so it cannot be replayed")
    least = max(len(_packed(params, p, (LEAST_TILES, rows)).start.direction) for p in parts), rows

    def one(part: Refined) -> tuple:
        packed = _packed(params, part, least)
        problem, landmark = packed.problem, padded([k.landmark for k in part.keyframes], rows)
        end = tiling.pack(part.scene, part.observations, part.prior, 1.0, least).start
        return (
            problem._replace(factors=()),
            bundle.bundle_adjust(problem, end, EXACT).estimate,
            np.where(landmark >= 0, packed.tile[landmark], -1),
            packed.column[landmark],
            _tiled(packed, part, part.variance),
            _tiled(packed, part, part.cues) if cues and part.cues is not None else None,
        )

    sigma = finished.optics.prior.sigma[1:]
    return AdjustmentRecord._make(
        (
            *stacked([one(part) for part in parts]),
            refined.start.factors,
            np.array(lens_sigmas(params)),
            np.where(sigma > 0, sigma, np.inf) ** -2,
            _placement(windows, rows, room) if windows else None,
        )
    )


def _packed(params: Params, part: Refined, least: tuple[int, int]) -> tiling.Packed:
    return tiling.pack(part.start, part.observations, part.prior, params.refinement_pixels, least)


def _tiled(packed: tiling.Packed, part: Refined, values: np.ndarray) -> np.ndarray:
    out = np.zeros((*packed.problem.tiles.weight.shape, *values.shape[1:]), np.float32)
    used = packed.row >= 0
    landmark = part.observations.landmark[used]
    out[packed.tile[landmark], packed.row[used], packed.column[landmark]] = values[used]
    return out


def _placement(windows: Windows, rows: int, room: int) -> Placement:
    firsts, nodes = np.array([span.start for span in windows.spans]), windows.graph.world_from_node
    ends, keyframes, new_from_old = map(np.array, zip(*windows.ties, strict=True))
    is_loop = keyframes[:, 0] != keyframes[:, 1]
    window, share = padded([(np.r_[b.windows, b.home], b.share) for b in windows.blends], room)
    return Placement(
        stacked([padded([k.points for k in part.keyframes], rows) for part in windows.parts]),
        Sim3(np.asarray(nodes.wxyz_xyz_log_scale)[: len(firsts)]),
        banded.band_ordering(ends, len(firsts)),
        Ties(ends, keyframes - firsts[ends], is_loop, *split_scale(new_from_old)),
        window,
        np.minimum(np.arange(room), len(windows.blends) - 1)[:, None] - firsts[window],
        share,
    )
