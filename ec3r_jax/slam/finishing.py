"""From the final graph to a result: refinement, a pose for every frame, and the dense map."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ec3r_jax.arrays import joined
from ec3r_jax.errors import Ec3rError
from ec3r_jax.slam import dense, shutter
from ec3r_jax.slam.graph import Graph, on_host
from ec3r_jax.slam.keyframes import Keyframe, Link, split_scale
from ec3r_jax.slam.mapping import Mapper
from ec3r_jax.slam.records import Cloud, Intrinsics, Result, View
from ec3r_jax.slam.refinement import Refined, lens_prior, refine
from ec3r_jax.slam.reposing import History, Reposed, repose
from ec3r_jax.slam.tracking import KNOWN
from ec3r_jax.solvers.tiling import OVERCONFIDENCE, Lens

OBSERVABLE = 0.05
"""The focal length counts as measured when its logarithm's standard deviation is below this."""


class Segment(NamedTuple):
    """Frames that share a world. Keyframes go by their number in the store."""

    keyframes: dict[int, Keyframe]
    """With rigid poses in the world."""
    refined: Refined | None
    frames: dict[int, Reposed]


class Finished(NamedTuple):
    segments: list[Segment]
    """The largest first."""
    lens: Lens
    focal_sigma: float
    velocity: Float[np.ndarray, "n 3 2"]


def finish(mapper: Mapper, graph: Graph, history: History) -> Finished:
    """Refines each segment and poses its frames."""
    store, calibration = mapper.store, mapper.submaps.estimate
    reference = np.array(history.reference)
    labels = np.where(reference >= 0, store.segments(graph)[reference], -1) if store else reference
    names, sizes = np.unique(labels[labels >= 0], return_counts=True)
    if sizes.max(initial=0) < 2:
        raise Ec3rError(
            f"no two of the {len(labels)} frames could be matched: they are blank, too blurred,"
            " or share no view"
        )
    prior = lens_prior(calibration.camera, _size(store[0]))
    lens, focal_sigma = Lens.around(calibration.camera, prior.sigma), calibration.focal_sigma
    velocity = shutter.image_velocity(history.frames, np.array(history.times))
    segments: list[Segment] = []
    for name in names[np.argsort(-sizes, kind="stable")][: np.sum(sizes > 1)]:
        members = np.flatnonzero(store.segments(graph) == name).tolist()
        similarities = store.world_from_camera(graph)[members]
        keyframes = [_in_world(store[i], s) for i, s in zip(members, similarities, strict=True)]
        refined = None
        if mapper.settings.refine:
            links, moving = (
                _renumbered(mapper.links, members),
                velocity[[k.frame for k in keyframes]],
            )
            with mapper.stopwatch("refinement"):
                refined = refine(mapper.params, keyframes, links, moving, lens, prior)
        if refined and not segments:  # The largest segment sets the camera for the others.
            lens = refined.scene.lens
            focal_sigma, prior = OVERCONFIDENCE * lens.sigma[0], Lens(lens.mean, 0 * prior.sigma)
        placed = dict(zip(members, refined.keyframes if refined else keyframes, strict=True))
        with mapper.stopwatch("reposing"):
            smear, frames = lens.mean[5] * velocity, np.flatnonzero(labels == name).tolist()
            found = {i: repose(mapper.params, history, i, placed, smear) for i in frames}
        segments.append(Segment(placed, refined, {i: pose for i, pose in found.items() if pose}))
    return Finished(segments, lens, float(focal_sigma), velocity)


def to_result(
    mapper: Mapper,
    graph: Graph,
    finished: Finished,
    times: list[float],
    original_size: tuple[int, int],
) -> Result:
    """Gathers the poses, and makes the dense map unless the settings say not to."""
    poses, segment = np.tile(np.eye(4), (len(times), 1, 1)), np.full(len(times), -1)
    is_keyframe, clouds, views = np.zeros(len(times), bool), [], []
    for number, (keyframes, refined, frames) in enumerate(finished.segments):
        for index, (keyframe, camera_from_keyframe) in frames.items():
            poses[index] = keyframes[keyframe].node_from_camera @ np.linalg.inv(
                camera_from_keyframe
            )
            segment[index] = number
        mapped = [k for k in keyframes.values() if k.role == "mapped"]
        is_keyframe[[k.frame for k in mapped]] = True
        names = refined.landmark if refined else [k.points.track for k in keyframes.values()]
        own = [_view(*row, times, number) for row in zip(keyframes.values(), names, strict=True)]
        with mapper.stopwatch("dense_mapping"):
            cloud = _sparse_cloud(mapped)
            if mapper.settings.dense:
                # Stereo gains from every view, so revisits take part where it does the work.
                sensed = any(k.depth is not None for k in mapped)
                rows = [i for i, v in enumerate(own) if is_keyframe[v.frame] or not sensed]
                fused, cloud = dense.fuse(dense.complete_depth([own[i] for i in rows]))
                for i, view in zip(rows, fused, strict=True):
                    own[i] = view
        clouds.append(cloud)
        views += own
    observable = finished.focal_sigma < OBSERVABLE
    intrinsics = _intrinsics(finished.lens, _size(mapper.store[0]), original_size, observable)
    return Result(
        np.array(times),
        poses,
        segment,
        is_keyframe,
        tuple(clouds),
        intrinsics,
        tuple(mapper.loops),
        _warnings(segment, intrinsics, mapper.registered),
        dict(mapper.stopwatch.seconds),
        failed=2 * sum(mapper.registered) < len(mapper.registered),
        views=tuple(views),
        graph=on_host(graph),
    )


def _size(keyframe: Keyframe) -> tuple[int, int]:
    return keyframe.image.shape[1], keyframe.image.shape[0]


def _renumbered(links: list[Link], members: list[int]) -> list[Link]:
    row = {index: row for row, index in enumerate(members)}
    inside = [link for link in links if link.keyframe in row]
    return [replace(k, keyframe=row[k.keyframe], earlier=row[k.earlier]) for k in inside]


def _in_world(keyframe: Keyframe, world_from_camera: np.ndarray) -> Keyframe:
    """The keyframe with a rigid pose in the world, and depths in the world's unit."""
    pose, scale = split_scale(world_from_camera)
    points = keyframe.points._replace(depth=np.float32(scale) * keyframe.points.depth)
    depth = None if keyframe.depth is None else np.float32(scale) * keyframe.depth
    return replace(keyframe, node_from_camera=pose, points=points, depth=depth)


def _view(keyframe: Keyframe, landmark: np.ndarray, times: list[float], segment: int) -> View:
    k, (camera, pixels, _, *depths) = keyframe, keyframe.points
    rest = k.depth, k.confidence, None, landmark, k.descriptors, k.frame, times[k.frame], segment
    return View(k.image, k.node_from_camera, camera, pixels, *depths, *rest)


def _sparse_cloud(keyframes: list[Keyframe]) -> Cloud:
    points, colours, confidence = [], [], []
    for k in keyframes:
        points.append(k.known_points() @ k.node_from_camera[:3, :3].T + k.node_from_camera[:3, 3])
        x, y = k.points.pixels[k.points.confidence >= KNOWN].astype(int).T
        colours.append(np.asarray(k.image)[y, x])
        confidence.append(k.points.confidence[k.points.confidence >= KNOWN])
    return Cloud(np.concatenate(points).astype(np.float32), joined(colours), joined(confidence))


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
