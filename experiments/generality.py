"""Scores every shared sequence and awkward case with default settings, beside COLMAP.

    python experiments/generality.py ../shared [--only castle tripod] [--colmap]
    python experiments/generality.py ../shared --seeds 0 1 2 --strides 1 2 3 -1 -2 -3

A negative stride runs backwards. The last lines say how well the verdicts foretold the errors.
"""

import importlib
import itertools
import json
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
import tyro

from ec3r_jax import Ec3rError, Result, Settings, open_sequence, run
from ec3r_jax.io.trajectory import Trajectory, encode_trajectory
from ec3r_jax.user_cache import keep_compiled_programs

EXHAUSTIVE = ("--matcher", "exhaustive")
SEQUENCES: dict[str, tuple[str, ...]] = {
    "tum_fr1_xyz": ("--stride", "8"),
    "tum_fr1_desk_start": ("--stride", "2"),
    "7scenes_redkitchen/seq-01": (),
    "tsukuba/images": ("--stride", "3"),
    "kitti/sequences/06": (),
    "euroc_v1_01_part": (),
    "castle_p30/images": EXHAUSTIVE,
    "drone_beach/images": EXHAUSTIVE,
    "euroc_v1_01_sparse": EXHAUSTIVE,
    "tartanair/images": (),
    "kitti_00_small/images": ("--mapper", "global", "--stride", "2"),
    "tum_fr3_cabinet/images": EXHAUSTIVE,
    "table_photos/images": EXHAUSTIVE,
    "office_loop": (),
    "videos/apple.mp4": (),
    "videos/lady_running.mp4": (),
    "videos/gopro_max.mp4": (),
}
"""With the flags of the peer, which runs on those that are a folder `images`."""
LOOSE_REFERENCE = "7scenes_redkitchen"


class Row(NamedTuple):
    name: str
    posed: float
    ate: float
    relative: float
    verdict: str
    expected: float


def errors(scorer: ModuleType, source: Path, folder: Path) -> tuple[float, float]:
    """ATE and `relative` of the trajectory in a folder. NaN without ground truth or travel."""
    try:
        _, times, centres = scorer.ground_truth(source)
    except (StopIteration, NotADirectoryError):
        truth = source.parent / "groundtruth.txt"
        if not truth.exists():
            return np.nan, np.nan
        times, centres = np.loadtxt(truth)[:, 0], np.loadtxt(truth)[:, 1:4]
    rows = np.loadtxt(folder / "trajectory.txt", ndmin=2).reshape(-1, 8)
    nearest = np.abs(rows[:, :1] - times).argmin(1)
    paired = np.abs(rows[:, 0] - times[nearest]) < 0.02
    ours, theirs = rows[paired, 1:4], centres[nearest[paired]]
    if len(ours) < 3 or not (np.ptp(ours, axis=0).any() and np.ptp(theirs, axis=0).any()):
        return np.nan, np.nan
    scale, rotation, shift = scorer.align(ours, theirs, True)
    ate = np.sqrt(np.mean(np.sum((scale * ours @ rotation.T + shift - theirs) ** 2, 1)))
    return ate, ate / np.sqrt(theirs.var(0).sum())


def ours(source: Path, stride: int, settings: Settings, folder: Path) -> Result:
    captures = list(open_sequence(source, stride=abs(stride)))
    if stride < 0:
        captures = [replace(capture, time=-capture.time) for capture in reversed(captures)]
    result = run(captures, settings)
    posed = result.segment == 0
    path = Trajectory(np.abs(result.times[posed]), result.world_from_camera[posed])
    (folder / "trajectory.txt").write_bytes(encode_trajectory(path))
    return result


