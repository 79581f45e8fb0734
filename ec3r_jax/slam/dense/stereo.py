"""Multi-view stereo, coarse to fine: first what the images show, then what they leave blank."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import jax
import numpy as np
from jaxtyping import Float, UInt8

from ec3r_jax.runtime.arrays import AnyArray, Bulk, Keep
from ec3r_jax.runtime.progress import counting
from ec3r_jax.runtime.threads import in_threads
from ec3r_jax.settings import Detail
from ec3r_jax.slam.dense import filling, walls
from ec3r_jax.slam.dense.grid import (
    Lens,
    cached,
    gather_others,
    grid_image,
    grid_mask,
    make_lenses,
    pyramid,
)
from ec3r_jax.slam.dense.matching import Cells, Level, Surface, make_level
from ec3r_jax.slam.dense.outlines import to_pixels
from ec3r_jax.slam.dense.planes import Points, draw, find_planes, firmness
from ec3r_jax.slam.dense.priors import prior_inverse_depth, with_priors
from ec3r_jax.slam.dense.sky import find_sky
from ec3r_jax.slam.dense.slanting import doubled, propagate, refine
from ec3r_jax.slam.dense.sources import SOURCES, WIDE_SOURCES, choose_partners, keypoints
from ec3r_jax.slam.dense.sweep import sweep
from ec3r_jax.slam.results import View

RANGE_MARGINS = (0.5, 2.0)
"""Factors on the inverse depths of the far and the near keypoints."""
FIRST_REACH, REACH = 0.06, 0.03
"""Of `refine`, for the step that follows the sweep, and for all later ones."""
FEW, NARROW = 3, SOURCES - WIDE_SOURCES
"""So many sources mostly suffice to choose a surface. The wide ones only add precision."""
STEPS = FEW, SOURCES
"""The sources of each of the last steps."""
RIVALS = 3
"""This many of a view's planes are tried in each cell."""


class _Images(NamedTuple):
    colour: UInt8[np.ndarray, "y x 3"]
    """On the last grid."""
    greys: list[np.ndarray]
    """On each, with 0 for what is masked."""
    cells: UInt8[np.ndarray, "h w 3"]
    usable: UInt8[np.ndarray, "h w"]
    """0 for the sky, and in and around a mask, whose edge a window would match."""


class _Found(NamedTuple):
    """What the first pass leaves for the second."""

    cells: Bulk
    """The surface, and last its confidence."""
    samples: Bulk


def complete_depth(
    views: Sequence[View], keep: Keep = np.asarray, detail: Detail = "medium"
) -> list[View]:
    """The views, in order of time, with depth and confidence from stereo where they had none.

    A view stays without depth if it has too few keypoints, if no other view sees them with
    parallax, or if one with depth already shows the same. Depth priors are where the search
    starts, and fill what it leaves blank.
    """
    views = list(views)
    if all(view.depth is not None for view in views):
        return views
    stereo = Stereo(views, detail, keep)

    def complete(i: int) -> View:
        if i not in stereo.partners:
            return views[i]
        maps = jax.device_get(to_pixels(*stereo.surface(i), stereo.images(i).colour))
        depth, confidence = (keep(values * stereo.usable(i)) for values in maps)
        return replace(views[i], depth=depth, confidence=confidence)

    backwards = range(len(views))[::-1]  # The last images are still in the cache.
    found = in_threads(counting("stereo, second pass", views, complete), backwards)
    return with_priors(found[::-1], keep, detail)


