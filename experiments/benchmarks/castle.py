"""The photos of castle_p30 beside COLMAP, which matches them exhaustively."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import Options, ec3r_run, process, table


def report(options: Options) -> None:
    data = options.sequence.parent
    images, peer = data / "castle_p30" / "images", data.parent / "colmap_peer.py"
    if not (images.is_dir() and peer.is_file()):
        return print(f"this part needs {images} and {peer}")
    with tempfile.TemporaryDirectory() as name:
        out, cache = Path(name) / "run", Path(name) / "cache"
        first = ec3r_run(images, out, cache=cache)[0]
        turns = [
            (
                process(peer, images, Path(name), "--matcher", "exhaustive", cache=cache),
                ec3r_run(images, out, "--overwrite", cache=cache)[0],
            )
            for _ in range(options.rounds)
        ]
    theirs, warm = np.median(turns, 0).tolist()
    costs = {"pycolmap": theirs, "ec3r, first run": first, "ec3r, warm": warm}
    rows = [(run, *cost[:3], theirs[0] / cost[0]) for run, cost in costs.items()]
    table("castle_p30 | Seconds | CPU seconds | Peak GB | Times faster", rows)
