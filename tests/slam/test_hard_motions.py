"""Motions and scenes in which depth or the focal length is hard to see."""

import numpy as np
from scenes import FOCAL, ate, film, path
from scipy.spatial.transform import Rotation

from ec3r_jax import run
from ec3r_jax.evaluation.room import loop_path

RAMP = np.linspace(0, 1, 30)[:, None]


def all_posed(result):
    return (result.segment == 0).all() and np.isfinite(result.world_from_camera).all()


def test_a_camera_that_starts_still():
    poses = loop_path(150)[[0] * 20 + list(range(30))]
    result = run(film(poses))
    assert all_posed(result) and ate(result, poses) < 0.005
    assert not result.is_keyframe[1:20].any()


def test_a_camera_that_never_moves():
    result = run(film(loop_path(150)[[0] * 8]))
    assert all_posed(result) and not result.intrinsics.focal_observable
    assert Rotation.from_matrix(result.world_from_camera[:, :3, :3]).magnitude().max() < 2e-3


def test_a_camera_that_only_turns():
    poses = path([0, 0, 0], RAMP * [1.5, 0] + np.sin(6 * RAMP) * [0, 0.15])
    result = run(film(poses))
    turned = np.linalg.inv(result.world_from_camera[0]) @ result.world_from_camera
    assert all_posed(result) and abs(result.intrinsics.fx / FOCAL - 1) < 0.02
    np.testing.assert_allclose(turned[:, :3, :3], poses[:, :3, :3], atol=0.02)


def test_a_camera_that_turns_and_then_walks():
    turn = path([0, 0, 0], RAMP * [1.5, 0])
    poses = np.concatenate([turn, path(RAMP * [0.3, -0.2, 0.9], [1.5, 0] + RAMP * [0.3, -0.2])])
    result = run(film(poses))
    assert all_posed(result) and ate(result, poses) < 0.01


def test_straight_ahead_says_that_the_focal_length_is_unobservable():
    poses = path([0, 0, -1] + RAMP * [0, 0, 1.5])
    result = run(film(poses))
    assert all_posed(result) and ate(result, poses) < 0.005
    assert not result.intrinsics.focal_observable
    assert any("focal length is unobservable" in warning for warning in result.warnings)


def test_one_plane():
    poses = path([-0.4, -0.7, 1.6] + RAMP * [0.6, 0.1, -0.1], [0.3, 0] + RAMP * [-0.3, 0.1])
    captures = film(poses, depth=True, focal=320.0)
    for capture in captures[::5]:  # Inverse depth is affine in the pixel only on a plane.
        assert max(np.abs(np.diff(1 / capture.depth, 2, axis)).max() for axis in (0, 1)) < 1e-4
    result = run(captures)
    assert all_posed(result) and ate(result, poses) < 0.005
    points = result.clouds[0].points - result.clouds[0].points.mean(0)
    normal = np.linalg.svd(points, full_matrices=False)[2][2]
    distance = abs((result.world_from_camera[0, :3, 3] - result.clouds[0].points.mean(0)) @ normal)
    assert np.quantile(np.abs(points @ normal), 0.9) < 0.02 * distance
