"""Corners followed by pyramidal Lucas-Kanade, with RootSIFT descriptors on keyframes."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from ec3r_jax.features.base import Frame, Image, coherent, empty_frame, equalised, fill_slots
from ec3r_jax.features.binary import Coded, coded, mutual_nearest
from ec3r_jax.features.descriptors import root_sift

WINDOW = (16, 16)
"""A multiple of 8 is all in vector instructions, and twice as fast as 15."""
LEVELS = 3
CALM_PIXELS = 6.0
"""While nine in ten points land this near their prediction, two levels are tried first."""
ROUND_TRIP_PIXELS = 0.7
BORDER = 4
CELLS = 1200
"""The image is cut into about this many cells, and a cell without a track may start one."""
MIN_CORNERNESS = 4e-4
MIN_CORNERS = 20
REPLENISH = 0.88
"""Corners are added once the tracks have fallen to this share."""
JOLT = 0.25
STRAY_PIXELS = 1.5
"""A point this far from the dominant motion must have neighbours that move as it does."""
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 0.02)


class Memory(NamedTuple):
    grey: np.ndarray
    frame: Frame
    motion: np.ndarray
    """The homography from the image before to `grey`, which predicts the next motion."""
    issued: int
    replenished: int
    """How many tracks there were when corners were last added."""
    calm: bool = False
    orb: Coded | None = None
    """Of `grey`, if a jolt has needed them. One jolt is often followed by another."""

    def without(self, dropped: np.ndarray) -> "Memory":
        frame = self.frame.without(dropped)
        return self._replace(frame=frame) if np.sum(frame.track >= 0) >= MIN_CORNERS else self


class Classic:
    """Needs no weights."""

    def follow(self, memory: Memory | None, image: Image) -> tuple[Memory | None, Frame]:
        grey = equalised(image)
        moved = _advance(memory, grey) if memory else Memory(grey, empty_frame(), np.eye(3), 0, 0)
        if np.sum(moved.frame.track >= 0) <= REPLENISH * moved.replenished:
            moved = _replenish(moved)
        if np.sum(moved.frame.track >= 0) < MIN_CORNERS:
            return memory, empty_frame()  # Tracks may resume after a blank image.
        return moved, moved.frame

    def describe(self, image: Image, pixels: np.ndarray) -> np.ndarray:
        return root_sift(image, pixels)


def _advance(memory: Memory, grey: np.ndarray) -> Memory:
    slots = np.flatnonzero(memory.frame.track >= 0)
    before = memory.frame.pixels[slots]
    after, miss = _flow(memory.grey, grey, before, memory.motion, 1 if memory.calm else LEVELS)
    kept = miss < ROUND_TRIP_PIXELS
    if memory.calm and not (
        kept.mean() > 0.9 and _is_calm(before[kept], after[kept], memory.motion)
    ):
        after[~kept], miss[~kept] = _flow(memory.grey, grey, before[~kept], memory.motion)
        kept = miss < ROUND_TRIP_PIXELS

    def sought_again(guess: np.ndarray) -> np.ndarray:
        again = np.flatnonzero(~kept | _warps(guess, JOLT))
        found, missed = _flow(memory.grey, grey, before[again], guess)
        held = missed < ROUND_TRIP_PIXELS
        after[again[held]], miss[again[held]] = found[held], missed[held]
        return miss < ROUND_TRIP_PIXELS

    jolted, orb = kept.mean() < 0.7, None
    if jolted:  # Two more guesses: the motion of the points that held, then that of ORB's matches.
        kept = sought_again(_homography(before[kept], after[kept]))
        if kept.mean() < 0.6:
            orb = _orb(grey)
            kept = sought_again(_matched_motion(memory.orb or _orb(memory.grey), orb))
    motion = _homography(before[kept], after[kept])
    expected = cv2.perspectiveTransform(before[None], motion)[0]
    stray = np.hypot(*(after - expected).T) > STRAY_PIXELS
    # A sharp turn would make every point's motion look its own.
    level = expected if _warps(motion, JOLT) else before
    kept[kept & stray] = coherent(level[kept], after[kept], stray[kept])
    kept[kept] = _uncrowded(after[kept], memory.frame.track[slots[kept]], 0.4 * _cell_side(grey))
    pixels, track, score, _ = empty_frame()
    score[slots[kept]] = 1 - miss[kept]
    pixels[slots[kept]], track[slots[kept]] = after[kept], memory.frame.track[slots[kept]]
    calm = not jolted and _is_calm(before[kept], after[kept], memory.motion)
    frame = Frame(pixels, track, score)
    return memory._replace(grey=grey, frame=frame, motion=motion, calm=calm, orb=orb)


def _is_calm(before: np.ndarray, after: np.ndarray, guess: np.ndarray) -> bool:
    if not len(before):
        return False
    surprise = np.linalg.norm(cv2.perspectiveTransform(before[None], guess)[0] - after, axis=1)
    return bool(np.mean(surprise < CALM_PIXELS) > 0.9)


def _warps(homography: np.ndarray, limit: float) -> bool:
    return bool(np.abs(homography[:2, :2] - np.eye(2)).max() > limit)


def _flow(
    source: np.ndarray,
    target: np.ndarray,
    points: np.ndarray,
    guess: np.ndarray,
    levels: int = LEVELS,
) -> tuple[np.ndarray, np.ndarray]:
    """Follows points there and back, from where the homography `guess` puts them.

    Returns where they went, and by how many pixels each missed its start on the way back.
    """
    if not len(points):
        return points, np.zeros(0)
    predicted = cv2.perspectiveTransform(points[None], guess)[0]
    if _warps(guess, 0.04):  # Lucas-Kanade itself only translates.
        size, border = source.shape[::-1], cv2.BORDER_REPLICATE
        source, points = cv2.warpPerspective(source, guess, size, borderMode=border), predicted

    def search(a: np.ndarray, b: np.ndarray, at: np.ndarray, start: np.ndarray, top: int) -> tuple:
        flags = cv2.OPTFLOW_USE_INITIAL_FLOW | cv2.OPTFLOW_LK_GET_MIN_EIGENVALS  # Skips the error.
        return cv2.calcOpticalFlowPyrLK(
            a, b, at, start.copy(), winSize=WINDOW, maxLevel=top, criteria=_STOP, flags=flags
        )

    found, forward, _ = search(source, target, points, predicted, levels)
    inside = ((found >= BORDER) & (found < np.array(target.shape[::-1]) - 1 - BORDER)).all(1)
    rows, miss = np.flatnonzero(forward.ravel() & inside), np.full(len(points), np.inf, np.float32)
    if len(rows):
        back, backward, _ = search(target, source, found[rows], points[rows], min(levels - 1, 1))
        miss[rows] = np.where(backward.ravel(), np.linalg.norm(back - points[rows], axis=1), np.inf)
    return found, miss


def _orb(grey: np.ndarray) -> Coded:
    return coded(cv2.ORB.create(1000, nlevels=4, fastThreshold=7, edgeThreshold=19), grey)


def _matched_motion(source: Coded, target: Coded) -> np.ndarray:
    ours, theirs = mutual_nearest(source[1], target[1])
    return _homography(source[0][ours], target[0][theirs], 1000, cv2.USAC_FAST)


def _homography(
    before: np.ndarray, after: np.ndarray, trials: int = 30, method: int = cv2.RANSAC
) -> np.ndarray:
    """The dominant motion, or the identity if there is no plausible one."""
    if len(before) >= 12:
        every = 1 + len(before) // (4 * trials)
        found, inliers = cv2.findHomography(
            before[::every], after[::every], method, 6.0, maxIters=trials
        )
        if found is not None and inliers.sum() >= 10 and 0.25 < np.linalg.det(found[:2, :2]) < 4:
            return found
    return np.eye(3)


def _cell_side(grey: np.ndarray) -> int:
    return max(6, round((grey.size / CELLS) ** 0.5))


def _uncrowded(pixels: np.ndarray, track: np.ndarray, spacing: float) -> np.ndarray:
    """Drops the younger of two tracks that meet, as they do when the camera backs away."""
    pairs = KDTree(pixels, balanced_tree=False).query_pairs(spacing, output_type="ndarray")
    kept = np.ones(len(track), bool)
    kept[np.where(np.greater(*track[pairs.T]), *pairs.T)] = False
    return kept


def _replenish(memory: Memory) -> Memory:
    """Starts a track at the best corner of each free cell, the strongest cells first."""
    corners = _corners(memory.grey, memory.frame.pixels[memory.frame.track >= 0])
    track, slots = fill_slots(memory.frame.track, len(corners), memory.issued)
    pixels = memory.frame.pixels.copy()
    pixels[slots] = corners[: len(slots)]
    issued, count = memory.issued + len(slots), int(np.sum(track >= 0))
    return memory._replace(
        frame=Frame(pixels, track, memory.frame.score), issued=issued, replenished=count
    )


def _corners(grey: np.ndarray, tracked: np.ndarray) -> np.ndarray:
    """They are sought at half size, since a track may start a pixel off its corner."""
    half, side = cv2.pyrDown(grey), _cell_side(grey) // 2
    score, width = cv2.cornerMinEigenVal(half, 3), half.shape[1]
    taken = np.zeros_like(half)
    x, y = np.rint(tracked / 2).astype(int).T
    taken[y, x] = 1
    taken = cv2.dilate(taken, np.ones((side + 1, side + 1), np.uint8))
    taken[:BORDER], taken[-BORDER:], taken[:, :BORDER], taken[:, -BORDER:] = 1, 1, 1, 1
    peaks = score >= np.maximum(cv2.dilate(score, np.ones((3, 3), np.uint8)), MIN_CORNERNESS)
    y, x = np.divmod(np.flatnonzero(peaks & (taken == 0)), width)
    order = np.argsort(-score[y, x], kind="stable")
    firsts = np.unique((y // side * width + x // side)[order], return_index=True)[1]
    return 2 * np.c_[x, y][order[np.sort(firsts)]]
