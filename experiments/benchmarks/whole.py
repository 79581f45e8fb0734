"""A whole `ec3r run` beside COLMAP's two mappers, and its stages beside their floors."""

import os
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
from PIL import Image

from benchmarks.floors import floors
from benchmarks.machine import AS_AVX2, has_avx512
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
    frames, views, floor = len(result.times), len(result.views), floors(result)
    maps = sum(view.depth is not None for view in result.views)
    submaps = len(result.graph.world_from_node) - len(result.clouds)
    # The stage's scopes, its items, the work of its floor, and the paper's ms for one.
    known = {
        "load a frame": (["decoding"], frames, "decode", 9.98),
        "extract and match features": (["features"], frames, "flow", 8.67),
        "pose, with triangulation": (["tracking"], frames, "pose", 4.22),
        "local loops": (["description", "local_loops"], views, "match", 12.68),
        "reconstruction": (["encoding", "reconstruction"], submaps, "adjust", 293.33),
        "registration": (["registration"], submaps, "pose", 61.76),
        "global loops and the graph": (["global_loops", "pose_graph"], submaps, "match graph", ""),
        "refinement and its check": (["refinement", "checking"], views, "patches", ""),
        "posing again": (["reposing"], frames, "pose", ""),
        "stereo and fusion": (["dense_mapping"], maps, "stereo", ""),
    }
    rows, total = [], sum(result.seconds.values())
    for stage, (names, count, work, paper) in known.items():
        seconds = sum(result.seconds.get(name, 0.0) for name in names)
        each, least = 1e3 * seconds / count, 1e3 * sum(floor[name] for name in work.split())
        rows.append(
            (stage, count, seconds, f"{seconds / total:.0%}", each, paper, least, each / least)
        )
    header = "Stage | Items | Seconds | Share | ms each | The paper's ms"
    table(header + " | Its floor, ms | Times its floor", rows)
