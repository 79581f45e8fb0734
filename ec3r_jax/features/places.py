"""The classic place embedding: descriptors pooled by hash, with no vocabulary to load."""

from functools import cache

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh
from scipy.sparse import csc_array

HASH_BITS = 8
WIDTH = 32


def hashed_place(descriptors: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " e"]:
    """A unit vector whose cosine with another's grows with the descriptors that they share.

    This is VLAD with random hyperplanes for a vocabulary. Whitening comes first, or else a cell's
    sum would say more about the cell than about the image.
    """
    if not len(descriptors):
        return np.zeros(WIDTH << HASH_BITS, np.float32)
    centred = (descriptors - descriptors.mean(0)).astype(np.float32, copy=False)
    variance, axes = eigh(centred.T @ centred, check_finite=False, driver="evd")
    whitening = axes / np.sqrt(variance + 0.5 * variance.mean() + 1e-9) @ axes.T
    projected = centred @ (whitening @ _directions(len(axes)))
    cell = (projected[:, :HASH_BITS] > 0) @ (1 << np.arange(HASH_BITS))
    columns = np.ones(len(cell), np.float32), cell, np.arange(len(cell) + 1)
    pooled = csc_array(columns, (1 << HASH_BITS, len(cell))) @ projected[:, HASH_BITS:]
    pooled /= np.linalg.norm(pooled, axis=1, keepdims=True) + 1e-9
    return pooled.ravel() / (np.linalg.norm(pooled) + 1e-9)


@cache
def _directions(length: int) -> np.ndarray:
    draws = np.random.default_rng(0).normal(size=(length, HASH_BITS + WIDTH))
    return np.linalg.qr(draws)[0].astype(np.float32)
