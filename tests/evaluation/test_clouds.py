import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ec3r_jax.evaluation.alignment import Similarity, icp, voxel_means
from ec3r_jax.evaluation.clouds import replica_errors, seven_scenes_errors
from ec3r_jax.evaluation.ground_truth import TrueDepth

# Three walls of a unit cube that meet at the origin.
WALL = np.random.default_rng(0).uniform(size=(4000, 3)) * (1, 1, 0)
CORNER = np.concatenate([np.roll(WALL, shift, 1) for shift in range(3)])
SURFACES = [TrueDepth(0.0, CORNER[None])]


def test_voxel_means():
    points = np.array([[0.1, 0, 0], [-0.1, 0, 0], [0.3, 0.2, 0]])
    np.testing.assert_allclose(voxel_means(points, 1), [[-0.1, 0, 0], [0.2, 0.1, 0]])


@pytest.mark.parametrize("to_planes", [False, True])
def test_icp_undoes_a_small_motion(to_planes):
    turn = Rotation.from_rotvec([0.01, -0.01, 0.02]).as_matrix()
    moved = Similarity(1, turn, np.array([0.02, 0.01, -0.01])).apply(CORNER)
    np.testing.assert_allclose(icp(moved, CORNER, 0.1, to_planes).apply(moved), CORNER, atol=1e-4)


def test_stray_points_cost_accuracy_up_to_the_clip():
    errors = seven_scenes_errors(np.concatenate([CORNER, np.full((500, 3), 9.0)]), SURFACES)
    assert errors == pytest.approx((0.1, 0, 0.05), abs=1e-4)


def test_a_missing_wall_costs_completeness():
    errors = seven_scenes_errors(CORNER[:8000], SURFACES)
    # The distance to the nearer of the other walls is the least of two uniform numbers.
    expected = np.sqrt((np.minimum(WALL[:, :2].min(1), 0.5) ** 2).mean() / 3)
    assert errors[:2] == pytest.approx((0, expected), abs=0.003)


def test_the_replica_protocol_aligns_by_itself_and_takes_unclipped_means():
    estimate = CORNER.copy()
    estimate[:120] = WALL[:120] - (0, 0, 2)
    elsewhere = Similarity(3, Rotation.from_rotvec([1, 2, 0]).as_matrix(), np.ones(3))
    errors = replica_errors(elsewhere.apply(estimate), CORNER)
    assert errors[:2] == pytest.approx((0.01 * 2, 0), abs=0.002)
