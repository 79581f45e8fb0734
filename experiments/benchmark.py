"""Time and memory of a whole `ec3r run`, beside COLMAP on the same machine. Needs pycolmap."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import tyro
from PIL import Image

from ec3r_jax import open_sequence

COLMAP = """
import sys, pycolmap
images, database = sys.argv[1] + "/images", sys.argv[1] + "/database.db"
pycolmap.extract_features(database, images, camera_mode=pycolmap.CameraMode.SINGLE)
pycolmap.match_sequential(database)
sys.exit(not pycolmap.incremental_mapping(database, images, sys.argv[1] + "/model"))
"""


def measure(*arguments: str | Path, cache: Path) -> tuple[float, float]:
    """The seconds and peak gigabytes of one Python process."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            [sys.executable, *arguments], env=environment, stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            sys.exit(log.read()[-2000:])
    return time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def main(sequence: Path, /, colmap_stride: int = 8) -> None:
    """Runs COLMAP, then ec3r with an empty compilation cache, then ec3r again.

    Args:
        sequence: Any input of `ec3r run`. ec3r gets every frame and makes a dense map.
        colmap_stride: COLMAP gets every n-th frame and makes a sparse map.
    """
    with tempfile.TemporaryDirectory() as name:
        folder, cache = Path(name), Path(name) / "cache"
        (folder / "images").mkdir()
        for index, capture in enumerate(open_sequence(sequence, stride=colmap_stride)):
            Image.fromarray(capture.image).save(folder / "images" / f"{index:06}.png")
        rows, stages = {"pycolmap": measure("-c", COLMAP, folder, cache=cache)}, {}
        for run in ("first run", "warm cache"):
            rows[run] = measure(
                "-m", "ec3r_jax", "run", sequence, "--out", folder / run, cache=cache
            )
            stages[run] = json.loads((folder / run / "run.json").read_text())["resources"][
                "seconds"
            ]
    print("| Run | Seconds | Times faster than pycolmap | Peak GB |\n|---|---|---|---|")
    for run, (seconds, gigabytes) in rows.items():
        print(f"| {run} | {seconds:.1f} | {rows['pycolmap'][0] / seconds:.2f} | {gigabytes:.2f} |")
    print("\n| Stage | First run (s) | Warm cache (s) |\n|---|---|---|")
    for stage, seconds in stages["first run"].items():
        print(f"| {stage} | {seconds:.1f} | {stages['warm cache'][stage]:.1f} |")


if __name__ == "__main__":
    tyro.cli(main)
