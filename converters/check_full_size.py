"""Checks the full-size VGGT and Fast3R against recordings of the official code.

    python converters/check_full_size.py RECORDINGS [--scratch FOLDER]

RECORDINGS holds NAME_full.npz, NAME_full.keys.tsv and synthetic_weights.py. Each network's
synthetic checkpoint is written, converted and verified, each step in a process of its own so that
its memory can be measured. This needs Linux, 10 GB of disk and 11 GB of memory.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MAX_MEMORY_OVER_SIZE = 1.5


def python(*arguments: str | Path) -> tuple[bool, int]:
    """Runs Python, and returns whether it succeeded and its peak memory in bytes."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, arguments)]) as process:
        _, status, usage = os.wait4(process.pid, 0)
    peak = usage.ru_maxrss * 1024
    print(f"  {time.perf_counter() - start:.0f} s, peak memory {peak / 1e9:.2f} GB", flush=True)
    return status == 0, peak


def check(name: str, recordings: Path, scratch: Path) -> bool:
    """Whether the conversion stays within its memory and every float32 stage matches."""
    checkpoint, converted = scratch / f"{name}.safetensors", scratch / f"{name}.orbax"
    keys, recording = recordings / f"{name}_full.keys.tsv", recordings / f"{name}_full.npz"
    weights = ("-m", "ec3r_jax", "weights")
    print(f"{name}: writing the checkpoint", flush=True)
    if not python(recordings / "synthetic_weights.py", keys, checkpoint)[0]:
        return False
    size = checkpoint.stat().st_size
    print(f"{name}: converting {size / 1e9:.2f} GB", flush=True)
    written, peak = python(*weights, "convert", name, checkpoint, "--out", converted)
    print(f"{name}: float32", flush=True)
    matches, _ = python(*weights, "verify", name, converted, recording)
    print(f"{name}: bfloat16, which is not held to the limits", flush=True)
    python(*weights, "verify", name, converted, recording, "--dtype", "bfloat16")
    return written and matches and peak < MAX_MEMORY_OVER_SIZE * size


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--scratch", type=Path, help="where the temporary checkpoints go")
    arguments = parser.parse_args()
    failed = []
    for name in ("vggt", "fast3r"):
        with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
            if not check(name, arguments.recordings, Path(scratch)):
                failed.append(name)
    print(f"FAILED: {', '.join(failed)}" if failed else "Both networks match.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
