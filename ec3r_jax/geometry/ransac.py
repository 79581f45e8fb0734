"""RANSAC with a fixed number of hypotheses, all fitted and scored at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Consensus(NamedTuple):
    model: Array
    inliers: Bool[Array, " n"]


def sample(key: Array, weights: Float[Array, " n"], hypotheses: int, size: int) -> Array:
    """Indices drawn in proportion to `weights`. A sample with a repeat merely scores badly."""
    total = jnp.cumsum(weights)
    draws = jax.random.uniform(key, (hypotheses, size), total.dtype) * total[-1]
    return jnp.minimum(jnp.searchsorted(total, draws, side="right"), len(weights) - 1)


def distinct(key: Array, valid: Bool[Array, " n"], hypotheses: int, size: int) -> Array:
    """Valid indices without repeats, by Floyd's method. Nine in ten draws of 8 from 15 have one."""
    total, places = jnp.cumsum(valid), jnp.arange(size)
    lasts = total[-1] - size + places
    draws = (jax.random.uniform(key, (hypotheses, size)) * (lasts[None] + 1)).astype(lasts.dtype)

    def settle(place: Array, ranks: Array) -> Array:
        taken = jnp.any((ranks == ranks[:, place, None]) & (places < place)[None], 1)
        return ranks.at[:, place].set(jnp.where(taken, lasts[place], ranks[:, place]))

    ranks = jax.lax.fori_loop(1, size, settle, draws)
    return jnp.minimum(jnp.searchsorted(total, ranks, side="right"), len(valid) - 1)


def best_model(
    models: Array,
    squared_error: Callable[[Array], Float[Array, " n"]],
    valid: Bool[Array, " n"],
    threshold: Array | float,
) -> Consensus:
    """The model with the least truncated squared error (MSAC). A NaN counts as an outlier."""
    limit = threshold**2

    def cost(model: Array) -> Array:
        error = squared_error(model)
        return jnp.sum(jnp.where(valid & (error < limit), error, limit))

    finite = jnp.isfinite(models).reshape(len(models), -1).all(1)
    model = jnp.nan_to_num(models[jnp.argmin(jnp.where(finite, jax.vmap(cost)(models), jnp.inf))])
    return Consensus(model, valid & (squared_error(model) < limit))


def linear_ransac(
    samples: Int[Array, "h s"],
    fit: Callable[[Float[Array, " n"]], Array],
    fit_sample: Callable[[Int[Array, " s"]], Array],
    squared_error: Callable[[Array], Float[Array, " n"]],
    valid: Bool[Array, " n"],
    threshold: Array | float,
) -> Consensus:
    """The best of the samples' models, fitted again to its inliers for as long as that helps."""

    def improve(_: int, best: Consensus) -> Consensus:
        models = jnp.stack([best.model, fit(best.inliers.astype(best.model.dtype))])
        return best_model(models, squared_error, valid, threshold)

    start = best_model(jax.vmap(fit_sample)(samples), squared_error, valid, threshold)
    return jax.lax.fori_loop(0, 3, improve, start)
