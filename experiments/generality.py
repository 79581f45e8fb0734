"""Scores the shared sequences, the awkward cases and random worlds with default settings.

    python experiments/generality.py ../shared [--only castle tripod] [--colmap]
    python experiments/generality.py ../shared --seeds 0 1 2 --strides 1 2 3 -1 -2 -3
    python experiments/generality.py ../shared --only world --worlds 100 200 --evidence rows.jsonl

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
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import harder
import numpy as np
import tyro

import ec3r_jax as ec3r
from ec3r_jax import Ec3rError, Result, Settings, open_sequence
from ec3r_jax.io.trajectory import Trajectory, encode_trajectory
from ec3r_jax.runtime.threads import libraries_held_back
from ec3r_jax.slam.finishing import uncertainty
from ec3r_jax.slam.finishing.cameras import focal_doubt
from ec3r_jax.slam.finishing.segments import Segment
from ec3r_jax.slam.running import advance_all
from ec3r_jax.slam.steps import close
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
    "replica_apartment/images": (),
    "bronze_head/images": EXHAUSTIVE,
    "courthouse/images": (),
    "office_loop": (),
    "videos/apple.mp4": (),
    "videos/lady_running.mp4": (),
    "videos/gopro_max.mp4": (),
}
"""With the flags of the peer, which runs on those that are a folder `images`."""
LOOSE_REFERENCE = "7scenes_redkitchen"
MOVERS = "moving_object", "lady_running", "passer_by", "kitti", "courthouse"
"""Words in the names of the inputs in which something moves."""


class Row(NamedTuple):
    name: str
    posed: float
    ate: float
    relative: float
    verdict: str
    expected: float
    causes: str
    evidence: list[float] | None
    """The relative error by each kind, before its factor."""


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


def ours(source: Path, stride: int, settings: Settings, folder: Path) -> tuple[Result, Segment]:
    """As `run` goes about it, keeping the largest segment."""
    captures = list(open_sequence(source, stride=abs(stride)))
    if stride < 0:
        captures = [replace(capture, time=-capture.time) for capture in reversed(captures)]
    system = ec3r.configure(settings)
    with libraries_held_back():
        slam, _ = close(system, advance_all(system, ec3r.start(system), captures))
        model = ec3r.refine(system, ec3r.select_model(system, ec3r.reconstruct(system, slam)))
        result = ec3r.conclude(
            system, slam, model, frames := ec3r.localise_frames(system, slam, model)
        )
    posed = result.segment == 0
    path = Trajectory(np.abs(result.times[posed]), result.world_from_camera[posed])
    (folder / "trajectory.txt").write_bytes(encode_trajectory(path))
    return result, frames.segments[0]


def relative_evidence(segment: Segment) -> list[float] | None:
    centres = segment.world_from_camera[:, :3, 3]
    found = uncertainty.evidence(segment, focal_doubt(segment)) if segment.travels else None
    left = (uncertainty.aligned(centres, moves)[0] for moves in found or ())
    return [float(np.sqrt(np.sum(own**2, 1).mean() / centres.var(0).sum())) for own in left] or None


def made(shared: Path, name: str, folder: Path) -> tuple[str, Path]:
    """An input's full name, and where it is."""
    awkward, worlds = map(importlib.import_module, ("awkward", "worlds"))
    if name in SEQUENCES:
        return name.removesuffix("/images"), shared / "data" / name
    if name in awkward.CASES:
        awkward.CASES[name](shared / "data" / "tsukuba", folder)
    elif name in harder.CASES:
        source, write = harder.CASES[name]
        write(awkward, shared / "data" / source, folder)
    elif name.startswith("blank"):
        name += f" ({harder.write_blank_world(worlds, int(name.split()[1]), folder)})"
    else:
        name += f" ({worlds.write_world(int(name.split()[1]), folder)})"
    return name, next(path for path in (folder / "images", folder / "video.mp4") if path.exists())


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
    def share(what: str, among: list[Row], holds: Callable[[Row], bool], named: bool) -> None:
        listed = dict.fromkeys(row.name for row in among if holds(row) == named)
        print(f"{what}: {sum(map(holds, among))} of {len(among)}", *listed, sep="; ")

    def is_foretold(row: Row) -> bool:
        return 1 / 3 < max(row.expected, 0.002) / max(row.relative, 0.002) < 3

    scored = [r for r in rows if np.isfinite(r.relative) and LOOSE_REFERENCE not in r.name]
    good, right = (
        [r for r in scored if r.verdict == "good"],
        [r for r in scored if r.relative < 0.03],
    )
    still = [row for row in rows if not any(word in row.name for word in MOVERS)]
    worlds = [row for row in rows if row.name.startswith("world")]
    print()
    share("good, with a relative over 0.05", good, lambda row: row.relative > 0.05, True)
    share("under 0.03, and good", right, lambda row: row.verdict == "good", False)
    share("expected within a factor of three", scored, is_foretold, False)
    share("still, with a moving_object", still, lambda row: "moving_object" in row.causes, True)
    share("worlds under 0.005", worlds, lambda r: r.relative < 0.005 and r.posed >= 0.95, False)


