"""Compares a port, stage by stage, with a recording of the official PyTorch model."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ec3r_jax.errors import Ec3rError
from ec3r_jax.networks import fast3r, vggt, xfeat
from ec3r_jax.networks.weights.cache import Dtype, load
from ec3r_jax.networks.weights.sources import source_named

TOLERANCE = 1e-4
FULL_SIZE_TOLERANCE = 1e-3
KEYPOINT_TOLERANCE = 0.01
STAGES = {
    "xfeat": "descriptor_map keypoint_logits reliability keypoints scores descriptors",
    "vggt": "embedding first_round last_round pose_encoding depth confidence",
    "fast3r": "embedding points confidence",
}
Recording = Mapping[str, np.ndarray]


class Stage(NamedTuple):
    """One comparison."""

    name: str
    error: float
    """The largest difference over the largest recorded value; for keypoints, the share missed."""
    tolerance: float

    @property
    def matches(self) -> bool:
        """False for a NaN too."""
        return self.error <= self.tolerance


def _error(ours: Any, recorded: np.ndarray) -> float:
    if np.size(ours) != recorded.size or recorded.size == 0:
        return np.inf
    difference = np.abs(np.asarray(ours).reshape(recorded.shape) - recorded)
    return float(difference.max() / max(np.abs(recorded).max(), 1e-30))


def _xfeat_errors(model: xfeat.XFeat, recording: Recording) -> dict[str, float]:
    images, recorded = recording["images"], recording["keypoints"]
    if recorded.ndim != 3 or recorded.shape[::2] != (len(images), 2) or recorded.size == 0:
        raise Ec3rError(
            f"the recording's keypoints have shape {recorded.shape}, not (images, k, 2)"
        )
    maps = jax.jit(jax.vmap(xfeat.XFeat.__call__, (None, 0)))(model, images)
    errors = {
        name: _error(ours, recording[name])
        for name, ours in zip(STAGES["xfeat"].split(), maps, strict=False)
    }
    # The order of equal scores is unspecified, so keypoints are paired by position.
    found, scores, descriptors = [], [], []
    for image, theirs in zip(images, recorded, strict=True):
        ours = jax.device_get(xfeat.detect(model, image, len(theirs)))
        distance = np.abs(theirs[:, None] - ours.pixels[None]).max(-1)
        nearest = distance.argmin(1)
        found.append((distance.min(1) < 0.01) & ours.valid[nearest])
        scores.append(ours.scores[nearest])
        descriptors.append(ours.descriptors[nearest])
    paired = np.stack(found)
    errors["keypoints"] = float(1 - paired.mean())
    for name, values in ("scores", np.stack(scores)), ("descriptors", np.stack(descriptors)):
        comparable = values.shape == recording[name].shape
        errors[name] = _error(values[paired], recording[name][paired]) if comparable else np.inf
    return errors


def _vggt_errors(model: vggt.VggtNetwork, recording: Recording) -> dict[str, float]:
    embeddings = jnp.stack([vggt.encode(model, image) for image in recording["images"]])
    ends = jax.jit(lambda model, x: model.aggregator(x, None, [0, model.config.rounds - 1]))
    outputs = embeddings, *ends(model, embeddings), *vggt.decode(model, embeddings)
    names = STAGES["vggt"].split()
    return {name: _error(ours, recording[name]) for name, ours in zip(names, outputs, strict=True)}


def _fast3r_errors(model: fast3r.Fast3rNetwork, recording: Recording) -> dict[str, float]:
    embeddings = jnp.stack([fast3r.encode(model, image) for image in recording["images"]])
    outputs = embeddings, *fast3r.decode(model, embeddings, np.arange(len(embeddings)))
    names = STAGES["fast3r"].split()
    return {name: _error(ours, recording[name]) for name, ours in zip(names, outputs, strict=True)}


def _read_recording(path: Path, architecture: str) -> Recording:
    try:
        with np.load(path) as file:
            recording = dict(file)
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        # NumPy takes any other file for a pickle, and would advise loading it unsafely.
        cause = getattr(error, "strerror", None) or "it is damaged, or of another kind"
        raise Ec3rError(f"cannot read {path} as a recording (.npz): {cause}") from error
    if missing := [
        key for key in ["images", *STAGES[architecture].split()] if key not in recording
    ]:
        raise Ec3rError(f"{path} is no recording of {architecture}: it lacks {', '.join(missing)}")
    images = recording["images"]
    patch = {"vggt": vggt.PATCH, "fast3r": fast3r.PATCH}.get(architecture, 1)
    if images.shape[3:] != (3,) or images.size == 0 or np.any(np.mod(images.shape[1:3], patch)):
        raise Ec3rError(
            f"the images in {path} have shape {images.shape}, not (n, height, width, 3) with sides "
            f"that are multiples of {patch}"
        )
    return recording


def verify(
    name: str, checkpoint: Path | str, recording: Path | str, dtype: Dtype = "float32"
) -> list[Stage]:
    """Runs the network on the recording's images and measures the error of every stage."""
    architecture = source_named(name).architecture
    if architecture not in STAGES:
        raise Ec3rError(f"recordings exist for {', '.join(STAGES)}, not for {name}")
    recorded = _read_recording(Path(recording), architecture)
    model = load(name, checkpoint, dtype)
    compare: Any = {"xfeat": _xfeat_errors, "vggt": _vggt_errors, "fast3r": _fast3r_errors}
    full_size = sum(leaf.size for leaf in jax.tree.leaves(model)) > 1e8
    tolerance = FULL_SIZE_TOLERANCE if full_size else TOLERANCE
    return [
        Stage(stage, error, KEYPOINT_TOLERANCE if stage == "keypoints" else tolerance)
        for stage, error in compare[architecture](model, recorded).items()
    ]
