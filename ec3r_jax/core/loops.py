"""Sections III-D and III-E at a fixed shape: retrieval, verification and the graph's new edge."""

import jax.numpy as jnp
from jaxtyping import Array

from ec3r_jax.core.clips import Clip
from ec3r_jax.core.graph import Constraint
from ec3r_jax.core.keyframes import Keyframes, Links, with_rows
from ec3r_jax.core.registration import register_link
from ec3r_jax.core.updates import State, loop_update
from ec3r_jax.core.verification import RECENT, verified
from ec3r_jax.runtime.control import repeated, when
from ec3r_jax.runtime.trees import row_of
from ec3r_jax.settings import Params


def with_loops(
    params: Params,
    clip: Clip,
    state: State,
    keyframes: Keyframes,
    links: Links,
    start: Array,
    stop: Array,
) -> tuple[State, Links]:
    """Each keyframe of this range is verified against the earlier one that looks most like it.

    The link with the most inliers becomes an edge. If the graph refuses that, all are dropped.
    """
    every = jnp.arange(len(keyframes.frame))
    places = clip.place(keyframes.frame.clip(0))

    def linked(offset: Array, links: Links) -> Links:
        index = start + offset
        is_distant = (every < index - RECENT) | (every < keyframes.stretch[index])
        similarity = jnp.where(is_distant, places @ places[index], -1)
        earlier = similarity.argmax()

        def tried(links: Links) -> Links:
            new, old = (
                (row_of(keyframes.held.points, i), clip.descriptors_of(keyframes.frame[i]))
                for i in (index, earlier)
            )
            found = verified(params, state.tracker.key, *new, *old, clip.size)
            evidence = jnp.stack([found.ratio, found.inliers.sum(), similarity[earlier]])
            return with_rows(links, index, Links(earlier, *found[1:4], evidence), found.accepted)

        return when(similarity[earlier] > params.local_similarity, tried, links)

    links = repeated(stop - start, linked, links)
    is_fresh = (every >= start) & (links.earlier >= 0)
    best = jnp.argmax(is_fresh * links.evidence[:, 1])

    def closed(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, info = loop_update(params, carry[0], _edge(params, keyframes, best, links))
        return state, jnp.where(is_fresh & ~info.accepted, -1, carry[1])

    state, earlier = when(is_fresh.any(), closed, (state, links.earlier))
    return state, links._replace(earlier=earlier)


def _edge(params: Params, keyframes: Keyframes, index: Array, links: Links) -> Constraint:
    link = row_of(links, index)
    new, old = row_of(keyframes, index), row_of(keyframes, link.earlier)
    found = register_link(params, old.held, new.held.owner_from_camera, link.new_from_old)
    root = params.loop_weight**0.5 * found.root_information
    return Constraint(jnp.stack([old.node, new.node]), found.old_from_new, root)
