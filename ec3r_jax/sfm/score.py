"""How well a model explains a view graph, and which of two models to prefer."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ec3r_jax.sfm import moving
from ec3r_jax.sfm.cameras import CameraModel
from ec3r_jax.sfm.reconstruction import Reconstruction, distances
from ec3r_jax.sfm.structure import structure
from ec3r_jax.sfm.tracks import Use
from ec3r_jax.sfm.triangulation import mean_depths
from ec3r_jax.sfm.view_graph import Pair, ViewGraph

AT_ONCE = 256
"""So many images are judged together with their neighbours, which bounds the memory."""
FAR = 0.06
"""From the middle of an image, as a share of its longer side."""
TIED = 0.3
"""So much of a pair's matches must be explained, if it is to hold two images together."""
FINEST = 0.1
"""Pixels. Errors below this count alike."""


class Selection(NamedTuple):
    """What decides between models. A cost is in the logarithm of the matches that are explained."""

    margin: float = 0.015
    """By which a rival must win."""
    error_cost: float = 0.22
    """For each unit in the logarithm of the error on held-out observations."""
    term_cost: float = 0.005
    """For each term of the lens that is free."""
    varying_cost: float = 0.015
    """Besides, for each that differs between images."""
    centre_cost: float = 0.03
    """For a principal point that is far from the middle. Round one axis, it can stand in for
    pixels that are not square."""
    wobble_cost: float = 0.05
    """For a rotation that varies along each image's rows."""
    mask_cost: float = 0.02
    """For having any mask."""
    travel_cost: float = 0.12
    """For the positions and the depths, which a camera that only turns does without."""
    masked_credit: float = 0.9
    """What a match that is set aside is worth, beside one that is kept."""
    still_share: float = 0.75
    """A camera that only turns need explain only this share of the view. The rest may pass by."""
    min_gain: float = 0.03
    """A richer camera is tried if it promises to lower the squared error by this share, for
    each term that it lets vary."""
    min_fine_gain: float = 0.06
    fine_margin: float = 0.1
    """One that lost is tried again if it promises the first share on the aligned patches, and then
    wins if it lowers their median error by the second."""
    min_wobble: float = 0.3
    """A wobble is tried if it promises this share."""
    min_coverage: float = 0.45
    """An image is contradicted if less of it is explained."""
    max_moving: float = 0.2
    """Or if a larger share of its tracks lie where nearly all tracks are wrong."""
    min_support: int = 20
    """Fewer points that three images see do not carry the scale across an image."""


class Score(NamedTuple):
    """Its arrays have an entry for each image of the view graph."""

    posed: Bool[np.ndarray, " n"]
    """In the model's largest part that explained pairs or its factors hold together."""
    error: Float[np.ndarray, " n"]
    """The geometric mean on held-out observations, in pixels. NaN where there are none."""
    coverage: Float[np.ndarray, " n"]
    """The share of its usable matches that are explained, counted by their area."""
    support: Int[np.ndarray, " n"]
    """The points that it sees with two other images."""
    contradicted: Bool[np.ndarray, " n"]
    weak: Bool[np.ndarray, " n"]
    moving: Bool[np.ndarray, " n"]
    """Contradicted by a patch of tracks that are wrong together."""
    followed: dict[Pair, float]
    """What is explained of the optical flow from each image to the next."""
    consensus: float
    """About the number of matches that are explained, less what the model's freedom costs."""

    def is_sound(self) -> bool:
        return bool(self.posed.all() and not ((self.contradicted | self.weak).any() or self.torn()))

    def torn(self) -> set[Pair]:
        """The steps whose flow it does not explain, as at a cut."""
        return {pair for pair, share in self.followed.items() if share < TIED}

    def is_plausible(self) -> bool:
        """Whether a better lens might be all that it needs."""
        is_faulty = self.contradicted | self.weak
        return bool(np.mean(is_faulty[self.posed | is_faulty]) < 0.1)

    def sharpness_over(self, other: "Score") -> float:
        """By how much the logarithm of its error is lower, in the images that both pose."""
        ratios = np.log(self.error / other.error)
        return float(-np.nanmean(ratios)) if np.isfinite(ratios).any() else 0.0

    def gain_over(self, other: "Score", options: Selection) -> float:
        """Positive if this one is better."""
        gain = np.log((self.consensus + 1e-9) / (other.consensus + 1e-9))
        # Repeated structure can outvote the truth, but only by tearing tracks that were followed.
        held = {pair for pair, share in other.followed.items() if share > 0.7}
        if not other.contradicted.any() and held & self.torn():
            return -np.inf
        return float(gain + options.error_cost * self.sharpness_over(other) - options.margin)


