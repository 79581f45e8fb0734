"""From the final graph to final poses: the segments, their sensors, and a pose for every frame."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ec3r_jax.errors import Ec3rError
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.settings import Params
from ec3r_jax.slam.captures import Sensors
from ec3r_jax.slam.finishing.checking import Check
from ec3r_jax.slam.finishing.footage import Footage
from ec3r_jax.slam.finishing.optics import FOCAL_SIGMA, TAGGED_SIGMA, Optics, first_optics, is_guess
from ec3r_jax.slam.finishing.overlays import masked, overlay
from ec3r_jax.slam.finishing.polishing import Polisher
from ec3r_jax.slam.finishing.segments import Segment, by_size, merged
from ec3r_jax.slam.finishing.sensor_fusion import Fusion
from ec3r_jax.slam.finishing.surveying import Survey, survey
from ec3r_jax.slam.frontend import shutter
from ec3r_jax.slam.loops.graph import host_nodes
from ec3r_jax.slam.loops.localisation import localise
from ec3r_jax.slam.mapping.submaps import CameraEstimate
from ec3r_jax.slam.results import View
from ec3r_jax.slam.state import Slam
from ec3r_jax.slam.system import System
from ec3r_jax.solvers.factors import Factor, prepared
from ec3r_jax.solvers.tiling import OVERCONFIDENCE, Lens
from ec3r_jax.threads import beside
from ec3r_jax.timing import scope

MIN_TURN = np.radians(2)
"""Of a camera that stands and turns less, the solver's variance of the focal length is rounding."""


class Finished(NamedTuple):
    segments: list[Segment]
    """The localised one first, and otherwise the largest."""
    footage: Footage
    optics: Optics
    lens: Lens
    focal_sigma: float
    first_from_lead: Float[np.ndarray, "n 4 4"]
    """For each frame, where the camera of its working image sits in the rig."""
    check: Check | None
    """Of the largest segment that the images gave, unless a sensor or a setting spared it that."""
    has_overlay: bool
    moving: tuple[int, ...]
    """The keyframes in which something that moves has been masked."""
    warnings: tuple[str, ...]

    def is_localised(self) -> bool:
        return self.segments[0].localised


def solve(system: System, slam: Slam, recorded: bool = False) -> Finished:
    """Refines each segment and poses its frames. If `recorded`, it keeps what a replay needs."""
    settings, fusion = system.settings, _fusion(system, slam)
    # Measured ranges hold the chain's scale, and belong to its tracks.
    may_rebuild = settings.refine and not slam.history.ranges
    polisher, segments, has_overlay = _chain(system, slam, may_rebuild)
    is_tied = bool(system.factors or system.atlas)
    polisher = polisher._replace(
        whole=is_tied, must_travel=is_tied or fusion.needs_poses(), recorded=recorded
    )
    found = Survey(polisher, segments)
    if may_rebuild and len(polisher.footage.keyframes) > 1:
        found = survey(polisher, segments, system.features, slam.spill.keep)
    polisher, segments, check, moving = found
    if not segments:
        raise _unmatched(slam)

    def solved(segment: Segment, factors: tuple[Factor, ...] = ()) -> Segment:
        is_due = settings.refine and (factors or not segment.refined)
        return polisher.posed(polisher.refined(segment, factors) if is_due else segment)

    done: list[Segment] = []
    lens, focal_sigma, frame = polisher.optics.start, slam.map.estimate.focal_sigma, None
    optics = polisher.optics
    for segment in segments:
        segment = solved(segment) if fusion.needs_poses() else segment
        segment, anchors, frame = fusion.with_priors(fusion.in_metres(segment), frame)
        segment, factors = _constrained(system, segment, anchors, fusion)
        if not segment.frames or factors:
            segment = solved(segment, factors)
        if segment.refined and not done:
            lens, polisher = segment.refined.scene.lens, polisher.after(segment)
            focal_sigma = OVERCONFIDENCE * lens.sigma[0]
            if is_guess(optics.prior) and not segment.travels and segment.turn() < MIN_TURN:
                focal_sigma = FOCAL_SIGMA
        if segment.refined and not segment.refined.converged:
            segment = segment.warned("the refinement ran out of iterations before it settled")
        done.append(segment)
    warnings = dict.fromkeys([*fusion.log_warnings(), *(w for s in done for w in s.warnings)])
    if inside := [segment for segment in done if segment.localised]:
        done = [merged(inside), *(segment for segment in done if not segment.localised)]
    return Finished(
        fusion.bridged(done),
        polisher.footage,
        optics,
        lens,
        float(focal_sigma),
        fusion.first_from_lead,
        check,
        has_overlay,
        moving,
        tuple(warnings),
    )


