"""Speed and memory, each beside its peer in the same run.

    python experiments/benchmark.py XYZ [--parts whole xfeat ...]

It needs the extra `peers`, and an idle machine with Linux or macOS.
All parts together take over an hour on two cores.
"""

import importlib
import multiprocessing
from pathlib import Path
from typing import Literal, get_args

import tyro
from benchmarks.timing import Options

Part = Literal[
    "machine",
    "whole",
    "live",
    "castle",
    "transfers",
    "xfeat",
    "pnp",
    "graphs",
    "vggt",
    "long",
    "photos",
    "versions",
    "release",
]


def report(part: Part, options: Options) -> None:
    print(f"\n## {part}\n", flush=True)
    importlib.import_module(f"benchmarks.{part}").report(options)


def main(
    sequence: Path,
    /,
    parts: tuple[Part, ...] = get_args(Part),
    colmap_stride: int = 8,
    sphere: Path | None = None,
    long_frames: int = 10_000,
    rounds: int = 3,
    other_python: Path | None = None,
    other_checkout: Path | None = None,
) -> None:
    """Runs each part in a process of its own.

    Args:
        sequence: Any input of `ec3r run`. ec3r gets every frame and makes a dense map.
        colmap_stride: COLMAP gets every n-th frame and makes a sparse map.
        sphere: sphere2500.g2o, by default in the folder pose_graphs beside the sequence.
        long_frames: The length of the long path, which is compared with its first tenth.
        rounds: How often a run and its peer take turns.
        other_python: That of an environment with this package and another version of JAX.
        other_checkout: Of this project, at another commit.
    """
    sphere = sphere or sequence.parent / "pose_graphs" / "sphere2500.g2o"
    options = Options(
        sequence, colmap_stride, sphere, long_frames, rounds, other_python, other_checkout
    )
    for part in parts:
        process = multiprocessing.get_context("spawn").Process(target=report, args=(part, options))
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(f"the part {part} failed")


if __name__ == "__main__":
    tyro.cli(main)
