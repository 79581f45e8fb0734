"""The shell: it feeds frames to `step` and keyframes to the mapper."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import jax
import numpy as np

from ec3r_jax.errors import Ec3rError
from ec3r_jax.features.base import Features
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.settings import Params, Settings
from ec3r_jax.slam.captures import Capture, Sensors
from ec3r_jax.slam.finishing import localisation
from ec3r_jax.slam.finishing.assembly import to_result
from ec3r_jax.slam.finishing.sensor_fusion import Fusion
from ec3r_jax.slam.finishing.solving import Finished, finish
from ec3r_jax.slam.frontend.history import History, packed
from ec3r_jax.slam.frontend.observing import Observed, observe
from ec3r_jax.slam.frontend.rig.ranging import (
    Ranged,
    Ranges,
    cleaned_depth,
    from_depth,
    with_stereo,
)
from ec3r_jax.slam.frontend.tracking import Status
from ec3r_jax.slam.mapping.buffer import Mapper
from ec3r_jax.slam.mapping.keyframes import Store
from ec3r_jax.slam.mapping.reconstructors.base import Reconstructor
from ec3r_jax.slam.mapping.submaps import CameraEstimate, Log, Submaps
from ec3r_jax.slam.results import Result
from ec3r_jax.slam.snapshot import Snapshot, restore_mapper, take_snapshot
from ec3r_jax.slam.spill import SpillFile
from ec3r_jax.slam.state import State, initial_state, step
from ec3r_jax.slam.stopwatch import Stopwatch
from ec3r_jax.slam.system import FactorSource, Parts, build_parts
from ec3r_jax.threads import libraries_held_back


def resolve(settings: Settings, captures: object = None) -> Settings:
    """The settings with `auto` and the preset's choices spelt out for this machine.

    Settings that name no sensors take those that a sequence was opened with.
    """
    settings = replace(settings, use=settings.use or getattr(captures, "use", ()))
    return settings.resolved(accelerated=jax.default_backend() != "cpu")


class Run(NamedTuple):
    """A result, and all that led to it."""

    result: Result
    state: State
    mapper: Mapper
    history: History
    finished: Finished


class Keeper(Protocol):
    """Stores a run as it goes."""

    spill: SpillFile
    restored: Snapshot | None
    """Where to go on from. The captures then begin with the first that it has not seen."""

    def offer(self, snapshot: Callable[[], Snapshot], is_last: bool) -> None:
        """Called before each frame but the first."""


def run(
    captures: Iterable[Capture],
    settings: Settings | None = None,
    *,
    features: Features | None = None,
    reconstructor: Reconstructor | None = None,
    factors: Sequence[FactorSource] = (),
    within: Result | None = None,
    extend: bool = False,
) -> Result:
    """Poses, intrinsics and a dense map from a sequence of images.

    `features` and `reconstructor` take the place of those that `settings` name. Each of `factors`
    builds a `Factor` on a segment's views. The result is in the frame of the earlier map `within`,
    and with `extend` it holds that map as well.
    """
    settings = resolve(settings or Settings(), captures)
    parts = build_parts(settings, features, reconstructor, factors)
    return execute(captures, settings, parts, within, extend).result


@libraries_held_back()
def execute(
    captures: Iterable[Capture],
    settings: Settings,
    parts: Parts,
    within: Result | None = None,
    extend: bool = False,
    keeper: Keeper | None = None,
    log: Log | None = None,
) -> Run:
    """As `run`, for settings that are resolved."""
    atlas = localisation.atlas_of(within, extend, parts.features)
    stopwatch, restored = Stopwatch(), keeper.restored if keeper else None
    following = restored.following if restored else None
    stream = observe(captures, parts.features, stopwatch, following, settings.use)
    first = next(stream, None)
    if first is None or (first.is_last and not restored):
        raise Ec3rError("a run needs at least two images")
    sensors = _in_use(first.capture.sensors, settings, within)
    state, estimate = _start(first, settings.seed)
    params = Params(**{name: float(value) for name, value in settings.thresholds.items()})
    store = Store(keeper.spill if keeper else SpillFile())
    submaps = Submaps(params, parts.reconstructor, store, estimate, stopwatch, log=log)
    mapper, history = Mapper(settings, parts, submaps), History()
    if restored:
        state, history = restored.state, restored.history
        restore_mapper(mapper, restored)

    def snapshot() -> Snapshot:
        assert following is not None
        return take_snapshot(state, mapper, history, following)

    for observed in itertools.chain([first], stream):
        if keeper and following:
            keeper.offer(snapshot, observed.is_last)
        state, following = _advance(state, mapper, history, observed), observed.following
    state = mapper.flush(state)
    if "depth" in settings.use and all(ranges.dense is None for ranges in history.ranges):
        raise Ec3rError("depth is in use, but no keyframe has a depth map")
    fusion = Fusion(sensors, first.rig, history)
    finished = finish(mapper, state.graph, history, atlas, fusion)
    result = to_result(mapper, state.graph, finished, fusion, first)
    if within:
        result = localisation.concluded(result, finished.is_localised(), within, extend)
    return Run(replace(result, seconds=dict(stopwatch.seconds)), state, mapper, history, finished)


def _in_use(sensors: Sensors | None, settings: Settings, within: Result | None) -> Sensors:
    sensors = sensors or Sensors()
    if within and sensors.priors:
        raise Ec3rError("pose priors and an earlier map would each set the frame; give one of them")
    if within and not within.metric and (settings.use or sensors.velocity):
        raise Ec3rError("the earlier map is not in metres, so a run within it can use no sensor")
    if settings.use and sensors.velocity:
        raise Ec3rError(f"a velocity log is for a lone camera; {settings.use[0]} gives the scale")
    return sensors if "imu" in settings.use else replace(sensors, imu=None)


def _start(first: Observed, seed: int) -> tuple[State, CameraEstimate]:
    state = initial_state(*first.original_size, seed, len(first.frame.track))
    reference, known = state.tracker.reference, first.capture.calibration
    if known is None:
        return state, CameraEstimate(jax.device_get(reference.camera))
    camera = Camera.on_host(known.fx, [known.cx, known.cy], [0, 0])
    tracker = state.tracker._replace(reference=reference._replace(camera=jax.device_put(camera)))
    return state._replace(tracker=tracker), CameraEstimate(camera, 0.0)


def _advance(state: State, mapper: Mapper, history: History, observed: Observed) -> State:
    capture, frame, index = observed.capture, observed.frame, len(history.times)
    params = mapper.submaps.traced
    if observed.is_last:  # Always a keyframe, so that the map reaches the end of the sequence.
        params = jax.device_put(mapper.params._replace(keyframe_ratio=2.0, min_motion=-1.0))
        frame = frame._replace(eligible=True)
    with mapper.stopwatch("tracking"):
        state, info = step(params, state, frame)
        status, pose = jax.device_get(info[:2])
        pose = pose.astype(np.float64)
    if status in (Status.KEYFRAME, Status.RESTARTED) and {"depth", "stereo"} & {
        *mapper.settings.use
    }:
        with mapper.stopwatch("ranging"):
            ranges = _ranges(observed, mapper.settings.use)
        capture = Ranged(**vars(capture), ranges=ranges)
        history.ranges.append(mapper.store.spill.keep_all(ranges))
        state = _seeded(state, ranges) if status == Status.RESTARTED else state
    if status == Status.KEYFRAME:
        state = mapper.add_keyframe(state, index, capture, pose)
    elif status == Status.RESTARTED:
        state = mapper.restart(state, index, capture)
    history.times.append(float(capture.time))
    history.points.append(mapper.store.spill.keep(packed(frame)))
    history.reference.append(-1 if status == Status.LOST else len(mapper.store) - 1)
    history.camera_from_reference.append(pose)
    if observed.following.rig:
        history.rig.append(observed.following.rig.pose)
    return state


def _ranges(observed: Observed, use: Sequence[str]) -> Ranges:
    capture, frame, tracker = observed.capture, observed.frame, observed.following.rig
    dense = cleaned_depth(capture) if "depth" in use else None
    ranges = from_depth(dense, np.asarray(frame.pixels), np.asarray(frame.track))
    if observed.rig is None:
        return ranges
    lead = tracker.pose.lead if tracker else 0
    return with_stereo(ranges, observed.rig, lead, capture.image, capture.others, frame)


def _seeded(state: State, ranges: Ranges) -> State:
    """A tracker that starts afresh starts from the measured depths."""
    depth, confidence = jax.device_put(ranges[:2])
    reference = state.tracker.reference._replace(depth=depth, confidence=confidence)
    return state._replace(tracker=state.tracker._replace(reference=reference))
