"""From the final graph to final poses: refinement of each segment, and a pose for every frame."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ec3r_jax.errors import Ec3rError
from ec3r_jax.slam.captures import Sensors
from ec3r_jax.slam.finishing.refinement import lens_prior, refine
from ec3r_jax.slam.finishing.reposing import repose
from ec3r_jax.slam.finishing.segments import Segment, merged
from ec3r_jax.slam.finishing.sensor_fusion import Fusion
from ec3r_jax.slam.finishing.windows import refine_in_windows
from ec3r_jax.slam.frontend import shutter
from ec3r_jax.slam.loops.graph import host_nodes
from ec3r_jax.slam.loops.localisation import localise
from ec3r_jax.slam.mapping.keyframes import links_among
from ec3r_jax.slam.results import View
from ec3r_jax.slam.state import Slam
from ec3r_jax.slam.system import System
from ec3r_jax.solvers.factors import Factor, prepared
from ec3r_jax.solvers.tiling import OVERCONFIDENCE, Lens
from ec3r_jax.timing import scope


class Finished(NamedTuple):
    segments: list[Segment]
    """The localised one first, and otherwise the largest."""
    lens: Lens
    focal_sigma: float
    velocity: Float[np.ndarray, "n 3 2"]
    first_from_lead: Float[np.ndarray, "n 4 4"]
    """For each frame, where its camera sits in the rig."""
    warnings: tuple[str, ...]

    def is_localised(self) -> bool:
        return self.segments[0].localised


def solve(system: System, slam: Slam, whole: bool = False) -> Finished:
    """Refines each segment and poses its frames. With `whole`, each is a single problem."""
    settings, history, fusion = system.settings, slam.history, _fusion(system, slam)
    store, estimate, graph = slam.map.keyframes, slam.map.estimate, host_nodes(slam.state.graph)
    reference = np.array(history.reference)
    labels = np.where(reference >= 0, store.segments(graph)[reference], -1) if store else reference
    names, sizes = np.unique(labels[labels >= 0], return_counts=True)
    if sizes.max(initial=0) < 2:
        raise Ec3rError(
            f"no two of the {len(labels)} frames could be matched: they are blank, too blurred,"
            " or share no view"
        )
    prior = lens_prior(estimate.camera, store[0].image.shape[1::-1], not estimate.focal_sigma)
    lens, focal_sigma = Lens.around(estimate.camera, prior.sigma), estimate.focal_sigma
    velocity = shutter.image_velocity(history.frames(), np.array(history.times))

    def adjusted(segment: Segment, lens: Lens, factors: tuple[Factor, ...]) -> Segment:
        members, keyframes = list(segment.keyframes), list(segment.keyframes.values())
        links, moving = links_among(slam.map.links, members), velocity[[k.frame for k in keyframes]]
        single = whole or system.factors or system.atlas
        with scope("refinement"):
            refined = (refine if single else refine_in_windows)(
                system.params,
                keyframes,
                links,
                moving,
                lens,
                prior,
                factors,
                settings.solver,
            )
        placed = dict(zip(members, refined.keyframes if refined else keyframes, strict=True))
        return segment._replace(keyframes=placed, refined=refined)

    def solved(segment: Segment, factors: tuple[Factor, ...] = ()) -> Segment:
        if settings.refine:
            segment = adjusted(segment, _lens_of(segment, lens), factors)
        frames = np.flatnonzero(np.isin(reference, list(segment.keyframes))).tolist()
        with scope("reposing"):
            smear = _lens_of(segment, lens).mean[5] * velocity
            posed = repose(system.params, history, frames, segment.keyframes, smear)
        return segment._replace(frames=posed)

    segments: list[Segment] = []
    frame = None
    for name in names[np.argsort(-sizes, kind="stable")][: np.sum(sizes > 1)]:
        members = np.flatnonzero(store.segments(graph) == name).tolist()
        similarities = zip(members, store.world_from_camera(graph, members), strict=True)
        segment = Segment({i: store[i].in_world(s) for i, s in similarities}, None, {}, False)
        segment = solved(segment) if fusion.needs_poses() else segment
        segment, anchors, frame = fusion.with_priors(fusion.in_metres(segment), frame)
        segment, factors = _constrained(system, segment, anchors, fusion)
        if not segment.frames or (settings.refine and (factors or whole)):
            segment = solved(segment, factors)
        if segment.refined and not segments:  # The largest segment sets the camera for the others.
            lens = segment.refined.scene.lens
            focal_sigma, prior = OVERCONFIDENCE * lens.sigma[0], Lens(lens.mean, 0 * prior.sigma)
        segments.append(segment)
    warnings = dict.fromkeys([*fusion.log_warnings(), *(w for s in segments for w in s.warnings)])
    if inside := [segment for segment in segments if segment.localised]:
        segments = [merged(inside), *(segment for segment in segments if not segment.localised)]
    segments, mounts = fusion.bridged(segments), fusion.first_from_lead
    return Finished(segments, lens, float(focal_sigma), velocity, mounts, tuple(warnings))


def _fusion(system: System, slam: Slam) -> Fusion:
    assert slam.source is not None
    use, sensors = system.settings.use, slam.source.sensors or Sensors()
    if "depth" in use and all(ranges.dense is None for ranges in slam.history.ranges):
        raise Ec3rError("depth is in use, but no keyframe has a depth map")
    sensors = sensors if "imu" in use else replace(sensors, imu=None)
    sensors = sensors if "gps" in use else replace(sensors, gps=None)
    return Fusion(system.params, sensors, slam.source.rig, slam.history)


def _lens_of(segment: Segment, otherwise: Lens) -> Lens:
    return segment.refined.scene.lens if segment.refined else otherwise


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
