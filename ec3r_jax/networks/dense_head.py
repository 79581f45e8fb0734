"""The dense prediction head (DPT, Ranftl et al. 2021) in VGGT's and Fast3R's variants."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from ec3r_jax.networks.layers import Conv, LayerNorm, Upsample
from ec3r_jax.networks.resample import resize

Variant = Literal["vggt", "fast3r"]


@dataclasses.dataclass(frozen=True)
class HeadConfig:
    """Numbers of channels."""

    levels: tuple[int, ...]
    """At each of the four levels, finest first."""
    fused: int
    hidden: int
    """Before the output layer."""


def position_term(shape: tuple[int, ...], aspect: float) -> Float[Array, "h w c"]:
    """VGGT's sinusoidal code for a map of `shape`, from an image of width / height `aspect`."""
    height, width, channels = shape
    frequencies = 100.0 ** (-4 * np.arange(channels // 4) / channels)

    def code(count: int, span: float) -> Array:
        angles = np.outer(span * (2 * np.arange(count) + 1 - count) / count, frequencies)
        return jnp.asarray(0.1 * np.hstack([np.sin(angles), np.cos(angles)]), jnp.float32)

    diagonal = np.hypot(aspect, 1)
    across, down = code(width, aspect / diagonal), code(height, 1 / diagonal)
    return jnp.concatenate(jnp.broadcast_arrays(across[None], down[:, None]), -1)


class ResidualUnit(nnx.Module):
    """Two convolutions and a skip."""

    def __init__(self, width: int, variant: Variant, rngs: nnx.Rngs) -> None:
        self.conv1 = Conv(width, width, 3, rngs)
        self.conv2 = Conv(width, width, 3, rngs)
        # VGGT was trained with a ReLU that overwrites its input, and so the skip.
        self.rectified_skip = variant == "vggt"

    def __call__(self, x: Float[Array, "h w c"]) -> Float[Array, "h w c"]:
        rectified = jax.nn.relu(x)
        y = self.conv2(jax.nn.relu(self.conv1(rectified)))
        return y + (rectified if self.rectified_skip else x)


class Level(nnx.Module):
    """Brings one layer's tokens to this level's resolution and fuses them with coarser ones."""

    def __init__(
        self, index: int, inputs: int, config: HeadConfig, variant: Variant, rngs: nnx.Rngs
    ) -> None:
        width, fused = config.levels[index], config.fused
        self.project = Conv(inputs, width, 1, rngs)
        self.enlarge = Upsample(width, 4 >> index, rngs) if index < 2 else None
        self.shrink = Conv(width, width, 3, rngs, stride=2) if index == 3 else None
        self.adapt = Conv(width, fused, 3, rngs, bias=False)
        self.lateral = ResidualUnit(fused, variant, rngs) if index < 3 else None
        self.refine = ResidualUnit(fused, variant, rngs)
        self.output = Conv(fused, fused, 1, rngs)

    def reassemble(self, projected: Float[Array, "rows columns c"]) -> Float[Array, "h w fused"]:
        """From the grid of patches to this level's resolution."""
        layer = self.enlarge or self.shrink
        return self.adapt(projected if layer is None else layer(projected))


class DenseHead(nnx.Module):
    """From four layers' patch tokens of one frame to a few raw values for each pixel."""

    def __init__(
        self,
        inputs: Sequence[int],
        outputs: int,
        config: HeadConfig,
        variant: Variant,
        rngs: nnx.Rngs,
    ) -> None:
        self.variant = variant
        self.norm = LayerNorm(inputs[0], 1e-5) if variant == "vggt" else None
        self.levels = nnx.List([Level(i, inputs[i], config, variant, rngs) for i in range(4)])
        self.conv1 = Conv(config.fused, config.fused // 2, 3, rngs)
        self.conv2 = Conv(config.fused // 2, config.hidden, 3, rngs)
        self.output = Conv(config.hidden, outputs, 1, rngs)

    def __call__(
        self, taps: Sequence[Float[Array, "rows columns c"]], patch: int
    ) -> Float[Array, "h w outputs"]:
        rows, columns, _ = taps[0].shape

        def located(x: Array) -> Array:
            return x + position_term(x.shape, columns / rows) if self.variant == "vggt" else x

        maps = [
            level.reassemble(located(level.project(x if self.norm is None else self.norm(x))))
            for level, x in zip(self.levels, taps, strict=True)
        ]
        x = maps[3]
        for index in (3, 2, 1, 0):
            level = self.levels[index]
            if level.lateral is not None:
                x += level.lateral(maps[index])
            # The official order is resize, then 1x1 convolution. They commute, and this is cheaper.
            x = level.output(level.refine(x))
            doubled = (2 * x.shape[0], 2 * x.shape[1])
            size = maps[index - 1].shape[:2] if index else doubled
            x = resize(x, size if self.variant == "vggt" else doubled, align_corners=True)
            x = x[: size[0], : size[1]]
        x = resize(self.conv1(x), (rows * patch, columns * patch), align_corners=True)
        return self.output(jax.nn.relu(self.conv2(located(x))))
