"""Pytrees whose leaves share a first axis."""

from typing import Any

import jax
import numpy as np


def stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def row_of(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def padded(rows: list[Any], room: int) -> Any:
    """Stacked, with the last repeated: real values keep the gradients of padding finite."""
    return row_of(stacked(rows), np.minimum(np.arange(room), len(rows) - 1))
