"""From keyframes' tracks to the landmarks and observations of a bundle adjustment."""

import numpy as np
from jaxtyping import Bool, Float, Int

from ec3r_jax.geometry.camera import Camera
from ec3r_jax.solvers.tiling import Landmarks, Observations, Scene


def observe(
    name: Int[np.ndarray, " o"], frame: Int[np.ndarray, " o"], pixels: Float[np.ndarray, "o 2"]
) -> tuple[Observations, Int[np.ndarray, " o"]]:
    """One landmark for each `name` that two frames see, and which of the rows given were kept.

    Observations come out by landmark, then by frame. The name -1 is no landmark.
    """
    keys = name.astype(np.int64) * (frame.max(initial=0) + 1) + frame
    rows = np.unique(keys, return_index=True)[1]
    rows = rows[name[rows] >= 0]
    landmark = np.cumsum(np.diff(name[rows], prepend=-1) > 0)
    shared = np.bincount(landmark)[landmark] > 1
    rows, landmark = rows[shared], _ranks(landmark[shared])
    sweep, weight = np.zeros((len(rows), 2)), np.ones(len(rows))
    return Observations(landmark, frame[rows], pixels[rows], sweep, weight), rows


def first_rows(observations: Observations) -> Int[np.ndarray, " l"]:
    """Each landmark's first observation, whose frame is its anchor."""
    return np.unique(observations.landmark, return_index=True)[1]


def longest(observations: Observations, limit: int) -> Bool[np.ndarray, " o"]:
    """The rows of each anchor's `limit` longest tracks."""
    anchor = observations.frame[first_rows(observations)]
    order = np.lexsort([-np.bincount(observations.landmark), anchor])
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(anchor[order], anchor[order])
    return rank[observations.landmark] < limit


def subset(observations: Observations, rows: Bool[np.ndarray, " o"]) -> Observations:
    """With the landmarks that remain numbered from 0."""
    kept = observations.take(rows)
    return kept._replace(landmark=_ranks(kept.landmark))


def _ranks(numbers: Int[np.ndarray, " o"]) -> Int[np.ndarray, " o"]:
    """Of each among the distinct ones, without sorting."""
    return (np.cumsum(np.bincount(numbers) > 0) - 1)[numbers]


def triangulate_tracks(
    world_from_camera: Float[np.ndarray, "n 4 4"],
    camera: Camera,
    observations: Observations,
    usual_depth: Float[np.ndarray, " n"],
) -> Landmarks:
    """Landmarks along their anchors' rays. One that shows no parallax gets the usual depth."""
    return widened(
        measure_tracks(world_from_camera, camera, observations, usual_depth), usual_depth
    )


def widened(found: Landmarks, usual_depth: Float[np.ndarray, " n"]) -> Landmarks:
    """With a sigma that suits a prior: about as large as the inverse range."""
    return found._replace(sigma=np.maximum(1 / usual_depth[found.group], found.inverse_range))


def measure_tracks(
    world_from_camera: Float[np.ndarray, "n 4 4"],
    camera: Camera,
    observations: Observations,
    usual_depth: Float[np.ndarray, " n"],
) -> Landmarks:
    """The same, with the sigma that exact cameras leave in place of a wide one."""
    landmark, first = observations.landmark, first_rows(observations)
    rays, centres = world_rays(world_from_camera, camera, observations.frame, observations.pixels)
    anchor, origin, direction = observations.frame[first], centres[:, first], rays[:, first]
    # The point is on a ray when offset + inverse range * slope = 0.
    offset = crossed(rays, direction.take(landmark, 1)) * camera.focal
    slope = crossed(rays, origin.take(landmark, 1) - centres) * camera.focal
    usual = 1 / usual_depth[anchor]
    precision = np.bincount(landmark, np.sum(slope**2, 0), len(first)) + 4 / usual**2
    pull = 4 / usual - np.bincount(landmark, np.sum(slope * offset, 0), len(first))
    inverse_range = np.clip(pull / precision, 0.02 * usual, 10 * usual)
    return Landmarks(origin.T, direction.T, inverse_range, precision**-0.5, anchor)


