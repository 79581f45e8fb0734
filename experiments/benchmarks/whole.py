"""A whole `ec3r run` beside COLMAP, and the paper's table VI."""

import tempfile
from pathlib import Path

from PIL import Image

from benchmarks.timing import Options, ec3r_run, process, programs, table
from ec3r_jax import load, open_sequence

COLMAP = """
import sys, pycolmap
images, database = sys.argv[1] + "/images", sys.argv[1] + "/database.db"
pycolmap.extract_features(database, images, camera_mode=pycolmap.CameraMode.SINGLE)
pycolmap.match_sequential(database)
sys.exit(not pycolmap.incremental_mapping(database, images, sys.argv[1] + "/model"))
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
        peer = process("-c", COLMAP, folder, cache=cache)
        rows = [("pycolmap", *peer, 1.0, "", "")]
        for run in ("first run", "warm cache"):
            before = programs(cache)
            cost, record = ec3r_run(options.sequence, folder / run, cache=cache)
            rate, compiled = len(record["frames"]) / cost.seconds, programs(cache) - before
            rows.append((run, *cost, peer.seconds / cost.seconds, rate, compiled))
        result = load(folder / run)
    table("Run | Seconds | CPU seconds | Peak GB | Times faster | Frames a second | Compiled", rows)
    counts = {"frame": len(result.times), "keyframe": len(result.views)}
    counts["submap"] = len(result.graph.world_from_node) - len(result.clouds)
    stages = []
    for stage, unit, names, paper in STAGES:
        seconds = sum(result.seconds.get(name, 0.0) for name in names)
        stages.append(
            (stage, f"{counts[unit]} {unit}s", seconds, 1e3 * seconds / counts[unit], paper)
        )
    table("Stage | Of | Seconds | ms each | The paper's ms", stages)
