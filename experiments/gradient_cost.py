"""What a gradient costs beside a forward replay, in time and in the compiler's working memory."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import tyro

from ec3r_jax import Params, Settings, open_sequence
from ec3r_jax.compilation import compiler_options
from ec3r_jax.gradients import Inputs, Record, record, replay


def loss(params: Params, inputs: Inputs, record: Record, iterations: int) -> jax.Array:
    return replay(record, params, inputs, iterations=iterations).inconsistency


def seconds(call: Callable[..., Any], *arguments: Any) -> float:
    times = []
    for _ in range(5):
        start = time.perf_counter()
        jax.block_until_ready(call(*arguments))
        times.append(time.perf_counter() - start)
    return min(times)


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
            jax.jit(function, compiler_options=compiler_options())
            .lower(*variables, recorded, 50)
            .compile()
            for function in (loss, jax.value_and_grad(loss, (0, 1), allow_int=True))
        )
        memory = both.memory_analysis().temp_size_in_bytes / 1e6
        for iterations in (50, 500):
            a, b = (seconds(f, *variables, recorded, iterations) for f in (forward, both))
            name = "refined" if refine else "graph"
            times = f"{a:.3f} | {b:.3f} | {b / a:.1f}"
            print(f"| {name} | {count:,} | {iterations} | {times} | {memory:.0f} |", flush=True)


if __name__ == "__main__":
    tyro.cli(main)
