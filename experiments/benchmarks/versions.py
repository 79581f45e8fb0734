"""A whole `ec3r run` with the JAX of this environment, beside that of another."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import Cost, Options, process, table

VERSIONS = (
    "import jax, platform; print(f'JAX {jax.__version__}, Python {platform.python_version()}')"
)


def report(options: Options) -> None:
    if options.other_python is None:
        print("Skipped: --other-python names the Python of another environment with this package.")
        return
    pythons = [Path(sys.executable), options.other_python]
    with tempfile.TemporaryDirectory() as name:

        def cost(index: int) -> Cost:
            command = "-m", "ec3r_jax", "run", options.sequence, "--out", Path(name, "run")
            cache = Path(name, f"cache {index}")
            return process(*command, "--overwrite", cache=cache, python=pythons[index])

        turns = np.array([[cost(0), cost(1)] for _ in range(1 + options.rounds)])
    labels = [subprocess.check_output([p, "-c", VERSIONS], text=True).strip() for p in pythons]
    rows = [
        (run, label, *own.tolist(), *(own / costs[0, :2]).tolist())
        for run, costs in (("first run", turns[0]), ("warm cache", np.median(turns[1:], 0)))
        for label, own in zip(labels, costs[:, :2], strict=True)
    ]
    table("Run | Versions | Seconds | CPU seconds | Ratio of seconds | Of CPU seconds", rows)
