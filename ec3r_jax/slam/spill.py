"""A file that only grows, to which bulky arrays spill so that memory stays flat."""

import os
import tempfile
import threading
import weakref
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ec3r_jax.arrays import Lazy
from ec3r_jax.errors import Ec3rError

SMALL = 1024
"""`keep_all` leaves an array of fewer bytes in memory."""


@dataclass(frozen=True, eq=False)
class Spilled(Lazy):
    dtype: np.dtype
    offset: int


class SpillFile:
    """Threads may share one. Without a path it is a temporary file, which goes with its arrays."""

    def __init__(self, path: Path | None = None, size: int = 0) -> None:
        """Whatever the file holds beyond `size` bytes is cut off."""
        self.size, self._lock = size, threading.Lock()
        self._place = path.parent if path else f"{tempfile.gettempdir()} (TMPDIR names another)"
        self._file: Any = path.open("a+b", 0) if path else tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._file.truncate(size)

    def keep(self, array: np.ndarray) -> Spilled:
        rest = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        with self._lock:
            offset, self.size = self.size, self.size + len(rest)
            try:
                self._file.seek(offset)
                while len(rest):
                    rest = rest[self._file.write(rest) :]
            except OSError as error:
                raise Ec3rError(
                    f"cannot store keyframes in {self._place}: {error.strerror}"
                ) from error
        return self.at(offset, array.shape, array.dtype)

    def keep_all(self, tree: Any) -> Any:
        """The pytree with its NumPy arrays shelved. `fetched` brings them back."""

        def is_bulky(leaf: Any) -> bool:
            return type(leaf) is np.ndarray and leaf.nbytes >= SMALL and not leaf.dtype.hasobject

        return jax.tree.map(lambda leaf: self.keep(leaf) if is_bulky(leaf) else leaf, tree)

    def at(self, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Spilled:
        return Spilled(shape, partial(self._read, offset, shape, dtype), dtype, offset)

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def _read(self, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        array = np.empty(shape, dtype)
        with self._lock:
            self._file.seek(offset)
            if self._file.readinto(array.reshape(-1).view(np.uint8)) != array.nbytes:
                raise Ec3rError(f"the file of keyframes in {self._place} has been cut short")
        return array


def fetched(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, Lazy) else leaf, tree)
