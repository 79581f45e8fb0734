"""Recovery from poor thresholds: tuning beside random search, judged on other sequences."""

import math
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import tyro

from ec3r_jax import Settings
from ec3r_jax.batch import name_paths
from ec3r_jax.batch.table import markdown
from ec3r_jax.studies import Round, Trial, open_trial, tune
from ec3r_jax.studies.tuning import Standing
from ec3r_jax.user_cache import keep_compiled_programs

POOR = {"match_score": 0.9, "inlier_pixels": 30.0, "kernel_pixels": 15.0, "refinement_pixels": 15.0}
RANGES = {name: (0.05, 1.0) if name == "match_score" else (0.1, 50.0) for name in POOR}


def random_search(trials: Sequence[Trial]) -> Iterator[Round]:
    """Log-uniform draws from `RANGES`, each judged as a round of tuning is."""
    random, standing = np.random.default_rng(0), Standing.at(trials, POOR)
    while True:
        yield standing.round
        drawn = {name: math.exp(random.uniform(*np.log(ends))) for name, ends in RANGES.items()}
        standing = standing.after(Standing.at(trials, drawn))


def best_within(seconds: float, method: str, rounds: Iterator[Round]) -> dict[str, float]:
    """A round that ends after the deadline does not count."""
    start, best = time.perf_counter(), POOR
    for number, found in enumerate(rounds):
        if (elapsed := time.perf_counter() - start) > seconds:
            break
        best = found.values
        print(f"{method} {number}: {elapsed:.0f} s, tried {found.tried:.4g}, best {found.loss:.4g}")
    return best


def main(train: tuple[Path, ...], test: tuple[Path, ...], seconds: float = 240.0) -> None:
    """Prints each method's thresholds, their ATE, and the share of lost accuracy recovered.

    Args:
        train: Sequences with ground truth, for the two methods.
        test: Others, which neither method sees.
        seconds: The time for each method.
    """
    keep_compiled_programs()
    poor = Settings(thresholds=POOR)
    seen, unseen = (
        {name: open_trial(path, poor, "ate") for name, path in name_paths(paths).items()}
        for paths in (train, test)
    )
    trials = list(seen.values())
    for trial in trials:  # Neither clock includes the first compilation.
        trial.recorded(POOR)(POOR)
    defaults = Settings().resolved(accelerated=False).thresholds
    found = {"default": {name: defaults[name] for name in POOR}, "poor": POOR}
    found["tuned"] = best_within(seconds, "tune", tune(trials, POOR, rounds=1000))
    found["random search"] = best_within(seconds, "random", random_search(trials))
    print(markdown(["Settings", *POOR], [[name, *row.values()] for name, row in found.items()]))

    rows: list[list[str | float]] = []
    for group, members in ("train", seen), ("test", unseen):
        ate = {name: [trial.loss(v) for v in found.values()] for name, trial in members.items()}
        ate["geometric mean"] = np.exp(np.log(list(ate.values())).mean(0)).tolist()
        for name, (good, bad, *methods) in ate.items():
            shares = [f"{(bad - x) / (bad - good):.0%}" if bad > good else "" for x in methods]
            rows.append([group, name, good, bad, *methods, *shares])
    recovered = "recovered by tuning", "recovered by random search"
    print(markdown(["Set", "ATE (m)", *found, *recovered], rows))


if __name__ == "__main__":
    tyro.cli(main)