class Stereo:
    """Makes the first pass over all views that have `partners`, and the second on request."""

    def __init__(self, views: list[View], detail: Detail, keep: Keep = np.asarray) -> None:
        self.views, self.shapes, self._keep = views, pyramid(views[0], detail), keep
        shapes = self.shapes  # The cache must not hold this object, which then could not be freed.
        self.lenses = [make_lenses(views, shape) for shape in shapes]
        self.partners = choose_partners(views, self.lenses[1], detail)
        self.images = cached(lambda i: _images(views[i], shapes), shapes[-1])
        first = counting("stereo, first pass", self.partners, self._first)
        self._found = dict(zip(self.partners, in_threads(first, self.partners), strict=True))
        self._walls: dict[int, walls.Walls] = {}
        for run in np.array_split(list(self._found), len(self._found) // walls.VIEWS + 1):
            if offers := in_threads(self._offer, run.tolist()):
                self._walls |= dict.fromkeys(run.tolist(), walls.find_walls(offers))

    def surface(self, i: int) -> tuple[Surface, Cells]:
        """With its confidence, on the cells of the last grid."""
        cells, evidence = np.asarray(self._found[i].cells), self._evidence(i)
        planes = walls.seen_from(self._walls[i], self.views[i].world_from_camera, evidence.points)
        colours = self.images(i).cells
        surface, trust = filling.fill(
            self._level(i, 1).first(FEW), cells[:3], cells[3], colours, planes, evidence
        )
        for n in range(2, len(self.shapes)):
            surface, trust = _finer(self._level(i, n), surface, trust)
        return surface, trust

    def usable(self, i: int) -> np.ndarray:
        """On the last grid."""
        size = self.shapes[-1][::-1]
        return cv2.resize(self.images(i).usable, size, interpolation=cv2.INTER_NEAREST)

    def _evidence(self, i: int) -> filling.Evidence:
        found, pose = self._found, self.views[i].world_from_camera
        cells, fill_views = np.asarray(found[i].cells), self.partners[i].fill_views
        samples = [np.asarray(found[j].samples) for j in (i, *fill_views) if j in found]
        return filling.gather(samples, cells[0], cells[3], self.lenses[0][i], pose)

    def _offer(self, i: int) -> walls.Offer:
        samples, pose = np.asarray(self._found[i].samples), self.views[i].world_from_camera
        planes = np.asarray(find_planes(self._evidence(i).points))
        return walls.Offer(pose, planes, samples[:, :3], samples[:, 6])

    def _level(self, i: int, n: int) -> Level:
        lenses = self.lenses[n]
        slots, others = gather_others(self.views, lenses, i, self.partners[i].sources, SOURCES)
        greys = np.stack([self.images(j).greys[n] for j in (i, *slots)])
        level = make_level(greys, lenses[i].rays, lenses[i].camera.focal, others)
        return level._replace(others=others)

    def _first(self, i: int) -> _Found:
        view, lens, own = self.views[i], self.lenses[0][i], self.images(i)
        levels, prior = (self._level(i, 0), self._level(i, 1)), prior_inverse_depth(view, lens)
        found = _search(*levels, lens, keypoints(view), prior)
        surface, confidence = jax.device_get(found)
        confidence = confidence * own.usable
        samples = filling.sample(surface[0], confidence, own.cells, lens, view.world_from_camera)
        return _Found(self._keep(np.concatenate([surface, confidence[None]])), self._keep(samples))


def _search(
    coarse: Level,
    fine: Level,
    lens: Lens,
    known: Float[np.ndarray, "k 3"],
    prior: np.ndarray | None,
) -> tuple[Surface, Cells]:
    """On the cells of `fine`, which are the pixels of `coarse` and of its `lens`."""
    inverse_range = np.percentile(1 / known[:, 2], [2, 98]) * RANGE_MARGINS
    seeds = _seeds(known, lens)
    if prior is not None:
        seeds[::2, ::2] = np.where(seeds[::2, ::2] > 0, seeds[::2, ::2], prior[::4, ::4])
    surface = sweep(coarse.first(NARROW), inverse_range.astype(np.float32), seeds)
    surface, confidence = refine(fine.first(FEW), doubled(surface), np.float32(FIRST_REACH))
    inverse, trust = np.asarray(surface)[0].ravel(), np.ravel(confidence)
    rows, _ = draw(firmness(trust))
    x, y = lens.rays.reshape(2, -1)[:, rows]
    return _settled(fine, surface, find_planes(Points(x, y, inverse[rows], trust[rows])))


def _settled(
    level: Level, surface: Surface, planes: Float[AnyArray, "k 3"]
) -> tuple[Surface, Cells]:
    surface = propagate(level.first(FEW), surface, np.asarray(planes)[:RIVALS])
    for count in STEPS:
        surface, confidence = refine(level.first(count), surface, np.float32(REACH))
    return surface, confidence


def _finer(level: Level, surface: Surface, confidence: Cells) -> tuple[Surface, Cells]:
    """On the next grid. A cell that stays where it was keeps the confidence that it had."""
    before, inherited = doubled(surface), np.asarray(confidence).repeat(2, 0).repeat(2, 1)
    surface, own = _settled(level, before, np.zeros((1, 3), np.float32))
    stays = np.abs(np.asarray(surface)[0] / np.asarray(before)[0] - 1) < REACH
    return surface, jax.numpy.asarray(np.maximum(np.asarray(own), stays * inherited))


def _seeds(points: Float[np.ndarray, "k 3"], lens: Lens) -> Float[np.ndarray, "h w"]:
    """The inverse depth of a keypoint in each cell that has one."""
    seeds = np.zeros((lens.shape[0] // 2, lens.shape[1] // 2), np.float32)
    x, y = ((lens.camera.project(points / points[:, 2:]) + 0.5) // 2).astype(int).T
    seeds[y.clip(0, len(seeds) - 1), x.clip(0, seeds.shape[1] - 1)] = 1 / points[:, 2]
    return seeds


def _images(view: View, shapes: list[tuple[int, int]]) -> _Images:
    image, masks = grid_image(view, shapes[-1]), [grid_mask(view, shape) for shape in shapes]
    grey = np.maximum(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), 1)
    cells = filling.cell_colours(_shrunk(image, shapes[0]))
    usable = cv2.erode((masks[0] & ~find_sky(cells)).view(np.uint8), np.ones((3, 3), np.uint8))
    return _Images(image, [_shrunk(grey, mask.shape) * mask for mask in masks], cells, usable)


def _shrunk(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    return cv2.resize(image, shape[::-1], interpolation=cv2.INTER_AREA)
