"""What this processor offers, and how fast one core copies and multiplies."""

import functools
import platform
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy._core._multiarray_umath import __cpu_dispatch__, __cpu_features__

from benchmarks.timing import Options, in_turns, table
from ec3r_jax.runtime.threads import one_blas_thread

AS_AVX2 = {
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
    "OPENCV_CPU_DISABLE": "AVX512F,AVX512-SKX,AVX512-CLX",
    "OPENCV_IPP": "avx2",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": " ".join(n for n in __cpu_dispatch__ if re.search("512|V4", n)),
}
"""Keeps the libraries that have such a switch from using AVX-512."""


class Limits(NamedTuple):
    """Of one core, in each second."""

    bytes: float
    operations: float


def has_avx512() -> bool:
    return bool(__cpu_features__.get("AVX512F"))


@functools.cache
@one_blas_thread()
def limits() -> Limits:
    source, target = np.ones((2, 2**28), np.uint8)
    square = np.ones((1024, 1024), np.float32)
    copy, product = in_turns([lambda: np.copyto(target, source), lambda: square @ square], 5)
    return Limits(2 * source.nbytes / copy, 2 * len(square) ** 3 / product)


def report(_: Options) -> None:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    offered = [name for name in ("AVX2", "AVX512F", "NEON", "SVE") if __cpu_features__.get(name)]
    row = (names or [platform.processor()])[0], " ".join(offered), *(x / 1e9 for x in limits())
    table("Processor | Features | One core: GB/s | Float32 GFLOP/s", [row])
