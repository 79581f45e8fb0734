"""The classic place embedding: descriptors pooled by hash, with no vocabulary to load."""

from functools import cache

import numpy as np
from jaxtyping import Float

HASH_BITS = 8
WIDTH = 32


def hashed_place(descriptors: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " e"]:
    """A unit vector whose cosine with another's grows with the descriptors that they share.

    This is VLAD with random hyperplanes for a vocabulary. Whitening comes first, or else a cell's
    sum would say more about the cell than about the image.
    """
    centred = descriptors - descriptors.mean(0)
    variance, axes = np.linalg.eigh(centred.T @ centred)
    whitening = axes / np.sqrt(variance + 0.5 * variance.mean() + 1e-9) @ axes.T
    projected = centred @ (whitening @ _directions(len(axes)))
    cell = (projected[:, :HASH_BITS] > 0) @ (1 << np.arange(HASH_BITS))
    pooled = np.zeros((1 << HASH_BITS, WIDTH), np.float32)
    np.add.at(pooled, cell, projected[:, HASH_BITS:])
    pooled /= np.linalg.norm(pooled, axis=1, keepdims=True) + 1e-9
    return pooled.ravel() / (np.linalg.norm(pooled) + 1e-9)


@cache
def _directions(length: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).normal(size=(length, HASH_BITS + WIDTH)))[0]
