"""From finished segments to a `Result`: poses, views, the dense map and warnings."""

from dataclasses import replace

import numpy as np

from ec3r_jax.arrays import joined, transformed
from ec3r_jax.slam import dense
from ec3r_jax.slam.captures import Calibration
from ec3r_jax.slam.finishing.odometry import odometry
from ec3r_jax.slam.finishing.segments import Segment
from ec3r_jax.slam.finishing.sensor_fusion import Fusion
from ec3r_jax.slam.finishing.solving import Finished
from ec3r_jax.slam.frontend.observing import Observed
from ec3r_jax.slam.frontend.tracking import KNOWN
from ec3r_jax.slam.loops.graph import Graph, on_host
from ec3r_jax.slam.mapping.buffer import Mapper
from ec3r_jax.slam.mapping.keyframes import Keyframe
from ec3r_jax.slam.results import Cloud, Intrinsics, Result, View
from ec3r_jax.solvers.tiling import Lens

OBSERVABLE = 0.05
"""The focal length counts as measured when its logarithm's standard deviation is below this."""


def to_result(
    mapper: Mapper, graph: Graph, finished: Finished, fusion: Fusion, first: Observed
) -> Result:
    """Gathers the poses, and makes the dense map unless the settings say not to."""
    times, lead_from_first = fusion.history.times, np.linalg.inv(fusion.first_from_lead)
    poses, smooth = np.tile(np.eye(4), (2, len(times), 1, 1))
    labels, is_keyframe = np.full(len(times), -1), np.zeros(len(times), bool)
    clouds, views = [], []
    for number, segment in enumerate(finished.segments):
        frames, final = segment.poses()
        tracked = odometry(fusion.history, mapper.store, frames, final)
        poses[frames], smooth[frames] = np.stack([final, tracked]) @ lead_from_first[frames]
        labels[frames] = number
        is_keyframe[[k.frame for k in segment.keyframes.values() if k.role == "mapped"]] = True
        with mapper.stopwatch("dense_mapping"):
            own, cloud = _map(mapper, segment, times)
        clouds.append(cloud)
        views += [replace(view, segment=number) for view in own]
    size, observable = first.capture.image.shape[1::-1], finished.focal_sigma < OBSERVABLE
    known = first.calibration
    intrinsics = _intrinsics(finished.lens, size, first.original_size, observable)
    intrinsics = _as_given(known) if known else intrinsics
    return Result(
        np.array(times),
        poses,
        labels,
        is_keyframe,
        tuple(clouds),
        intrinsics,
        tuple(mapper.loops),
        (*_warnings(labels, intrinsics, mapper.registered), *fusion.warnings),
        failed=2 * sum(mapper.registered) < len(mapper.registered),
        views=tuple(views),
        graph=on_host(graph),
        calibration=known,
        metric=finished.segments[0].metric,
        odometry=smooth,
    )


def _map(mapper: Mapper, segment: Segment, times: list[float]) -> tuple[list[View], Cloud]:
    keyframes, keep = list(segment.keyframes.values()), mapper.store.spill.keep
    views = [keyframe.view(times[keyframe.frame]) for keyframe in keyframes]
    mapped = [keyframe for keyframe in keyframes if keyframe.role == "mapped"]
    if not mapper.settings.dense:
        return views, _sparse_cloud(mapped)
    # Stereo gains from every view, so revisits take part where it does the work.
    by_stereo = all(keyframe.depth is None for keyframe in mapped)
    rows = [i for i, keyframe in enumerate(keyframes) if by_stereo or keyframe.role == "mapped"]
    swept = mapper.settings.dense_method == "sweep"
    complete = dense.complete_depth if swept else dense.interpolate_depth
    fused, cloud = dense.fuse(complete([views[i] for i in rows], keep), keep)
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


def _as_given(known: Calibration) -> Intrinsics:
    k1, k2 = (*known.distortion, 0.0, 0.0)[:2]
    return Intrinsics(
        known.width, known.height, known.fx, known.fy, known.cx, known.cy, k1, k2, True
    )


def _intrinsics(
    lens: Lens, size: tuple[int, int], original: tuple[int, int], observable: bool
) -> Intrinsics:
    camera, factor = lens.camera(), np.divide(original, size)
    fx, fy = (float(camera.focal) * factor).tolist()
    cx, cy = ((np.asarray(camera.centre) + 0.5) * factor - 0.5).tolist()
    k1, k2 = camera.radial.tolist()
    return Intrinsics(original[0], original[1], fx, fy, cx, cy, k1, k2, observable)


def _warnings(
    segment: np.ndarray, intrinsics: Intrinsics, registered: list[bool]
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
