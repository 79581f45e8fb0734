"""Where compiled programs are kept from one process to the next."""

from ec3r_jax.user_cache import user_cache


def keep_compiled_programs() -> None:
    """Turns on JAX's persistent cache, in the user's cache folder unless JAX was told another."""
    import jax

    from ec3r_jax import program_cache

    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(user_cache() / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    program_cache.open_in(jax.config.values["jax_compilation_cache_dir"])
