"""The shell: it feeds frames to `step` and keyframes to the mapper."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from ec3r_jax.errors import Ec3rError
from ec3r_jax.features.base import Features
from ec3r_jax.settings import Params, Settings
from ec3r_jax.slam.finishing import Finished, finish, to_result
from ec3r_jax.slam.frontend import Observed, observe
from ec3r_jax.slam.keyframes import Store
from ec3r_jax.slam.mapping import Mapper
from ec3r_jax.slam.parts import build_parts
from ec3r_jax.slam.reconstructors.base import Reconstructor
from ec3r_jax.slam.records import Capture, Result
from ec3r_jax.slam.reposing import History
from ec3r_jax.slam.state import State, initial_state, step
from ec3r_jax.slam.stopwatch import Stopwatch
from ec3r_jax.slam.submaps import CameraEstimate, Submaps
from ec3r_jax.slam.tracking import Status


def resolve(settings: Settings) -> Settings:
    """The settings with `auto` and the preset's choices spelt out for this machine."""
    return settings.resolved(accelerated=jax.default_backend() != "cpu")


class Run(NamedTuple):
    """A result, and all that led to it."""

    result: Result
    state: State
    mapper: Mapper
    history: History
    finished: Finished


def run(
    captures: Iterable[Capture],
    settings: Settings | None = None,
    *,
    features: Features | None = None,
    reconstructor: Reconstructor | None = None,
) -> Result:
    """Poses, intrinsics and a dense map from a sequence of images.

    `features` and `reconstructor` take the place of those that `settings` name.
    """
    return execute(captures, settings, features, reconstructor).result


# NumPy's matrices are small here, and its idle threads would spin on the cores that JAX needs.
@threadpool_limits.wrap(limits=1, user_api="blas")
def execute(
    captures: Iterable[Capture],
    settings: Settings | None,
    features: Features | None,
    reconstructor: Reconstructor | None,
) -> Run:
    settings, stopwatch = resolve(settings or Settings()), Stopwatch()
    params = Params(**{name: float(value) for name, value in settings.thresholds.items()})
    parts = build_parts(settings, features, reconstructor)
    stream = observe(captures, parts.features, stopwatch)
    first = next(stream, None)
    if first is None or first.is_last:
        raise Ec3rError("a run needs at least two images")
    state = initial_state(*first.original_size, settings.seed, len(first.frame.track))
    estimate = CameraEstimate(jax.device_get(state.tracker.reference.camera))
    submaps = Submaps(params, parts.reconstructor, Store(), estimate, stopwatch)
    mapper, history = Mapper(settings, parts, submaps), History()
    for observed in itertools.chain([first], stream):
        state = _advance(state, mapper, history, observed)
    state = mapper.flush(state)
    finished = finish(mapper, state.graph, history)
    result = to_result(mapper, state.graph, finished, history.times, first.original_size)
    return Run(result, state, mapper, history, finished)


def _advance(state: State, mapper: Mapper, history: History, observed: Observed) -> State:
    capture, frame, index = observed.capture, observed.frame, len(history.times)
    params = mapper.params
    if observed.is_last:  # Always a keyframe, so that the map reaches the end of the sequence.
        params = params._replace(keyframe_ratio=2.0, min_motion=-1.0)
        frame = frame._replace(eligible=True)
    with mapper.stopwatch("tracking"):
        state, info = step(params, state, frame)
        status, pose = int(info.status), np.asarray(info.camera_from_reference, np.float64)
    if status == Status.KEYFRAME:
        state = mapper.add_keyframe(state, index, capture, pose)
    elif status == Status.RESTARTED:
        state = mapper.restart(state, index, capture)
    history.times.append(capture.time)
    history.frames.append(frame)
    history.reference.append(-1 if status == Status.LOST else len(mapper.store) - 1)
    history.camera_from_reference.append(pose)
    return state
