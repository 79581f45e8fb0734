"""A whole run beside that of another checkout, such as the last release."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import Cost, Options, process, table

RUN = "import sys; sys.path.insert(0, sys.argv.pop(1)); from ec3r_jax.cli import main; main()"


def report(options: Options) -> None:
    if options.other_checkout is None:
        return print("name one with --other-checkout")
    checkouts = {"other": options.other_checkout, "this": Path(__file__).resolve().parents[2]}
    costs: dict[str, list[Cost]] = {name: [] for name in checkouts}
    with tempfile.TemporaryDirectory() as scratch:
        for _ in range(1 + options.rounds):
            for name, checkout in checkouts.items():
                out = Path(scratch) / name
                words = "run", options.sequence, "--out", out, "--overwrite"
                cost = process("-c", RUN, checkout, *words, cache=Path(scratch) / f"{name} cache")
                used = json.loads((out / "run.json").read_text())["resources"]
                costs[name].append(cost._replace(gigabytes=used["peak_memory_bytes"] / 1e9))
                print(name, {stage: round(s, 1) for stage, s in used["seconds"].items()})
    rows = []
    for label, turns in (("first run", slice(1)), ("warm cache", slice(1, None))):
        other, this = (np.median(own[turns], 0)[:3] for own in costs.values())
        rows.append((label, *other.tolist(), *this.tolist(), *(this / other).tolist()))
    header = "Run | Other: s | CPU s | Peak GB | This: s | CPU s | Peak GB"
    table(header + " | Ratio: s | CPU s | Peak GB", rows)
