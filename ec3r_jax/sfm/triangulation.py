"""From poses and tracks to landmarks, and from landmarks to depths."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from ec3r_jax.geometry import lenses
from ec3r_jax.runtime.arrays import AnyArray, masked_median, namespace, summed
from ec3r_jax.sfm.cameras import CameraModel
from ec3r_jax.sfm.reconstruction import Landmarks, Model, Reconstruction
from ec3r_jax.sfm.tracks import Tracks

KNOWN = 3.0
"""A depth counts as measured if it is so many times its standard deviation."""


def triangulate(
    cameras: CameraModel,
    world_from_camera: Float[np.ndarray, "n 4 4"],
    tracks: Tracks,
    usual_depth: Float[np.ndarray, " n"],
) -> Reconstruction:
    """Each point on its anchor's ray, with the sigma that exact cameras leave.

    One that shows no parallax gets its anchor's usual depth.
    """
    parts: list[Landmarks] = []
    for batch in tracks.batches():
        own = replace(batch, point=batch.point - sum(map(len, parts)))
        first = own.first_rows()
        pixels = own.pixel - cameras["readout"][own.image, None] * own.sweep
        rays, centres = world_rays(cameras, world_from_camera, own.image, pixels)
        anchor, focal = own.image[first], cameras.fx[own.image]
        found = intersected(focal * rays, centres, own.point, first, usual_depth[anchor])
        parts.append(Landmarks(centres[:, first].T, rays[:, first].T, *found, anchor))
    return Reconstruction(cameras, world_from_camera, Landmarks.end_to_end(parts), tracks)


def intersected(
    rays: Float[AnyArray, "3 o"],
    centres: Float[AnyArray, "3 o"],
    point: Int[AnyArray, " o"],
    first: Int[AnyArray, " p"],
    usual_depth: Float[AnyArray, " p"],
) -> tuple[Float[AnyArray, " p"], Float[AnyArray, " p"]]:
    """The inverse range of each point along its `first` ray, and its sigma. It may be traced.

    A ray is as long as its focal length, or zero if it is to have no say.
    """
    origin, direction, usual = centres[:, first], rays[:, first], 1 / usual_depth
    direction = direction / ((direction**2).sum(0) + 1e-30) ** 0.5
    # The point is on a ray when offset + inverse range * slope = 0.
    offset = crossed(rays, direction.take(point, 1))
    slope = crossed(rays, origin.take(point, 1) - centres)
    precision = summed(point, (slope**2).sum(0), len(first)) + 4 / usual**2
    pull = 4 / usual - summed(point, (slope * offset).sum(0), len(first))
    return (pull / precision).clip(0.02 * usual, 10 * usual), precision**-0.5


def with_sigma(model: Model, sigma: Float[np.ndarray, " p"]) -> Model:
    return replace(model, landmarks=replace(model.landmarks, sigma=sigma))


def in_front(model: Model) -> Model:
    """With its points this side of infinity, if an adjustment has taken most of them past it.

    The opposite of every way and of every inverse range gives the same pixels.
    """
    points, poses = model.landmarks, model.world_from_camera.copy()
    if model.factors or np.median(points.inverse_range) >= 0:
        return model
    twice = 2 * poses[0, :3, 3]
    poses[:, :3, 3] = twice - poses[:, :3, 3]
    points = replace(points, origin=twice - points.origin, inverse_range=-points.inverse_range)
    return replace(model, world_from_camera=poses, landmarks=points)


def widened(model: Reconstruction, usual_depth: Float[np.ndarray, " n"]) -> Reconstruction:
    """With sigmas that suit a prior: about as large as the inverse ranges."""
    found = model.landmarks
    return with_sigma(model, np.maximum(1 / usual_depth[found.anchor], found.inverse_range))


def world_rays(
    cameras: CameraModel,
    world_from_camera: Float[np.ndarray, "n 4 4"],
    image: Int[np.ndarray, " o"],
    pixels: Float[np.ndarray, "o 2"],
) -> tuple[Float[np.ndarray, "3 o"], Float[np.ndarray, "3 o"]]:
    """Unit rays, and where they start. NumPy is several times faster on rows of x, y and z."""
    x, y, z = lenses.bearings(cameras.kind, cameras.terms(image), *pixels.T)
    columns = np.ascontiguousarray(world_from_camera[:, :3].T).take(image, 2)
    return columns[0] * x + columns[1] * y + columns[2] * z, columns[3]


def crossed(a: Float[AnyArray, "3 *o"], b: Float[AnyArray, "3 *o"]) -> AnyArray:
    return namespace(a, b).stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def depths(model: Reconstruction) -> tuple[Float[np.ndarray, " o"], Float[np.ndarray, " o"]]:
    """The z of each observation, and that over its sigma. One past infinity is far and unsure."""
    return _measured(model, model.in_batches(lambda part: part.in_cameras()[:, 2]))


def ranges(model: Reconstruction) -> tuple[Float[np.ndarray, " o"], Float[np.ndarray, " o"]]:
    """The same of its distance from the camera."""
    x, y, z = model.in_batches(lambda part: part.in_cameras().T)
    is_seen = lenses.is_in_front(model.cameras.kind, x, y, z)
    return _measured(model, np.sqrt(x * x + y * y + z * z) * is_seen)


def _measured(model: Reconstruction, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points, point = model.landmarks, model.tracks.point
    return depth_and_confidence(scaled, points.inverse_range[point], points.sigma[point])


def depth_and_confidence(
    scaled: AnyArray, inverse_range: AnyArray, sigma: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """From a depth times its point's inverse range. It may be traced."""
    rho, scaled = inverse_range.clip(min=1e-2 * sigma), scaled.clip(min=0)
    return scaled / rho, rho / sigma * scaled.clip(max=1)


def mean_depths(model: Reconstruction) -> Float[np.ndarray, " n"]:
    """Each image's geometric mean range, of the measured points if it sees any, or else of all."""
    rho, sigma, point = model.landmarks.inverse_range, model.landmarks.sigma, model.tracks.point
    weight = np.where(rho > sigma, 1.0, 1e-6) * (rho > 0)
    logs = -np.log(np.maximum(rho, 1e-30))
    overall = (weight @ logs) / (weight.sum() + 1e-12)
    total, count = (
        np.bincount(model.tracks.image, values[point], len(model.cameras))
        for values in (weight * logs, weight)
    )
    return np.exp((total + 1e-9 * overall) / (count + 1e-9))


def usual_depths(depth: Float[AnyArray, "n k"], confidence: AnyArray) -> Float[AnyArray, " n"]:
    """Each frame's median depth, of the measured points if it has any, or else the others'."""
    xp, measured = namespace(depth), confidence > 1
    own = masked_median(depth, xp.where(measured.any(1, keepdims=True), measured, depth > 0))
    overall = masked_median(own, xp.isfinite(own))
    return xp.where(xp.isfinite(own), own, xp.where(xp.isfinite(overall), overall, 1))