def score(
    graph: ViewGraph,
    model: Reconstruction,
    members: Sequence[int],
    usable: Bool[np.ndarray, "n f"] | None = None,
    options: Selection = Selection(),  # noqa: B008
    is_video: bool = True,
) -> Score:
    """Of a model's cameras and poses. Its images are these `members` of the graph.

    Only in a video is the flow sure enough to tell what moves.
    """
    count, usual, numbers = len(graph.pixels), mean_depths(model), np.asarray(members)
    support, suspect, logs, held, good, every = np.zeros((6, count))
    travels = np.ptp(model.world_from_camera[:, :3, 3], axis=0).any()
    shares: dict[Pair, tuple[float, float]] = {}
    followed: dict[Pair, float] = {}
    for start in range(0, len(members), AT_ONCE):
        own = around = set(numbers[start : start + AT_ONCE].tolist())
        for _ in range(2):
            around = around.union(*(graph.neighbours[i] for i in around))
        rows = np.flatnonzero(np.isin(numbers, list(around)))
        posed = model.cameras.take(rows), model.world_from_camera[rows], usual[rows]
        found = structure(graph, numbers[rows].tolist(), *posed, usable)
        for pair in (pair for pair in found.explained if pair[0] in own):
            share, kept = found.explained[pair], found.usable[pair]
            share = share if travels else min(share / options.still_share, 1)
            good[list(pair)] += share * kept * len(graph.matches[pair])
            every[list(pair)] += kept * len(graph.matches[pair])
            shares[pair] = share, kept
        followed |= {(i, j): s for (i, j), s in found.followed.items() if i in own and j == i + 1}

        tracks, image = found.model.tracks, numbers[rows][found.model.tracks.image]
        counted = np.isin(image, list(own))
        support += np.bincount(image, counted & (tracks.lengths()[tracks.point] > 2), count)
        counted &= (tracks.use == Use.HELD_OUT) & (np.diff(tracks.point, prepend=-1) == 0)
        errors = np.hypot(distances(found.model.observed(counted)).clip(max=10), FINEST)
        logs += np.bincount(image[counted], np.log(errors), count)
        held += np.bincount(image[counted], minlength=count)
        for row, index in enumerate(found.members if is_video and travels else ()):
            if index in own:
                suspect[index] = moving.share(graph, found, row)

    ties = [pair for pair, (share, _) in shares.items() if share >= TIED]
    is_posed, coverage = _held_together(model, numbers, ties, count), good / np.maximum(every, 1)
    # What is set aside counts as the rest of its images do, also in a pair that has nothing else.
    worth = {
        pair: share * kept + options.masked_credit * (1 - kept) * coverage[list(pair)].min()
        for pair, (share, kept) in shares.items()
        if is_posed[pair[0]]
    }
    free = [name for name in model.cameras.freedom if not model.cameras.is_fixed(name)]
    cost = options.term_cost * len(free) + options.varying_cost * len(model.cameras.varying())
    cost += options.travel_cost * travels + options.mask_cost * (usable is not None)
    cost += options.centre_cost * _off_centre(model.cameras)
    is_member = np.isin(np.arange(count), members)
    is_weak = (support < options.min_support) & (len(members) > 2 and travels)
    return Score(
        is_posed,
        np.where(held > 0, np.exp(logs / np.maximum(held, 1)), np.nan),
        coverage,
        support.astype(int),
        is_member & ((coverage < options.min_coverage) | (suspect > options.max_moving)),
        is_member & (is_weak | ~is_posed),
        suspect > options.max_moving,
        followed,
        consensus(graph, worth) / np.exp(cost),
    )


def _held_together(
    model: Reconstruction, members: np.ndarray, ties: Sequence[Pair], count: int
) -> Bool[np.ndarray, " n"]:
    """The rest has poses, but nothing bears them out: an overlay may have led over a cut."""
    rows = (members[factor.keyframes] for factor in model.factors)
    tied = (np.stack(np.broadcast_arrays(own[:, :1], own), -1).reshape(-1, 2) for own in rows)
    ends = np.concatenate([np.array(ties, int).reshape(-1, 2), *tied])
    part = connected_components(coo_array((np.ones(len(ends)), tuple(ends.T)), (count, count)))[1]
    return part == np.bincount(part[members]).argmax()


def _off_centre(cameras: CameraModel) -> float:
    """From 0 in the middle of the image to 1 at `FAR` and beyond."""
    offsets = np.c_[cameras["cx"], cameras["cy"]] - (cameras.size - 1) / 2
    return min(float(np.sum(offsets.mean(0) ** 2) / (FAR * cameras.size.max()) ** 2), 1.0)


def consensus(graph: ViewGraph, explained: Mapping[Pair, float]) -> float:
    """A pair counts only if most of it is explained, and one with few matches for less."""
    return sum(s**3 * min(len(graph.matches[pair]), 100) for pair, s in explained.items())
