"""The first few keyframes of a model. Two views cannot vouch for a start, so several are grown."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from ec3r_jax.compilation import jit
from ec3r_jax.geometry.two_view import two_view_motions
from ec3r_jax.slam.finishing.rebuilding.growth import Model, adjust_around, grow
from ec3r_jax.slam.finishing.rebuilding.structure import Placed
from ec3r_jax.slam.finishing.rebuilding.view_graph import Pair

PLACES = 4
"""The keyframes are cut into this many runs, and each offers its best pair."""
SIZE = 4
MIN_MATCHES = 25
ENOUGH_PARALLAX = 0.03
"""In radians, of what no rotation explains."""

_two_view_motions = jit(two_view_motions)


def seed(empty: Model, free: set[int]) -> Model | None:
    """The best small model of keyframes that are `free`."""
    best, best_merit = None, 0.0
    for pair in _pairs(empty, free):
        for model in two_views(empty, pair):
            grow(model, free, SIZE)
            if (merit := _merit(model)) > best_merit:
                best, best_merit = model, merit
    return best


def _merit(model: Model) -> float:
    """Many well-measured points, and above all few matches that are left unexplained."""
    found = model.structure(sorted(model.placed), 2.0)
    seen, landmarks = found.observations, found.landmarks
    measured = np.minimum(landmarks.inverse_range / landmarks.sigma / 30, 1)
    points = np.sum(measured * (np.bincount(seen.landmark, minlength=len(measured)) - 1.8))
    banned = model.graph.track[found.members] >= 0
    kept = model.usable[found.members, : banned.shape[1]][banned].mean() if banned.any() else 1.0
    return float(np.sqrt(points) * (kept * np.mean(list(found.explained.values()))) ** 3)


def _pairs(model: Model, free: set[int]) -> list[Pair]:
    graph = model.graph
    strong = [p for p in graph.pairs_among(free) if len(graph.matches[p]) >= MIN_MATCHES]
    starts = sorted({first for first, _ in strong})
    runs = np.array_split(starts, min(PLACES, len(starts) // 4 + 1))
    offers = ([p for p in strong if run[0] <= p[0] <= run[-1]] for run in runs if len(run))

    def promise(pair: Pair) -> float:
        return len(graph.matches[pair]) * min(_parallax(model, pair), ENOUGH_PARALLAX)

    return [max(sorted(o, key=lambda p: -len(graph.matches[p]))[:60], key=promise) for o in offers]


def _parallax(model: Model, pair: Pair) -> float:
    *rays, valid = model.graph.rays(model.lens.camera(), pair, 128)
    a, b = (r[valid] / np.linalg.norm(r[valid], axis=1, keepdims=True) for r in rays)
    turned = Rotation.align_vectors(b, a)[0].apply(a)
    return float(np.median(np.linalg.norm(turned - b, axis=1)))


def two_views(empty: Model, pair: Pair) -> Iterator[Model]:
    """One for each distinct motion that explains about as many matches as the best."""
    camera, models = empty.lens.camera(), []
    a, b, valid = empty.graph.rays(camera, pair)
    for motion in np.asarray(
        _two_view_motions(empty.key, a, b, valid, 2 / camera.focal), np.float64
    ):
        if not np.isfinite(motion).all() or abs(np.linalg.det(motion) - 1) > 0.01:
            continue
        turned = a[valid] @ motion[:3, :3].T
        apart = np.linalg.norm(np.cross(turned, b[valid]), axis=1) / np.sum(turned * b[valid], 1)
        pose, model = np.linalg.inv(motion), empty.copy()
        pose[:3, 3] *= np.clip(np.median(apart), 1e-3, 1)  # So that depths are about 1.
        model.placed = {pair[0]: Placed(np.eye(4), 1.0), pair[1]: Placed(pose, 1.0)}
        for _ in range(2):
            share = adjust_around(model, pair[1]).explained[pair]
        models.append((share, model))
    tried: list[np.ndarray] = []
    for share, model in sorted(models, key=lambda item: -item[0]):
        step = model.placed[pair[1]].world_from_camera[:3, 3]
        step = step / (np.linalg.norm(step) + 1e-12)
        enough = share >= max(0.3, 0.8 * max(share for share, _ in models))
        if enough and all(step @ other < 0.99 for other in tried):
            tried.append(step)
            yield model
