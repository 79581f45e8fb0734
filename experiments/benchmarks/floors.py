"""The least that each stage could take: one core's time for its main work in a native library."""

from collections.abc import Callable
from typing import Any

import cv2
import numpy as np

from benchmarks.machine import limits
from benchmarks.timing import in_turns
from ec3r_jax import Result
from ec3r_jax.features import classic, patches
from ec3r_jax.runtime.threads import one_blas_thread
from ec3r_jax.sfm.packing import MIN_TILES
from ec3r_jax.sfm.tiling import TILE_CAMERAS, TILE_POINTS
from ec3r_jax.slam.dense.sources import SOURCES
from ec3r_jax.slam.dense.sweep import PLANES

STEPS, ADJUSTMENTS = 8, 2
"""Of a submap's adjustment, and the adjustments of one submap with its early correction."""


@one_blas_thread()
def floors(result: Result) -> dict[str, float]:
    """Seconds for one item of each kind of work, on two of the result's views."""
    cv2.setNumThreads(1)
    view, other = result.views[len(result.views) // 2 :][:2]
    image, pixels = np.asarray(view.image), np.float32(view.pixels)
    a, b = (cv2.cvtColor(np.asarray(v.image), cv2.COLOR_RGB2GRAY) for v in (view, other))
    jpeg, near = cv2.imencode(".jpg", image)[1], np.roll(a, 1, 1)
    points = np.float64(view.camera.rays(pixels)) * np.linspace(1, 2, len(pixels))[:, None]
    descriptors, square = (
        np.float32(view.descriptors),
        np.eye(7 * len(result.graph.world_from_node)),
    )
    side, smooth = 2 * patches.RADIUS + 1, np.float32(a)
    x, y = np.float32(pixels.T[..., None] + np.indices((side, side)).reshape(2, 1, -1))
    shape = next(v.depth.shape for v in result.views if v.depth is not None)
    left, right = (cv2.resize(grey, (shape[1] // 2, shape[0] // 2)) for grey in (a, b))
    matcher = cv2.StereoSGBM.create(0, PLANES, 5)
    search = {"winSize": classic.WINDOW, "maxLevel": 0, "flags": cv2.OPTFLOW_LK_GET_MIN_EIGENVALS}

    def pose() -> Any:
        start = np.full((2, 3, 1), 0.01)
        return cv2.solvePnPRefineLM(points, points[:, :2] / points[:, 2:], np.eye(3), None, *start)

    calls: dict[str, tuple[int, Callable[[], Any]]] = {
        "decode": (1, lambda: cv2.imdecode(jpeg, cv2.IMREAD_COLOR)),
        "flow": (2, lambda: cv2.calcOpticalFlowPyrLK(a, near, pixels, None, **search)),
        "pose": (1, pose),
        "match": (1, lambda: (descriptors @ descriptors.T.copy()).argmax(1)),
        "graph": (STEPS, lambda: np.linalg.cholesky(square)),
        "patches": (
            TILE_CAMERAS * sum(patches.ITERATIONS),
            lambda: cv2.remap(smooth, x[:TILE_POINTS], y[:TILE_POINTS], cv2.INTER_LINEAR),
        ),
        "stereo": (SOURCES, lambda: matcher.compute(left, right)),
    }
    seconds = in_turns([call for _, call in calls.values()], 3, 5)
    found = {name: calls[name][0] * own for name, own in zip(calls, seconds, strict=True)}
    products = 2 * (6 * TILE_CAMERAS) ** 2 * 3 * TILE_POINTS * MIN_TILES
    return found | {"adjust": ADJUSTMENTS * STEPS * products / limits().operations}
