"""Trajectory error on real sequences, under the conditions that docs/results.md tabulates."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
import tyro

from ec3r_jax import Capture, Ec3rError, Settings, open_sequence, run
from ec3r_jax.evaluation.report import score
from ec3r_jax.features.classic import Classic
from ec3r_jax.slam.results import Result
from ec3r_jax.studies.trial import Followed
from ec3r_jax.user_cache import keep_compiled_programs

Study = Literal["default", "loops", "motion", "recovery", "verification", "xfeat", "dinov2"]
UNREFINED = Settings(refine=False, dense=False)
STUDIES: dict[Study, dict[str, Settings]] = {
    "default": {"default": Settings(dense=False)},
    "loops": {name: replace(UNREFINED, loops=name) for name in ("none", "local", "global", "both")},
    "motion": {name: Settings(dense=False) for name in ("every 3rd", "backwards")},
    "recovery": {name: Settings(dense=False) for name in ("30 black", "100 cut")},
    "verification": {
        "homography": Settings(verification="homography", dense=False),
        "homography, unrefined": replace(UNREFINED, verification="homography"),
    },
    "xfeat": {"xfeat": Settings(features="xfeat", dense=False)},
    "dinov2": {"dinov2": replace(UNREFINED, loops="global", embedding="dinov2")},
}
PARTS = {
    "default": Settings(),
    "xfeat": Settings(features="xfeat"),
    "curvature": Settings(features="curvature"),
    "depth": Settings(reconstructor="depth"),
    "subspace": Settings(solver="subspace"),
    "delaunay": Settings(dense_method="delaunay"),
    "curvature+delaunay": Settings(features="curvature", dense_method="delaunay"),
    "cycle": Settings(edge_terms="cycle"),
    "shape": Settings(edge_terms="shape"),
    "both": Settings(edge_terms="both"),
}


def altered(captures: list[Capture], condition: str) -> list[Capture]:
    """The input under a condition. Backwards, times are negated so that they still increase."""
    middle = len(captures) // 2
    if condition == "every 3rd":
        return captures[::3]
    if condition == "backwards":
        return [replace(c, time=-c.time) for c in reversed(captures)]
    if condition == "30 black":
        black = [replace(c, image=0 * c.image) for c in captures[middle : middle + 30]]
        return captures[:middle] + black + captures[middle + 30 :]
    if condition == "100 cut":
        return captures[:middle] + captures[middle + 100 :]
    return captures


def timed(captures: list[Capture], settings: Settings) -> tuple[Result, float]:
    """With the CPU seconds of the process. A run that had much to compile is repeated."""
    compiling: list[float] = []

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            compiling.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    for _ in range(2):
        compiling.clear()
        wall, cpu = time.perf_counter(), time.process_time()
        result = run(captures, settings)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        if sum(compiling) < wall / 10:
            break
    jax.monitoring.unregister_event_duration_listener(listen)
    return result, cpu


def compare_parts(sequences: list[Path], names: list[str]) -> None:
    """Whole runs, dense map included, each timed against the default's."""
    print("| Sequence | Parts | Posed | ATE (m) | Accuracy | Completeness | CPU (s) | Ratio |")
    print("|---|---|---|---|---|---|---|---|")
    for path in sequences:
        usual = 0.0
        for name in dict.fromkeys(["default", *names]):
            try:
                captures = list(open_sequence(path, depth=PARTS[name].reads_depth()))
                result, seconds = timed(captures, PARTS[name])
            except Ec3rError as error:
                print(f"| {path.name} | {name} | {error} | | | | | |", flush=True)
                continue
            figures, usual = score(result, path).figures, usual or seconds
            cloud = (
                f"{figures[k]:.3f}" if k in figures else "" for k in ("accuracy", "completeness")
            )
            print(
                f"| {path.name} | {name} | {figures['posed']:.1%} | {figures['ate']:.4f} |"
                f" {' | '.join(cloud)} | {seconds:.1f} | {seconds / usual:.2f} |",
                flush=True,
            )


def main(
    sequences: list[Path], /, studies: tuple[Study, ...] = ("default",), parts: tuple[str, ...] = ()
) -> None:
    """Prints a Markdown row for each sequence and condition.

    Args:
        sequences: Data set folders with ground truth.
        studies: Which conditions to run.
        parts: In place of the studies, compare these keys of PARTS with the default.
    """
    keep_compiled_programs()
    if unknown := set(parts) - set(PARTS):
        raise SystemExit(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")
    if parts:
        return compare_parts(sequences, list(parts))
    print("| Sequence | Condition | Posed | ATE (m) | Focal (px) | Keyframes | Loops |")
    print("|---|---|---|---|---|---|---|")
    for path in sequences:
        captures = list(open_sequence(path))
        followed = Followed(captures, Classic())
        for name, settings in (item for study in studies for item in STUDIES[study].items()):
            changed = altered(captures, name)
            features = followed if changed is captures and not settings.features else None
            result = run(changed, settings, features=features)
            result = replace(result, times=np.abs(result.times))
            figures = score(result, path, cloud=False).figures
            print(
                f"| {path.name} | {name} | {figures['posed']:.1%} | {figures['ate']:.4f} |"
                f" {result.intrinsics.fx:.0f} | {result.is_keyframe.sum()} | {len(result.loops)} |",
                flush=True,
            )


if __name__ == "__main__":
    tyro.cli(main)
