"""Photos: a real set beside COLMAP, and the cost of ten times as many in no order."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.long import film, walk
from benchmarks.timing import Options, ec3r_run, process, table
from ec3r_jax import load
from ec3r_jax.evaluation.report import score
from ec3r_jax.io.trajectory import Trajectory

APART = 20
"""Frames of the long walk from one photo to the next: 0.4 m, in a view 3 m wide."""


def report(options: Options) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, data = Path(name), options.sequence.parent
        beside_colmap(data / "castle_p30" / "images", data.parent / "colmap_peer.py", folder)
        unordered(options.long_frames // 10, folder, folder / "cache")


def beside_colmap(images: Path, peer: Path, folder: Path) -> None:
    if not (images.is_dir() and peer.is_file()):
        sys.exit(f"this part needs {images} and {peer}")
    cache = folder / "cache"
    theirs = process(peer, images, folder / "colmap", "--matcher", "exhaustive", cache=cache)
    rows = [("pycolmap", *theirs[:3], 1.0)]
    for label in ("first run", "warm cache"):
        cost = ec3r_run(images, folder / label, cache=cache)[0]
        rows.append((label, *cost[:3], theirs.seconds / cost.seconds))
    table("castle_p30 | Seconds | CPU seconds | Peak GB | Times faster", rows)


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