def _chain(system: System, slam: Slam, may_mask: bool) -> tuple[Polisher, list[Segment], bool]:
    """The tracker's segments, and whether an overlay has been taken out of them."""
    history, store, nodes = slam.history, slam.map.keyframes, host_nodes(slam.state.graph)
    if not store:
        raise _unmatched(slam)
    similarities = store.world_from_camera(nodes, range(len(store)))
    keyframes = [keyframe.in_world(s) for keyframe, s in zip(store, similarities, strict=True)]
    moving = beside(partial(shutter.image_velocity, history.frames(), np.array(history.times)))
    with moving as velocity, scope("checking"):
        if (hidden := overlay(keyframes) if may_mask else None) is not None:
            keyframes = [masked(keyframe, hidden, slam.spill.keep) for keyframe in keyframes]
    footage = Footage(history, keyframes, list(slam.map.links), velocity.result())
    optics, footage = _optics(system.params, footage, slam.map.estimate)
    labels, keyframes = store.segments(nodes), footage.keyframes
    segments = [
        Segment({i: keyframes[i] for i in np.flatnonzero(labels == name).tolist()}, None, {}, False)
        for name in np.unique(labels[labels >= 0])
    ]
    polisher = Polisher(system.params, system.settings, footage, optics, weigher=system.weigher)
    return polisher, by_size(segments, history), hidden is not None


def _optics(params: Params, footage: Footage, estimate: CameraEstimate) -> tuple[Optics, Footage]:
    """Where the tags tell lenses apart, each keyframe starts from its own."""
    known, focals = not estimate.focal_sigma, footage.tagged_focals()
    if known or focals is None:
        return first_optics(params, estimate.camera, footage.size(), known), footage
    optics = first_optics(params, estimate.camera, footage.size(), False, float(np.median(focals)))
    if np.ptp(np.log(focals)) < TAGGED_SIGMA:
        return optics, footage
    cameras = (Camera.centred(focal, *footage.size()) for focal in focals)
    pairs = zip(footage.keyframes, cameras, strict=True)
    keyframes = [replace(k, points=k.points._replace(camera=camera)) for k, camera in pairs]
    return optics._replace(lenses="several"), footage._replace(keyframes=keyframes)


def _unmatched(slam: Slam) -> Ec3rError:
    return Ec3rError(
        f"no two of the {len(slam.history.times)} frames could be matched: they are blank, too"
        " blurred, or share no view"
    )


def _fusion(system: System, slam: Slam) -> Fusion:
    assert slam.source is not None
    use, sensors = system.settings.use, slam.source.sensors or Sensors()
    if "depth" in use and all(ranges.dense is None for ranges in slam.history.ranges):
        raise Ec3rError("depth is in use, but no keyframe has a depth map")
    sensors = sensors if "imu" in use else replace(sensors, imu=None)
    sensors = sensors if "gps" in use else replace(sensors, gps=None)
    return Fusion(system.params, sensors, slam.source.rig, slam.history)


def _constrained(
    system: System, segment: Segment, anchors: Factor | None, fusion: Fusion
) -> tuple[Segment, tuple[Factor, ...]]:
    """The segment in its final unit and frame, and the factors of its bundle adjustment."""

    def views() -> list[View]:
        return [k.view(fusion.history.times[k.frame]) for k in segment.keyframes.values()]

    if atlas := system.atlas:
        with scope("localisation"):
            found = localise(system.params, atlas, views())
        if found:
            segment, anchors = segment.moved(found[0])._replace(localised=True), found[1]
    if not system.settings.refine:
        return segment, ()
    segment, sensed = fusion.factors(segment)
    built = [anchors, *sensed, *(make(views()) for make in system.factors)]
    count = len(segment.keyframes)
    return segment, tuple(prepared(f, count) for f in built if f is not None and len(f.keyframes))
