"""The poses of frames that no pinhole shows whole, from their bearings and their own pixels."""

from collections.abc import Sequence
from itertools import groupby

import jax
import numpy as np

from ec3r_jax.runtime.threads import in_threads
from ec3r_jax.sfm.adjustment import bundle_adjust
from ec3r_jax.sfm.incremental.growth import resected
from ec3r_jax.sfm.reconstruction import Landmarks, Reconstruction, distances
from ec3r_jax.sfm.tiling import TILE_CAMERAS
from ec3r_jax.sfm.tracks import Source, Tracks, Use
from ec3r_jax.sfm.triangulation import KNOWN, ranges
from ec3r_jax.slam.finishing.segments import Reposed, Segment
from ec3r_jax.solvers.kernels import Loss
from ec3r_jax.solvers.levenberg_marquardt import Termination


def posed_all_round(segment: Segment, frames: Sequence[int]) -> dict[int, Reposed]:
    """Each against the points of the keyframes before and after it."""
    history, tracks = segment.footage.history, segment.tracks
    rows = (tracks.keypoint >= 0) & (tracks.keypoint < segment.footage.graph.slots)
    rows &= (tracks.source != Source.LOOP) & (tracks.use != Use.MOVING) & segment.is_usable()
    distance, trust = ranges(segment.observed(rows))
    table = np.zeros((len(segment.members), segment.footage.graph.slots))
    table[tracks.image[rows], tracks.keypoint[rows]] = (
        np.where(trust >= KNOWN, distance, 0) if segment.travels else 1
    )
    own = zip(segment.cameras.time.tolist(), segment.members.tolist(), strict=True)
    posed = {frame: Reposed(keyframe, np.eye(4)) for frame, keyframe in own}
    others = (frame for frame in frames if frame not in posed)
    runs = [list(run) for _, run in groupby(others, history.reference.__getitem__)]
    batches = [run[i : i + TILE_CAMERAS] for run in runs for i in range(0, len(run), TILE_CAMERAS)]
    for found in in_threads(lambda batch: _posed(segment, table, batch), batches):
        posed |= found
    return dict(sorted(posed.items()))


def _posed(segment: Segment, distance: np.ndarray, batch: list[int]) -> dict[int, Reposed]:
    """A few frames of one keyframe. `distance` is that of each keyframe's slots, or 0."""
    footage, params, cameras = segment.footage, segment.footage.options.params, segment.cameras
    keyframe = footage.history.reference[batch[0]]
    first = int(np.searchsorted(segment.members, keyframe))
    row, slot = np.nonzero(distance[first : first + 2])
    index, poses = segment.members[first + row], segment.world_from_camera[first : first + 2]
    poses = (np.linalg.inv(poses[0]) @ poses)[row]
    rays = np.matvec(poses[:, :3, :3], cameras.unproject(footage.graph.pixels[index, slot]))
    origin, reach = poses[:, :3, 3], distance[first + row, slot]
    track = np.stack([footage.keyframes[i].points.track for i in segment.members[first:][:2]])

    starts, seen = {}, list[tuple[np.ndarray, ...]]()
    for number in batch:
        frame = footage.history.frame(number)
        is_same = (frame.track[slot] == track[row, slot]) & (frame.track[slot] >= 0)
        point = np.flatnonzero(is_same & (frame.score[slot] >= params.match_score))
        if len(point) < params.min_inliers:
            continue
        pixels, limit = frame.pixels[slot[point]], params.inlier_pixels / cameras.fx[0]
        points = (origin + reach[:, None] * rays)[point]
        starts[number] = resected(jax.random.key(0), points, cameras.unproject(pixels), limit)[0]
        seen.append((np.full(len(point), len(seen)), point, pixels))
    if not starts:
        return {}
    tracks = Tracks.of(*map(np.concatenate, zip(*seen, strict=True)))
    held = np.zeros(len(rays))
    model = Reconstruction(
        cameras.at(np.array(list(starts))),
        np.stack(list(starts.values())),
        Landmarks(origin, rays, 1 / reach, held, held.astype(int)),
        tracks.take(np.argsort(tracks.point, kind="stable")),
    )
    kernel = Loss("cauchy", (params.kernel_pixels,))
    found = bundle_adjust(model, kernel=kernel, termination=Termination(8, 1e-3))[0]
    inliers = np.bincount(found.tracks.image, distances(found) < params.inlier_pixels)
    poses = np.linalg.inv(found.world_from_camera)
    poses[:, :3, 3] *= segment.travels
    rows = zip(starts, poses, inliers, strict=True)
    return {i: Reposed(keyframe, pose) for i, pose, count in rows if count >= params.min_inliers}
