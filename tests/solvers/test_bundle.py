import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ec3r_jax.arrays import capacity
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.geometry.triangulation import InverseDepth, Rays
from ec3r_jax.solvers.bundle import bundle_adjust
from ec3r_jax.solvers.levenberg_marquardt import Effort
from ec3r_jax.solvers.pose import Correspondences, refine_pose
from ec3r_jax.solvers.tiling import Landmarks, Lens, Observations, Scene, adjust, pack

TRUE = Camera.centred(500, 640, 480)._replace(radial=np.float32([-0.1, 0]))
PRIOR = Lens.around(Camera.centred(420, 640, 480), [0.3, 0.2, 1e-4, 1e-2, 1e-2, 1])


def random_poses(rng, count, turn, shift):
    poses = np.tile(np.eye(4), (count, 1, 1))
    poses[1:, :3, :3] = Rotation.from_rotvec(rng.normal(0, 1, (count - 1, 3)) * turn).as_matrix()
    poses[1:, :3, 3] = rng.normal(0, 1, (count - 1, 3)) * shift
    return poses


def problem(turn, shift, frames=12, count=2500, readout=0.0):
    """Each landmark is seen by six consecutive frames; a twentieth of the sightings are wrong."""
    rng = np.random.default_rng(0)
    poses = random_poses(rng, frames, turn, shift)
    rays = np.c_[rng.uniform(-0.5, 0.5, (count, 2)), np.ones(count)]
    direction = rays / np.linalg.norm(rays, axis=1, keepdims=True)
    first = rng.integers(0, frames - 5, count)
    truth = Landmarks(0 * rays, direction, rng.uniform(0.15, 0.5, count), np.ones(count), first)
    landmark, frame = np.repeat(np.arange(count), 6), (first[:, None] + np.arange(6)).ravel()
    seen = Landmarks(*(field[landmark] for field in truth)).seen_from(poses[frame])
    sweep = rng.normal(0, 2, (len(frame), 2))
    pixels = np.array(TRUE.project(seen)) + rng.normal(0, 0.3, sweep.shape) + readout * sweep
    pixels[::20] += rng.normal(0, 30, pixels[::20].shape)
    noisy = truth._replace(inverse_range=truth.inverse_range * rng.uniform(0.8, 1.2, count))
    start = Scene(random_poses(rng, frames, 0.01, 0.02) @ poses, PRIOR, noisy)
    return poses, start, Observations(landmark, frame, pixels, sweep, np.ones(len(frame)))


def test_bundle_adjustment_recovers_poses_and_lens_despite_outliers():
    poses, start, observations = problem(0.1, 0.4, frames=20, readout=0.7)
    found = adjust(start, observations, PRIOR, 1.5, Effort(50, 1e-5))
    camera = found.scene.lens.camera()
    assert abs(camera.focal / 500 - 1) < 0.005 and abs(camera.radial[0] + 0.1) < 0.005
    assert abs(found.scene.lens.mean[5] - 0.7) < 0.02 and found.scene.lens.sigma[0] < 0.01
    np.testing.assert_allclose(
        found.scene.camera_from_world[:, :3, :3], poses[:, :3, :3], atol=2e-3
    )
    assert np.median(found.error) < 0.4 and np.median(found.error[::20]) > 10


@pytest.mark.parametrize("marginal", [False, True])
def test_the_focal_length_stays_uncertain_without_rotation(marginal):
    _, start, observations = problem(0.0, np.array([0, 0, 0.3]))
    found = adjust(start, observations, PRIOR, 1.5, Effort(50, 1e-5), marginal=marginal)
    assert found.scene.lens.sigma[0] > 0.05


@pytest.mark.parametrize("turn", [0.1, 0.01])
def test_the_lens_has_its_undamped_sigma_however_the_search_ended(turn):
    _, start, seen = problem(turn, np.array([0, 0, 0.3]))
    scene = adjust(start, seen, PRIOR, 1.5, Effort(50, 1e-5)).scene
    scene = scene._replace(landmarks=scene.landmarks._replace(sigma=start.landmarks.sigma))
    with jax.enable_x64():
        packed = pack(scene, seen, PRIOR, 1.5)[:2]
        packed = jax.tree.map(lambda x: np.float64(x) if x.dtype == np.float32 else x, packed)
        exact = bundle_adjust(*packed, Effort(1, 0.0, damping=1e-12))
    sigma = np.sqrt(np.asarray(exact.tried_variance))
    for damping in (1e-7, 1e-2, 10.0):
        found = adjust(scene, seen, PRIOR, 1.5, Effort(1, 0.0, damping=damping), marginal=True)
        np.testing.assert_allclose(found.scene.lens.sigma, sigma, rtol=0.2)


def test_capacity_doubles():
    assert [capacity(n, 16) for n in (0, 16, 17, 32, 33, 65)] == [16, 16, 32, 32, 64, 128]


def test_pose_refinement_leans_on_the_points_whose_depth_is_known():
    rng = np.random.default_rng(0)
    pose = random_poses(rng, 2, 0.03, 0.1)[1]
    rays, rho = np.c_[rng.uniform(-0.5, 0.5, (300, 2)), np.ones(300)], rng.uniform(0.2, 1, 300)
    seen = rays @ pose[:3, :3].T + rho[:, None] * pose[:3, 3]
    seen[::10, :2] += 0.1
    known = np.arange(300) < 60
    belief = InverseDepth(np.where(known, rho, 0.6), np.where(known, 0.002, 0.6))
    pairs = Correspondences(Rays.of(rays), belief, Rays.of(seen / seen[:, 2:]), np.ones(300), 500.0)
    found = jax.jit(refine_pose)(np.eye(4), pairs, 1.5, Effort(40, 1e-3))
    np.testing.assert_allclose(found.value, pose, atol=1e-3)
    assert found.converged


def test_subspace_steps_reach_the_minimum_and_the_uncertainty_of_schurs():
    _, start, observations = problem(0.1, 0.4, readout=0.7)
    schur, subspace = (
        adjust(start, observations, PRIOR, 1.5, Effort(50, 1e-5), solver)
        for solver in ("schur", "subspace")
    )
    assert abs(subspace.cost / schur.cost - 1) < 5e-3
    np.testing.assert_allclose(
        subspace.scene.camera_from_world[:, :3, :3],
        schur.scene.camera_from_world[:, :3, :3],
        atol=3e-4,
    )
    np.testing.assert_allclose(subspace.scene.lens.camera().focal, 500, rtol=0.005)
    np.testing.assert_allclose(subspace.scene.lens.sigma, schur.scene.lens.sigma, rtol=0.1)
