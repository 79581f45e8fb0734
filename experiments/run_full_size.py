"""Measures `ec3r run --preset paper` through a full-size synthetic VGGT at 518 pixels.

    python experiments/run_full_size.py RECORDINGS [--scratch FOLDER]

RECORDINGS holds vggt_full.keys.tsv and synthetic_weights.py. The weights are untrained, so the run
has to fall back on the tracks. This needs Linux and 10 GB of temporary disk.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cv2

from ec3r_jax.evaluation import room
from ec3r_jax.networks.weights.cache import fetch

FRAMES = 5
FOCAL, WIDTH, HEIGHT = 450.0, 640, 480
MAX_MEMORY = 10e9
EC3R = (sys.executable, "-m", "ec3r_jax")


def prepare(recordings: Path, images: Path, weights: Path) -> None:
    """Writes the images, and a cache with the trained XFeat and the converted VGGT."""
    images.mkdir()
    for index, pose in enumerate(room.loop_path(150)[:FRAMES]):
        image, _ = room.render(pose, FOCAL, WIDTH, HEIGHT)
        cv2.imwrite(str(images / f"{index}.png"), image[..., ::-1])
    weights.mkdir()
    xfeat = fetch("xfeat").resolve()
    (weights / f"xfeat{xfeat.suffix}").symlink_to(xfeat)
    checkpoint, keys = weights / "synthetic.safetensors", recordings / "vggt_full.keys.tsv"
    subprocess.run(
        [sys.executable, recordings / "synthetic_weights.py", keys, checkpoint], check=True
    )
    convert = ("weights", "convert", "vggt", checkpoint, "--out", weights / "vggt.orbax")
    subprocess.run([*EC3R, *convert], check=True)
    checkpoint.unlink()


def measure(images: Path, weights: Path, out: Path) -> bool:
    """Whether the run stays within its memory, writes its folder and maps from the tracks."""
    command = ("run", str(images), "--out", str(out), "--preset", "paper")
    every_frame_a_keyframe = ("--thresholds", "keyframe_ratio", "2", "min_motion", "-1")
    environment, start = os.environ | {"EC3R_WEIGHTS": str(weights)}, time.perf_counter()
    with subprocess.Popen([*EC3R, *command, *every_frame_a_keyframe], env=environment) as process:
        _, status, usage = os.wait4(process.pid, 0)
    code, peak = os.waitstatus_to_exitcode(status), usage.ru_maxrss * 1024
    print(
        f"exit status {code}, peak memory {peak / 1e9:.2f} GB,"
        f" {time.perf_counter() - start:.0f} s, {usage.ru_utime + usage.ru_stime:.0f} s of CPU"
    )
    if not (out / "run.json").is_file():
        return False
    record = json.loads((out / "run.json").read_text())
    keyframes = [row for row in (out / "keyframes.txt").read_text().splitlines() if row[0] != "#"]
    print(f"{len(keyframes)} keyframes; seconds by stage: {record['resources']['seconds']}")
    return code == 0 and len(keyframes) == FRAMES and peak < MAX_MEMORY


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--scratch", type=Path, help="where the temporary checkpoint goes")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
        images, weights, out = (Path(scratch) / name for name in ("images", "weights", "run"))
        prepare(arguments.recordings, images, weights)
        passed = measure(images, weights, out)
    print("The run went as it should." if passed else "FAILED")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
