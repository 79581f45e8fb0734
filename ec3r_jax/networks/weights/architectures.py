"""For each network: its sizes as a checkpoint's shapes tell them, and the model of those sizes."""

import dataclasses
import json
import math
import re
import statistics
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from flax import nnx

from ec3r_jax.errors import Ec3rError
from ec3r_jax.networks.dense_head import HeadConfig
from ec3r_jax.networks.dinov2 import Dinov2, Dinov2Config
from ec3r_jax.networks.fast3r import Fast3rConfig, Fast3rNetwork
from ec3r_jax.networks.transformer import HEAD_SIZE
from ec3r_jax.networks.vggt import VggtConfig, VggtNetwork
from ec3r_jax.networks.weights import tables
from ec3r_jax.networks.weights.mapping import Shape, Table
from ec3r_jax.networks.xfeat import XFeat

Sizes = dict[str, Any]
"""The fields of a network's config, as JSON can hold them."""


@dataclasses.dataclass(frozen=True)
class Architecture:
    """What it takes to turn one kind of checkpoint into a model."""

    table: Table
    unused: str
    """A regular expression for the official keys that SLAM has no use for."""
    measure: Callable[[Mapping[str, Shape], Path], Sizes]
    build: Callable[[Sizes, nnx.Rngs], nnx.Module]
    aliases: Mapping[str, str] = dataclasses.field(default_factory=dict)


def _size(shapes: Mapping[str, Shape], pattern: str, default: int, axis: int = 0) -> int:
    """The commonest size among the matching keys, so that a wrong key is itself blamed."""
    found = [s[axis] for k, s in shapes.items() if re.fullmatch(pattern, k) and len(s) > axis]
    return (statistics.mode(found) if found else 0) or default


def _width(shapes: Mapping[str, Shape], stack: str, default: int) -> int:
    width = _size(shapes, rf"{stack}\.\d+\.norm[12]\..*", default)
    if width % HEAD_SIZE:
        raise Ec3rError(f"the checkpoint's {stack} is {width} wide: not a multiple of {HEAD_SIZE}")
    return width


def _depth(shapes: Mapping[str, Shape], stack: str, default: int) -> int:
    return len({m[1] for key in shapes if (m := re.match(rf"{stack}\.(\d+)\.", key))}) or default


def _grid(shapes: Mapping[str, Shape], key: str, default: int) -> int:
    return math.isqrt(_size(shapes, key, 1, axis=1) - 1) or default


def _head(shapes: Mapping[str, Shape], level: str, hidden: str, default: HeadConfig) -> Sizes:
    return {
        "levels": [_size(shapes, level.format(i), n) for i, n in enumerate(default.levels)],
        "fused": _size(shapes, r"(depth|downstream)_head\..*refinenet.*", default.fused),
        "hidden": _size(shapes, hidden, default.hidden),
    }


def _with_head(sizes: Sizes) -> Sizes:
    head = sizes["head"]
    return sizes | {"head": HeadConfig(tuple(head["levels"]), head["fused"], head["hidden"])}


def _measure_vggt(shapes: Mapping[str, Shape], _: Path) -> Sizes:
    released = VggtConfig()
    level = r"depth_head\.(projects|resize_layers)\.{}\..*"
    return {
        "width": _width(shapes, "aggregator.frame_blocks", released.width),
        "encoder_depth": _depth(shapes, "aggregator.patch_embed.blocks", released.encoder_depth),
        "grid": _grid(shapes, "aggregator.patch_embed.pos_embed", released.grid),
        "rounds": _depth(shapes, "aggregator.(?:frame|global)_blocks", released.rounds),
        "trunk_depth": _depth(shapes, "camera_head.trunk", released.trunk_depth),
        "head": _head(shapes, level, r"depth_head\.scratch\.output_conv2\.0\..*", released.head),
    }


def _fast3r_switches(path: Path) -> Sizes:
    """The settings that no shape tells. Without a config.json they are the released model's."""
    if not path.is_file():
        return {}
    try:
        decoder = json.loads(path.read_text(encoding="utf-8")).get("decoder_args")
        if decoder is None:  # The file belongs to some other model.
            return {}
        return {
            "rescale_attention": bool(decoder.get("attn_bias_for_inference_enabled", True)),
            "random_view_indices": bool(decoder.get("random_image_idx_embedding", True)),
        }
    except (OSError, ValueError, AttributeError) as error:
        raise Ec3rError(f"cannot read Fast3R's settings from {path}: {error}") from error


def _measure_fast3r(shapes: Mapping[str, Shape], checkpoint: Path) -> Sizes:
    released = Fast3rConfig()
    level = r"downstream_head\.dpt\.act_postprocess\.{}\..*"
    return {
        "encoder_width": _width(shapes, "encoder.enc_blocks", released.encoder_width),
        "encoder_depth": _depth(shapes, "encoder.enc_blocks", released.encoder_depth),
        "decoder_width": _width(shapes, "decoder.dec_blocks", released.decoder_width),
        "decoder_depth": _depth(shapes, "decoder.dec_blocks", released.decoder_depth),
        "head": _head(shapes, level, r"downstream_head\.dpt\.head\.2\..*", released.head),
        **_fast3r_switches(checkpoint.with_name("config.json")),
    }


def _measure_dinov2(shapes: Mapping[str, Shape], _: Path) -> Sizes:
    released = Dinov2Config()
    return {
        "width": _width(shapes, "encoder.layer", released.width),
        "depth": _depth(shapes, "encoder.layer", released.depth),
        "grid": _grid(shapes, "embeddings.position_embeddings", released.grid),
    }


ARCHITECTURES = {
    "xfeat": Architecture(
        tables.XFEAT, tables.XFEAT_UNUSED, lambda *_: {}, lambda _, rngs: XFeat(rngs)
    ),
    "vggt": Architecture(
        tables.VGGT,
        tables.VGGT_UNUSED,
        _measure_vggt,
        lambda sizes, rngs: VggtNetwork(VggtConfig(**_with_head(sizes)), rngs),
    ),
    "fast3r": Architecture(
        tables.FAST3R,
        tables.FAST3R_UNUSED,
        _measure_fast3r,
        lambda sizes, rngs: Fast3rNetwork(Fast3rConfig(**_with_head(sizes)), rngs),
        tables.FAST3R_ALIASES,
    ),
    "dinov2": Architecture(
        tables.DINOV2,
        tables.DINOV2_UNUSED,
        _measure_dinov2,
        lambda sizes, rngs: Dinov2(Dinov2Config(**sizes), rngs),
    ),
}
