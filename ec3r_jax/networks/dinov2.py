"""DINOv2 (Oquab et al. 2023): VGGT's encoder and, in its small size, a place descriptor."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, ArrayLike, Float, UInt8

from ec3r_jax.networks import transformer
from ec3r_jax.networks.images import fit_to_patches
from ec3r_jax.networks.layers import LayerNorm, PatchEmbedding, random_tokens, unit_length
from ec3r_jax.networks.resample import resize

PATCH = 14
IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_DEVIATION = (0.229, 0.224, 0.225)


@dataclasses.dataclass(frozen=True)
class Dinov2Config:
    """The defaults are those of facebook/dinov2-small."""

    width: int = 384
    depth: int = 12
    grid: int = 37
    """Side of the learned table of positions."""
    registers: int = 0
    antialias: bool = False
    """How that table is resized: the models with registers were trained with antialiasing."""


class Dinov2(nnx.Module):
    """A vision transformer with a class token and learned positions."""

    def __init__(self, config: Dinov2Config, rngs: nnx.Rngs) -> None:
        width = config.width
        self.config = config
        self.patches = PatchEmbedding(PATCH, width, rngs)
        self.class_token = random_tokens((1, width), rngs)
        self.positions = random_tokens((1 + config.grid**2, width), rngs)
        self.registers = (
            random_tokens((config.registers, width), rngs) if config.registers else None
        )
        block = transformer.BlockConfig(width, 1e-6, layer_scale=True)
        self.blocks = transformer.stack(block, config.depth, rngs)
        self.norm = LayerNorm(width, 1e-6)

    def __call__(
        self, image: UInt8[ArrayLike, "h w 3"]
    ) -> tuple[Float[Array, " c"], Float[Array, "rows columns c"]]:
        """The class token and patch tokens of an RGB image whose sides are multiples of 14."""
        colours = jnp.asarray(image, jnp.float32) / 255 - jnp.array([[IMAGENET_MEAN]])
        patches = self.patches(colours / jnp.array([[IMAGENET_DEVIATION]]))
        table = self.positions[1:].reshape(self.config.grid, self.config.grid, -1)
        if self.config.antialias:
            table = jax.image.resize(table, patches.shape, "cubic", antialias=True)
        else:
            table = resize(table, patches.shape[:2], "cubic")
        leading = [self.class_token[...] + self.positions[:1]]
        if self.registers is not None:
            leading.append(self.registers[...])
        tokens = jnp.concatenate([*leading, (patches + table).reshape(-1, self.config.width)])
        tokens = self.norm(transformer.run(self.blocks, tokens[None])[0])
        return tokens[0], tokens[1 + self.config.registers :].reshape(patches.shape)


@jax.jit
def _unit_class_token(model: Dinov2, image: UInt8[ArrayLike, "h w 3"]) -> Float[Array, " c"]:
    return unit_length(model(image)[0])


def place_vector(
    model: Dinov2, image: UInt8[np.ndarray, "h w 3"], resolution: int = 168
) -> Float[Array, " c"]:
    """The class token at unit length, of the whole image with its longer side at `resolution`."""
    return _unit_class_token(model, fit_to_patches(image, resolution, PATCH))
