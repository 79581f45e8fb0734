"""Full-size VGGT with random weights, against the rate of a large matrix product."""

import dataclasses
import itertools
import math
import resource
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from benchmarks.timing import Options, gigabytes, in_turns, table
from ec3r_jax.evaluation import room
from ec3r_jax.networks import vggt
from ec3r_jax.networks.weights.stream import WeightStream, assemble, skeleton

FRAMES, WIDTH, HEIGHT = 5, 518, 392
SIDE = 4096


def operations(jaxpr: Jaxpr) -> int:
    """Twice the multiplications in matrix products and convolutions, and nothing else."""
    total = 0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name == "dot_general":
            shape = equation.invars[0].aval.shape
            inner = math.prod(shape[axis] for axis in params["dimension_numbers"][0][0])
            total += 2 * equation.outvars[0].aval.size * inner
        elif name == "conv_general_dilated":
            kernel, outputs = equation.invars[1].aval, params["dimension_numbers"].rhs_spec[0]
            total += 2 * equation.outvars[0].aval.size * kernel.size // kernel.shape[outputs]
        total += params.get("length", 1) * sum(map(operations, jaxprs_in_params(params)))
    return total


def random_model(dtype: str) -> vggt.VggtNetwork:
    """The same numbers at either precision, made one array at a time."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal(2**20 + 7, np.float32)

    def weight(name: str, shape: tuple[int, ...]) -> tuple[str, np.ndarray]:
        values, leaf = (
            np.resize(np.roll(noise, rng.integers(len(noise))), shape),
            name.split(".")[-1],
        )
        if leaf == "kernel":
            values *= math.prod(shape[-4:-1] if len(shape) >= 4 else shape[-2:-1]) ** -0.5
            return name, values
        return name, {"scale": 1, "scale1": 0.1, "scale2": 0.1}.get(leaf, 0) + 0.02 * values

    sizes = dataclasses.asdict(vggt.VggtConfig())
    shapes = skeleton("vggt", sizes)[0]
    return assemble(WeightStream("vggt", sizes, itertools.starmap(weight, shapes.items())), dtype)


def timed(model: vggt.VggtNetwork, images: list[np.ndarray]) -> tuple[float, int, vggt.Prediction]:
    """Seconds without compilation, operations, and the prediction."""
    encoding = vggt.encode.trace(model, images[0])
    shape = encoding.out_info
    decoding = vggt.decode.trace(model, jax.ShapeDtypeStruct((FRAMES, *shape.shape), shape.dtype))
    encode, decode = (traced.lower().compile() for traced in (encoding, decoding))
    start = time.perf_counter()
    tokens = np.stack([encode(model, image) for image in images])
    prediction = jax.device_get(decode(model, tokens))
    count = FRAMES * operations(encoding.jaxpr.jaxpr) + operations(decoding.jaxpr.jaxpr)
    return time.perf_counter() - start, count, prediction


def report(options: Options) -> None:
    images = [room.render(pose, 400, WIDTH, HEIGHT)[0] for pose in room.loop_path(60)[:FRAMES]]
    matrix, product = jnp.ones((SIDE, SIDE)), jax.jit(jnp.matmul)
    rows, first = [], None
    for dtype in ("float32", "bfloat16"):
        rate = 2 * SIDE**3 / in_turns([lambda: product(matrix, matrix).block_until_ready()], 5)[0]
        seconds, count, found = timed(random_model(dtype), images)
        first = first or found
        errors = (
            np.median(np.abs(found.depth / first.depth - 1)),
            np.abs(found[0] - first[0]).max() / np.abs(first[0]).max(),
        )
        peak = gigabytes(resource.getrusage(resource.RUSAGE_SELF))
        rates = count / 1e12, rate / 1e9, count / seconds / rate
        rows.append((dtype, seconds, *rates, peak, *map(float, errors)))
    header = "Weights | Seconds | TFLOP | float32 product, GFLOP/s | Share of it | Peak GB so far"
    table(header + " | Median change of depth | Largest change of pose", rows)
