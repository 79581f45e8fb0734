"""VGGT (Wang et al., CVPR 2025), split into an encoder for one frame and a decoder for several."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
from flax import nnx
from jaxtyping import Array, ArrayLike, Bool, Float, UInt8

from ec3r_jax.networks import transformer
from ec3r_jax.networks.dense_head import DenseHead, HeadConfig
from ec3r_jax.networks.dinov2 import PATCH, Dinov2, Dinov2Config
from ec3r_jax.networks.layers import LayerNorm, Linear, random_tokens, standardise

RESOLUTION = 518
REGISTERS = 4
SPECIAL_TOKENS = 1 + REGISTERS
POSE_SIZE = 9
POSE_ITERATIONS = 4


@dataclasses.dataclass(frozen=True)
class VggtConfig:
    """The defaults are those of VGGT-1B."""

    width: int = 1024
    encoder_depth: int = 24
    grid: int = 37
    rounds: int = 24
    trunk_depth: int = 4
    head: HeadConfig = HeadConfig((256, 512, 1024, 1024), 256, 32)  # noqa: RUF009 (frozen)

    @property
    def taps(self) -> list[int]:
        """The rounds that the depth head reads."""
        return [max(round(self.rounds * k / 24) - 1, 0) for k in (5, 12, 18, 24)]


class Prediction(NamedTuple):
    """What VGGT says about each frame, in the first camera's frame and an arbitrary scale."""

    pose_encoding: Float[Array, "f 9"]
    """Camera from world as a translation and a quaternion (x, y, z, w) of any length, then the
    vertical and the horizontal field of view in radians."""
    depth: Float[Array, "f h w"]
    confidence: Float[Array, "f h w"]
    """At least 1."""


class Aggregator(nnx.Module):
    """Alternates attention inside each frame with attention across all of them."""

    def __init__(self, config: VggtConfig, rngs: nnx.Rngs) -> None:
        # Row 0 is for the first frame and row 1 for all others.
        self.camera_token = random_tokens((2, 1, config.width), rngs)
        self.registers = random_tokens((2, REGISTERS, config.width), rngs)
        block = transformer.BlockConfig(config.width, 1e-5, layer_scale=True, qk_norm=True)
        self.frame_blocks = transformer.stack(block, config.rounds, rngs)
        self.global_blocks = transformer.stack(block, config.rounds, rngs)

    def __call__(
        self,
        embeddings: Float[Array, "f rows columns c"],
        valid: Bool[Array, " f"] | None,
        rounds: Sequence[int],
    ) -> list[Float[Array, "f n 2*c"]]:
        """The tokens after each of `rounds`, the special ones first."""
        frames, rows, columns, width = embeddings.shape
        special = jnp.concatenate([self.camera_token[...], self.registers[...]], 1)
        special = special[np.minimum(np.arange(frames), 1)]
        tokens = jnp.concatenate([special, embeddings.reshape(frames, -1, width)], 1)
        positions = transformer.grid_positions(rows, columns) + 1
        rotation = transformer.Rotation.at(np.pad(positions, ((SPECIAL_TOKENS, 0), (0, 0))))
        keys = None if valid is None else jnp.repeat(valid, tokens.shape[1])

        def one_round(x: Array, blocks: Sequence[transformer.Block]) -> tuple[Array, Array]:
            within = blocks[0](x, rotation)
            across = blocks[1](within.reshape(1, -1, width), rotation, keys).reshape(x.shape)
            return across, jnp.concatenate([within, across], -1)

        layers = self.frame_blocks, self.global_blocks
        return transformer.run_tapped(one_round, tokens, layers, rounds)