def world_rays(
    world_from_camera: Float[np.ndarray, "n 4 4"],
    camera: Camera,
    frame: Int[np.ndarray, " o"],
    pixels: Float[np.ndarray, "o 2"],
) -> tuple[Float[np.ndarray, "3 o"], Float[np.ndarray, "3 o"]]:
    """Unit rays, and where they start. NumPy is several times faster on rows of x, y and z."""
    x, y = ((pixels[:, axis] - camera.centre[axis]) / camera.focal for axis in (0, 1))
    shrink = camera.undistortion(x * x + y * y)
    columns = np.ascontiguousarray(world_from_camera[:, :3].T).take(frame, 2)
    rays = columns[0] * (shrink * x) + columns[1] * (shrink * y) + columns[2]
    return rays / np.sqrt(np.sum(rays * rays, 0)), columns[3]


def crossed(a: Float[np.ndarray, "3 *o"], b: Float[np.ndarray, "3 *o"]) -> np.ndarray:
    return np.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def depths(
    landmarks: Landmarks, observations: Observations, camera_from_world: Float[np.ndarray, "n 4 4"]
) -> tuple[Float[np.ndarray, " o"], Float[np.ndarray, " o"]]:
    """The depth and confidence of each observation. A point past infinity is far and unsure."""
    seen = landmarks.take(observations.landmark)
    z = seen.seen_from(camera_from_world[observations.frame])[:, 2]
    rho = np.maximum(seen.inverse_range, 1e-2 * seen.sigma)
    return np.where(z > 0, z / rho, 0), np.where(z > 0, rho / seen.sigma * np.minimum(z, 1), 0)


def reprojection_errors(
    landmarks: Landmarks,
    seen: Observations,
    camera_from_world: Float[np.ndarray, "n 4 4"],
    camera: Camera,
) -> Float[np.ndarray, " o"]:
    """In pixels; infinite behind the camera."""
    local = landmarks.take(seen.landmark).seen_from(camera_from_world[seen.frame])
    error = np.linalg.norm(camera.project(local) - seen.pixels, axis=1)
    return np.where(local[:, 2] > 0, error, np.inf)


def spare_depths(
    scene: Scene, seen: Observations, limit: float
) -> tuple[Float[np.ndarray, " o"], Float[np.ndarray, " o"]]:
    """As `depths`, for tracks that had no say in the scene and miss by at most `limit` pixels."""
    poses, camera = scene.camera_from_world, scene.lens.camera()
    seen = seen._replace(pixels=seen.pixels - scene.lens.mean[5] * seen.sweep)
    seen = scene.zoom.undone(seen, scene.lens) if scene.zoom else seen
    usual = np.full(len(poses), 1 / np.median(np.abs(scene.landmarks.inverse_range)))
    found = measure_tracks(np.linalg.inv(poses), camera, seen, usual)
    wrong = reprojection_errors(found, seen, poses, camera) > limit
    depth, trust = depths(found, seen, poses)
    return depth, trust * (np.bincount(seen.landmark, wrong) == 0)[seen.landmark]


def usual_depths(
    depth: Float[np.ndarray, "n k"], confidence: np.ndarray
) -> Float[np.ndarray, " n"]:
    """Each frame's median depth, of the measured points if it has any, or else all frames'."""

    def median(values: np.ndarray, trust: np.ndarray, otherwise: float) -> float:
        chosen = values[trust > 1] if np.any(trust > 1) else values[values > 0]
        return float(np.median(chosen)) if len(chosen) else otherwise

    overall = median(depth, confidence, 1.0)
    return np.array([median(*row, overall) for row in zip(depth, confidence, strict=True)])
