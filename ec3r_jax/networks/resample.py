"""Resizing and sampling under PyTorch's conventions, which `jax.image` does not share."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Kernel = Literal["linear", "cubic"]


def _taps(fraction: Any, kernel: Kernel) -> dict[int, Any]:
    """The weight of each neighbour, by its offset from the one at or before the position."""
    if kernel == "linear":
        return {0: 1 - fraction, 1: fraction}
    a, t, s = -0.75, fraction, 1 - fraction  # Keys' cubic convolution
    return {
        -1: a * t * s * s,
        0: ((a + 2) * t - (a + 3)) * t * t + 1,
        1: ((a + 2) * s - (a + 3)) * s * s + 1,
        2: a * s * t * t,
    }


def _resize_axis(x: Array, axis: int, size: int, kernel: Kernel, align_corners: bool) -> Array:
    length = x.shape[axis]
    if size == length:
        return x
    if align_corners:
        source = np.linspace(0, length - 1, size)
    else:
        source = (np.arange(size) + 0.5) * length / size - 0.5
    before = np.floor(source).astype(np.int32)
    shape = [size if i == axis else 1 for i in range(x.ndim)]
    terms = [
        jnp.take(x, np.clip(before + offset, 0, length - 1), axis, mode="clip")
        * weight.reshape(shape).astype(x.dtype)
        for offset, weight in _taps(source - before, kernel).items()
    ]
    return sum(terms[1:], terms[0])


def resize(
    x: Float[Array, "h w *c"],
    size: tuple[int, ...],
    kernel: Kernel = "linear",
    align_corners: bool = False,
) -> Float[Array, "h2 w2 *c"]:
    """Resizes to `size` (rows, columns) without antialiasing, repeating the border."""
    x = _resize_axis(x, 1, size[1], kernel, align_corners)
    return _resize_axis(x, 0, size[0], kernel, align_corners)


def sample(
    x: Float[Array, "h w c"], xy: Float[Array, "k 2"], kernel: Kernel = "linear"
) -> Float[Array, "k c"]:
    """Values between the pixels, whose centres are at integers. Outside the map is zero."""
    height, width, channels = x.shape
    flat = x.reshape(-1, channels)
    before = jnp.floor(xy)
    fraction, corner = xy - before, before.astype(jnp.int32)
    total = jnp.zeros((len(xy), channels), x.dtype)
    for down, row_weight in _taps(fraction[:, 1], kernel).items():
        for right, column_weight in _taps(fraction[:, 0], kernel).items():
            row, column = corner[:, 1] + down, corner[:, 0] + right
            inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
            values = jnp.take(flat, row * width + column, axis=0, mode="clip")
            total += jnp.where(inside, row_weight * column_weight, 0)[:, None] * values
    return total