class CameraHead(nnx.Module):
    """Refines each frame's pose encoding in a few passes over the camera tokens."""

    def __init__(self, config: VggtConfig, rngs: nnx.Rngs) -> None:
        width = 2 * config.width
        self.token_norm = LayerNorm(width, 1e-5)
        self.empty_pose = random_tokens((1, POSE_SIZE), rngs)
        self.embed_pose = Linear(POSE_SIZE, width, rngs)
        self.modulation = Linear(width, 3 * width, rngs)
        block = transformer.BlockConfig(width, 1e-5, head_size=128, layer_scale=True)
        self.trunk = transformer.stack(block, config.trunk_depth, rngs)
        self.trunk_norm = LayerNorm(width, 1e-5)
        self.fc1 = Linear(width, width // 2, rngs)
        self.fc2 = Linear(width // 2, POSE_SIZE, rngs)

    def __call__(
        self, tokens: Float[Array, "f c"], valid: Bool[Array, " f"] | None
    ) -> Float[Array, "f 9"]:
        tokens = self.token_norm(tokens)

        def refine(estimate: Array, first: Array) -> tuple[Array, None]:
            condition = self.embed_pose(jnp.where(first, self.empty_pose[...], estimate))
            shift, scale, gate = jnp.split(self.modulation(jax.nn.silu(condition)), 3, -1)
            x = tokens + gate * (standardise(tokens, 1e-6) * (1 + scale) + shift)
            x = self.trunk_norm(transformer.run(self.trunk, x[None], valid=valid)[0])
            return estimate + self.fc2(transformer.gelu(self.fc1(x))), None

        start = jnp.zeros((len(tokens), POSE_SIZE), tokens.dtype)
        estimate, _ = jax.lax.scan(refine, start, np.arange(POSE_ITERATIONS) == 0)
        return jnp.concatenate([estimate[:, :7], jax.nn.relu(estimate[:, 7:])], -1)


class VggtNetwork(nnx.Module):
    """VGGT without its point and track heads, which SLAM does not use."""

    def __init__(self, config: VggtConfig, rngs: nnx.Rngs) -> None:
        self.config = config
        encoder = Dinov2Config(config.width, config.encoder_depth, config.grid, REGISTERS, True)
        self.encoder = Dinov2(encoder, rngs)
        self.aggregator = Aggregator(config, rngs)
        self.camera_head = CameraHead(config, rngs)
        self.depth_head = DenseHead([2 * config.width] * 4, 2, config.head, "vggt", rngs)


@jax.jit
def encode(model: VggtNetwork, image: UInt8[ArrayLike, "h w 3"]) -> Float[Array, "rows columns c"]:
    """Equation 2: the embedding of an RGB image whose sides are multiples of 14."""
    return model.encoder(image)[1]


@jax.jit
def decode(
    model: VggtNetwork,
    embeddings: Float[Array, "f rows columns c"],
    valid: Bool[Array, " f"] | None = None,
) -> Prediction:
    """Equation 3. The first frame must be valid; frames that are not affect no other."""
    if valid is not None:
        embeddings = jnp.where(valid[:, None, None, None], embeddings, 0)
    taps = model.aggregator(embeddings, valid, model.config.taps)
    pose_encoding = model.camera_head(taps[-1][:, 0], valid)
    grids = [tap[:, SPECIAL_TOKENS:].reshape(*embeddings.shape[:3], -1) for tap in taps]
    raw = jax.lax.map(jax.checkpoint(lambda frame: model.depth_head(frame, PATCH)), grids)
    return Prediction(pose_encoding, jnp.exp(raw[..., 0]), 1 + jnp.exp(raw[..., 1]))


def without_margins(prediction: Prediction, width: int) -> Prediction:
    """The prediction for the middle `width` columns, whose field of view is narrower."""
    encoding, depth, confidence = prediction
    if not (margin := (depth.shape[2] - width) // 2):
        return prediction
    angle = encoding[:, 8]
    sound = (angle > 0) & (angle < jnp.pi)
    narrower = 2 * jnp.arctan(jnp.tan(jnp.where(sound, angle, 1) / 2) * width / depth.shape[2])
    encoding = jnp.concatenate([encoding[:, :8], jnp.where(sound, narrower, 0)[:, None]], 1)
    return Prediction(encoding, depth[..., margin:-margin], confidence[..., margin:-margin])


def camera_from_world(pose_encoding: Float[Array, "f 9"]) -> jaxlie.SE3:
    """The predicted poses. A quaternion of zero length counts as no rotation."""
    xyzw = pose_encoding[:, 3:7]
    usable = (xyzw**2).sum(-1, keepdims=True) > 1e-12
    xyzw = jnp.where(usable, xyzw, jnp.array([[0.0, 0, 0, 1]]))
    rotation = jaxlie.SO3.from_quaternion_xyzw(xyzw).normalize()
    return jaxlie.SE3.from_rotation_and_translation(rotation, pose_encoding[:, :3])


def focal_lengths(
    pose_encoding: Float[Array, "f 9"], image_size: Float[Array, "f 2"]
) -> Float[Array, "f 2"]:
    """(fx, fy) for images of this width and height. A field of view of 0 gives a finite length."""
    horizontal_and_vertical = jnp.clip(pose_encoding[:, :6:-1], 0.01, jnp.pi - 0.01)
    return image_size / 2 / jnp.tan(horizontal_and_vertical / 2)
