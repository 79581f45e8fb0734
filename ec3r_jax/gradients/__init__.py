"""Differentiating a run: record its discrete choices, then replay the rest as a pure function."""

from ec3r_jax.gradients.losses import cloud_error, trajectory_error
from ec3r_jax.gradients.recording import Inputs, Record, Recording, record
from ec3r_jax.gradients.replay import Replayed, pathwise, replay

__all__ = [
    "Inputs",
    "Record",
    "Recording",
    "Replayed",
    "cloud_error",
    "pathwise",
    "record",
    "replay",
    "trajectory_error",
]
