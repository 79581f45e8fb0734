"""Applies a key table: checks a checkpoint against a model, then reads it weight by weight."""

import collections
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ec3r_jax.errors import Ec3rError
from ec3r_jax.networks.weights.formats import Tensor

Shape = tuple[int, ...]


class Rule(NamedTuple):
    """Where one of our weights is in the official checkpoint."""

    keys: tuple[str, ...]
    """Several are joined along our last axis. `{}` is the number of a layer in a stack."""
    axes: tuple[int, ...] | None = None
    """The transposition from PyTorch's layout to ours."""
    batched: bool = False
    """PyTorch's tensor has a leading axis of length 1."""


Table = dict[str, Rule]


def _pieces(rule: Rule, shape: Shape) -> Iterator[tuple[str, Shape, tuple[int | slice, ...]]]:
    """Each official key of a weight, its shape there, and the part of the weight that it fills."""
    stacked = "{}" in rule.keys[0]
    width = shape[-1] // len(rule.keys)
    ours = (*shape[stacked:-1], width)
    theirs = ours if rule.axes is None else tuple(ours[i] for i in np.argsort(rule.axes))
    for layer in range(shape[0] if stacked else 1):
        for i, key in enumerate(rule.keys):
            part = (*[slice(None)] * (len(ours) - 1), slice(i * width, (i + 1) * width))
            yield key.format(layer), (1,) * rule.batched + theirs, (layer,) * stacked + part


def official_shapes(table: Table, shapes: Mapping[str, Shape]) -> dict[str, Shape]:
    """The official keys, with their shapes, that fill weights of these shapes."""
    return {
        key: theirs
        for name, shape in shapes.items()
        for key, theirs, _ in _pieces(table[name], shape)
    }


def check(
    title: str, tensors: Mapping[str, Tensor], expected: Mapping[str, Shape], unused: str
) -> None:
    """Raises one error for all missing, unknown and misshapen keys; `unused` is a regex."""
    problems = {
        "missing": [key for key in expected if key not in tensors],
        "unknown": [k for k in tensors if k not in expected and not re.fullmatch(unused, k)],
        "misshapen": [
            f"{key} is {tensors[key].shape}, expected {shape}"
            for key, shape in expected.items()
            if key in tensors and tensors[key].shape != shape
        ],
    }
    # The file of another network altogether would fill the screen many times over.
    limit = None if any(key in tensors for key in expected) else 3
    lines = []
    for kind, keys in problems.items():
        if keys:
            listed = _merge_layers(keys)
            lines += [f"{len(keys)} {kind}:", *(f"  {key}" for key in listed[:limit])]
            lines += ["  ..."] if listed[:limit] != listed else []
    if lines:
        raise Ec3rError("\n".join([f"{title}:", *lines]))


def _merge_layers(lines: list[str]) -> list[str]:
    """Writes lines that differ only in their layer's number as one."""
    groups = collections.defaultdict(list)
    for line in lines:
        before, *rest = re.split(r"(?<=\.)(\d+)(?=\.)", line, maxsplit=1)
        groups[before, "".join(rest[1:])].append("".join(rest[:1]))
    return [
        before + (numbers[0] if len(numbers) == 1 else "{" + ",".join(numbers) + "}") + after
        for (before, after), numbers in groups.items()
    ]


def read_weight(tensors: Mapping[str, Tensor], rule: Rule, shape: Shape) -> np.ndarray:
    """One weight in our layout, as float32."""
    # JAX takes over a host buffer without copying it only when it is aligned to 64 bytes.
    buffer = np.empty(math.prod(shape) + 16, np.float32)
    weight = buffer[-buffer.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)
    for key, _, part in _pieces(rule, shape):
        tensor = tensors[key].read().astype(np.float32, copy=False)
        if not np.isfinite(tensor).all():
            raise Ec3rError(f"the checkpoint's {key} holds values that are not finite")
        tensor = tensor[0] if rule.batched else tensor
        weight[part] = tensor if rule.axes is None else tensor.transpose(rule.axes)
    return weight
