"""Section III-C on the host: decode stored keyframes, call `map_update`, store what it found."""

from dataclasses import dataclass

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from ec3r_jax.geometry.camera import Camera
from ec3r_jax.slam.keyframes import Store, stacked
from ec3r_jax.slam.reconstructors.base import Submap
from ec3r_jax.slam.registration import Frames, Registration
from ec3r_jax.slam.state import Decoded
from ec3r_jax.slam.tracking import SparseMap

MAX_MEMBERS = 6


@dataclass(frozen=True)
class Calibration:
    """The running estimate of the camera, over all submaps so far."""

    camera: Camera
    focal_sigma: float = 0.3

    def fused(self, submap: Submap) -> "Calibration":
        """Weighs the submap's camera against the estimate. The estimate never becomes rigid."""
        focal, centre, radial = (np.asarray(field).mean(0) for field in submap.camera)
        precision = self.focal_sigma**-2 + submap.focal_sigma**-2
        gain, old = submap.focal_sigma**-2 / precision, self.camera
        camera = Camera.on_host(
            old.focal * (focal / old.focal) ** gain,
            old.centre + gain * (centre - old.centre),
            old.radial + gain * (radial - old.radial),
        )
        return Calibration(camera, max(precision**-0.5, 0.02))


def decoded(store: Store, members: list[int], submap: Submap, lasting: bool) -> Decoded:
    """The argument of `map_update`, padded to a fixed number of keyframes."""
    keyframes = [store[i] for i in members]
    stored = stacked([Frames(k.node_from_camera.astype(np.float32), k.points) for k in keyframes])
    wxyz_xyz = np.asarray(submap.submap_from_camera.wxyz_xyz)
    poses = np.tile(np.eye(4, dtype=np.float32), (len(members), 1, 1))
    valid = np.isfinite(wxyz_xyz).all() and np.linalg.norm(wxyz_xyz[:, :4], axis=1).all()
    poses[:, :3, :3] = (
        Rotation.from_quat(wxyz_xyz[:, [1, 2, 3, 0]]).as_matrix() if valid else np.nan
    )
    poses[:, :3, 3] = wxyz_xyz[:, 4:]
    depth, confidence = map(np.asarray, (submap.keypoint_depth, submap.keypoint_confidence))
    usable = (stored.points.track >= 0) & (depth > 0) & np.isfinite(depth) & (confidence >= 0)
    points = stored.points._replace(
        camera=Camera.on_host(*submap.camera),
        depth=np.where(usable, depth, 0).astype(np.float32),
        confidence=np.where(usable, confidence, 0).astype(np.float32),
    )
    newest = len(store) - 1
    row = members.index(newest) if newest in members and store[newest].role == "waiting" else -1
    numbers = np.int32(keyframes[0].node), np.int32(row), np.bool_(lasting)
    return Decoded(_padded(stored), _padded(Frames(poses, points)), *numbers)


def store_submap(
    store: Store,
    members: list[int],
    submap: Submap,
    frames: Frames,
    registration: Registration,
    node: int | None,
) -> None:
    """Point correction for the store. `node` is the submap's, or None for an early correction.

    A waiting keyframe takes its pose and points from the submap. A mapped one keeps its pose and
    unit, and takes the depths in which the submap is more confident.
    """
    for row, index in enumerate(members):
        pose, points = jax.tree.map(lambda field, row=row: field[row], frames)
        scale = 1.0
        if store[index].role == "waiting":
            store.update(index, points=points)
            if node is None:
                pose = registration.old_from_new[0] @ pose
                store.update(index, node=store[members[0]].node, node_from_camera=pose)
            else:
                store.update(index, node=node, node_from_camera=pose, role="mapped")
        elif node is not None:
            scale = float(registration.scale[row])
            store.update(index, points=_more_confident(store[index].points, points, scale))
        dense = submap.depth is not None and submap.confidence is not None
        if node is not None and dense and store[index].depth is None:
            depth, confidence = np.asarray(submap.depth[row]), np.asarray(submap.confidence[row])
            if confidence.any():
                store.update(index, depth=scale * depth, confidence=confidence)


def _more_confident(old: SparseMap, new: SparseMap, scale: float) -> SparseMap:
    better = new.confidence > old.confidence
    return old._replace(
        camera=old.camera if old.confidence.any() else new.camera,
        depth=np.where(better, scale * new.depth, old.depth),
        confidence=np.where(better, new.confidence, old.confidence),
    )


def _padded(frames: Frames) -> Frames:
    """Repeats the last keyframe, without its tracks."""
    rows = np.arange(MAX_MEMBERS)
    count = len(frames.owner_from_camera)
    poses, points = jax.tree.map(lambda field: field[np.minimum(rows, count - 1)], frames)
    return Frames(poses, points._replace(track=np.where(rows[:, None] < count, points.track, -1)))
