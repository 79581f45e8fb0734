"""Whether a replay is the run, and whether its slopes are those of real runs."""

from collections import Counter
from pathlib import Path

import tyro

from ec3r_jax import Settings, open_sequence, run
from ec3r_jax.batch import Selection, name_paths
from ec3r_jax.batch.table import markdown
from ec3r_jax.evaluation.ground_truth import read_ground_truth
from ec3r_jax.evaluation.report import score
from ec3r_jax.evaluation.trajectories import true_positions
from ec3r_jax.gradients import pathwise, record, replay, trajectory_error
from ec3r_jax.studies import ablate, open_trial
from ec3r_jax.user_cache import keep_compiled_programs


def main(sequences: list[Path], /, slopes: bool = False, stop: int | None = None) -> None:
    """Prints the ATE of a run and of its replay.

    Args:
        sequences: Data set folders with ground truth.
        slopes: Also set each pathwise slope beside a line through six real runs.
        stop: Use only the frames before this one.
    """
    keep_compiled_programs()
    errors, found = [], []
    for name, path in name_paths(sequences).items():
        captures = list(open_sequence(path, stop=stop))
        real = score(run(captures, Settings(dense=False)), path, cloud=False).figures["ate"]
        held, params, result, _ = record(captures)
        truth = true_positions(result.times, read_ground_truth(path))
        again = float(trajectory_error(replay(held, params, gate_width=0.0), truth))
        errors.append([name, real, again, f"{again / real - 1:+.1%}"])
        if slopes:
            trial = open_trial(path, Settings(), "ate", Selection(stop=stop))
            found += [(name, row) for row in ablate(trial, pathwise(held), spread=0.3, check=True)]
    print(markdown(["Sequence", "Run's ATE (m)", "Replay's", "Difference"], errors))
    if slopes:
        header = ["Sequence", "Parameter", "Pathwise", "Real", "Its standard error", "Agreement"]
        rows = [
            [n, r.parameter, r.slope, r.real_slope, r.real_error, r.agreement] for n, r in found
        ]
        print(markdown(header, rows))
        print(dict(Counter(row[-1] for row in rows)))


if __name__ == "__main__":
    tyro.cli(main)
