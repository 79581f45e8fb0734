"""The cost of photos in no order, beside that of a tenth as many."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.long import film, walk
from benchmarks.timing import Options, ec3r_run, table
from ec3r_jax import load
from ec3r_jax.evaluation.report import score
from ec3r_jax.io.trajectory import Trajectory

APART = 20
"""Frames of the long walk from one photo to the next: 0.4 m, in a view 3 m wide."""


def report(options: Options) -> None:
    with tempfile.TemporaryDirectory() as name:
        unordered(options.long_frames // 10, Path(name), Path(name) / "cache")


def unordered(most: int, folder: Path, cache: Path) -> None:
    rows = []
    for count in (most // 10, most):
        poses, images = walk(APART * count)[::APART], folder / f"{count} photos"
        order = np.random.default_rng(0).permutation(count)
        film(poses[order], images)
        cost = ec3r_run(images, folder / str(count), "--no-dense", cache=cache)[0]
        result = load(folder / str(count))
        ate = score(result, Trajectory(np.arange(count) / 30, poses[order])).figures["ate"]
        posed, verdict = int(np.sum(result.segment == 0)), result.quality.verdict
        rows.append((count, cost.cpu_seconds / count, cost.gigabytes, posed, ate, verdict))
        print(count, {name: round(s) for name, s in result.seconds.items()}, flush=True)
    table("Photos | CPU seconds each | Peak GB | Posed | ATE, m | Verdict", rows)
