"""Traced programs on the disk, found by their source and their arguments' shapes.

JAX's own cache finds a compiled program by its traced text, so each process would have to trace it
first. That takes seconds, during which Python can do nothing else. A file holds a serialised
program and the outline of its results in JSON, and reading one runs no Python. Whoever can write
here or to JAX's own cache can still change what is computed.

The key cannot see a function or a constant that was patched in memory, so only the `ec3r` command
opens this cache.
"""

import hashlib
import json
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from ec3r_jax.runtime.outlines import outline, structure_of

STALE_SECONDS = 7 * 24 * 3600
"""The programs of another version of the code are removed after this long without use."""
_CONFIG = ("jax_enable_x64", "jax_threefry_partitionable")
_SOURCE = Path(__file__).parents[1]

_folder: Path | None = None


def open_in(cache: str) -> None:
    """Keeps programs under this folder from now on, unless it is remote or read-only."""
    global _folder
    if "://" in cache:
        return
    with suppress(OSError):
        folder = Path(cache) / "traced" / _source_digest()
        folder.mkdir(parents=True, exist_ok=True)
        os.utime(folder)
        _folder = folder
        for other in folder.parent.iterdir():
            if other.stat().st_mtime < time.time() - STALE_SECONDS:
                shutil.rmtree(other)


def is_open() -> bool:
    return _folder is not None


def cached(function: Callable[..., Any]) -> Callable[..., Any]:
    """For `jax.jit` to trace in place of `function`, with packed arguments and no gradient."""
    name = f"{function.__module__}.{function.__qualname__}"

    def call(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        config = jax.default_backend(), [jax.config.values[option] for option in _CONFIG]
        key = repr((structure, [jax.typeof(leaf) for leaf in leaves], config))
        # A function among the arguments shows as an address, and its source is not in the digest.
        if _folder is None or " at 0x" in key or "<" in name or not name.startswith("ec3r_jax."):
            return function(*args, **kwargs)
        path = _folder / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}"
        try:
            program, results = _unpacked(path.read_bytes())
        except Exception:  # Whatever is wrong with the file, tracing replaces it.
            program, results = _traced(function, leaves, structure, path)
        return jax.tree.unflatten(results, program.call(*leaves))

    call.__name__ = function.__name__
    return call


def _traced(
    function: Callable[..., Any], leaves: list[Any], structure: Any, path: Path
) -> tuple[jax.export.Exported, Any]:
    results = []

    def flat(*leaves: Any) -> list[Any]:
        args, kwargs = jax.tree.unflatten(structure, leaves)
        values, tree = jax.tree.flatten(function(*args, **kwargs))
        results.append(tree)
        return values

    program = jax.export.export(jax.jit(flat))(*map(jax.typeof, leaves)).serialize()
    # A file that was edited since this process began may have been imported after the edit.
    is_current = path.parent.name == _source_digest()
    if is_current and (described := outline(results[0])) is not None:
        data = json.dumps(described).encode() + b"\n" + program
        with suppress(OSError):
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(hashlib.sha256(data).digest() + data)
            os.replace(file.name, path)
    # As a later process will read it, so that both find the same program in JAX's cache.
    return jax.export.deserialize(program), results[0]


def _unpacked(data: bytes) -> tuple[jax.export.Exported, Any]:
    if hashlib.sha256(data[32:]).digest() != data[:32]:
        raise ValueError("the file is damaged")
    described, _, program = data[32:].partition(b"\n")
    return jax.export.deserialize(bytearray(program)), structure_of(json.loads(described))


def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(_SOURCE.rglob("*.py")):
        digest.update(path.read_bytes())
    for package in ("jax", "jaxlib", "jaxlie", "numpy"):
        digest.update(metadata.version(package).encode())
    return digest.hexdigest()[:32]
