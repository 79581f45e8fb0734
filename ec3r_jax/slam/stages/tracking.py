"""Section III-A: a capture becomes features, and those a pose."""

from dataclasses import replace
from typing import Any, overload

import jax
import numpy as np

from ec3r_jax.core import updates as core
from ec3r_jax.core.tracking import Status, StepInfo
from ec3r_jax.core.updates import State, restarted
from ec3r_jax.errors import Ec3rError
from ec3r_jax.features.base import Frame
from ec3r_jax.features.lines import straight_edges
from ec3r_jax.runtime.timing import scope
from ec3r_jax.settings import Params
from ec3r_jax.sfm.incremental.by_lines import MIN_LINES
from ec3r_jax.slam.captures import Capture, Sensors
from ec3r_jax.slam.frontend.history import packed
from ec3r_jax.slam.frontend.observing import Observation, observed, prepared
from ec3r_jax.slam.state import Latest, Slam, first_estimate, first_tracker
from ec3r_jax.slam.system import System


def observe(system: System, slam: Slam, capture: Capture | Observation) -> tuple[Slam, Observation]:
    """Checks and shrinks a capture, and follows the features into it. It cannot be traced.

    It needs no pose, so `run` does this work ahead on other threads and passes in its outcome.
    """
    seen = capture
    if not isinstance(seen, Observation):
        working = prepared(seen, slam.source, system.settings.use, slam.following.size)
        seen = observed(system.params, system.features, *working, slam.following)
    if slam.source is None:
        _check_sensors(system, seen.source.sensors or Sensors())
    if not slam.history.times:
        slam = _fitted(slam, seen, system.settings.seed)
    return replace(slam, following=seen.following, source=seen.source), seen


@overload
def step(params: System, state: Slam, frame: Observation, /) -> tuple[Slam, StepInfo]: ...
@overload
def step(params: Params, state: State, frame: Frame) -> tuple[State, StepInfo]: ...
def step(params: Any, state: Any, frame: Any) -> tuple[Any, StepInfo]:
    """Poses one frame against the reference, and decides whether it is to be the next one.

    `step(params, state, frame)` is the jitted core, and may be traced.
    `step(system, slam, observation)` calls that and notes the frame down. It cannot be traced.
    """
    if not isinstance(params, System):
        return core.step(params, state, frame)
    return _step(params, state, frame)


@scope("tracking")
def _step(system: System, slam: Slam, seen: Observation) -> tuple[Slam, StepInfo]:
    state, info = core.step(system.traced, slam.state, seen.frame)
    info, newest = jax.device_get(info), len(slam.map.keyframes) - 1
    if info.status == Status.LOST and _has_lines(seen.capture):
        state = state._replace(tracker=restarted(state.tracker, seen.frame))
        info = info._replace(status=np.int32(Status.RESTARTED))
    reference = {Status.LOST: -1, Status.TRACKED: newest}.get(Status(int(info.status)), newest + 1)
    history = slam.history.framed(seen.source.framing).missing(int(seen.capture.unread))
    history = history.extended(
        times=float(seen.capture.time),
        points=slam.spill.keep(packed(seen.frame)),
        reference=reference,
        camera_from_reference=np.asarray(info.camera_from_reference, np.float64),
        rig=seen.following.rig.pose if seen.following.rig else None,
    )
    latest = Latest(seen, slam.state.tracker, slam.history)
    return replace(slam, state=state, history=history, latest=latest), info


def _has_lines(capture: Capture) -> bool:
    """A frame that has is kept as a keyframe, so that finishing can give it a second chance."""
    return len(straight_edges(capture.image, capture.mask)) >= MIN_LINES


def _fitted(slam: Slam, first: Observation, seed: int) -> Slam:
    """The empty state, for this camera and these features. It keeps the room that it has."""
    estimate = first_estimate(first)
    return slam.with_state(tracker=first_tracker(first, estimate, seed)).with_map(estimate=estimate)


def _check_sensors(system: System, sensors: Sensors) -> None:
    use, within = system.settings.use, system.within
    if within and sensors.priors:
        raise Ec3rError("pose priors and an earlier map would each set the frame; give one of them")
    if "gps" in use and (within or sensors.priors):
        other = "an earlier map" if within else "pose priors"
        raise Ec3rError(f"GPS and {other} would each set the frame; give one of them")
    if within and not within.metric and (use or sensors.velocity):
        raise Ec3rError("the earlier map is not in metres, so a run within it can use no sensor")
    if use and sensors.velocity:
        raise Ec3rError(f"a velocity log is for a lone camera; {use[0]} gives the scale")
