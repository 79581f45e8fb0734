"""Tiny untrained checkpoints with the official names and layouts.

Any test can use `from networks.synthetic import write_checkpoint`.
"""

import math
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file

from ec3r_jax.networks.weights import mapping, stream
from ec3r_jax.networks.weights.architectures import ARCHITECTURES

HEAD = {"levels": [8, 8, 16, 16], "fused": 16, "hidden": 8}
SIZES = {
    "xfeat": {},
    "vggt": dict(width=64, encoder_depth=1, grid=4, rounds=4, trunk_depth=1, head=HEAD),
    "fast3r": dict(encoder_width=64, encoder_depth=1, decoder_width=64, decoder_depth=4, head=HEAD),
    "dinov2": dict(width=64, depth=2, grid=4),
}


def tensors(architecture: str, seed: int = 0) -> dict[str, np.ndarray]:
    shapes, _ = stream.skeleton(architecture, SIZES[architecture])
    random = np.random.default_rng(seed)

    def tensor(key, shape):
        noise = random.standard_normal(shape, np.float32)
        if key.endswith("pose_branch.fc2.weight"):
            return 0.005 * noise
        if key.endswith("pose_branch.fc2.bias"):  # Four passes add up to a view of one radian.
            return np.float32([0, 0, 0, 0, 0, 0, 0.25, 0.25, 0.25])
        if len(shape) == 1:
            return 0.1 * noise + np.float32(not key.endswith(("bias", "mean")))
        return noise / math.sqrt(math.prod(shape[1:]))

    official = mapping.official_shapes(ARCHITECTURES[architecture].table, shapes)
    return {key: tensor(key, shape) for key, shape in official.items()}


def write_checkpoint(architecture: str, folder: Path, seed: int = 0) -> Path:
    """Writes `folder/<architecture>.safetensors`, a name that EC3R_WEIGHTS is searched for."""
    path = Path(folder) / f"{architecture}.safetensors"
    save_file(tensors(architecture, seed), path)
    return path
