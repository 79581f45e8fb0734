"""Section III-D: retrieval of earlier keyframes that look like a given one."""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from ec3r_jax.settings import Params
from ec3r_jax.slam.graph import Graph
from ec3r_jax.slam.keyframes import Store

STRIDE = 5


def sparse_similarity(
    params: Params, place: Float[np.ndarray, " e"], others: list[Float[np.ndarray, " e"]]
) -> Float[np.ndarray, " n"]:
    """One row of the similarity matrix: every fifth entry, and the neighbours of those that pass.

    The entries that were not computed are minus infinity.
    """
    row = np.full(len(others), -np.inf)
    for centre in range(0, len(others), STRIDE):
        if place @ others[centre] > params.global_similarity:
            for i in range(max(centre - STRIDE + 1, 0), min(centre + STRIDE, len(others))):
                row[i] = place @ others[i]
    return row


def global_candidates(
    params: Params, store: Store, keyframes: list[int], among: list[int], count: int
) -> list[tuple[int, int]]:
    """The most similar pairs of one of `keyframes` and one of `among`, best first."""
    places = [store[i].place for i in among]
    matrix = np.stack([sparse_similarity(params, store[i].place, places) for i in keyframes])
    best = np.unravel_index(np.argsort(-matrix, axis=None, kind="stable")[:count], matrix.shape)
    pairs = zip(*best, strict=True)
    return [(keyframes[r], among[c]) for r, c in pairs if matrix[r, c] > params.local_similarity]


def distant_keyframes(store: Store, graph: Graph, keyframe: int, near: int) -> list[int]:
    """The mapped keyframes to which a loop would be news: over `near` edges away, or cut off."""
    nodes, ends = len(graph.segment), np.asarray(graph.edges.ends)
    edges = csr_array((np.ones(len(ends)), tuple(ends.T)), (nodes, nodes))
    hops = shortest_path(edges, directed=False, unweighted=True, indices=store[keyframe].node)
    return [i for i, k in enumerate(store.keyframes) if k.role == "mapped" and hops[k.node] > near]