def peer(shared: Path, scorer: ModuleType, source: Path, flags: tuple[str, ...], out: Path) -> str:
    if source.name != "images":
        return " | "
    command = [sys.executable, shared / "colmap_peer.py", source, out, *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        return "failed | "
    seconds = json.loads(done.stdout.splitlines()[-1])["seconds"]
    posed = len((out / "trajectory.txt").read_text().splitlines())
    with warnings.catch_warnings(action="ignore"):
        return f"{errors(scorer, source, out)[0]:.3g}, {posed} posed | {seconds:.0f}"


def summary(rows: list[Row]) -> None:
    scored = [row for row in rows if np.isfinite(row.relative)]
    wrong = [row for row in scored if row.relative > 0.05]
    right = [row for row in scored if row.relative < 0.03 and row.posed >= 0.95]
    sharp = [row for row in scored if not row.name.startswith(LOOSE_REFERENCE)]
    missed = [row.name for row in wrong if row.verdict == "good"]
    print(f"\nrelative over 0.05 and good: {len(missed)} of {len(wrong)}", *dict.fromkeys(missed))
    good = sum(row.verdict == "good" for row in right)
    print(f"relative under 0.03, 95% posed, and good: {good} of {len(right)}")
    near = sum(1 / 3 < row.expected / row.relative < 3 for row in sharp)
    print(f"expected error within a factor of three: {near} of {len(sharp)}")


def main(
    shared: Path,
    /,
    only: tuple[str, ...] = (),
    seeds: tuple[int, ...] = (0,),
    strides: tuple[int, ...] = (1,),
    colmap: bool = False,
    weighing: str = "fixed",
) -> None:
    """Prints a Markdown row for each run.

    Args:
        shared: The folder with data/, score.py, awkward.py and colmap_peer.py.
        only: Run only the inputs whose names hold one of these words.
        colmap: Also run COLMAP, which takes most of the time.
        weighing: The setting of that name.
    """
    keep_compiled_programs()
    sys.path.insert(0, str(shared))
    scorer, awkward = map(importlib.import_module, ("score", "awkward"))
    header = "Input | Stride | Seed | Posed | Segments | ATE (m) | Relative | Expected | Verdict"
    header += " | Findings | Focal (px) | Seconds" + " | COLMAP's ATE | Its seconds" * colmap
    print(f"| {header} |\n" + "|---" * (header.count("|") + 1) + "|")
    rows = []
    for name in (n for n in [*SEQUENCES, *awkward.CASES] if any(w in n for w in only or [""])):
        with tempfile.TemporaryDirectory() as scratch:
            folder, source = Path(scratch), shared / "data" / name
            if name in awkward.CASES:
                awkward.CASES[name](shared / "data" / "tsukuba", folder)
                source = next(p for p in (folder / "images", folder / "video.mp4") if p.exists())
            flags = SEQUENCES.get(name, EXHAUSTIVE if "photos" in name else ("--stride", "3"))
            theirs = f" {peer(shared, scorer, source, flags, folder)} |" if colmap else ""
            for stride, seed in itertools.product(strides, seeds):
                start, label = (
                    time.perf_counter(),
                    f"{name.removesuffix('/images')} | {stride} | {seed}",
                )
                try:
                    settings = Settings(dense=False, seed=seed, weighing=weighing)
                    result = ours(source, stride, settings, folder)
                except Ec3rError as error:
                    print(f"| {label} | {error} |", flush=True)
                    continue
                seconds, quality = time.perf_counter() - start, result.quality
                posed, (ate, relative) = (
                    np.mean(result.segment == 0),
                    errors(scorer, source, folder),
                )
                rows.append(
                    Row(name, posed, ate, relative, quality.verdict, quality.expected_error)
                )
                causes = ", ".join(dict.fromkeys(finding.cause for finding in quality.findings))
                print(
                    f"| {label} | {posed:.0%} | {result.segment.max() + 1} | {ate:.3g} |"
                    f" {relative:.4f} | {quality.expected_error:.4f} | {quality.verdict} |"
                    f" {causes} | {result.intrinsics.fx:.0f} | {seconds:.0f} |{theirs}",
                    flush=True,
                )
    summary(rows)


if __name__ == "__main__":
    tyro.cli(main)
