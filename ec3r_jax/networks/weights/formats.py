"""Reads `.pt` and `.safetensors` files one tensor at a time, without PyTorch."""

import collections
import contextlib
import functools
import math
import pickle
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import safetensors

from ec3r_jax.errors import Ec3rError

STORAGE_TYPES = {
    "FloatStorage": np.float32,
    "DoubleStorage": np.float64,
    "HalfStorage": np.float16,
    "BFloat16Storage": jnp.bfloat16,
    "LongStorage": np.int64,
    "IntStorage": np.int32,
    "ByteStorage": np.uint8,
    "BoolStorage": np.bool_,
}


class Tensor(NamedTuple):
    """A tensor that is still on disk."""

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]


@contextlib.contextmanager
def open_checkpoint(path: Path) -> Iterator[dict[str, Tensor]]:
    """The tensors of a checkpoint by name. Its content tells the format, not its suffix."""
    try:
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise Ec3rError(f"cannot read the checkpoint {path}: {error.strerror}") from error
    if start.startswith(b"PK\x03\x04"):
        with _reading(path):
            archive = zipfile.ZipFile(path)
        with archive:
            yield _torch_tensors(path, archive)
    elif start[8:9] == b"{":
        yield _safetensors(path)
    elif start.startswith(b"version https://git-lfs"):
        raise Ec3rError(f"{path} is a Git LFS pointer, not the checkpoint: run `git lfs pull`")
    elif start.startswith(b"\x80"):
        raise Ec3rError(
            f"{path} is a bare pickle, as PyTorch wrote before 1.6, and is refused: "
            "save its state dict again as .safetensors"
        )
    else:
        raise Ec3rError(f"{path} is neither a PyTorch nor a safetensors checkpoint")


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except Ec3rError:
        raise
    except Exception as error:  # A malformed pickle can raise almost any type.
        raise Ec3rError(f"the checkpoint {path} is damaged or incomplete: {error}") from error


def _safetensors(path: Path) -> dict[str, Tensor]:
    def read(name: str) -> np.ndarray:
        # A mapping that stayed open would keep every page that was read in this process.
        with _reading(path), safetensors.safe_open(path, "numpy") as file:
            return file.get_tensor(name)

    with _reading(path), safetensors.safe_open(path, "numpy") as file:
        shapes = {name: tuple(file.get_slice(name).get_shape()) for name in list(file.keys())}
    return {name: Tensor(shape, functools.partial(read, name)) for name, shape in shapes.items()}


class _View(NamedTuple):
    """A tensor as its pickle describes it. The offset and the strides count elements."""

    storage: Any
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class _TensorUnpickler(pickle.Unpickler):
    """Builds dictionaries of `_View`s. It imports nothing, whatever the file names."""

    def __init__(self, file: IO[bytes], path: Path) -> None:
        super().__init__(file)
        self.path = path

    def find_class(self, module: str, name: str) -> Any:
        # A pickle can set attributes on what it is handed, so each function is a new one.
        match module, name:
            case "collections", "OrderedDict":
                return collections.OrderedDict
            case "torch._utils", "_rebuild_tensor_v2":
                return lambda *arguments: _View(*arguments[:4])
            case "torch._utils", "_rebuild_parameter":
                return lambda tensor, *_: tensor
            case "torch", _ if name in STORAGE_TYPES:
                return name
        raise Ec3rError(
            f"{self.path} asks for {f'{module}.{name}'!r}, which is not a tensor, and is refused"
        )

    def persistent_load(self, pid: Any) -> tuple[str, str]:
        _, storage_type, key, _device, _count = pid
        return storage_type, key


def _torch_tensors(path: Path, archive: zipfile.ZipFile) -> dict[str, Tensor]:
    names = archive.namelist()
    pickles = [name for name in names if name.endswith("/data.pkl")]
    if len(pickles) != 1:
        raise Ec3rError(f"{path} is a zip archive, but not a PyTorch checkpoint")
    root = pickles[0].removesuffix("data.pkl")

    def read(view: _View) -> np.ndarray:
        storage_type, key = view.storage
        with _reading(path):
            data = archive.read(f"{root}data/{key}")
            storage = np.frombuffer(data, STORAGE_TYPES[storage_type])
            size = storage.itemsize
            strides = [stride * size for stride in view.strides]
            # This constructor, unlike as_strided, refuses a view that leaves a non-empty buffer.
            if math.prod(view.shape) > len(storage):
                raise ValueError("a tensor is larger than its storage")
            return np.ndarray(view.shape, storage.dtype, data, view.offset * size, strides)

    with _reading(path):
        if f"{root}byteorder" in names and archive.read(f"{root}byteorder") != b"little":
            raise Ec3rError(f"{path} was saved on a big-endian machine, which is not supported")
        with archive.open(pickles[0]) as file:
            state = _TensorUnpickler(file, path).load()
        for wrapper in ("state_dict", "model"):
            if isinstance(state, dict) and isinstance(state.get(wrapper), dict):
                state = state[wrapper]
        if not isinstance(state, dict) or not all(isinstance(v, _View) for v in state.values()):
            raise Ec3rError(f"{path} holds something other than named tensors")
        return {
            str(name): Tensor(tuple(map(int, view.shape)), functools.partial(read, view))
            for name, view in state.items()
        }