def main(
    shared: Path,
    /,
    only: tuple[str, ...] = (),
    seeds: tuple[int, ...] = (0,),
    strides: tuple[int, ...] = (1,),
    worlds: tuple[int, int] = (0, 20),
    blank: tuple[int, int] = (0, 0),
    colmap: bool = False,
    evidence: Path | None = None,
    weighing: str = "fixed",
    thresholds: dict[str, float] | None = None,
) -> None:
    """Prints a Markdown row for each run.

    Args:
        shared: The folder with data/, score.py, awkward.py and colmap_peer.py.
        only: Run only the inputs whose names hold one of these words.
        worlds: The first seed of worlds.py, and the one after the last.
        blank: Likewise, of worlds in which most faces have no texture.
        evidence: A file to which each run is added, for experiments/verdict.py.
        colmap: Also run COLMAP, which takes most of the time.
        weighing: The setting of that name.
        thresholds: Likewise.
    """
    keep_compiled_programs()
    sys.path.insert(0, str(shared))
    scorer, awkward = map(importlib.import_module, ("score", "awkward"))
    header = "Input | Stride | Seed | Posed | Segments | ATE (m) | Relative | Expected | Verdict"
    header += " | Findings | Focal (px) | Seconds" + " | COLMAP's ATE | Its seconds" * colmap
    print(f"| {header} |\n" + "|---" * (header.count("|") + 1) + "|")
    rows, chosen = [], Settings(dense=False, weighing=weighing, thresholds=thresholds or {})
    names = [*SEQUENCES, *awkward.CASES, *harder.CASES]
    names += [f"world {seed}" for seed in range(*worlds)]
    names += [f"blank {seed}" for seed in range(*blank)]
    for short in (name for name in names if any(word in name for word in only or [""])):
        with tempfile.TemporaryDirectory() as scratch:
            name, source = made(shared, short, folder := Path(scratch))
            flags = SEQUENCES.get(short, EXHAUSTIVE if "photos" in name else ("--stride", "3"))
            theirs = f" {peer(shared, scorer, source, flags, folder)} |" if colmap else ""
            for stride, seed in itertools.product(strides, seeds):
                start, label = time.perf_counter(), f"{name} | {stride} | {seed}"
                try:
                    settings = replace(chosen, seed=seed)
                    result, segment = ours(source, stride, settings, folder)
                except Ec3rError as error:
                    print(f"| {label} | {error} |", flush=True)
                    continue
                seconds, quality = time.perf_counter() - start, result.quality
                posed, (ate, relative) = (
                    np.mean(result.segment == 0),
                    errors(scorer, source, folder),
                )
                causes = ", ".join(dict.fromkeys(finding.cause for finding in quality.findings))
                verdict = quality.verdict, quality.expected_error, causes
                rows.append(Row(name, posed, ate, relative, *verdict, relative_evidence(segment)))
                if evidence:
                    with evidence.open("a") as file:
                        print(json.dumps(rows[-1]._asdict()), file=file)
                print(
                    f"| {label} | {posed:.0%} | {result.segment.max() + 1} | {ate:.3g} |"
                    f" {relative:.4f} | {quality.expected_error:.4f} | {quality.verdict} |"
                    f" {causes} | {result.intrinsics.fx:.0f} | {seconds:.0f} |{theirs}",
                    flush=True,
                )
    summary(rows)


if __name__ == "__main__":
    tyro.cli(main)
