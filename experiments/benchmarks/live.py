"""How long after its arrival a frame has a pose, when frames come at their own pace."""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks.timing import Options, table
from ec3r_jax import Capture, Settings, configure, open_sequence, start
from ec3r_jax.cli.running import LIVE_AHEAD
from ec3r_jax.slam.lookout import Lookout
from ec3r_jax.slam.running import advance_all
from ec3r_jax.slam.system import System
from ec3r_jax.user_cache import keep_compiled_programs

FRAMES, RATE = 450, 30


def delays(system: System, options: Options, looking_out: bool) -> np.ndarray:
    """In milliseconds, with the decoding of each frame."""
    due, found = {}, []

    def paced() -> Iterator[Capture]:
        began, captures = time.perf_counter(), iter(open_sequence(options.sequence, stop=FRAMES))
        for index in range(FRAMES):
            time.sleep(max(began + index / RATE - time.perf_counter(), 0))
            if capture := next(captures, None):
                due[capture.time] = began + index / RATE
                yield capture

    def tell(at: float, *_: object) -> None:
        found.append(time.perf_counter() - due[at])

    watchers = [] if looking_out else [lambda _, report: tell(report.time)]
    lookout = Lookout(system, tell) if looking_out else None
    advance_all(system, start(system), paced(), watchers, LIVE_AHEAD, lookout)
    return 1e3 * np.array(found)


def report(options: Options) -> None:
    keep_compiled_programs()
    system = configure(Settings())
    advance_all(system, start(system), open_sequence(options.sequence, stop=FRAMES))
    ways = {"--poses": True, "`advance`, which waits for mapping": False}
    turns = [
        [np.percentile(delays(system, options, way), [50, 99]) for way in ways.values()]
        for _ in range(options.rounds)
    ]
    pairs = zip(ways, np.median(turns, 0).tolist(), strict=True)
    rows = [(name, usual, late, late / usual) for name, (usual, late) in pairs]
    table("Pose from | Median delay, ms | 99th percentile | Ratio", rows)
