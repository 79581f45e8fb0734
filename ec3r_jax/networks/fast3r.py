"""Fast3R (Yang et al., CVPR 2025), split into an encoder for one view and a decoder for several."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt8

from ec3r_jax.networks import transformer
from ec3r_jax.networks.dense_head import DenseHead, HeadConfig
from ec3r_jax.networks.layers import LayerNorm, Linear, PatchEmbedding

PATCH = 16
RESOLUTION = 512
VIEW_INDICES = 1000
INFERENCE_LOGIT_GAIN = math.sqrt(math.log(137) / math.log(20))


@dataclasses.dataclass(frozen=True)
class Fast3rConfig:
    """The defaults are those of Fast3R_ViT_Large_512."""

    encoder_width: int = 1024
    encoder_depth: int = 24
    decoder_width: int = 1024
    decoder_depth: int = 24
    head: HeadConfig = HeadConfig((96, 192, 384, 768), 256, 128)  # noqa: RUF009 (frozen)
    rescale_attention: bool = False
    """`attn_bias_for_inference_enabled` in the official config.json."""
    random_view_indices: bool = True
    """`random_image_idx_embedding` there."""


class Prediction(NamedTuple):
    """A point for each pixel, in the first camera's frame and an arbitrary scale."""

    points: Float[Array, "f h w 3"]
    confidence: Float[Array, "f h w"]
    """At least 1."""


class Fast3rNetwork(nnx.Module):
    """Fast3R with its global head only."""

    def __init__(self, config: Fast3rConfig, rngs: nnx.Rngs) -> None:
        encoded, decoded = config.encoder_width, config.decoder_width
        self.config = config
        self.patches = PatchEmbedding(PATCH, encoded, rngs)
        block = transformer.BlockConfig(encoded, 1e-6)
        self.encoder_blocks = transformer.stack(block, config.encoder_depth, rngs)
        self.encoder_norm = LayerNorm(encoded, 1e-6)
        self.decoder_input = Linear(encoded, decoded, rngs)
        gain = INFERENCE_LOGIT_GAIN if config.rescale_attention else 1.0
        block = transformer.BlockConfig(decoded, 1e-5, logit_gain=gain)
        self.decoder_blocks = transformer.stack(block, config.decoder_depth, rngs)
        self.decoder_norm = LayerNorm(decoded, 1e-6)
        self.head = DenseHead([encoded, *[decoded] * 3], 4, config.head, "fast3r", rngs)


def view_indices(config: Fast3rConfig, views: int) -> Int[np.ndarray, " f"]:
    """0 for the first view. The official model draws the rest anew; this is one fixed draw."""
    others = np.arange(1, VIEW_INDICES, dtype=np.int32)
    if config.random_view_indices:
        others = np.random.RandomState(0).permutation(others)
    return np.pad(others[: views - 1], (1, 0))


def _view_codes(width: int) -> Float[np.ndarray, "indices width"]:
    half = width // 2
    angles = np.outer(np.arange(VIEW_INDICES), 10000.0 ** (-np.arange(half) / half))
    return np.hstack([np.sin(angles), np.cos(angles)]).astype(np.float32)


@jax.jit
def encode(
    model: Fast3rNetwork, image: UInt8[ArrayLike, "h w 3"]
) -> Float[Array, "rows columns c"]:
    """Equation 2: the embedding of an RGB image whose sides are multiples of 16."""
    patches = model.patches(jnp.asarray(image, jnp.float32) / 127.5 - 1)
    rows, columns, width = patches.shape
    rotation = transformer.Rotation.at(transformer.grid_positions(rows, columns))
    tokens = transformer.run(model.encoder_blocks, patches.reshape(1, -1, width), rotation)
    return model.encoder_norm(tokens).reshape(patches.shape)


@jax.jit
def decode(
    model: Fast3rNetwork,
    embeddings: Float[Array, "f rows columns c"],
    indices: Int[ArrayLike, " f"],
    valid: Bool[Array, " f"] | None = None,
) -> Prediction:
    """Equation 3. The first view must be valid; views that are not affect no other."""
    views, rows, columns, _ = embeddings.shape
    width, depth = model.config.decoder_width, model.config.decoder_depth
    keys = None
    if valid is not None:
        embeddings = jnp.where(valid[:, None, None, None], embeddings, 0)
        keys = jnp.repeat(valid, rows * columns)
    codes = jnp.asarray(_view_codes(width))[indices]
    tokens = (model.decoder_input(embeddings) + codes[:, None, None]).reshape(1, -1, width)

    def layer(x: Array, block: transformer.Block) -> tuple[Array, Array]:
        x = block(x, valid=keys)
        return x, x.reshape(views, rows, columns, width)

    taps = [max(depth * quarters // 4 - 1, 0) for quarters in (2, 3, 4)]
    middle, late, last = transformer.run_tapped(layer, tokens, model.decoder_blocks, taps)
    grids = [embeddings, middle, late, model.decoder_norm(last)]
    raw = jax.lax.map(jax.checkpoint(lambda view: model.head(view, PATCH)), grids)
    length = jnp.sqrt(jnp.maximum((raw[..., :3] ** 2).sum(-1, keepdims=True), 1e-16))
    return Prediction(raw[..., :3] / length * jnp.expm1(length), 1 + jnp.exp(raw[..., 3]))
