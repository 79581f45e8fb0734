"""The transformer block that DINOv2, VGGT and Fast3R share, and stacks of it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float, Int

from ec3r_jax.networks.layers import PRECISION, LayerNorm, Linear, accumulator, per_channel

HEAD_SIZE = 64
# How many attention scores exist at once: a CPU wants them in its cache, others want big products.
CPU_SCORES = 1 << 19
ACCELERATOR_SCORES = 1 << 26


@dataclasses.dataclass(frozen=True)
class BlockConfig:
    """The ways in which the networks' blocks differ."""

    width: int
    epsilon: float
    head_size: int = HEAD_SIZE
    layer_scale: bool = False
    qk_norm: bool = False
    logit_gain: float = 1.0


class Rotation(NamedTuple):
    """A 2D rotary embedding: the angles of each token's row and of its column."""

    cos: Float[np.ndarray, "n 2 16"]
    sin: Float[np.ndarray, "n 2 16"]

    @staticmethod
    def at(positions: Int[np.ndarray, "n 2"]) -> "Rotation":
        """For tokens at (row, column)."""
        pairs = HEAD_SIZE // 4
        angles = positions[..., None] * 100.0 ** (-np.arange(pairs) / pairs)
        return Rotation(np.cos(angles).astype(np.float32), np.sin(angles).astype(np.float32))

    def apply(self, x: Float[Array, "b n heads 64"]) -> Float[Array, "b n heads 64"]:
        """Rotates queries or keys. A sequence of several frames repeats the positions."""
        pairs = x.reshape(-1, len(self.cos), x.shape[2], 2, 2, HEAD_SIZE // 4)
        a, b = pairs[..., 0, :], pairs[..., 1, :]
        cos, sin = self.cos[None, :, None], self.sin[None, :, None]
        return jnp.stack([a * cos - b * sin, b * cos + a * sin], -2).reshape(x.shape)


def grid_positions(rows: int, columns: int) -> Int[np.ndarray, "n 2"]:
    """The (row, column) of each patch, in row-major order."""
    return np.indices((rows, columns)).reshape(2, -1).T


def attend(
    queries: Float[Array, "b n d"],
    keys: Float[Array, "b n d"],
    values: Float[Array, "b n d"],
    valid: Bool[Array, " n"] | None = None,
) -> Float[Array, "b n d"]:
    """Softmax attention to the valid keys, a few queries at a time to bound the memory."""
    batch, length, size = queries.shape
    on_cpu = jax.default_backend() == "cpu"
    budget = CPU_SCORES if on_cpu else ACCELERATOR_SCORES // batch
    chunks = min(-(-length * length // budget), length)
    rows = -(-length // chunks)
    options: dict[str, Any] = {
        "precision": PRECISION,
        "preferred_element_type": accumulator(queries.dtype),
    }

    def head(qkv: tuple[Array, Array, Array]) -> Array:
        q, k, v = qkv

        @jax.checkpoint
        def chunk(q: Array) -> Array:
            logits = jnp.dot(q, k, **options)
            if valid is not None:
                logits = jnp.where(valid[None], logits, -1e30)
            weights = jnp.exp(logits - jax.lax.stop_gradient(logits.max(-1, keepdims=True)))
            return jnp.dot(weights.astype(v.dtype), v, **options) / weights.sum(-1, keepdims=True)

        return jax.lax.map(chunk, q)

    queries = jnp.pad(queries, ((0, 0), (0, chunks * rows - length), (0, 0)))
    inputs = queries.reshape(batch, chunks, rows, size), keys.swapaxes(1, 2), values
    outputs = jax.lax.map(head, inputs) if on_cpu else jax.vmap(head)(inputs)
    return outputs.reshape(batch, -1, size)[:, :length]


class Block(nnx.Module):
    """Self-attention and a two-layer perceptron, each after a norm."""

    def __init__(self, config: BlockConfig, rngs: nnx.Rngs) -> None:
        width, epsilon = config.width, config.epsilon
        self.config = config
        self.norm1 = LayerNorm(width, epsilon)
        self.qkv = Linear(width, 3 * width, rngs)
        self.q_norm = LayerNorm(config.head_size, epsilon) if config.qk_norm else None
        self.k_norm = LayerNorm(config.head_size, epsilon) if config.qk_norm else None
        self.proj = Linear(width, width, rngs)
        self.scale1 = nnx.Param(jnp.full(width, 0.1, float)) if config.layer_scale else None
        self.norm2 = LayerNorm(width, epsilon)
        self.fc1 = Linear(width, 4 * width, rngs)
        self.fc2 = Linear(4 * width, width, rngs)
        self.scale2 = nnx.Param(jnp.full(width, 0.1, float)) if config.layer_scale else None

    def attention(
        self, x: Float[Array, "b n c"], rotation: Rotation | None, valid: Bool[Array, " n"] | None
    ) -> Float[Array, "b n c"]:
        """Each of the `b` sequences attends to its own valid tokens."""
        batch, length, _ = x.shape
        size = self.config.head_size
        q, k, v = jnp.unstack(self.qkv(x).reshape(batch, length, 3, -1, size), axis=2)
        if self.q_norm is not None and self.k_norm is not None:
            q, k = self.q_norm(q), self.k_norm(k)
        if rotation is not None:
            q, k = rotation.apply(q), rotation.apply(k)
        q = q * (self.config.logit_gain / size**0.5)
        q, k, v = (
            a.astype(self.qkv.kernel.dtype).swapaxes(1, 2).reshape(-1, length, size)
            for a in (q, k, v)
        )
        y = attend(q, k, v, valid).reshape(batch, -1, length, size)
        return self.proj(y.swapaxes(1, 2).reshape(x.shape))

    def __call__(
        self,
        x: Float[Array, "b n c"],
        rotation: Rotation | None = None,
        valid: Bool[Array, " n"] | None = None,
    ) -> Float[Array, "b n c"]:
        y = self.attention(self.norm1(x), rotation, valid)
        x += y if self.scale1 is None else y * per_channel(self.scale1, y)
        y = self.fc2(gelu(self.fc1(self.norm2(x))))
        return x + (y if self.scale2 is None else y * per_channel(self.scale2, y))


def gelu(x: Array) -> Array:
    """The exact GELU. `jax.nn.gelu` goes through erfc, which is several times slower on a CPU."""
    return 0.5 * x * (1 + jax.lax.erf(x * 0.5**0.5))


def stack(config: BlockConfig, depth: int, rngs: nnx.Rngs) -> Block:
    """`depth` blocks as one whose weights have a leading axis, to be scanned over."""
    keys = jax.random.split(rngs.params(), depth)
    return jax.vmap(lambda key: Block(config, nnx.Rngs(key)))(keys)


def run(
    blocks: Block,
    x: Float[Array, "b n c"],
    rotation: Rotation | None = None,
    valid: Bool[Array, " n"] | None = None,
) -> Float[Array, "b n c"]:
    """Applies a stack of blocks. A gradient recomputes each block's inside."""
    step = jax.checkpoint(lambda x, block: (block(x, rotation, valid), None), prevent_cse=False)
    return jax.lax.scan(step, x, blocks)[0]


def run_tapped(
    step: Callable[[Array, Any], tuple[Array, Array]], x: Array, layers: Any, taps: Sequence[int]
) -> list[Array]:
    """Scans `step` over stacked layers and keeps the outputs of the layers numbered `taps`."""
    depth = len(jax.tree.leaves(layers)[0])
    kept = sorted({*taps, depth - 1})
    # Each layer writes to the slot of the next tap, whose own write then comes last.
    slots = np.searchsorted(kept, np.arange(depth))
    step = jax.checkpoint(step, prevent_cse=False)

    def write(carry: tuple[Array, Array], item: Any) -> tuple[tuple[Array, Array], None]:
        (x, outputs), (layer, slot) = carry, item
        x, output = step(x, layer)
        return (x, outputs.at[slot].set(output)), None

    first = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), layers)
    output = jax.eval_shape(step, x, first)[1]
    outputs = jnp.zeros((len(kept), *output.shape), output.dtype)
    (_, outputs), _ = jax.lax.scan(write, (x, outputs), (layers, slots))
    return [outputs[kept.index(tap)] for tap in taps]
