"""From finished segments to a `Result`: poses, views, the dense map and warnings."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ec3r_jax.arrays import Keep, joined, transformed
from ec3r_jax.memory import release_freed
from ec3r_jax.settings import Settings
from ec3r_jax.slam import dense
from ec3r_jax.slam.finishing import cameras
from ec3r_jax.slam.finishing.footage import Footage
from ec3r_jax.slam.finishing.odometry import odometry
from ec3r_jax.slam.finishing.segments import Segment
from ec3r_jax.slam.finishing.solving import Finished
from ec3r_jax.slam.finishing.verdict import judged
from ec3r_jax.slam.frontend.rectification import resized
from ec3r_jax.slam.frontend.tracking import KNOWN
from ec3r_jax.slam.loops.graph import on_host
from ec3r_jax.slam.loops.localisation import concluded
from ec3r_jax.slam.mapping.keyframes import Keyframe
from ec3r_jax.slam.results import Cloud, Intrinsics, Result, View
from ec3r_jax.slam.sensors import gps
from ec3r_jax.slam.state import Slam
from ec3r_jax.slam.system import System
from ec3r_jax.threads import beside
from ec3r_jax.timing import scope


def to_result(system: System, slam: Slam, finished: Finished) -> Result:
    """Gathers the poses, and makes the dense map unless the settings say not to."""
    assert slam.source is not None
    times, lead_from_first = slam.history.times, np.linalg.inv(finished.first_from_lead)
    poses, smooth = np.tile(np.eye(4), (2, len(times), 1, 1))
    labels, is_keyframe = np.full(len(times), -1), np.zeros(len(times), bool)
    for number, segment in enumerate(finished.segments):
        frames, final = segment.poses()
        tracked = odometry(slam.history, slam.map.keyframes, frames, final)
        poses[frames], smooth[frames] = np.stack([final, tracked]) @ lead_from_first[frames]
        labels[frames] = number
        is_keyframe[[k.frame for k in segment.keyframes.values() if k.role == "mapped"]] = True
    known, fisheye = slam.source.calibration, finished.footage.fisheye
    known = resized(fisheye, *slam.source.size) if fisheye else known
    lenses = [cameras.as_given(known)] if known else cameras.of_frames(finished, slam.source.size)
    # A rebuilt segment owes nothing to the submaps.
    registered = slam.map.registered if finished.segments[0].links is None else ()
    intrinsics, failed = lenses[0], 2 * sum(registered) < len(registered)
    release_freed()
    judge = scope("checking")(partial(judged, finished, system.settings.refine, failed))
    with beside(judge) as verdict, scope("dense_mapping"):
        make = partial(_map, system.settings, finished.footage, slam.spill.keep)
        seen, clouds = zip(*map(make, finished.segments), strict=True)
    views = [replace(view, segment=number) for number, own in enumerate(seen) for view in own]
    fixes = (
        slam.source.sensors.gps if slam.source.sensors and "gps" in system.settings.use else None
    )
    result = Result(
        np.array(times),
        poses,
        labels,
        is_keyframe,
        clouds,
        intrinsics,
        tuple(slam.map.loops),
        (*_warnings(labels, intrinsics, registered), *finished.warnings),
        failed=failed,
        views=tuple(views),
        graph=on_host(slam.state.graph),
        calibration=known,
        metric=finished.segments[0].metric,
        odometry=smooth,
        quality=verdict.result(),
        cameras=tuple(lenses) if len(set(lenses)) > 1 else None,
        origin=gps.origin(fixes) if fixes and finished.is_localised() else None,
    )
    if system.within:
        return concluded(result, finished.is_localised(), system.within, system.extend)
    return result


def _map(
    settings: Settings, footage: Footage, keep: Keep, segment: Segment
) -> tuple[list[View], Cloud]:
    keyframes = list(segment.keyframes.values())
    views = [keyframe.view(footage.history.times[keyframe.frame]) for keyframe in keyframes]
    if readout := float(segment.refined.scene.lens.mean[5]) if segment.refined else 0.0:
        views = [
            replace(v, smear=readout * footage.velocity[v.frame]) if v.depth is None else v
            for v in views
        ]
    mapped = [keyframe for keyframe in keyframes if keyframe.role == "mapped"]
    if not (settings.dense and segment.travels):
        return views, _sparse_cloud(mapped)
    # Stereo gains from every view, so revisits take part where it does the work.
    by_stereo = all(keyframe.depth is None for keyframe in mapped)
    rows = [i for i, keyframe in enumerate(keyframes) if by_stereo or keyframe.role == "mapped"]
    chosen, detail = [views[i] for i in rows], settings.detail
    if settings.dense_method == "sweep":
        chosen = dense.complete_depth(chosen, keep, detail)
    else:
        chosen = dense.interpolate_depth(chosen, keep)
    release_freed()
    fused, cloud = dense.fuse(chosen, keep, detail)
    for i, view in zip(rows, fused, strict=True):
        views[i] = view
    return views, cloud


def _sparse_cloud(keyframes: list[Keyframe]) -> Cloud:
    points, colours, confidence = [], [], []
    for k in keyframes:
        points.append(transformed(k.node_from_camera, k.known_points()))
        x, y = k.points.pixels[k.points.confidence >= KNOWN].astype(int).T
        colours.append(np.asarray(k.image)[y, x])
        confidence.append(k.points.confidence[k.points.confidence >= KNOWN])
    return Cloud(np.concatenate(points).astype(np.float32), joined(colours), joined(confidence))


def _warnings(
    segment: np.ndarray, intrinsics: Intrinsics, registered: Sequence[bool]
) -> tuple[str, ...]:
    warnings = []
    if lost := np.sum(segment < 0):
        warnings.append(f"{lost} of {len(segment)} frames were lost and have no pose")
    if segment.max() > 0:
        warnings.append(
            f"no loop joins the {segment.max() + 1} segments, so each has its own frame and scale"
        )
    if not intrinsics.focal_observable:
        warnings.append(
            f"the focal length is unobservable from this motion, so {intrinsics.fx:.0f} px is a"
            " guess and the map may be stretched; it takes a camera that turns"
        )
    if not all(registered):
        warnings.append(
            f"registration failed for {registered.count(False)} of {len(registered)} submaps,"
            " whose keyframes kept the tracker's poses"
        )
    return tuple(warnings)
