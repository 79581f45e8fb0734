"""Trajectory error on real sequences, under the conditions that docs/results.md tabulates."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import tyro

from ec3r_jax import Capture, Frame, Settings, follow, open_sequence, run
from ec3r_jax.evaluation.report import score
from ec3r_jax.features.classic import Classic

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


class Followed(Classic):
    """The classic tracks of one sequence, followed once for all the settings that share them."""

    def __init__(self, captures: list[Capture]) -> None:
        self.frames = follow(captures)

    def follow(self, memory: Any, image: np.ndarray) -> tuple[Any, Frame]:
        index = memory or 0
        return index + 1, Frame(*(field[index] for field in self.frames))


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


def main(sequences: list[Path], /, studies: tuple[Study, ...] = ("default",)) -> None:
    """Prints a Markdown row for each sequence and condition.

    Args:
        sequences: Data set folders with ground truth.
        studies: Which conditions to run.
    """
    print("| Sequence | Condition | Posed | ATE (m) | Focal (px) | Keyframes | Loops |")
    print("|---|---|---|---|---|---|---|")
    for path in sequences:
        captures = list(open_sequence(path))
        followed = Followed(captures) if set(studies) - {"motion", "recovery", "xfeat"} else None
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
