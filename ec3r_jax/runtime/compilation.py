"""`jax.jit`, with full precision, exact repeats, and options that suit many small operations."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from ec3r_jax.runtime import program_cache

P = ParamSpec("P")
R = TypeVar("R")
Work = Literal["solver", "whole", "small", "images", "rare"]

with ThreadPoolExecutor(1) as _pool:  # A new thread is inside no transformation.
    _UNTRACED = _pool.submit(get_opaque_trace_state).result()


_LEVEL, _LIBRARY = "xla_backend_optimization_level", "xla_cpu_experimental_ynn_fusion_type"
_EMITTERS, _SKIPPED = "xla_cpu_use_fusion_emitters", "xla_disable_hlo_passes"
_PRODUCTS = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
_ALWAYS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # A GPU would otherwise add up a scatter in any order, and choose its kernels by timing them.
    "xla_gpu_deterministic_ops": True,
    # One module compiles and loads in less time than many.
    "xla_cpu_parallel_codegen_split_count": 1,
    # Waking a thread costs more than these operations take, so none is split between threads.
    "xla_cpu_multi_thread_eigen": False,
    _SKIPPED: "cpu-parallel-task-assigner",
}
_OPTIONS: dict[Work, dict[str, Any]] = {
    # The older emitters compile and run the solvers in half the time. The library is good at
    # matrix products, and takes several times as long over a sum.
    "solver": {_EMITTERS: False, _LIBRARY: _PRODUCTS},
    # A whole run compiles in two thirds of that time so, and takes about a tenth longer.
    "whole": {_EMITTERS: False, _LEVEL: 1},
    # The library of matrix products would wake a thread for each small one, and a short sum is
    # quickest in one loop.
    "small": {
        _EMITTERS: False,
        _LEVEL: 1,
        _LIBRARY: "",
        _SKIPPED: _ALWAYS[_SKIPPED] + ",tree_reduction_rewriter",
    },
    # The older emitters leave a long expression unvectorised.
    "images": {_EMITTERS: True, _LEVEL: 1, _LIBRARY: ""},
    # This compiles five times faster, and runs three times slower.
    "rare": {_EMITTERS: False, _LEVEL: 0},
}


def compiler_options(work: Work = "solver") -> dict[str, Any]:
    return {name: value for name, value in (_ALWAYS | _OPTIONS[work]).items() if name in _usable()}


@functools.cache
def _usable() -> set[str]:
    names = {*known_options(_ALWAYS | _OPTIONS["whole"] | _OPTIONS["solver"])}
    return names if jax.default_backend() == "cpu" else names - {_LEVEL, _SKIPPED}


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those that this version of XLA has. They come and go between its releases."""

    def compiles(some: dict[str, Any]) -> bool:
        try:
            jax.jit(jnp.negative).lower(0.0).compile(dict(some))
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if compiles(options):
        return options
    return {name: value for name, value in options.items() if compiles({name: value})}


def precise(function: Callable[P, R]) -> Callable[P, R]:
    """With float32 products in full, where a GPU or a TPU would shorten their mantissas.

    This does not reach the rule of a custom derivative, which JAX traces later.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return call


def is_outermost() -> bool:
    return bool(get_opaque_trace_state() == _UNTRACED)


def jit(
    function: Callable[P, R], static: tuple[str, ...] = (), work: Work = "solver"
) -> Callable[P, R]:
    """Compiles `function`. Inside another transformation, JAX allows it no options of its own."""
    function = precise(function)
    nested = jax.jit(function, static_argnames=static)

    @functools.cache
    def outermost() -> Any:
        return jax.jit(function, static_argnames=static, compiler_options=compiler_options(work))

    @functools.cache
    def cached(device: jax.Device) -> Any:
        # A stored program's results are tied to their device, and fresh arrays are not. Unless the
        # device is named, each mixture of the two is compiled apart.
        here = jax.sharding.make_single_device_sharding(device)
        traced = program_cache.cached(function)
        return jax.jit(traced, in_shardings=here, compiler_options=compiler_options(work))

    @precise  # JAX traces again for each precision that it is called under.
    def compiled(*args: Any, **kwargs: Any) -> R:
        if static or not program_cache.is_open():
            return outermost()(*args, **kwargs)
        return cached(_device())(args, kwargs)

    first, has_run = threading.Lock(), threading.Event()

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if not is_outermost():
            return nested(*args, **kwargs)
        if not has_run.is_set():
            with first:  # Threads that came at once would each compile it.
                if not has_run.is_set():
                    found = compiled(*args, **kwargs)
                    has_run.set()
                    return found
        return compiled(*args, **kwargs)

    return call


def jit_images(function: Callable[P, R]) -> Callable[P, R]:
    return jit(function, work="images")


def jit_small(function: Callable[P, R]) -> Callable[P, R]:
    return jit(function, work="small")


def jit_rare(function: Callable[P, R]) -> Callable[P, R]:
    return jit(function, work="rare")


def stored(x: jax.Array) -> jax.Array:
    """`x`, computed once. On a CPU, only a branch stops XLA from redoing it in each consumer."""
    spoilt = functools.partial(jnp.full_like, fill_value=jnp.nan)
    return jax.lax.cond(jnp.isnan(x.ravel()[0]), spoilt, lambda same: same, x)


def _device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
