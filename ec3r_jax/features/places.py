"""The classic place embedding: descriptors pooled by hash, with no vocabulary to load."""

from functools import cache

import numpy as np
from jaxtyping import Float

HASH_BITS = 8
WIDTH = 32


def hashed_place(descriptors: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " e"]:
    """A unit vector whose cosine with another's grows with the descriptors that they share.

    Random hyperplanes stand in for the vocabulary of VLAD. Each cell sums its descriptors, less
    their part along the hyperplanes' normals, which all that fall in the cell would share.
    """
    centred = (descriptors - descriptors.mean(0)) @ _axes(descriptors.shape[1])
    cell = (centred[:, :HASH_BITS] > 0) @ (1 << np.arange(HASH_BITS))
    pooled = np.zeros((1 << HASH_BITS, WIDTH), np.float32)
    np.add.at(pooled, cell, centred[:, HASH_BITS:])
    pooled /= np.linalg.norm(pooled, axis=1, keepdims=True) + 1e-9
    return pooled.ravel() / (np.linalg.norm(pooled) + 1e-9)


@cache
def _axes(length: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).normal(size=(length, HASH_BITS + WIDTH)))[0]
