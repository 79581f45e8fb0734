"""Every figure for one run."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ec3r_jax.errors import Ec3rError
from ec3r_jax.evaluation.clouds import pair_by_pixel, replica_errors, seven_scenes_errors
from ec3r_jax.evaluation.ground_truth import read_ground_truth, replica_depth, seven_scenes_depth
from ec3r_jax.evaluation.trajectories import Comparison, associate, compare
from ec3r_jax.io.inputs.layouts import recognise
from ec3r_jax.io.trajectory import Trajectory
from ec3r_jax.slam.results import Result


class Report(NamedTuple):
    """The largest segment of a run, against the truth."""

    figures: dict[str, float]
    """By the names in docs/evaluation.md."""
    notes: list[str]
    """Why a figure is absent."""
    comparison: Comparison


def score(
    result: Result,
    truth: Path | Trajectory,
    *,
    metric: bool = False,
    delta: int = 1,
    cloud: bool = True,
) -> Report:
    """`truth` is a data set's folder, a TUM file or the poses themselves."""
    poses = truth if isinstance(truth, Trajectory) else read_ground_truth(truth)
    frames, keyframes = _largest(result, True), _largest(result, result.is_keyframe)
    comparison, notes = compare(frames, poses, metric), []
    figures = {"posed": len(frames.times) / len(result.times), "ate": comparison.ate}
    if len(associate(keyframes.times, poses.times)[0]) >= 3:
        figures["ate_keyframes"] = compare(keyframes, poses, metric).ate
    else:
        notes.append("no keyframe ATE: fewer than 3 keyframes have a true pose")
    figures["rpe"], figures["rpe_degrees"] = comparison.rpe(delta)
    figures["scale"] = compare(frames, poses).truth_from_run.scale
    if cloud and isinstance(truth, Path) and truth.is_dir():
        try:
            figures |= _cloud_figures(result, truth, poses, comparison)
        except Ec3rError as error:
            notes.append(f"no cloud figures: {error}")
    return Report(figures, notes, comparison)


def _largest(result: Result, among: np.ndarray | bool) -> Trajectory:
    rows = (result.segment == 0) & among
    return Trajectory(result.times[rows], result.world_from_camera[rows])


def _cloud_figures(
    result: Result, folder: Path, truth: Trajectory, comparison: Comparison
) -> dict[str, float]:
    kind, points = recognise(folder)[0], result.clouds[0].points
    if kind == "7-scenes":
        surfaces = seven_scenes_depth(folder, truth, comparison.times)
        return seven_scenes_errors(comparison.truth_from_run.apply(points), surfaces)._asdict()
    if kind == "replica":
        keyframes = _largest(result, result.is_keyframe)
        surfaces = replica_depth(folder, truth, keyframes.times)
        pairs = pair_by_pixel(points, result.intrinsics, keyframes, surfaces)
        return replica_errors(*pairs)._asdict()
    return {}
