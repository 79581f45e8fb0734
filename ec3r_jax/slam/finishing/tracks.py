"""From keyframes' tracks and links to the observations of one problem."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ec3r_jax.slam.mapping.keyframes import Keyframe, Link
from ec3r_jax.slam.mapping.landmarks import observe
from ec3r_jax.solvers.tiling import Observations

PIECE = 10
OVERLAP = 4
"""A long track is cut into pieces of PIECE + OVERLAP keyframes, so that each fits in a tile."""
LINK_REACH = 3


class Tracks(NamedTuple):
    """A cell is a position in the flattened `track`."""

    track: Int[np.ndarray, "n k"]
    pixels: Float[np.ndarray, "n k 2"]

    @staticmethod
    def of(keyframes: Sequence[Keyframe]) -> "Tracks":
        points = [keyframe.points for keyframe in keyframes]
        return Tracks(np.stack([p.track for p in points]), np.stack([p.pixels for p in points]))

    def only(self, kept: np.ndarray) -> "Tracks":
        return self._replace(track=np.where(kept, self.track, -1))

    def pieces(self) -> tuple[Observations, Int[np.ndarray, " o"]]:
        """One landmark for each piece of a track, and the cell of each observation."""
        cell = np.flatnonzero(self.track >= 0)
        cell = cell[np.argsort(self.track.flat[cell], kind="stable")]
        _, first, index = np.unique(self.track.flat[cell], return_index=True, return_inverse=True)
        piece, age = np.divmod(np.arange(len(cell)) - first[index], PIECE)
        name = index * len(self.track) + piece
        again = (piece > 0) & (age < OVERLAP)
        return self._observed(np.r_[name, name[again] - 1], np.r_[cell, cell[again]])

    def around(self, link: Link) -> Observations:
        """A link's matches, in the keyframes around both its ends."""
        track, names, cells = self.track, [], []
        for end, slots in ((link.keyframe, link.slots), (link.earlier, link.earlier_slots)):
            frames = np.arange(max(end - LINK_REACH, 0), min(end + LINK_REACH + 1, len(track)))
            wanted = track[end, slots]
            row, match = np.nonzero((track[frames][:, slots] == wanted) & (wanted >= 0))
            names.append(match)
            cells.append(frames[row] * track.shape[1] + slots[match])
        return self._observed(np.concatenate(names), np.concatenate(cells))[0]

    def _observed(self, name: np.ndarray, cell: np.ndarray) -> tuple[Observations, np.ndarray]:
        seen, rows = observe(name, cell // self.track.shape[1], self.pixels.reshape(-1, 2)[cell])
        return seen, cell[rows]


def end_to_end(parts: Sequence[Observations]) -> Observations:
    """With each part's landmarks numbered after those of the parts before it."""
    firsts = np.cumsum([0, *(part.landmark.max(initial=-1) + 1 for part in parts)])
    moved = (p._replace(landmark=p.landmark + n) for p, n in zip(parts, firsts, strict=False))
    return Observations(*map(np.concatenate, zip(*moved, strict=True)))
