"""Tracks from XFeat: each slot remembers a descriptor and is matched in every image."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree

from ec3r_jax.features.base import SLOTS, Frame, Image, coherent, empty_frame, fill_slots
from ec3r_jax.geometry.matching import mutual_nearest
from ec3r_jax.networks import xfeat

DETECTIONS = 4096
PATIENCE = 3
"""A slot is freed when its point has gone unmatched in this many images."""
SPACING = 7.0
ADAPTATION = 0.2
"""How far a match moves the remembered descriptor. Little, or the track would wander."""
MIN_COSINE = 0.7
MIN_CONTRAST = 2.0


class Memory(NamedTuple):
    pixels: np.ndarray
    """Where each point is, or is likely to be."""
    track: np.ndarray
    descriptors: np.ndarray
    missed: np.ndarray
    issued: int

    def without(self, dropped: np.ndarray) -> "Memory":
        return self._replace(track=np.where(self.track == dropped, -1, self.track))


@dataclass(frozen=True)
class XFeatTracks:
    model: xfeat.XFeat = field(repr=False)

    def follow(self, memory: Memory | None, image: Image) -> tuple[Memory, Frame]:
        if memory is None:
            pixels, descriptors = (np.zeros((SLOTS, n), np.float32) for n in (2, 64))
            memory = Memory(pixels, np.full(SLOTS, -1, np.int32), descriptors, np.zeros(SLOTS), 0)
        if image[::4, ::4].std((0, 1)).max() < MIN_CONTRAST:  # XFeat would amplify the noise.
            return memory, empty_frame()
        found = xfeat.detect(self.model, image, DETECTIONS)
        matches = mutual_nearest(
            memory.descriptors, memory.track >= 0, found.descriptors, found.valid
        )
        found, (nearest, cosine, mutual) = jax.device_get((found, matches))
        after = _replenish(_advance(memory, found, nearest, mutual & (cosine > MIN_COSINE)), found)
        score = np.where(after.track == memory.track, cosine, 1).astype(np.float32)
        return after, Frame(after.pixels, np.where(after.missed == 0, after.track, -1), score)

    def describe(self, image: Image, pixels: np.ndarray) -> np.ndarray:
        return np.asarray(xfeat.describe(self.model, image, pixels))


def _advance(
    memory: Memory, found: xfeat.Keypoints, nearest: np.ndarray, seen: np.ndarray
) -> Memory:
    pixels, descriptors = np.asarray(found.pixels)[nearest], np.asarray(found.descriptors)[nearest]
    seen[seen] = coherent(memory.pixels[seen], pixels[seen])
    if seen.any():  # A point that was missed moves as its nearest match did.
        guide = np.flatnonzero(seen)[KDTree(memory.pixels[seen]).query(memory.pixels)[1]]
        pixels = memory.pixels + (pixels - memory.pixels)[guide]
    blend = memory.descriptors + ADAPTATION * seen[:, None] * (descriptors - memory.descriptors)
    blend /= np.linalg.norm(blend, axis=1, keepdims=True) + 1e-9
    missed = np.where(seen, 0, memory.missed + 1)
    track = np.where((missed < PATIENCE) & seen.any(), memory.track, -1)
    return Memory(pixels, track, blend.astype(np.float32), missed, memory.issued)


def _replenish(memory: Memory, found: xfeat.Keypoints) -> Memory:
    """Starts tracks at the best keypoints that are not near one."""
    distance = KDTree(memory.pixels[memory.track >= 0]).query(found.pixels)[0]
    free = np.flatnonzero(np.asarray(found.valid) & (distance > SPACING))
    track, slots = fill_slots(memory.track, len(free), memory.issued)
    pixels, descriptors, missed = map(np.copy, (memory.pixels, memory.descriptors, memory.missed))
    chosen = free[: len(slots)]
    pixels[slots], descriptors[slots] = found.pixels[chosen], found.descriptors[chosen]
    missed[slots] = 0
    return Memory(pixels, track, descriptors, missed, memory.issued + len(slots))
