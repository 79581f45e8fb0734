"""The final pose of each frame, measured against the final points of a keyframe near it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import groupby

import jax
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ec3r_jax.core.tracking import SparseMap, pose_against
from ec3r_jax.features.base import Frame
from ec3r_jax.geometry import lenses
from ec3r_jax.runtime.threads import in_threads
from ec3r_jax.runtime.timing import scope
from ec3r_jax.settings import Params
from ec3r_jax.sfm.adjustment import bundle_adjust
from ec3r_jax.sfm.cameras import CameraModel, Freedom
from ec3r_jax.sfm.incremental.growth import angle_of
from ec3r_jax.sfm.reconstruction import Landmarks, Reconstruction
from ec3r_jax.sfm.tiling import TILE_CAMERAS
from ec3r_jax.sfm.tracks import Tracks
from ec3r_jax.sfm.triangulation import KNOWN
from ec3r_jax.sfm.wobble import KNOTS, Wobble
from ec3r_jax.slam.finishing.rectifying import as_seen_by
from ec3r_jax.slam.finishing.reposing_all_round import posed_all_round
from ec3r_jax.slam.finishing.segments import Reposed, Segment
from ec3r_jax.slam.mapping.keyframes import Keyframe
from ec3r_jax.solvers.kernels import Loss
from ec3r_jax.solvers.levenberg_marquardt import Termination

JUMP = 0.02
"""In log focal length. Frames between keyframes that differ so get their own."""
AGREEMENT = 0.02
"""Of two poses of a frame: in radians, and as a share of the scene's depth."""


@scope("reposing")
def reposed(segment: Segment) -> Segment:
    """With the frames that can be posed."""
    history, params = segment.footage.history, segment.footage.options.params
    located: Callable[..., tuple] = partial(pose_against, jax.device_put(params), jax.random.key(0))
    located = located if segment.travels else partial(_turned, params)
    frames = np.flatnonzero(np.isin(history.reference, segment.members)).tolist()
    if segment.cameras.is_spherical():
        return replace(segment, frames=posed_all_round(segment, frames))
    keyframes = (
        segment.placed(refilled=True)
        if segment.footage.described.keypoints
        else segment.keyframes.values()
    )
    numbered = dict(zip(segment.members.tolist(), keyframes, strict=True))
    span, tracked = range(*segment.cameras.time[[0, -1]].astype(int)), set(frames)

    def one(index: int) -> Reposed | None:
        return (_repose if index in tracked else _regained)(segment, numbered, located, index)

    frames = sorted(tracked.union(span))
    found = zip(frames, in_threads(one, frames), strict=True)
    posed = {index: pose for index, pose in found if pose}
    terms = {i: (pose.keyframe, _open_terms(segment.cameras, i)) for i, pose in posed.items()}
    for (_, names), run in groupby(terms, terms.__getitem__):
        own = list(run) if names and segment.travels else []
        for start in range(0, len(own), TILE_CAMERAS):
            posed |= _with_own_terms(
                segment, {i: posed[i] for i in own[start:][:TILE_CAMERAS]}, names
            )
    return replace(segment, frames=posed)


def steadied(segment: Segment, frame: int, pixels: np.ndarray) -> tuple[CameraModel, np.ndarray]:
    """A frame's camera, and its pixels without the rolling shutter."""
    footage, cameras = segment.footage, segment.cameras.at(np.array([frame]))
    sweep = lenses.sweep(footage.velocity[frame], pixels, footage.scan())
    return cameras, pixels - cameras["readout"][0] * sweep


def _repose(
    segment: Segment, keyframes: dict[int, Keyframe], located: Callable[..., tuple], index: int
) -> Reposed | None:
    """Tries the keyframes before and after a frame."""
    footage, params = segment.footage, segment.footage.options.params
    frame, before = footage.history.frame(index), footage.history.reference[index]
    if keyframes[before].frame == index:
        return Reposed(before, np.eye(4))
    guess = footage.history.camera_from_reference[index]
    guess = guess @ np.linalg.inv(keyframes[before].node_from_camera)

    def support(option: int) -> float:
        keyframe = keyframes[option]
        known = np.sum(_shared(params, keyframe, frame) & (keyframe.points.confidence >= KNOWN))
        return (known + 1) / abs(keyframe.frame - index) ** 0.5

    for option in sorted(keyframes.keys() & {before, before + 1}, key=support, reverse=True):
        if found := _against(segment, option, keyframes[option], located, index, frame, guess):
            return found
    return None


def _regained(
    segment: Segment, keyframes: dict[int, Keyframe], located: Callable[..., tuple], index: int
) -> Reposed | None:
    """A second chance for a frame that was lost or taken for a blend, or whose keyframe was.

    The keyframes on both sides of it must give it the same pose, which two shots do not.
    """
    params, frame = segment.footage.options.params, segment.footage.history.frame(index)
    row, found = np.searchsorted(segment.cameras.time, index), []
    for option in segment.members[row - 1 : row + 1].tolist():
        keyframe = keyframes[option]
        if _shared(params, keyframe, frame).sum() < params.min_inliers:
            return None
        guess = np.linalg.inv(keyframe.node_from_camera)
        if not (pose := _against(segment, option, keyframe, located, index, frame, guess)):
            return None
        found.append((abs(keyframe.frame - index), pose, pose.camera_from_keyframe @ guess))
    gap, points = found[0][2] @ np.linalg.inv(found[1][2]), keyframe.points
    depth = np.median(points.depth[points.depth > 0]) if points.depth.any() else np.inf
    is_agreed = max(angle_of(gap), np.linalg.norm(gap[:3, 3]) / depth) < AGREEMENT
    return min(found, key=lambda item: item[0])[1] if is_agreed else None


