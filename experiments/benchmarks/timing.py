"""Clocks and tables."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple


class Options(NamedTuple):
    sequence: Path
    colmap_stride: int
    sphere: Path
    long_frames: int
    rounds: int
    other_python: Path | None
    other_checkout: Path | None


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    gigabytes: float
    stolen_seconds: float


def in_turns(calls: list[Callable[[], Any]], rounds: int, repeats: int = 1) -> list[float]:
    """Each call's median seconds, after a first one that may compile.

    They take turns, so that a change in the machine's load falls on all alike.
    """
    times: list[list[float]] = [[] for _ in calls]
    for call in calls:
        call()
    for _ in range(rounds):
        for call, own in zip(calls, times, strict=True):
            time.sleep(0.1)  # For the idle threads of the one before to stop spinning.
            for _ in range(repeats):
                start = time.perf_counter()
                call()
                own.append(time.perf_counter() - start)
    return [statistics.median(own) for own in times]


def process(*arguments: object, cache: Path, python: Path | str = sys.executable) -> Cost:
    """Of one Python process, from its start to its end."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    start, stolen = time.perf_counter(), stolen_seconds()
    with tempfile.TemporaryFile("w+") as log:
        command = [python, *map(str, arguments)]
        child = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            log.seek(0)
            sys.exit(log.read()[-2000:])
    seconds, cpu_seconds = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    return Cost(seconds, cpu_seconds, gigabytes(usage), stolen_seconds() - stolen)


def ec3r_run(source: Path, out: Path, *flags: object, cache: Path) -> tuple[Cost, dict[str, Any]]:
    """With its run.json, whose peak memory leaves out that of this process."""
    cost = process("-m", "ec3r_jax", "run", source, "--out", out, *flags, cache=cache)
    record = json.loads((out / "run.json").read_text())
    return cost._replace(gigabytes=record["resources"]["peak_memory_bytes"] / 1e9), record


def stolen_seconds() -> float:
    """The CPU time that a virtual machine's host has withheld so far, or 0 where it is unknown."""
    path = Path("/proc/stat")
    return int(path.read_text().split()[8]) / os.sysconf("SC_CLK_TCK") if path.exists() else 0.0


def gigabytes(usage: Any) -> float:
    return usage.ru_maxrss / 1e9 * (1 if sys.platform == "darwin" else 1024)


def programs(cache: Path) -> int:
    """How many have been compiled into this cache."""
    return len(list(cache.glob("*-cache")))


def table(header: str, rows: Iterable[Iterable[object]]) -> None:
    names = header.split(" | ")
    print("| " + header + " |\n" + "|---" * len(names) + "|")
    for row in rows:
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |")
    print(flush=True)
