"""Loops and branches that are Python's on the host, and JAX's inside a trace.

A function that is written with them serves both. On the host it calls small compiled programs,
which other callers share, and skips for free what is not needed.
"""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from ec3r_jax.runtime.arrays import AnyArray
from ec3r_jax.runtime.compilation import is_outermost, jit
from ec3r_jax.runtime.threads import in_threads
from ec3r_jax.runtime.trees import row_of, stacked

T = TypeVar("T")


def repeated(count: AnyArray, body: Callable[[Any, T], T], carry: T) -> T:
    """Folds `body(index, carry)` over a range."""
    if not is_outermost():
        return jax.lax.fori_loop(0, jnp.asarray(count, jnp.int32), body, carry)
    for index in range(int(count)):
        carry = body(index, carry)
    return carry


def when(condition: AnyArray, change: Callable[[T], T], value: T) -> T:
    """Unlike a `cond`, it costs nothing under `vmap` while no lane meets the condition."""
    return repeated(condition, lambda _, same: change(same), value)


@jax.custom_batching.custom_vmap
def most_of_lanes(count: AnyArray) -> AnyArray:
    """A loop whose count differs between lanes would copy all that it carries at every turn."""
    return count


@most_of_lanes.def_vmap
def _(lanes: int, batched: list[bool], count: AnyArray) -> tuple[AnyArray, bool]:
    return most_of_lanes(count.max(0) if batched[0] else count), False


def on_host(tree: T) -> T:
    """As NumPy's arrays, unless it is being traced."""
    return jax.device_get(tree) if is_outermost() else tree


def in_lanes(function: Callable[..., T]) -> Callable[..., T]:
    """On a CPU, `vmap` of it runs each lane by itself: on threads, or under `jit` in turn.

    Lanes in lockstep would each wait for the slowest at every loop. On an accelerator that pays,
    and they are one program. It has no derivative.
    """
    batchable = jax.custom_batching.custom_vmap(function)

    @cache
    def in_lockstep(structure: Any, batched: tuple[bool, ...]) -> Callable[..., T]:
        axes = jax.tree.unflatten(structure, [0 if is_batched else None for is_batched in batched])
        return jit(jax.vmap(function, axes), work="whole")

    @batchable.def_vmap
    def by_lane(lanes: int, batched: list[Any], *arguments: Any) -> tuple[T, Any]:
        def lane(arguments: tuple[Any, ...], index: Any) -> T:
            own = jax.tree.map(lambda b, x: row_of(x, index) if b else x, (*batched,), arguments)
            return call(*own)

        if jax.default_backend() != "cpu":
            flags, structure = jax.tree.flatten((*batched,))
            found = in_lockstep(structure, (*flags,))(*arguments)
        elif is_outermost():
            one = partial(lane, jax.device_get(arguments))
            first = one(0)  # It compiles, which the others would each do again.
            found = jax.device_put(stacked([first, *in_threads(one, range(1, lanes))]))
        else:
            found = jax.lax.map(
                partial(lane, jax.tree.map(jnp.asarray, arguments)), jnp.arange(lanes)
            )
        return found, jax.tree.map(lambda _: True, found)

    @wraps(function)
    def call(*arguments: Any) -> T:
        return (function if is_outermost() else batchable)(*arguments)

    return call