def _shared(params: Params, keyframe: Keyframe, frame: Frame) -> np.ndarray:
    same = (keyframe.points.track == frame.track) & (frame.track >= 0)
    return np.asarray(same & (frame.score >= params.match_score))


def _against(
    segment: Segment,
    number: int,
    keyframe: Keyframe,
    located: Callable[..., tuple],
    index: int,
    frame: Frame,
    camera_from_world: np.ndarray,
) -> Reposed | None:
    """One keyframe's points, from a guess of the frame's pose."""
    footage, params = segment.footage, segment.footage.options.params
    raw, shared = footage.keyframes[number].points, _shared(params, keyframe, frame)
    (ours, _), (theirs, is_ahead) = (
        as_seen_by(keyframe.points.camera, *steadied(segment, *seen))
        for seen in ((keyframe.frame, raw.pixels), (index, frame.pixels))
    )
    is_followed = keyframe.points.track == raw.track
    points = keyframe.points._replace(
        pixels=np.where(is_followed[:, None], ours, keyframe.points.pixels)
    )
    if np.sum(shared & (points.confidence >= KNOWN)) < 2 * params.min_inliers:
        points = _with_borrowed_depths(points)
    start = camera_from_world @ keyframe.node_from_camera
    pose, inliers = located(points, theirs, shared & is_ahead, start)
    if inliers.sum() < params.min_inliers:
        return None
    known = shared & is_ahead & (points.confidence >= KNOWN)
    if footage.wobbles and known.sum() > 6 * KNOTS:
        own = points.camera.rays(points.pixels), 1 / np.where(known, points.depth, 1)
        wobble = Wobble(points.camera, footage.scan())
        pose = wobble.fitted(np.column_stack(own)[known] @ pose.T, theirs[known])[1] @ pose
    return Reposed(number, pose)


def _open_terms(cameras: CameraModel, frame: int) -> tuple[str, ...]:
    """Those of a frame's lens that the keyframes around it do not tell."""
    after = np.searchsorted(cameras.time, frame)
    if frame in cameras.time:
        return ()
    has_jumped = np.ptp(cameras["focal"][max(after - 1, 0) : after + 1]) > JUMP
    return ("focal",) * bool(has_jumped) + ("cx", "cy") * ("cx" in cameras.varying())


def _with_own_terms(
    segment: Segment, posed: dict[int, Reposed], names: tuple[str, ...]
) -> dict[int, Reposed]:
    """A few frames of one keyframe, adjusted against its points, each with these terms its own."""
    footage, keyframe = segment.footage, segment.keyframes[next(iter(posed.values())).keyframe]
    points, frames = keyframe.points, {index: footage.history.frame(index) for index in posed}
    same = np.stack([frame.track == points.track for frame in frames.values()])
    slot, image = np.nonzero((same & (points.confidence >= KNOWN)).T)
    if np.bincount(image, minlength=len(posed)).min() < footage.options.params.min_inliers:
        return posed
    pixels = np.stack([steadied(segment, i, frame.pixels)[1] for i, frame in frames.items()])
    rays = CameraModel.unproject(*steadied(segment, keyframe.frame, points.pixels))
    held, rho = np.zeros(len(rays)), rays[:, 2] / np.where(points.depth > 0, points.depth, 1)
    model = Reconstruction(
        segment.cameras.at(np.array(list(posed)))
        .fixed()
        .freed(**dict.fromkeys(names, Freedom("image"))),
        np.linalg.inv([pose.camera_from_keyframe for pose in posed.values()]).astype(float),
        Landmarks(0 * rays, rays, rho, held, held.astype(int)),
        Tracks.of(image, slot, pixels[image, slot]),
    )
    kernel = Loss("cauchy", (footage.options.params.kernel_pixels,))
    found = bundle_adjust(model, kernel=kernel, termination=Termination(20, 1e-3))[0]
    rows = zip(
        posed.items(), np.linalg.inv(found.world_from_camera), found.cameras.values, strict=True
    )
    return {index: Reposed(old.keyframe, pose, lens) for (index, old), pose, lens in rows}


def _with_borrowed_depths(points: SparseMap) -> SparseMap:
    """A track that no other keyframe sees lies about as deep as the measured points around it."""
    known = points.confidence >= KNOWN
    if known.sum() < 3:
        return points
    distance, nearest = KDTree(points.pixels[known]).query(points.pixels, 3)
    around = np.log(points.depth[known][nearest])
    trust = 1 / (0.02 + np.ptp(around, axis=1) + distance[:, 0] / points.camera.focal)
    depth = np.where(known, points.depth, np.exp(np.median(around, 1)))
    confidence = np.where(known, points.confidence, trust)
    return points._replace(depth=depth.astype(np.float32), confidence=confidence.astype(np.float32))


def _turned(
    params: Params, points: SparseMap, pixels: np.ndarray, valid: np.ndarray, _: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `pose_against`, for a camera that stays where it is."""
    rays = np.asarray(points.camera.rays(np.stack([points.pixels, pixels])))
    before, after = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    pose, weight = np.eye(4), valid.astype(float)
    if valid.sum() < params.min_inliers:
        return pose, valid
    for _step in range(6):
        pose[:3, :3] = Rotation.align_vectors(after, before, weight)[0].as_matrix()
        error = points.camera.focal * np.linalg.norm(before @ pose[:3, :3].T - after, axis=1)
        weight = valid / (1 + (error / params.kernel_pixels) ** 2)
    return pose, valid & (error < params.inlier_pixels)
