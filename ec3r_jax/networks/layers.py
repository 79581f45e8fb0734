"""Layers with weights. Feature maps are single images, with channels last.

A product runs in its kernel's type and accumulates in float32 at least, so casting a kernel to
bfloat16 is all that mixed precision takes.
"""

import math

import jax
import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike
from jaxtyping import Array, Float

# Without this, accelerators multiply float32 operands with a shortened mantissa.
PRECISION = jax.lax.Precision.HIGHEST


def accumulator(dtype: DTypeLike) -> DTypeLike:
    """The type in which products of `dtype` are summed."""
    return jnp.float64 if dtype == jnp.float64 else jnp.float32


def per_channel(vector: nnx.Variable | Float[Array, " c"], like: Array) -> Array:
    """`vector` repeated along the leading axes of `like`."""
    return jnp.broadcast_to(vector[...], like.shape)


def random_kernel(shape: tuple[int, ...], rngs: nnx.Rngs) -> nnx.Param:
    """A kernel that keeps its input's variance; the last axis is the output."""
    return nnx.Param(jax.random.normal(rngs.params(), shape) / math.sqrt(math.prod(shape[:-1])))


def random_tokens(shape: tuple[int, ...], rngs: nnx.Rngs) -> nnx.Param:
    """Small learned vectors."""
    return nnx.Param(0.02 * jax.random.normal(rngs.params(), shape))


def project(x: Float[Array, "*n i"], kernel: Float[Array, "i o"]) -> Float[Array, "*n o"]:
    """A matrix product in the kernel's type."""
    rows = x.reshape(-1, x.shape[-1]).astype(kernel.dtype)
    y = jnp.dot(rows, kernel, precision=PRECISION, preferred_element_type=accumulator(kernel.dtype))
    return y.reshape(*x.shape[:-1], -1)


def convolve(
    x: Float[Array, "h w i"], kernel: Float[Array, "kh kw i o"], stride: tuple[int, int]
) -> Float[Array, "h2 w2 o"]:
    """A 1x1 convolution, or a larger one with one pixel of zeros on every side."""
    if kernel.shape[:2] == (1, 1):
        return project(x, kernel[0, 0])
    return jax.lax.conv_general_dilated(
        x[None].astype(kernel.dtype),
        kernel,
        stride,
        [(1, 1), (1, 1)],
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        precision=PRECISION,
    )[0]


def to_cells(x: Float[Array, "h w c"], size: int) -> Float[Array, "rows columns size*size*c"]:
    """Moves each square of pixels into the channels, in row-major order."""
    rows, columns = x.shape[0] // size, x.shape[1] // size
    return x.reshape(rows, size, columns, -1).swapaxes(1, 2).reshape(rows, columns, -1)


def from_cells(x: Float[Array, "rows columns n"], size: int) -> Float[Array, "h w c"]:
    """The inverse of `to_cells`."""
    rows, columns = x.shape[:2]
    return (
        x.reshape(rows, columns, size, -1).swapaxes(1, 2).reshape(rows * size, columns * size, -1)
    )


def standardise(x: Float[Array, "*n c"], epsilon: float) -> Float[Array, "*n c"]:
    """Zero mean and unit variance over the last axis."""
    centred = x - x.mean(-1, keepdims=True)
    return centred * jax.lax.rsqrt((centred**2).mean(-1, keepdims=True) + epsilon)


def unit_length(x: Float[Array, "*n c"]) -> Float[Array, "*n c"]:
    """Scales along the last axis. Zero stays zero, with a finite gradient."""
    squared = (x**2).sum(-1, keepdims=True)
    return x * jax.lax.rsqrt(jnp.where(squared > 1e-24, squared, 1.0))


class Linear(nnx.Module):
    """An affine map of the last axis."""

    def __init__(self, inputs: int, outputs: int, rngs: nnx.Rngs) -> None:
        self.kernel = random_kernel((inputs, outputs), rngs)
        self.bias = nnx.Param(jnp.zeros(outputs))

    def __call__(self, x: Float[Array, "*n i"]) -> Float[Array, "*n o"]:
        y = project(x, self.kernel[...])
        return y + per_channel(self.bias, y)


class LayerNorm(nnx.Module):
    """Standardises the last axis, then scales and shifts it."""

    def __init__(self, width: int, epsilon: float) -> None:
        self.scale = nnx.Param(jnp.ones(width))
        self.bias = nnx.Param(jnp.zeros(width))
        self.epsilon = epsilon

    def __call__(self, x: Float[Array, "*n c"]) -> Float[Array, "*n c"]:
        return standardise(x, self.epsilon) * per_channel(self.scale, x) + per_channel(self.bias, x)


class Conv(nnx.Module):
    """A 1x1 or 3x3 convolution."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        size: int,
        rngs: nnx.Rngs,
        stride: int = 1,
        bias: bool = True,
    ) -> None:
        self.kernel = random_kernel((size, size, inputs, outputs), rngs)
        self.bias = nnx.Param(jnp.zeros(outputs)) if bias else None
        self.stride = stride

    def __call__(self, x: Float[Array, "h w i"]) -> Float[Array, "h2 w2 o"]:
        y = convolve(x, self.kernel[...], (self.stride, self.stride))
        return y if self.bias is None else y + per_channel(self.bias, y)


class PatchEmbedding(nnx.Module):
    """A convolution whose stride is its size."""

    def __init__(self, size: int, width: int, rngs: nnx.Rngs) -> None:
        self.kernel = random_kernel((size, size, 3, width), rngs)
        self.bias = nnx.Param(jnp.zeros(width))

    def __call__(self, image: Float[Array, "h w 3"]) -> Float[Array, "rows columns c"]:
        size, _, _, width = self.kernel.shape
        if image.shape[0] % size or image.shape[1] % size:
            raise ValueError(f"the sides of {image.shape[:2]} are not multiples of {size}")
        y = project(to_cells(image, size), self.kernel[...].reshape(-1, width))
        return y + per_channel(self.bias, y)


class Upsample(nnx.Module):
    """A transposed convolution whose stride is its size; the kernel is (in, row, column, out)."""

    def __init__(self, width: int, size: int, rngs: nnx.Rngs) -> None:
        self.kernel = random_kernel((width, size, size, width), rngs)
        self.bias = nnx.Param(jnp.zeros(width))

    def __call__(self, x: Float[Array, "h w c"]) -> Float[Array, "h2 w2 c"]:
        width, size, _, _ = self.kernel.shape
        y = from_cells(project(x, self.kernel[...].reshape(width, -1)), size)
        return y + per_channel(self.bias, y)
