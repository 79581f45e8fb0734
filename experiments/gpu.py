"""Checks that an accelerator repeats exactly and agrees with the CPU, and times both.

    python experiments/gpu.py

It needs no data. Without an accelerator, `--lanes 4 --no-vggt-too` compares the CPU with itself.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import solvers
import tyro
from benchmarks import vggt
from benchmarks.timing import table

import ec3r_jax
from ec3r_jax import Capture, Params, core, sfm
from ec3r_jax.evaluation import room
from ec3r_jax.evaluation.alignment import fit_similarity
from ec3r_jax.user_cache import keep_compiled_programs

PATH = room.loop_path(100)[[*range(30), *range(28, -1, -1)]]
AGREEMENT = 1.5, 0.001
"""Rounding flips choices, so an error may be this factor and this much above the CPU's."""
CPU_LANES = 16


class Row(NamedTuple):
    work: str
    first: float
    warm: float
    """Seconds. The second is for each lane, where there are several."""
    error: float
    repeats: bool


def measured(name: str, work: Callable[[], Any], error: Callable, lanes: int = 1) -> Row:
    seconds, found = [], []
    for _ in range(2):
        start = time.perf_counter()
        found.append(np.asarray(work()))
        seconds.append(time.perf_counter() - start)
    repeats = found[0].tobytes() == found[1].tobytes()
    return Row(name, seconds[0], seconds[1] / lanes, float(error(found[0])), repeats)


def ate(poses: np.ndarray) -> float:
    ours, truth = poses[:, :3, 3].astype(float), PATH[:, :3, 3]
    misses = fit_similarity(ours, truth).apply(ours) - truth
    return float(np.sqrt(np.mean(np.sum(misses**2, 1))))


def rows(lanes: int) -> Iterator[Row]:
    captures = [Capture(i / 30, room.render(p, 230, 320, 240)[0]) for i, p in enumerate(PATH)]
    yield measured("run", lambda: ec3r_jax.run(captures).world_from_camera, ate)
    model = solvers.turntable()
    yield measured("bundle_adjust", lambda: sfm.bundle_adjust(model)[1].errors, np.median)
    clip, each = core.prepare(captures), jax.vmap(core.slam, (0, None))
    yield measured("core.slam", lambda: core.slam(Params(), clip).world_from_camera, ate)
    many = ec3r_jax.stacked([Params(kernel_pixels=k) for k in np.linspace(1.5, 3, lanes)])

    def worst(poses: np.ndarray) -> float:
        return max(map(ate, poses))

    yield measured("a lane of vmap", lambda: each(many, clip).world_from_camera, worst, lanes)


def main(lanes: int = 256, vggt_too: bool = True, reference: bool = False) -> None:
    """Exits with 1 if a result disagrees, or differs between two calls.

    Args:
        lanes: Of core.slam.
        vggt_too: Also time full-size VGGT, with random weights.
        reference: Only print the figures as JSON. The CPU's process is started so.
    """
    keep_compiled_programs()
    if reference:
        return print(json.dumps(list(rows(CPU_LANES))))
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, JAX {jax.__version__}")
    command, on_cpu = [sys.executable, __file__, "--reference"], {"JAX_PLATFORMS": "cpu"}
    with subprocess.Popen(command, env=os.environ | on_cpu, stdout=subprocess.PIPE) as peer:
        ours, theirs = list(rows(lanes)), [Row(*row) for row in json.loads(peer.communicate()[0])]
    pairs = list(zip(ours, theirs, strict=True))
    table(
        "Work | First call, s | Warm, s | The CPU's, s | Times faster | Error | The CPU's",
        ([*a[:3], b.warm, b.warm / a.warm, a.error, b.error] for a, b in pairs),
    )
    if memory := jax.devices()[0].memory_stats():
        print(f"{lanes} lanes peak at {memory['peak_bytes_in_use'] / 1e9:.1f} GB", flush=True)
    if vggt_too:
        poses, model = room.loop_path(60)[: vggt.FRAMES], vggt.random_model("bfloat16")
        images = [room.render(pose, 400, vggt.WIDTH, vggt.HEIGHT)[0] for pose in poses]
        (_, count, first), (seconds, _, again) = (vggt.timed(model, images) for _ in range(2))
        rate, is_same = count / seconds / 1e12, np.array_equal(first.depth, again.depth)
        print(f"VGGT on {len(images)} frames: {seconds:.2f} s, {rate:.1f} TFLOP/s")
        ours.append(Row("VGGT", seconds, seconds, 0.0, is_same))
    factor, margin = AGREEMENT
    faults = [f"{a.work} disagrees" for a, b in pairs if not a.error <= factor * b.error + margin]
    if faults := faults + [f"{row.work} does not repeat" for row in ours if not row.repeats]:
        raise SystemExit("; ".join(faults))
    print("All agree with the CPU, and repeat exactly.")


if __name__ == "__main__":
    tyro.cli(main)
