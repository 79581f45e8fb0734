"""A whole `ec3r run` beside COLMAP's two mappers, and its stages beside the machine's limits."""

import os
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
from PIL import Image

from benchmarks.machine import AS_AVX2, has_avx512, limits
from benchmarks.timing import Cost, Options, ec3r_run, process, programs, table
from ec3r_jax import Result, load, open_sequence

MAPPERS = "incremental", "global"
COLMAP = """
import sys, pycolmap
images, database, mapper = sys.argv[1], sys.argv[2] + "/database.db", sys.argv[3]
pycolmap.extract_features(database, images, camera_mode=pycolmap.CameraMode.SINGLE)
pycolmap.match_sequential(database)
if mapper == "global":
    pycolmap.calibrate_view_graph(database)
sys.exit(not getattr(pycolmap, mapper + "_mapping")(database, images, sys.argv[2] + "/model"))
"""


def report(options: Options) -> None:
    ways = {"AVX-512": {}, "AVX2": AS_AVX2} if has_avx512() else {"as it is": {}}
    costs: dict[str, list[Cost]] = {}
    with tempfile.TemporaryDirectory() as name:
        folder, out = Path(name), Path(name) / "run"
        (images := folder / "images").mkdir()
        for index, each in enumerate(open_sequence(options.sequence, stride=options.colmap_stride)):
            Image.fromarray(each.image).save(images / f"{index:06}.png", compress_level=1)

        def ours(label: str, turn: int) -> None:
            for way, switches in ways.items():
                cache = folder / f"{way} {turn}"
                with patch.dict(os.environ, switches):
                    cost = ec3r_run(options.sequence, out, "--overwrite", cache=cache)[0]
                costs.setdefault(f"ec3r, {way}, {label}", []).append(cost)

        for turn in range(options.rounds):
            for mapper, label in zip(MAPPERS, ("first run", "warm"), strict=True):
                (scratch := folder / f"{mapper} {turn}").mkdir()
                cost = process("-c", COLMAP, images, scratch, mapper, cache=folder)
                costs.setdefault(f"pycolmap, {mapper}", []).append(cost)
                ours(label, turn)
        result = load(out)
        print("programs compiled:", programs(folder / f"{list(ways)[-1]} 0"))
    usual = {run: Cost(*np.median(own, 0).tolist()) for run, own in sorted(costs.items())}
    peer = min(usual[f"pycolmap, {mapper}"].seconds for mapper in MAPPERS)
    rows = [
        (run, *cost, peer / cost.seconds, [round(turn.seconds, 1) for turn in costs[run]])
        for run, cost in usual.items()
    ]
    header = "Run | Seconds | CPU seconds | Peak GB | CPU seconds withheld by the host"
    table(header + " | Times faster | Each turn", rows)
    stages(result)


def stages(result: Result) -> None:
    """Each beside the least time for one core to read what it must, or to do its products."""
    frames, views, (rate, flops) = len(result.times), len(result.views), limits()
    image, slots = np.prod(result.views[0].image.shape), len(result.views[0].pixels)
    maps = [np.prod(view.depth.shape) for view in result.views if view.depth is not None]
    submaps = len(result.graph.world_from_node) - len(result.clouds)
    points = 16 * slots / rate
    # The stage's scopes, its items, the floor of one in seconds, and the paper's ms for one.
    known = {
        "load a frame": (["decoding"], frames, image / rate, 9.98),
        "extract and match features": (["features"], frames, image / rate, 8.67),
        "pose, with triangulation": (["tracking"], frames, 2 * points, 4.22),
        "local loops": (["description", "local_loops"], views, 256 * slots**2 / flops, 12.68),
        "reconstruction": (["encoding", "reconstruction"], submaps, 6 * points, 293.33),
        "registration": (["registration"], submaps, 12 * points, 61.76),
        "global loops and the graph": (["global_loops", "pose_graph"], submaps, 2 * points, ""),
        "refinement and its check": (["refinement", "checking"], views, 16 * image / rate, ""),
        "posing again": (["reposing"], frames, 2 * points, ""),
        "stereo and fusion": (["dense_mapping"], len(maps), (7 + 8 * 11) * max(maps) / rate, ""),
    }
    rows, total = [], sum(result.seconds.values())
    for stage, (names, count, floor, paper) in known.items():
        seconds = sum(result.seconds.get(name, 0.0) for name in names)
        each = seconds / count
        rows.append(
            (stage, count, seconds, f"{seconds / total:.0%}", 1e3 * each, paper, each / floor)
        )
    table("Stage | Items | Seconds | Share | ms each | The paper's ms | Times its floor", rows)
