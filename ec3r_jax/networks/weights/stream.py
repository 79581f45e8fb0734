"""A model's weights as a stream, from an official checkpoint and into a Flax module."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.typing import DTypeLike

from ec3r_jax.errors import Ec3rError
from ec3r_jax.networks.weights import mapping
from ec3r_jax.networks.weights.architectures import ARCHITECTURES, Sizes
from ec3r_jax.networks.weights.formats import open_checkpoint

# The backbones' matrices. Norms, biases and all the heads stay in float32.
REDUCED_PRECISION = re.compile(r".*blocks\.\w+\.kernel")


class WeightStream(NamedTuple):
    """Named weights in our layout, each read when its turn comes."""

    architecture: str
    sizes: Sizes
    weights: Iterable[tuple[str, np.ndarray]]


def skeleton(architecture: str, sizes: Sizes) -> tuple[dict[str, mapping.Shape], Any]:
    """The shape of each weight and the model's tree structure, with nothing allocated."""
    model = jax.eval_shape(lambda: ARCHITECTURES[architecture].build(sizes, nnx.Rngs(0)))
    leaves, structure = jax.tree.flatten_with_path(model)
    # The last step of a path leads from a variable to its array.
    names = [jax.tree_util.keystr(path[:-1], simple=True, separator=".") for path, _ in leaves]
    return {name: leaf.shape for name, (_, leaf) in zip(names, leaves, strict=True)}, structure


@contextlib.contextmanager
def read_official(architecture: str, checkpoint: Path) -> Iterator[WeightStream]:
    """Checks every key and shape of an official checkpoint before any tensor is read."""
    spec = ARCHITECTURES[architecture]
    with open_checkpoint(checkpoint) as found:
        tensors = {spec.aliases.get(key, key): tensor for key, tensor in found.items()}
        sizes = spec.measure({key: tensor.shape for key, tensor in tensors.items()}, checkpoint)
        shapes, _ = skeleton(architecture, sizes)
        expected = mapping.official_shapes(spec.table, shapes)
        mapping.check(f"{checkpoint} does not fit {architecture}", tensors, expected, spec.unused)
        weights = (
            (name, mapping.read_weight(tensors, spec.table[name], shape))
            for name, shape in shapes.items()
        )
        yield WeightStream(architecture, sizes, weights)


def assemble(stream: WeightStream, dtype: DTypeLike) -> Any:
    """The model on the default device, with its backbone's matrices in `dtype`."""
    shapes, structure = skeleton(stream.architecture, stream.sizes)
    arrays = {}
    for name, weight in stream.weights:
        stored = dtype if REDUCED_PRECISION.fullmatch(name) else jnp.float32
        arrays[name] = jax.device_put(weight.astype(stored, copy=False)).block_until_ready()
    if {name: array.shape for name, array in arrays.items()} != shapes:
        raise Ec3rError(f"the converted weights do not fit {stream.architecture}: convert again")
    return jax.tree.unflatten(structure, [arrays[name] for name in shapes])
