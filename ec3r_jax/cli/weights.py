"""`ec3r weights fetch`, `convert` and `verify`."""

from pathlib import Path
from typing import Literal

from ec3r_jax.errors import Ec3rError

Network = Literal["xfeat", "vggt", "vggt-commercial", "fast3r", "dinov2-small"]


def fetch(network: Network, /) -> None:
    """Downloads and converts a network's official weights, unless they are cached.

    Prints their path. The cache is the folder EC3R_WEIGHTS, if that is set.

    Args:
        network: vggt and fast3r are for non-commercial use; vggt-commercial needs a Hugging Face
            token.
    """
    from ec3r_jax.networks import weights

    print(weights.fetch(network))


def convert(network: Network, checkpoint: Path, /, out: Path | None = None) -> None:
    """Converts an official checkpoint to Orbax, and prints the folder.

    Args:
        network: The network that the checkpoint is for.
        checkpoint: A .pt or .safetensors file.
        out: The folder to write. By default it is in the cache, where later runs find it.
    """
    from ec3r_jax.networks import weights

    print(weights.convert(network, checkpoint, out))


def verify(
    network: Literal["xfeat", "vggt", "fast3r"],
    checkpoint: Path,
    recording: Path,
    /,
    dtype: Literal["float32", "bfloat16"] = "float32",
) -> None:
    """Prints each stage's error against a recording of the PyTorch model; fails on a mismatch.

    Args:
        network: The network that the checkpoint is for.
        checkpoint: A .pt or .safetensors file, or a converted folder.
        recording: An .npz file of images and of what the official model computed from them.
        dtype: The type of the transformers' matrices. The limits are those of float32.
    """
    from ec3r_jax.networks.weights import verify as verification

    stages = verification.verify(network, checkpoint, recording, dtype)
    print(f"{'stage':<17}{'error':<10}limit")
    for stage in stages:
        verdict = "ok" if stage.matches else "MISMATCH"
        print(f"{stage.name:<17}{stage.error:<10.1e}{stage.tolerance:<8.0e}{verdict}")
    if wrong := [stage.name for stage in stages if not stage.matches]:
        raise Ec3rError(f"{checkpoint} does not reproduce {recording}: {', '.join(wrong)} differ")
