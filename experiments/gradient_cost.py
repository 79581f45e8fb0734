"""What a gradient costs beside a forward replay, in time and in the compiler's working memory."""

from functools import partial
from pathlib import Path

import jax
import numpy as np
import tyro
from benchmarks.timing import in_turns

from ec3r_jax import Params, Settings, open_sequence, run
from ec3r_jax.gradients import Inputs, Record, record, replay


def loss(params: Params, inputs: Inputs, record: Record, iterations: int) -> jax.Array:
    return replay(record, params, inputs, iterations=iterations).inconsistency


def wait(program: jax.stages.Compiled, *arguments: object) -> None:
    jax.block_until_ready(program(*arguments))


def sweep(sequence: Path, frames: int) -> None:
    """Counts the programs that 16 values of a threshold compile, in replays and in real runs."""
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event)
    )
    captures = list(open_sequence(sequence, stop=frames))
    recorded, params, *_ = record(captures)

    def replayed(value: float) -> float:
        return float(replay(recorded, params._replace(inlier_pixels=value)).inconsistency)

    def real(value: float) -> float:
        settings = Settings(dense=False, thresholds={"inlier_pixels": value})
        return float(run(captures, settings).world_from_camera[-1, 0, 3])

    print("| Sweep | Distinct results | Compiled by the first value | By the other 15 |")
    print("|---|---|---|---|")
    for call in (replayed, real):
        jax.clear_caches()
        results, compiled = set(), []
        for value in np.linspace(1.5, 4.5, 16).tolist():
            events.clear()
            results.add(call(value))
            compiled.append(events.count("/jax/core/compile/backend_compile_duration"))
        print(f"| {call.__name__} | {len(results)} | {compiled[0]} | {sum(compiled[1:])} |")


def main(sequence: Path, /, frames: int = 64) -> None:
    """Differentiates by every parameter and input at once, with and without refinement.

    The iteration limit is an argument of the compiled program, so one memory figure holds for all.
    """
    print(
        "| Run | Variables | Iterations | Forward (s) | With gradient (s) | Ratio | Memory (MB) |"
    )
    print("|---|---|---|---|---|---|---|")
    for refine in (False, True):
        recorded, params, *_ = record(open_sequence(sequence, stop=frames), Settings(refine=refine))
        variables = params, recorded.inputs
        count = sum(
            x.size for x in jax.tree.leaves(jax.device_put(variables)) if x.dtype.kind == "f"
        )
        forward, both = (
            jax.jit(function).lower(*variables, recorded, 50).compile()
            for function in (loss, jax.value_and_grad(loss, (0, 1), allow_int=True))
        )
        memory = both.memory_analysis().temp_size_in_bytes / 1e6
        for iterations in (50, 500):
            calls = [partial(wait, f, *variables, recorded, iterations) for f in (forward, both)]
            a, b = in_turns(calls, rounds=7, repeats=3)
            name = "refined" if refine else "graph"
            times = f"{a:.3f} | {b:.3f} | {b / a:.1f}"
            print(f"| {name} | {count:,} | {iterations} | {times} | {memory:.0f} |", flush=True)
    print()
    sweep(sequence, frames)


if __name__ == "__main__":
    tyro.cli(main)
