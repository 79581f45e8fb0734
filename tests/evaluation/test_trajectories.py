import numpy as np
import pytest
from evo.core import metrics, sync
from evo.core.trajectory import PoseTrajectory3D
from scipy.spatial.transform import Rotation

from ec3r_jax.errors import Ec3rError
from ec3r_jax.evaluation.alignment import Similarity, fit_similarity
from ec3r_jax.evaluation.room import loop_path
from ec3r_jax.evaluation.trajectories import compare
from ec3r_jax.io.trajectory import Trajectory

TRUTH = Trajectory(1.3e9 + np.arange(300) / 100, loop_path(300))


def noisy_estimate():
    """Every third pose, slightly late, in another frame; the last ones are after the truth ends."""
    random = np.random.default_rng(0)
    poses = TRUTH.world_from_camera[::3].copy()
    poses[:, :3, 3] += random.normal(0, 0.02, (100, 3))
    poses[:, :3, :3] @= Rotation.from_rotvec(random.normal(0, 0.01, (100, 3))).as_matrix()
    elsewhere = Similarity(0.4, Rotation.from_rotvec([1, -2, 0.5]).as_matrix(), np.array([3, 1, 2]))
    times = TRUTH.times[::3] + 0.003 + (np.arange(100) > 95)
    return Trajectory(times, elsewhere.move(poses))


@pytest.mark.parametrize("metric", [False, True])
@pytest.mark.parametrize("delta", [1, 10])
def test_ate_and_rpe_agree_with_evo(metric, delta):
    estimate = noisy_estimate()
    pair = (PoseTrajectory3D(poses_se3=list(p), timestamps=t) for t, p in (TRUTH, estimate))
    reference, theirs = sync.associate_trajectories(*pair, max_diff=0.02)
    theirs.align(reference, correct_scale=not metric)

    def rmse(measure):
        measure.process_data((reference, theirs))
        return measure.get_statistic(metrics.StatisticsType.rmse)

    relations = (metrics.PoseRelation.translation_part, metrics.PoseRelation.rotation_angle_deg)
    ours = compare(estimate, TRUTH, metric)
    assert len(ours.times) == 96
    assert ours.ate == pytest.approx(rmse(metrics.APE(relations[0])))
    expected = [rmse(metrics.RPE(relation, delta, all_pairs=True)) for relation in relations]
    assert ours.rpe(delta) == pytest.approx(expected)


def test_a_mirror_image_is_not_aligned_away():
    points = np.random.default_rng(0).normal(size=(50, 3))
    assert np.linalg.det(fit_similarity(points * (1, 1, -1), points).rotation) == pytest.approx(1)


def test_an_estimate_that_stands_still_scores_the_spread_of_the_truth():
    still = Trajectory(TRUTH.times, np.tile(np.eye(4), (300, 1, 1)))
    spread = np.sqrt(TRUTH.world_from_camera[:, :3, 3].var(0).sum())
    assert compare(still, TRUTH).ate == pytest.approx(spread)


def test_clocks_that_do_not_overlap_are_reported():
    with pytest.raises(Ec3rError, match="only 0 poses"):
        compare(TRUTH._replace(times=TRUTH.times + 60), TRUTH)
