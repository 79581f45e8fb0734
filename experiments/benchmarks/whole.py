"""A whole `ec3r run` beside COLMAP, and the paper's table VI."""

import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.timing import Cost, Options, ec3r_run, process, programs, table
from ec3r_jax import load, open_sequence

COLMAP = """
import sys, pycolmap
images, database = sys.argv[1], sys.argv[2] + "/database.db"
pycolmap.extract_features(database, images, camera_mode=pycolmap.CameraMode.SINGLE)
pycolmap.match_sequential(database)
sys.exit(not pycolmap.incremental_mapping(database, images, sys.argv[2] + "/model"))
"""
# Our stages, and the paper's milliseconds for TUM fr1/room on its GPU.
STAGES = (
    ("load a frame", "frame", ("decoding",), 9.98),
    ("extract and match features", "frame", ("features",), 8.67),
    ("pose, with triangulation", "frame", ("tracking",), 4.22),
    ("local loops", "keyframe", ("description", "local_loops"), 12.68),
    ("reconstruction", "submap", ("encoding", "reconstruction"), 293.33),
    ("registration", "submap", ("registration",), 61.76),
    ("global loops and the graph", "submap", ("global_loops", "pose_graph"), ""),
    ("refinement", "keyframe", ("refinement",), ""),
    ("posing again", "frame", ("reposing",), ""),
    ("stereo and fusion", "keyframe", ("dense_mapping",), ""),
)


def report(options: Options) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, cache = Path(name), Path(name) / "cache"
        (folder / "images").mkdir()
        for index, capture in enumerate(
            open_sequence(options.sequence, stride=options.colmap_stride)
        ):
            Image.fromarray(capture.image).save(
                folder / "images" / f"{index:06}.png", compress_level=1
            )
        cold, record = ec3r_run(options.sequence, folder / "first", cache=cache)
        compiled, peers, warm = programs(cache), [], []
        for turn in range(options.rounds):
            (scratch := folder / f"colmap {turn}").mkdir()
            peers.append(process("-c", COLMAP, folder / "images", scratch, cache=cache))
            warm.append(ec3r_run(options.sequence, folder / f"warm {turn}", cache=cache)[0])
        result, later = load(folder / f"warm {turn}"), programs(cache) - compiled
    peer, usual = (Cost(*np.median(costs, 0).tolist()) for costs in (peers, warm))
    rows = [("pycolmap", *peer, 1.0, "", "")]
    for run, cost, count in ("first run", cold, compiled), ("warm cache", usual, later):
        rate = len(record["frames"]) / cost.seconds
        rows.append((run, *cost, peer.seconds / cost.seconds, rate, count))
    header = "Run | Seconds | CPU seconds | Peak GB | CPU seconds withheld by the host"
    table(header + " | Times faster | Frames a second | Compiled", rows)
    turns = [
        (a.seconds, b.seconds, a.seconds / b.seconds, a.stolen_seconds, b.stolen_seconds)
        for a, b in zip(peers, warm, strict=True)
    ]
    table("Each turn: pycolmap, s | ec3r, s | Ratio | Withheld from pycolmap, s | From ec3r", turns)
    counts = {"frame": len(result.times), "keyframe": len(result.views)}
    counts["submap"] = len(result.graph.world_from_node) - len(result.clouds)
    stages = []
    for stage, unit, names, paper in STAGES:
        seconds = sum(result.seconds.get(name, 0.0) for name in names)
        stages.append(
            (stage, f"{counts[unit]} {unit}s", seconds, 1e3 * seconds / counts[unit], paper)
        )
    table("Stage | Of | Seconds | ms each | The paper's ms", stages)
