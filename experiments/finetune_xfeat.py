"""Fine-tunes XFeat through the trajectory error of a replay, and tests it on other frames."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import cv2
import jax
import numpy as np
import optax
import tyro
from flax import nnx

from ec3r_jax import Capture, Settings, open_sequence
from ec3r_jax.evaluation.ground_truth import read_ground_truth
from ec3r_jax.evaluation.trajectories import true_positions
from ec3r_jax.gradients import record, replay, trajectory_error
from ec3r_jax.gradients.networks import xfeat_scores
from ec3r_jax.networks import weights

SIZE = (320, 240)


def clip(sequence: Path, start: int, frames: int) -> tuple[Any, ...]:
    """The record, parameters, images and true positions of some frames."""
    captures: list[Capture] = [
        replace(c, image=cv2.resize(c.image, SIZE, interpolation=cv2.INTER_AREA))
        for c in open_sequence(sequence, start=start, stop=start + frames)
    ]
    recording, truth = record(captures, Settings(features="xfeat")), read_ground_truth(sequence)
    positions = np.float32(true_positions(recording.result.times, truth))
    return recording.record, recording.params, np.stack([c.image for c in captures]), positions


def main(
    sequence: Path,
    /,
    train: int = 20,
    held_out: tuple[int, ...] = (70, 110),
    frames: int = 32,
    steps: int = 24,
    learning_rate: float = 1e-3,
) -> None:
    """Prints the loss on the training clip and on the others, before and after.

    Args:
        sequence: A data set's folder with ground truth.
        train: The first frame of the training clip.
        held_out: The first frames of the clips to test on.
        frames: The length of each clip.
        steps: Adam's steps.
        learning_rate: Adam's learning rate.
    """
    head = nnx.All(
        nnx.Param, nnx.Any(nnx.PathContains("fusion"), nnx.PathContains("fusion_output"))
    )
    structure, tuned, frozen = nnx.split(weights.load("xfeat"), head, ...)

    @jax.jit
    @jax.value_and_grad
    def loss(tuned: nnx.State, record: Any, params: Any, images: Any, positions: Any) -> jax.Array:
        scores = xfeat_scores(nnx.merge(structure, tuned, frozen), record, images)
        inputs = record.inputs._replace(match_scores=scores)
        return 1000 * trajectory_error(replay(record, params, inputs), positions)

    clips = {start: clip(sequence, start, frames) for start in (train, *held_out)}
    before = {start: loss(tuned, *data)[0] for start, data in clips.items()}
    optimiser = optax.adam(learning_rate)
    state = optimiser.init(tuned)
    for step in range(steps):
        value, gradient = loss(tuned, *clips[train])
        changes, state = optimiser.update(gradient, state)
        tuned = optax.apply_updates(tuned, changes)
        print(f"step {step}: {value:.3f} mm", flush=True)
    print("| Frames | Use | ATE before (mm) | After (mm) |\n|---|---|---|---|")
    for start, data in clips.items():
        use, after = "training" if start == train else "held out", loss(tuned, *data)[0]
        print(f"| {start} to {start + frames - 1} | {use} | {before[start]:.3f} | {after:.3f} |")


if __name__ == "__main__":
    tyro.cli(main)
