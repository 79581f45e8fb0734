"""From the final graph to a result: refinement, a pose for every frame, and the dense map."""

from dataclasses import dataclass, field, replace

import jax
import numpy as np

from ec3r_jax.errors import Ec3rError
from ec3r_jax.features.base import Frame
from ec3r_jax.settings import Params
from ec3r_jax.slam import dense, shutter
from ec3r_jax.slam.graph import Graph
from ec3r_jax.slam.keyframes import Keyframe, split_scale
from ec3r_jax.slam.mapping import Mapper
from ec3r_jax.slam.records import Cloud, Intrinsics, Result
from ec3r_jax.slam.refinement import OVERCONFIDENCE, lens_prior, refine
from ec3r_jax.slam.tracking import KNOWN, locate
from ec3r_jax.solvers.tiling import Lens

OBSERVABLE = 0.05
"""The focal length counts as measured when its logarithm's standard deviation is below this."""


@dataclass
class History:
    """What is kept of every frame."""

    times: list[float] = field(default_factory=list)
    frames: list[Frame] = field(default_factory=list)
    reference: list[int] = field(default_factory=list)
    """The keyframe that it was tracked against or has become; -1 if it was lost."""
    camera_from_reference: list[np.ndarray] = field(default_factory=list)


def finish(
    mapper: Mapper, graph: Graph, history: History, original_size: tuple[int, int]
) -> Result:
    store, count = mapper.store, len(history.times)
    reference = np.array(history.reference)
    labels = np.where(reference >= 0, store.segments(graph)[reference], -1) if store else reference
    names, sizes = np.unique(labels[labels >= 0], return_counts=True)
    names = [names[i] for i in np.argsort(-sizes, kind="stable") if sizes[i] > 1]
    if not names:
        raise Ec3rError(
            f"no two of the {count} frames could be matched: they are blank, too blurred,"
            " or share no view"
        )

    size = store[0].image.shape[1], store[0].image.shape[0]
    prior = lens_prior(mapper.calibration.camera, size)
    lens = Lens.around(mapper.calibration.camera, prior.sigma)
    focal_sigma = mapper.calibration.focal_sigma
    velocity = shutter.image_velocity(history.frames, np.array(history.times))
    poses, segment = np.tile(np.eye(4), (count, 1, 1)), np.full(count, -1)
    is_keyframe, clouds = np.zeros(count, bool), []
    for number, name in enumerate(names):
        members = np.flatnonzero(store.segments(graph) == name).tolist()
        similarities = store.world_from_camera(graph)[members]
        keyframes = [_in_world(store[i], s) for i, s in zip(members, similarities, strict=True)]
        if mapper.settings.refine:
            row = {index: row for row, index in enumerate(members)}
            links = [
                replace(link, keyframe=row[link.keyframe], earlier=row[link.earlier])
                for link in mapper.links
                if link.keyframe in row
            ]
            with mapper.stopwatch("refinement"):
                moving = velocity[[k.frame for k in keyframes]]
                keyframes, found = refine(keyframes, links, moving, lens, prior)
            if number == 0:  # The largest segment sets the camera, and holds it for the others.
                lens, focal_sigma = found, OVERCONFIDENCE * found.sigma[0]
                prior = Lens(lens.mean, 1e-3 * prior.sigma)
        with mapper.stopwatch("reposing"):
            placed = dict(zip(members, keyframes, strict=True))
            for frame in np.flatnonzero(labels == name):
                pose = _repose(mapper.params, history, frame, placed, lens.mean[5] * velocity)
                if pose is not None:
                    poses[frame], segment[frame] = pose, number
        mapped = [k for k in keyframes if k.role == "mapped"]
        is_keyframe[[k.frame for k in mapped]] = True
        with mapper.stopwatch("dense_mapping"):
            clouds.append(_cloud(mapped))

    intrinsics = _intrinsics(lens, size, original_size, bool(focal_sigma < OBSERVABLE))
    warnings = _warnings(segment, intrinsics, mapper.registered)
    return Result(
        np.array(history.times),
        poses,
        segment,
        is_keyframe,
        tuple(clouds),
        intrinsics,
        tuple(mapper.loops),
        warnings,
        dict(mapper.stopwatch.seconds),
        failed=2 * sum(mapper.registered) < len(mapper.registered),
    )


def _in_world(keyframe: Keyframe, world_from_camera: np.ndarray) -> Keyframe:
    """The keyframe with a rigid pose in the world, and depths in the world's unit."""
    pose, scale = split_scale(world_from_camera)
    points = keyframe.points._replace(depth=np.float32(scale) * keyframe.points.depth)
    depth = None if keyframe.depth is None else np.float32(scale) * keyframe.depth
    return replace(keyframe, node_from_camera=pose, points=points, depth=depth)


def _repose(
    params: Params, history: History, index: int, keyframes: dict[int, Keyframe], smear: np.ndarray
) -> np.ndarray | None:
    """Measures a frame against the final points of the keyframe before or after it."""
    frame, before = history.frames[index], keyframes[history.reference[index]]
    if before.frame == index:
        return before.node_from_camera
    guess = history.camera_from_reference[index] @ np.linalg.inv(before.node_from_camera)
    options = filter(None, [before, keyframes.get(history.reference[index] + 1)])

    def shared(keyframe: Keyframe) -> np.ndarray:
        return (keyframe.points.track == frame.track) & (frame.track >= 0)

    def merit(keyframe: Keyframe) -> float:
        known = np.sum(shared(keyframe) & (keyframe.points.confidence >= KNOWN))
        return (known + 1) / abs(keyframe.frame - index) ** 0.5

    def steadied(pixels: np.ndarray, at: int) -> np.ndarray:
        return (pixels - shutter.sweep(smear[at], pixels, before.image.shape[0])).astype(np.float32)

    for keyframe in sorted(options, key=merit, reverse=True):
        points = keyframe.points._replace(pixels=steadied(keyframe.points.pixels, keyframe.frame))
        start = (guess @ keyframe.node_from_camera).astype(np.float32)
        pixels = steadied(frame.pixels, index)
        found = locate(params, jax.random.key(0), points, pixels, shared(keyframe), start)
        if np.asarray(found.inliers).sum() >= params.min_inliers:
            return keyframe.node_from_camera @ np.linalg.inv(found.camera_from_reference)
    return None


def _cloud(keyframes: list[Keyframe]) -> Cloud:
    views = []
    for k in keyframes:
        camera, pixels, _, depth, confidence = k.points
        maps = k.depth, k.confidence
        views.append(
            dense.View(k.image, k.node_from_camera, camera, pixels, depth, confidence, *maps)
        )
    return dense.fuse(dense.complete_depth(views))


def _intrinsics(
    lens: Lens, size: tuple[int, int], original: tuple[int, int], observable: bool
) -> Intrinsics:
    camera, factor = lens.camera(), np.divide(original, size)
    values = np.r_[camera.focal * factor, (camera.centre + 0.5) * factor - 0.5, camera.radial]
    return Intrinsics(*original, *values.tolist(), observable)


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
